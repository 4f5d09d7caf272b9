use serde::Deserialize;

use super::{Quantity, nullable};
use crate::formats::native::Scalar;
use crate::formats::units::UnitError;
use crate::model::Cores;
use crate::proto;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct PodSpec {
    pub node_name: String,
    #[serde(deserialize_with = "nullable")]
    pub scheduling_gates: Vec<Gate>,
    #[serde(deserialize_with = "nullable")]
    containers: Vec<Container>,
    #[serde(deserialize_with = "nullable")]
    init_containers: Vec<Container>,
    #[serde(deserialize_with = "nullable")]
    resources: Resources,
    #[serde(deserialize_with = "nullable")]
    overhead: Amounts,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Gate {
    pub name: String,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Container {
    restart_policy: Option<String>,
    #[serde(deserialize_with = "nullable")]
    resources: Resources,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
struct Resources {
    #[serde(deserialize_with = "nullable")]
    requests: Amounts,
    #[serde(deserialize_with = "nullable")]
    limits: Amounts,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub(super) struct Amounts {
    pub memory: Scalar,
    pub cpu: Scalar,
}

/// What kube-scheduler sets aside for a pod. `None` where no part of it asks for anything.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Requests {
    pub memory: Option<u64>,
    pub cores: Option<Cores>,
}

impl PodSpec {
    pub fn requests(&self) -> Result<Requests, UnitError> {
        Ok(Requests {
            memory: self.effective(|amounts| &amounts.memory)?.map(Quantity::bytes),
            cores: self.effective(|amounts| &amounts.cpu)?.map(Quantity::cores),
        })
    }

    fn effective(&self, pick: fn(&Amounts) -> &Scalar) -> Result<Option<Quantity>, UnitError> {
        let add = |a: Option<Quantity>, b: Option<Quantity>| {
            a.zip(b).map(|(a, b)| a.saturating_add(b)).or(a).or(b)
        };
        // The API server fills a missing request from the limit.
        let request = |Resources { requests, limits }: &Resources| {
            Ok(Quantity::of(pick(requests))?.or(Quantity::of(pick(limits))?))
        };
        let (mut running, mut starting) = (None, None);
        for container in &self.init_containers {
            let with_sidecars = add(running, request(&container.resources)?);
            starting = starting.max(with_sidecars);
            if container.restart_policy.as_deref() == Some("Always") {
                running = with_sidecars;
            }
        }
        for container in &self.containers {
            running = add(running, request(&container.resources)?);
        }
        let own = Quantity::of(pick(&self.resources.requests))?;
        let own = own.or(running.max(starting)).or(request(&self.resources)?);
        Ok(add(own, Quantity::of(pick(&self.overhead))?))
    }
}

/// A toleration as manifests have it, whose `tolerationSeconds` placement can ignore.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Toleration {
    key: String,
    operator: String,
    value: String,
    effect: String,
    #[serde(rename = "tolerationSeconds")]
    _seconds: Option<i64>,
}

impl From<Toleration> for proto::Toleration {
    fn from(Toleration { key, operator, value, effect, .. }: Toleration) -> Self {
        Self { key, operator, value, effect }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn memory(spec: Value) -> Option<u64> {
        serde_json::from_value::<PodSpec>(spec).unwrap().requests().unwrap().memory
    }

    fn container(bytes: u64) -> Value {
        json!({"resources": {"requests": {"memory": bytes}}})
    }

    #[test]
    fn an_init_container_runs_beside_the_sidecars_before_it() {
        let mut sidecar = container(10);
        sidecar["restartPolicy"] = "Always".into();
        let pod = |init: [&Value; 2]| json!({"containers": [container(1), container(2)], "initContainers": init});
        assert_eq!(memory(pod([&sidecar, &container(100)])), Some(110));
        assert_eq!(memory(pod([&container(100), &sidecar])), Some(100));
        assert_eq!(memory(pod([&container(5), &sidecar])), Some(13));
    }

    #[test]
    fn pod_level_requests_replace_the_containers_and_overhead_adds() {
        let pod = json!({"containers": [container(1)], "resources": {"requests": {"memory": "1Ki"}}, "overhead": {"memory": "6"}});
        assert_eq!(memory(pod), Some(1030));
    }

    #[test]
    fn a_limit_stands_in_for_a_request_and_nothing_is_not_zero() {
        assert_eq!(
            memory(json!({"containers": [{"resources": {"limits": {"memory": 7}}}]})),
            Some(7)
        );
        assert_eq!(
            memory(json!({"containers": [{"resources": null}], "initContainers": null})),
            None
        );
    }
}
