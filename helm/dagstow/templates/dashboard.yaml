{{- if (.Values.dashboard).enabled }}
{{- $own := printf "namespace=%q,service=%q" .Release.Namespace (include "dagstow.name" .) }}
{{- $source := dict "type" "prometheus" "uid" "${source}" }}
{{- $panels := list }}
{{- range $index, $panel := .Files.Get "dashboard.yaml" | replace "OWN" $own | fromYamlArray }}
{{- $targets := list }}
{{- range $legend, $query := $panel.queries }}
{{- $targets = append $targets (dict "refId" (printf "Q%d" (len $targets)) "expr" $query "legendFormat" $legend) }}
{{- end }}
{{- $panels = append $panels (dict
  "id" (add1 $index)
  "type" "timeseries"
  "title" $panel.title
  "datasource" $source
  "gridPos" (dict "w" 8 "h" 8 "x" (mul 8 (mod $index 3)) "y" (mul 8 (div $index 3)))
  "fieldConfig" (dict "defaults" (dict "unit" $panel.unit "min" 0))
  "targets" $targets) }}
{{- end }}
{{- $dashboard := dict
  "title" (printf "dagstow (%s/%s)" .Release.Namespace .Release.Name)
  "uid" (printf "%s/%s" .Release.Namespace .Release.Name | sha256sum | trunc 16)
  "schemaVersion" 39
  "time" (dict "from" "now-6h" "to" "now")
  "templating" (dict "list" (list (dict "name" "source" "type" "datasource" "query" "prometheus")))
  "panels" $panels -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ printf "%s-dashboard" (include "dagstow.name" .) | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "dagstow.labels" . | nindent 4 }}
    {{- with .Values.dashboard.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
data:
  {{ .Release.Namespace }}-{{ include "dagstow.name" . }}.json: {{ toJson $dashboard | quote }}
{{- end }}
