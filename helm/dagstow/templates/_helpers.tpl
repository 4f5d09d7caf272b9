{{- define "dagstow.name" -}}
{{- ternary .Release.Name (printf "%s-dagstow" .Release.Name) (contains "dagstow" .Release.Name) | trunc 63 | trimSuffix "-" -}}
{{- end -}}

{{- define "dagstow.selector" -}}
app.kubernetes.io/name: dagstow
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "dagstow.labels" -}}
{{ include "dagstow.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{- define "dagstow.metadata" -}}
name: {{ include "dagstow.name" . | quote }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "dagstow.labels" . | nindent 2 }}
{{- end -}}

{{- define "dagstow.host" -}}
{{ include "dagstow.name" . }}.{{ .Release.Namespace }}.svc
{{- end -}}

{{- define "dagstow.scheme" -}}
{{ if .Values.tls.secretName }}https{{ else }}http{{ end }}
{{- end -}}

{{- define "dagstow.tokenSecret" -}}
{{ .Values.auth.existingSecret | default (include "dagstow.name" .) }}
{{- end -}}

{{/* Empty without one. `helm upgrade --reuse-values` leaves out the keys that a release lacked. */}}
{{- define "dagstow.database" -}}
{{ (.Values.postgres).url | default "" }}
{{- end -}}

{{- define "dagstow.schedulerTag" -}}
{{ .Values.scheduler.image.tag | default (regexFind "^v[0-9]+\\.[0-9]+\\.[0-9]+" .Capabilities.KubeVersion.Version) }}
{{- end -}}

{{/* The settings file of `dagstow serve`. */}}
{{- define "dagstow.settings" -}}
{{- $settings := dict
  "grpc_addr" (printf "0.0.0.0:%d" (int .Values.service.grpcPort))
  "http_addr" (printf "0.0.0.0:%d" (int .Values.service.httpPort))
  "server" (printf "localhost:%d" (int .Values.service.grpcPort))
  "token_file" "/etc/dagstow/tokens/tokens"
  "kubernetes" true
  "advisory" .Values.advisory
  "scheduler_name" .Values.scheduler.name
  "argo" .Values.argo.enabled
  "group_pods" ((.Values.groupPods).enabled | default false)
  "open_extender" (not (or .Values.scheduler.enabled .Values.tls.mutual))
  "speed" .Values.speeds -}}
{{- with (.Values.groupPods).by -}}
{{- $_ := set $settings "group_by" . -}}
{{- end -}}
{{- if .Values.tls.secretName -}}
{{- $_ := merge $settings (dict "tls_cert" "/etc/dagstow/tls/tls.crt" "tls_key" "/etc/dagstow/tls/tls.key") -}}
{{- end -}}
{{- if .Values.tls.mutual -}}
{{- $_ := required "tls.mutual needs tls.secretName" .Values.tls.secretName -}}
{{- $_ := set $settings "tls_client_ca" "/etc/dagstow/tls/ca.crt" -}}
{{- end -}}
{{- toYaml (mergeOverwrite $settings .Values.settings) -}}
{{- end -}}

{{/* What a KubeSchedulerConfiguration needs for dagstow. */}}
{{- define "dagstow.extender" -}}
# Otherwise the planned node may not be among those that are offered.
percentageOfNodesToScore: 100
# A pod that was held is tried again as soon as dagstow wakes it.
podInitialBackoffSeconds: 1
podMaxBackoffSeconds: 1
extenders:
  - urlPrefix: {{ include "dagstow.scheme" . }}://{{ ternary "127.0.0.1" (include "dagstow.host" .) .Values.scheduler.enabled }}:{{ .Values.service.httpPort }}/extender
    {{- if not .Values.advisory }}
    filterVerb: filter
    preemptVerb: preempt
    {{- end }}
    prioritizeVerb: prioritize
    # Outweighs all default plugins together.
    weight: 20
    nodeCacheCapable: true
    ignorable: {{ .Values.advisory }}
    httpTimeout: 10s
    {{- if .Values.tls.secretName }}
    enableHTTPS: true
    tlsConfig:
      serverName: {{ include "dagstow.host" . }}
      caFile: /etc/dagstow/tls/ca.crt
      {{- if .Values.tls.mutual }}
      certFile: /etc/dagstow/tls/tls.crt
      keyFile: /etc/dagstow/tls/tls.key
      {{- end }}
    {{- end }}
{{- end -}}

{{/* The kubelet has no client certificate, so under mutual TLS it can only knock. */}}
{{- define "dagstow.probe" -}}
{{- if .tls.mutual -}}
tcpSocket: {port: http}
{{- else -}}
httpGet: {path: {{ .path }}, port: http, scheme: {{ if .tls.secretName }}HTTPS{{ else }}HTTP{{ end }}}
{{- end -}}
{{- end -}}
