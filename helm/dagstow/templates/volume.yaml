{{- if and .Values.persistence.enabled (not .Values.persistence.existingClaim) (not (include "dagstow.database" .)) }}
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
