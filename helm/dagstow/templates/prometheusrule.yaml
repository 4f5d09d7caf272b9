{{- if (.Values.prometheusRule).enabled }}
{{- $labels := printf "namespace=%q,service=%q" .Release.Namespace (include "dagstow.name" .) }}
{{- $own := printf "{%s}" $labels -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "dagstow.metadata" . | nindent 2 }}
    {{- with .Values.prometheusRule.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  groups:
    - name: dagstow
      rules:
        - alert: DagstowHasNoLeader
          expr: absent(dagstow_leader{{ $own }} == 1)
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: No replica of dagstow leads.
            description: Pods that name its scheduler stay pending. Check its pods and its database.
        - alert: DagstowCannotStore
          # On PostgreSQL, each commit that fails ends the leader's term.
          expr: min(dagstow_store_healthy{{ $own }}) == 0 or sum(increase(dagstow_lost_terms_total{{ $own }}[5m])) > 3
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: dagstow cannot write its state.
            description: No task is released until it can. Check its volume or its database.
        - alert: DagstowLeaderFlaps
          expr: sum(changes(dagstow_leader{{ $own }}[30m])) > 6
          labels: {severity: warning}
          annotations:
            summary: The leader of dagstow changes often.
            description: Each change holds pods for some seconds. Check the connection to the database.
        - alert: DagstowNodeOvercommitted
          expr: sum(increase(dagstow_overcommits_total{{ $own }}[15m])) > 0
          labels: {severity: warning}
          annotations:
            summary: A task was started where there was no room.
            description: Some pods of a workflow bypass dagstow. Its log names the workflow and the node.
        - alert: DagstowWorkflowsWait
          expr: max(dagstow_workflows{ {{- $labels }},phase="waiting"}) > 0
          for: 30m
          labels: {severity: warning}
          annotations:
            summary: A workflow fits no node.
            description: Run `dagstow status` for the reason, and add a node or lower the request.
        - alert: DagstowReleasesLapse
          expr: sum(increase(dagstow_lapses_total{{ $own }}[30m])) > 0
          labels: {severity: warning}
          annotations:
            summary: Released tasks were not started.
            description: Their front end or kube-scheduler is down, or far behind.
        - alert: DagstowPlanWasUnsound
          expr: sum(increase(dagstow_unsound_plans_total{{ $own }}[1h])) > 0
          labels: {severity: warning}
          annotations:
            summary: The verifier has rejected a plan.
            description: The plan was not used. This is a bug in dagstow, and its log has the details.
{{- end }}
