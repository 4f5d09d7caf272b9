//! Plans a workflow, writes it, and checks what reading it again gives.

use serde_json::{Value, json};

use super::{ids, manifest};
use crate::formats::Output;
use crate::formats::argo::json::list;
use crate::formats::output::Planned;
use crate::formats::{Import, Imported, argo, testing};
use crate::model::{Cluster, Plan, TaskId};
use crate::planner::{self, Control, Effort, Options};
use crate::proto::Defaults;

const NODE_BYTES: u64 = 1 << 40;

pub struct RoundTrip {
    pub input: Imported,
    pub cluster: Cluster,
    pub plan: Plan,
    pub yaml: String,
    pub warnings: Vec<String>,
    /// The first object that was written.
    pub written: Value,
    pub reread: Imported,
}

impl RoundTrip {
    /// On `nodes` equal nodes that each run `cores` pods at a time.
    pub fn new(spec: &str, nodes: usize, cores: usize) -> Self {
        Self::of_file(&manifest(spec), &Import::default(), nodes, cores)
    }

    pub fn of_file(file: &str, import: &Import, nodes: usize, cores: usize) -> Self {
        let node = |n| json!({"name": format!("n{n}"), "memory": NODE_BYTES, "cores": cores, "labels": {"disk": "ssd"}});
        let nodes = json!({"nodes": (0..nodes).map(node).collect::<Value>()});
        let (cluster, _) = testing::cluster(&nodes.to_string()).unwrap();
        // Pods without requests take no cores, so their memory keeps them apart.
        let defaults = Defaults { memory: NODE_BYTES / cores as u64, ..import.defaults };
        let input = testing::workflow_with(file, &Import { defaults, ..import.clone() }).unwrap();
        let options = Options { effort: Effort::Fast, ..Options::default() };
        let plan = planner::plan(&input.workflow, &cluster, &options, &Control::default()).unwrap();
        let planned =
            Planned { input: &input, cluster: &cluster, plan: &plan, node_affinities: false };
        let mut out = Vec::new();
        let warnings = planned.write(Output::Argo, &mut out).unwrap();
        let yaml = String::from_utf8(out).unwrap();
        let templates = import.templates.clone();
        let reread =
            testing::workflow_with(&yaml, &Import { templates, defaults, ..Import::default() })
                .unwrap();
        let written = argo::parse(&yaml).unwrap().remove(0);
        Self { input, cluster, plan, yaml, warnings, written, reread }
    }

    /// The same tasks, each on its planned node alone, after its parents and its waits.
    #[track_caller]
    pub fn assert_holds_the_plan(&self) -> &Self {
        let (missed, warnings) = (self.missed_order(), &self.warnings);
        assert!(missed.is_empty(), "{missed:?} in\n{}{warnings:?}", self.yaml);
        assert!(warnings.iter().all(|warning| !warning.contains("promise")), "{warnings:?}");
        self.assert_is_pinned()
    }

    #[track_caller]
    pub fn assert_is_pinned(&self) -> &Self {
        assert_eq!(ids(&self.reread), ids(&self.input), "{}", self.yaml);
        let reread = self.reread.workflow.ids();
        for (at, task) in self.input.workflow.tasks().iter_enumerated() {
            let again = self.reread.workflow.task(reread[task.id.as_str()]);
            assert_eq!((again.request(), &again.kind), (task.request(), &task.kind));
            let rules = again.constraints.as_ref().unwrap();
            let allowed =
                self.cluster.nodes().iter_enumerated().filter(|(_, node)| rules.admit(node));
            let allowed: Vec<_> = allowed.map(|(node, _)| node).collect();
            assert_eq!(allowed, [self.plan.mapping.node[at]], "{} in\n{}", task.id, self.yaml);
        }
        self
    }

    /// The edges and waits of the plan that the written workflow does not imply.
    pub fn missed_order(&self) -> Vec<(&str, &str)> {
        let (workflow, dag) = (&self.input.workflow, self.reread.workflow.dag());
        let reread = self.reread.workflow.ids();
        let id = |task: TaskId| workflow.task(task).id.as_str();
        let mut missed = Vec::new();
        for task in workflow.dag().tasks() {
            let (mut is_ancestor, mut open) = (dag.per_task(false), vec![reread[id(task)]]);
            while let Some(next) = open.pop() {
                let parents = dag.parents(next).iter().map(|link| link.task);
                open.extend(
                    parents.filter(|&parent| !std::mem::replace(&mut is_ancestor[parent], true)),
                );
            }
            let before = self.plan.mapping.predecessors(workflow.dag(), task).map(id);
            missed.extend(
                before.filter(|first| !is_ancestor[reread[first]]).map(|first| (first, id(task))),
            );
        }
        missed
    }

    pub fn template_names(&self) -> Vec<&str> {
        let templates = list(&self.written["spec"]["templates"]);
        templates.iter().filter_map(|template| template["name"].as_str()).collect()
    }

    #[track_caller]
    pub fn template(&self, name: &str) -> &Value {
        let at = self.template_names().iter().position(|known| *known == name);
        &self.written["spec"]["templates"][at.unwrap()]
    }
}
