use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

use super::amounts::{Amounts, CPU, MEMORY, PODS};
use super::constraints::{Affinity, PodToleration};
use super::{Quantity, nullable};
use crate::formats::units::UnitError;
use crate::model::{Constraints, Cores, Resources, limits};
use crate::proto;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct PodSpec {
    pub node_name: String,
    pub scheduler_name: String,
    #[serde(deserialize_with = "nullable")]
    pub priority: i32,
    restart_policy: String,
    #[serde(deserialize_with = "nullable")]
    pub scheduling_gates: Vec<Gate>,
    #[serde(deserialize_with = "nullable")]
    containers: Vec<Container>,
    #[serde(deserialize_with = "nullable")]
    init_containers: Vec<Container>,
    #[serde(deserialize_with = "nullable")]
    resources: Requirements,
    #[serde(deserialize_with = "nullable")]
    overhead: Amounts,
    #[serde(deserialize_with = "nullable")]
    node_selector: BTreeMap<String, String>,
    #[serde(deserialize_with = "nullable")]
    affinity: Affinity,
    #[serde(deserialize_with = "nullable")]
    tolerations: Vec<PodToleration>,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Gate {
    pub name: String,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Container {
    name: String,
    restart_policy: Option<String>,
    #[serde(deserialize_with = "nullable")]
    resources: Requirements,
    #[serde(skip)]
    allocation: Allocation,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
struct Requirements {
    #[serde(deserialize_with = "nullable")]
    requests: Amounts,
    #[serde(deserialize_with = "nullable")]
    limits: Amounts,
}

/// What a container's status says that the kubelet has given it. It differs from the spec while
/// the pod is being resized.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Allocation {
    name: String,
    #[serde(deserialize_with = "nullable")]
    resources: Requirements,
    #[serde(deserialize_with = "nullable")]
    allocated_resources: Amounts,
}

/// A pod's memory and cores. `None` where no part of it asks for anything.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Requests {
    pub memory: Option<u64>,
    pub cores: Option<Cores>,
}

/// Why a pod's spec cannot be used.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum PodError {
    #[error(transparent)]
    Quantity(#[from] UnitError),
    #[error("it asks for more than {} kinds of resource", limits::RESOURCES)]
    TooManyResources,
    #[error("{0}")]
    Constraint(String),
}

impl PodSpec {
    /// All that kube-scheduler sets aside for the pod, with its one pod slot.
    pub fn request(&self) -> Result<Resources, PodError> {
        let containers = self.containers.iter().chain(&self.init_containers);
        let parts = containers.map(|container| &container.resources).chain([&self.resources]);
        let lists = parts.flat_map(|part| [&part.requests, &part.limits]).chain([&self.overhead]);
        let names: BTreeSet<_> =
            lists.flat_map(Amounts::further).filter(|&name| name != PODS).collect();
        if names.len() > limits::RESOURCES {
            return Err(PodError::TooManyResources);
        }
        let entry =
            |name: &str| Ok((name.into(), self.effective(name)?.unwrap_or_default().thousandths()));
        let Requests { memory, cores } = self.requests()?;
        Ok(Resources {
            memory: memory.unwrap_or(0).into(),
            cores: cores.map_or(0, Cores::nanos).into(),
            pods: 1,
            named: names.into_iter().map(entry).collect::<Result<_, UnitError>>()?,
        })
    }

    /// The memory and cores of [`Self::request`], for those who must tell nothing from zero.
    pub fn requests(&self) -> Result<Requests, UnitError> {
        Ok(Requests {
            memory: self.effective(MEMORY)?.map(Quantity::bytes),
            cores: self.effective(CPU)?.map(Quantity::cores),
        })
    }

    /// The nodes that the pod may use, whether or not it is bound to one.
    pub fn constraints(&self) -> Result<Constraints, PodError> {
        let terms = self.affinity.required_terms().iter().map(|term| term.clone().into_model());
        let tolerations =
            self.tolerations.iter().map(|given| proto::Toleration::from(given).into_model());
        Ok(Constraints {
            selector: self.node_selector.clone(),
            terms: terms.collect::<Result<_, _>>().map_err(PodError::Constraint)?,
            tolerations: tolerations.collect::<Result<_, _>>().map_err(PodError::Constraint)?,
        })
    }

    /// The container that requests the most memory, and how much, if lowering that lowers the
    /// pod's request. A container that is restarted in place would keep its low limit for ever.
    pub fn resizable_container(&self) -> Option<(String, u64)> {
        let has_own_size = self.resources.request(MEMORY).ok()?.is_some();
        let sizes = self.containers.iter().filter_map(|container| {
            Some((container.request(MEMORY).ok()??.bytes(), &container.name))
        });
        let (bytes, name) =
            sizes.max().filter(|_| self.restart_policy == "Never" && !has_own_size)?;
        Some((name.clone(), bytes))
    }

    /// From now on, each container counts with the larger of its spec and its allocation.
    pub fn note_allocations(&mut self, allocations: impl IntoIterator<Item = Allocation>) {
        for allocation in allocations {
            let mut containers = self.containers.iter_mut().chain(&mut self.init_containers);
            if let Some(container) = containers.find(|known| known.name == allocation.name) {
                container.allocation = allocation;
            }
        }
    }

    fn effective(&self, name: &str) -> Result<Option<Quantity>, UnitError> {
        let add = |a: Option<Quantity>, b: Option<Quantity>| {
            a.zip(b).map(|(a, b)| a.saturating_add(b)).or(a).or(b)
        };
        let (mut running, mut starting) = (None, None);
        for container in &self.init_containers {
            let with_sidecars = add(running, container.request(name)?);
            starting = starting.max(with_sidecars);
            if container.restart_policy.as_deref() == Some("Always") {
                running = with_sidecars;
            }
        }
        for container in &self.containers {
            running = add(running, container.request(name)?);
        }
        let own = self.resources.requests.get(name)?;
        let own = own.or(running.max(starting)).or(self.resources.request(name)?);
        Ok(add(own, self.overhead.get(name)?))
    }
}

impl Container {
    fn request(&self, name: &str) -> Result<Option<Quantity>, UnitError> {
        let Allocation { resources, allocated_resources, .. } = &self.allocation;
        let allocated = resources.requests.get(name)?.max(allocated_resources.get(name)?);
        Ok(self.resources.request(name)?.max(allocated))
    }
}

impl Requirements {
    /// The API server fills a missing request from the limit.
    fn request(&self, name: &str) -> Result<Option<Quantity>, UnitError> {
        self.requests.get(name)?.map_or_else(|| self.limits.get(name), |given| Ok(Some(given)))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn memory(spec: Value) -> Option<u64> {
        read(spec).requests().unwrap().memory
    }

    fn read(spec: Value) -> PodSpec {
        serde_json::from_value(spec).unwrap()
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

    #[test]
    fn every_resource_is_added_up_by_itself() {
        let limited = json!({"resources": {
            "requests": {"ephemeral-storage": "1G", "cpu": "250m"},
            "limits": {"ephemeral-storage": "9G", "nvidia.com/gpu": 1},
        }});
        let init =
            json!({"resources": {"limits": {"nvidia.com/gpu": "1", "hugepages-2Mi": "4Mi"}}});
        let spec = read(json!({"containers": [limited, limited], "initContainers": [init]}));
        let request = spec.request().unwrap();
        assert_eq!((request.memory, request.cores, request.pods), (0, 500_000_000, 1));
        let named =
            [("ephemeral-storage", 2e9), ("hugepages-2Mi", 4194304.0), ("nvidia.com/gpu", 2.0)];
        assert_eq!(request.named.to_units(), named.map(|(name, n)| (name.to_owned(), n)).into());
    }

    #[test]
    fn a_container_that_is_being_resized_counts_with_the_larger_size() {
        let asking = |name, memory, cpu| json!({"name": name, "resources": {"requests": {"memory": memory, "cpu": cpu}}});
        let mut spec = read(json!({"containers": [asking("a", 10, 2), asking("b", 5, 0)]}));
        let statuses =
            json!([{"name": "b", "allocatedResources": {"memory": 7}}, asking("a", 30, 1)]);
        spec.note_allocations(serde_json::from_value::<Vec<Allocation>>(statuses).unwrap());
        let request = spec.request().unwrap();
        assert_eq!((request.memory, request.cores), (37, 2_000_000_000));
    }

    #[test]
    fn constraints_hold_the_selector_the_required_terms_and_the_tolerations() {
        let pod = |operator| {
            let terms = json!([{"matchExpressions": [{"key": "gpu", "operator": operator}]}]);
            read(json!({
                "nodeSelector": {"pool": "a"},
                "affinity": {"podAffinity": {}, "nodeAffinity": {
                    "requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": terms},
                }},
                "tolerations": [{"key": "spot", "operator": "Exists", "tolerationSeconds": 300}],
            }))
        };
        let Constraints { selector, terms, tolerations } = pod("Exists").constraints().unwrap();
        assert_eq!((&*selector["pool"], &*terms[0].labels[0].key), ("a", "gpu"));
        assert_eq!(tolerations[0].key.as_deref(), Some("spot"));
        assert!(pod("Has").constraints().unwrap_err().to_string().contains("\"Has\""));
        assert_eq!(read(json!({"affinity": null})).constraints().unwrap(), *Constraints::NONE);
    }
}
