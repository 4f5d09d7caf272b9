{{- if include "dagstow.database" . }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "dagstow.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  # Without the database no replica is ready, and that must not block a drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "dagstow.selector" . | nindent 6 }}
{{- end }}
