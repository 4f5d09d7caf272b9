apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "dagstow.metadata" . | nindent 2 }}
data:
  dagstow.yaml: |
    {{- include "dagstow.settings" . | nindent 4 }}
  {{- if .Values.scheduler.enabled }}
  scheduler.yaml: |
    apiVersion: kubescheduler.config.k8s.io/v1
    kind: KubeSchedulerConfiguration
    leaderElection:
      {{- if include "dagstow.database" . }}
      leaderElect: true
      resourceNamespace: {{ .Release.Namespace | quote }}
      resourceName: {{ include "dagstow.name" . | quote }}
      {{- else }}
      leaderElect: false
      {{- end }}
    clientConnection:
      qps: 200
      burst: 400
    profiles:
      - schedulerName: {{ .Values.scheduler.name | quote }}
    {{- include "dagstow.extender" . | nindent 4 }}
  {{- end }}
