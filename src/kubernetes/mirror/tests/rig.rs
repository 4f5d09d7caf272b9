//! A mirror with a manual clock and one node, `n`, of 100 bytes and 4 cores.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::kubernetes::action::{Action, Feedback};
use crate::kubernetes::job::Job;
use crate::kubernetes::mirror::Mirror;
use crate::kubernetes::pod::Pod;
use crate::kubernetes::verdict::{Topic, Verdict};
use crate::kubernetes::{Grouping, Settings, argo};
use crate::live::{self, Clock, Live, Submission, TaskState};
use crate::model::{Cores, Node, Storage, Task, Workflow};

pub struct Rig {
    pub live: Arc<Live>,
    pub mirror: Mirror,
    pub nodes: Vec<Node>,
    /// The pods that the API server has.
    pub pods: BTreeMap<String, Value>,
    pub workflow: Value,
    pub actions: Vec<Action>,
}

pub fn node(name: &str, memory: u64) -> Node {
    Node { cores: Cores::from_nanos(4_000_000_000), ..Node::new(name, 1.0, memory) }
}

/// Its name is its uid.
pub fn pod(name: &str, bytes: u64) -> Value {
    let container = json!({"name": "main", "resources": {"requests": {"memory": bytes}}});
    json!({
        "metadata": {"namespace": "default", "name": name, "uid": name},
        "spec": {"schedulerName": "dagstow", "restartPolicy": "Never", "containers": [container]},
    })
}

pub fn with(mut object: Value, patch: Value) -> Value {
    for (key, value) in patch.as_object().into_iter().flatten() {
        object[key] =
            if value.is_object() { with(object[key].take(), value.clone()) } else { value.clone() };
    }
    object
}

/// A pod for a task of the workflow `w`.
pub fn claiming(name: &str, task: &str, bytes: u64) -> Value {
    let annotations = json!({"dagstow/workflow": "w", "dagstow/task": task});
    with(pod(name, bytes), json!({"metadata": {"annotations": annotations}}))
}

pub fn bound(pod: Value) -> Value {
    with(pod, json!({"spec": {"nodeName": "n"}}))
}

pub fn gated(pod: Value) -> Value {
    with(pod, json!({"spec": {"schedulingGates": [{"name": "dagstow/plan"}]}}))
}

pub fn succeeded() -> Value {
    json!({"status": {"phase": "Succeeded"}})
}

pub fn killed() -> Value {
    let statuses = json!([{"name": "main", "state": {"terminated": {"reason": "OOMKilled"}}}]);
    json!({"status": {"phase": "Failed", "containerStatuses": statuses}})
}

fn settings() -> Settings {
    Settings { argo: true, groupings: Grouping::well_known().collect(), ..Settings::default() }
}

fn read(pod: &Value) -> Pod {
    Pod::new(serde_json::from_value(pod.clone()).unwrap(), &settings())
}

impl Rig {
    pub fn new() -> Self {
        Self::with_limit(usize::MAX)
    }

    pub fn with_limit(max_tasks: usize) -> Self {
        let limits = live::Settings { only_on_request: true, max_tasks, ..Default::default() };
        let live = Arc::new(Live::in_memory(limits, Clock::manual()));
        let mirror = Mirror::new(live.clone(), Arc::new(settings()));
        let (pods, workflow, actions) = Default::default();
        let mut rig = Self { live, mirror, nodes: vec![node("n", 100)], pods, workflow, actions };
        rig.restart();
        rig
    }

    /// With the workflow `w`: the chain a -> b -> c, of 40 bytes each.
    pub fn with_chain() -> Self {
        let rig = Self::new();
        let tasks = ["a", "b", "c"].map(|id| Task::new(id, 10.0, 40)).into();
        let chain = Workflow::new("w", Storage::Disk, tasks, [("a", "b", 0), ("b", "c", 0)]);
        rig.live.submit(Submission::new(chain.unwrap())).unwrap();
        rig
    }

    pub fn restart(&mut self) {
        self.mirror = Mirror::new(self.live.clone(), Arc::new(settings()));
        self.mirror.replace_nodes(self.nodes.clone());
        self.mirror.replace_pods(self.pods.values().map(read));
        self.pass(0.0);
    }

    /// Lets time pass, and plays the API server for the Workflow.
    pub fn pass(&mut self, seconds: f64) {
        let until = self.live.clock().now() + seconds;
        for _ in 0..4 {
            self.live.advance_clock(until).unwrap();
            self.mirror.reconcile().unwrap();
            for action in self.mirror.take_actions() {
                if let Action::Read(key) = &action {
                    let reading =
                        argo::read(key.workflow.key(), &self.workflow, &[], Default::default());
                    self.mirror.hear(Feedback::Read(key.clone(), Some(Box::new(reading))));
                }
                self.actions.push(action);
            }
        }
    }

    pub fn put(&mut self, pod: Value) {
        self.mirror.put_pod(read(&pod));
        self.pods.insert(read(&pod).id.name, pod);
        self.pass(0.0);
    }

    pub fn patch(&mut self, name: &str, patch: Value) {
        self.put(with(self.pods[name].clone(), patch));
    }

    pub fn delete(&mut self, name: &str) {
        self.mirror.remove_pod(read(&self.pods.remove(name).unwrap()));
        self.pass(0.0);
    }

    pub fn put_job(&mut self, job: Value) {
        self.mirror.put_job(Job::new(serde_json::from_value(job).unwrap(), &settings()).unwrap());
        self.pass(0.0);
    }

    /// What kube-scheduler is told if it offers every node.
    pub fn filter(&mut self, name: &str) -> Verdict {
        let offered = self.nodes.iter().map(|node| node.name.clone()).collect();
        self.mirror.answer(name, &Topic::Filter(offered))
    }

    /// Binds the pod if it may start, and returns whether it did.
    pub fn schedule(&mut self, name: &str) -> bool {
        let Verdict::On(node) = self.filter(name) else { return false };
        self.patch(name, json!({"spec": {"nodeName": &*node}}));
        true
    }

    pub fn run(&mut self, pod: Value) {
        let name = read(&pod).id.name;
        self.put(pod);
        assert!(self.schedule(&name), "{name}: {:?}", self.filter(&name));
    }

    /// The state and the attempt of a task of the only workflow.
    pub fn task(&self, id: &str) -> (TaskState, u32) {
        let snapshot = self.live.snapshot();
        let placement = snapshot.runs_after("").next().unwrap().answer(id).unwrap().placement;
        (placement.state, placement.attempt)
    }

    pub fn room(&self) -> u64 {
        self.live.snapshot().node("n").unwrap().memory
    }

    pub fn was_woken(&self, name: &str) -> bool {
        self.actions
            .iter()
            .any(|action| matches!(action, Action::Wake { pod, .. } if pod.name == name))
    }

    /// Whether the pod has had an Event with this reason and these words.
    pub fn was_told(&self, name: &str, reason: &str, words: &str) -> bool {
        self.actions.iter().any(|action| {
            matches!(action, Action::Tell { pod, notice, message }
                if pod.name == name && format!("{notice:?}") == reason && message.contains(words))
        })
    }
}
