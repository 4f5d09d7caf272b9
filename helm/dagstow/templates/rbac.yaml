{{- $role := printf "%s:%s" .Release.Namespace (include "dagstow.name" .) -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "dagstow.metadata" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $role | quote }}
  labels:
    {{- include "dagstow.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
  # A patch lifts a pod's gate, or wakes it.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch]
  {{- if .Values.argo.enabled }}
  - apiGroups: [argoproj.io]
    resources: [workflows]
    verbs: [list, watch]
  {{- end }}
{{- $bindings := dict $role $role }}
{{- if .Values.scheduler.enabled }}
{{- $_ := set $bindings (printf "%s:kube-scheduler" $role) "system:kube-scheduler" }}
{{- $_ := set $bindings (printf "%s:volume-scheduler" $role) "system:volume-scheduler" }}
{{- end }}
{{- range $name, $bound := $bindings }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name | quote }}
  labels:
    {{- include "dagstow.labels" $ | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ $bound | quote }}
subjects:
  - kind: ServiceAccount
    name: {{ include "dagstow.name" $ | quote }}
    namespace: {{ $.Release.Namespace | quote }}
{{- end }}
