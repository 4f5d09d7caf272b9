//! Prometheus metrics. Every label comes from a fixed list, never from a request.

use std::time::Duration;

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tonic::{Code, Status};

use super::refusal::Refusal;
use super::views;
use crate::live::{Live, TaskState};
use crate::proto::enum_word;

const METHODS: [&str; 23] = [
    "Plan",
    "UpdateNodes",
    "StreamNodes",
    "ListNodes",
    "SubmitWorkflow",
    "AddTasks",
    "GetPlan",
    "GetPlacement",
    "WatchPlan",
    "ReportTasks",
    "ListReleases",
    "ListKinds",
    "ListWorkflows",
    "DeleteWorkflow",
    "ExportState",
    "Check",
    "filter",
    "prioritize",
    "preempt",
    "healthz",
    "readyz",
    "metrics",
    "ui",
];

type Labels<const N: usize> = [(&'static str, String); N];

pub struct Calls {
    total: Family<Labels<2>, Counter>,
    seconds: Family<Labels<1>, Histogram, fn() -> Histogram>,
    /// Outlasts the terms, unlike the counters of their schedulers.
    pub(super) lost_terms: Counter,
}

impl Default for Calls {
    fn default() -> Self {
        let histogram = || Histogram::new(exponential_buckets(0.000_25, 4.0, 10));
        let seconds = Family::new_with_constructor(histogram as fn() -> Histogram);
        Self { total: Family::default(), seconds, lost_terms: Counter::default() }
    }
}

impl Calls {
    pub fn method(path: &str) -> &'static str {
        let last = path.rsplit('/').next();
        METHODS.into_iter().find(|&method| Some(method) == last).unwrap_or("other")
    }

    pub fn record(&self, method: &'static str, code: Code, took: Duration) {
        let method = ("method", method.to_owned());
        self.total.get_or_create(&[method.clone(), ("code", format!("{code:?}"))]).inc();
        self.seconds.get_or_create(&[method]).observe(took.as_secs_f64());
    }
}

/// Everything in the OpenMetrics text format. Only the leader among replicas has `live`.
pub fn page(calls: &Calls, live: Option<&Live>) -> Response {
    let mut registry = Registry::with_prefix("dagstow");
    registry.register("requests", "Calls by method and outcome", calls.total.clone());
    registry.register("request_seconds", "Time until a call was answered", calls.seconds.clone());
    let lost_terms = calls.lost_terms.clone();
    registry.register(
        "lost_terms",
        "Times that this replica ceased to lead unwillingly",
        lost_terms,
    );
    let leads = ConstGauge::new(i64::from(live.is_some()));
    registry.register("leader", "Whether this process schedules, or only relays calls", leads);
    live.into_iter().for_each(|live| describe(live, &mut registry));
    let mut text = String::new();
    let kind = [(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")];
    match prometheus_client::encoding::text::encode(&mut text, &registry) {
        Ok(()) => (kind, text).into_response(),
        Err(_) => Refusal(Status::internal("the metrics could not be written")).into_response(),
    }
}

fn describe(live: &Live, registry: &mut Registry) {
    let (workflows, tasks) = <(Family<Labels<1>, Gauge>, Family<Labels<1>, Gauge>)>::default();
    for summary in live.snapshot().runs_after("").map(|run| run.summary()) {
        workflows
            .get_or_create(&[("phase", enum_word(views::phase(summary.phase).as_str_name()))])
            .inc();
        for (state, count) in TaskState::ALL.into_iter().zip(summary.counts) {
            tasks
                .get_or_create(&[("state", enum_word(views::state(state).as_str_name()))])
                .inc_by(count as i64);
        }
    }
    registry.register("workflows", "Workflows by phase", workflows);
    registry.register("tasks", "Tasks by state", tasks);

    let nodes = live.snapshot().usage();
    let gauges = [
        ("nodes", "Nodes in the inventory", nodes.len() as f64),
        (
            "memory_bytes",
            "Memory that tasks may use",
            nodes.iter().map(|usage| usage.node.memory as f64).sum(),
        ),
        (
            "memory_used_bytes",
            "Memory held for tasks",
            nodes.iter().map(|usage| usage.used.memory as f64).sum(),
        ),
        ("store_healthy", "Whether the last write succeeded", f64::from(live.store_is_healthy())),
    ];
    for (name, help, value) in gauges {
        registry.register(name, help, ConstGauge::new(value));
    }
    let counters = live.counters();
    let counters = [
        ("reports_applied", "Task reports that were news", counters.reports_applied),
        (
            "reports_ignored",
            "Task reports that were repeated or overtaken",
            counters.reports_ignored,
        ),
        ("releases", "Tasks that were allowed to start", counters.releases),
        ("lapses", "Releases that nobody used in time", counters.lapses),
        (
            "overcommits",
            "Tasks that were started unasked where there was no room",
            counters.overcommits,
        ),
        ("sized", "Releases with less memory than was asked for", counters.sized),
        ("sized_kills", "Those of them that were killed for memory", counters.sized_kills),
        (
            "unsound_plans",
            "Plans that the verifier rejected; each is a bug",
            counters.unsound_plans,
        ),
        ("full_plans", "Plans made from scratch", counters.full_plans),
        ("repairs", "Plans mended", counters.repairs),
        ("plan_failures", "Attempts that found no plan", counters.plan_failures),
        ("moves", "Tasks that were placed again", counters.moves),
        ("reruns", "Producers whose output was lost", counters.reruns),
        ("expired_workflows", "Finished workflows that were forgotten", counters.expired),
        ("store_failures", "Writes that failed", counters.store_failures),
    ];
    for (name, help, value) in counters {
        registry.register(name, help, ConstCounter::new(value));
    }
}
