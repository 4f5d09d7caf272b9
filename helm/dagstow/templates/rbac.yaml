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
  - apiGroups: [""]
    resources: [pods/resize]
    verbs: [patch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
  # A patch suspends a Job whose held pods use up a quota, or fails one that can never start.
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [list, watch, patch]
  - apiGroups: [metrics.k8s.io]
    resources: [pods]
    verbs: [list]
  {{- if .Values.argo.enabled }}
  - apiGroups: [argoproj.io]
    resources: [workflows]
    verbs: [get, list, watch]
  - apiGroups: [argoproj.io]
    resources: [workflowtemplates, clusterworkflowtemplates]
    verbs: [get]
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
{{- if and .Values.scheduler.enabled (include "dagstow.database" .) }}
---
# The replicas of kube-scheduler elect their own leader.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "dagstow.metadata" . | nindent 2 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ include "dagstow.name" . | quote }}]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "dagstow.metadata" . | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ include "dagstow.name" . | quote }}
subjects:
  - kind: ServiceAccount
    name: {{ include "dagstow.name" . | quote }}
    namespace: {{ .Release.Namespace | quote }}
{{- end }}
