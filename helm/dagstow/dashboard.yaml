# The panels of the Grafana dashboard, each with a query for each legend. OWN selects this release.
- title: Workflows
  unit: short
  queries:
    "{{phase}}": max by (phase) (dagstow_workflows{OWN})
- title: Open tasks
  unit: short
  queries:
    "{{state}}": max by (state) (dagstow_tasks{OWN,state=~"pending|released|running"})
- title: Memory
  unit: bytes
  queries:
    for tasks: max(dagstow_memory_bytes{OWN})
    held: max(dagstow_memory_used_bytes{OWN})
- title: Releases
  unit: ops
  queries:
    all: sum(rate(dagstow_releases_total{OWN}[$__rate_interval]))
    lapsed: sum(rate(dagstow_lapses_total{OWN}[$__rate_interval]))
    started without room: sum(rate(dagstow_overcommits_total{OWN}[$__rate_interval]))
- title: Sizing
  unit: ops
  queries:
    sized: sum(rate(dagstow_sized_total{OWN}[$__rate_interval]))
    killed: sum(rate(dagstow_sized_kills_total{OWN}[$__rate_interval]))
- title: Planning
  unit: ops
  queries:
    full plans: sum(rate(dagstow_full_plans_total{OWN}[$__rate_interval]))
    repairs: sum(rate(dagstow_repairs_total{OWN}[$__rate_interval]))
    failures: sum(rate(dagstow_plan_failures_total{OWN}[$__rate_interval]))
- title: Calls
  unit: reqps
  queries:
    "{{method}} {{code}}": sum by (method, code) (rate(dagstow_requests_total{OWN}[$__rate_interval]) and on(pod) dagstow_leader{OWN} == 1)
- title: Time to answer, 99th percentile
  unit: s
  queries:
    "{{method}}": histogram_quantile(0.99, sum by (method, le) (rate(dagstow_request_seconds_bucket{OWN}[$__rate_interval]) and on(pod) dagstow_leader{OWN} == 1))
- title: Health
  unit: short
  queries:
    "{{pod}} leads": dagstow_leader{OWN}
    store is healthy: min(dagstow_store_healthy{OWN})
