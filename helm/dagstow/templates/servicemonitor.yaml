{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "dagstow.metadata" . | nindent 2 }}
    {{- with .Values.serviceMonitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  selector:
    matchLabels:
      {{- include "dagstow.selector" . | nindent 6 }}
  endpoints:
    - port: http
      scheme: {{ include "dagstow.scheme" . }}
      interval: {{ .Values.serviceMonitor.interval | quote }}
      authorization:
        credentials:
          name: {{ include "dagstow.tokenSecret" . | quote }}
          key: {{ .Values.serviceMonitor.tokenKey | quote }}
      {{- with .Values.tls.secretName }}
      tlsConfig:
        serverName: {{ include "dagstow.host" $ }}
        ca:
          secret: {name: {{ . | quote }}, key: ca.crt}
        {{- if $.Values.tls.mutual }}
        cert:
          secret: {name: {{ . | quote }}, key: tls.crt}
        keySecret: {name: {{ . | quote }}, key: tls.key}
        {{- end }}
      {{- end }}
{{- end }}
