{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "dagstow.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "dagstow.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: grpc
        - port: http
      from:
        {{- toYaml (.Values.networkPolicy.from | default (list (dict "podSelector" dict))) | nindent 8 }}
    {{- if include "dagstow.database" . }}
    # Replicas forward to the leader.
    - ports:
        - port: grpc
      from:
        - podSelector:
            matchLabels:
              {{- include "dagstow.selector" . | nindent 14 }}
    {{- end }}
{{- end }}
