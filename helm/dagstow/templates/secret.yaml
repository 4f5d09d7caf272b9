{{- if not .Values.auth.existingSecret }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace (include "dagstow.name" .)).data | default dict }}
{{- $write := get $kept "read-write" | b64dec | default (randAlphaNum 40) }}
{{- $read := get $kept "read-only" | b64dec | default (randAlphaNum 40) }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "dagstow.metadata" . | nindent 2 }}
data:
  read-write: {{ $write | b64enc }}
  read-only: {{ $read | b64enc }}
  tokens: {{ printf "%s read-write\n%s read-only\n" $write $read | b64enc }}
{{- end }}
