{{- /* A release that moves to a database keeps its volume, which holds the state so far. */}}
{{- $exists := lookup "v1" "PersistentVolumeClaim" .Release.Namespace (include "dagstow.name" .) }}
{{- $isNeeded := or (not (include "dagstow.database" .)) (and .Release.IsUpgrade $exists) }}
{{- if and .Values.persistence.enabled (not .Values.persistence.existingClaim) $isNeeded }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "dagstow.metadata" . | nindent 2 }}
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.persistence.storageClass }}
  storageClassName: {{ . | quote }}
  {{- end }}
  resources:
    requests:
      storage: {{ .Values.persistence.size | quote }}
{{- end }}
