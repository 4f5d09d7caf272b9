use super::error::known;
use super::{MessageError, Model, NodeAffinity, NodeUsage, Placement, Plan};
use crate::model::{self, Cluster, Mapping, NodeId, TaskId, Workflow};

impl Plan {
    pub(crate) fn from_model(
        plan: &model::Plan,
        workflow: &Workflow,
        cluster: &Cluster,
        node_affinities: bool,
    ) -> Self {
        let id = |&task: &TaskId| workflow.task(task).id.clone();
        let mut listed = cluster.per_node(0);
        let placement = |&task: &TaskId| {
            let node = plan.mapping.node[task];
            let name = &cluster.node(node).name;
            listed[node] += 1;
            Placement {
                task: id(&task),
                node: name.clone(),
                order: listed[node] - 1,
                start_seconds: plan.timing.start[task],
                finish_seconds: plan.timing.finish[task],
                waits_for: plan.mapping.waits[task].iter().map(id).collect(),
                node_affinity: node_affinities.then(|| NodeAffinity::to_node(name)),
                ..Placement::default()
            }
        };
        let usage = |(node, load): (&model::Node, &model::NodeLoad)| NodeUsage {
            name: node.name.clone(),
            tasks: load.tasks as i32,
            peak_memory_bytes: load.peak_memory as i64,
            busy_seconds: load.busy_seconds,
        };
        Self {
            workflow: workflow.name().to_owned(),
            model: Model::from(plan.model).into(),
            makespan_seconds: plan.timing.makespan,
            lower_bound_seconds: plan.lower_bound,
            warnings: plan.warnings.clone(),
            critical_path: plan.critical_path.iter().map(id).collect(),
            nodes: cluster.nodes().iter().zip(&plan.loads).map(usage).collect(),
            placements: plan.mapping.order.iter().map(placement).collect(),
            contended: None,
        }
    }

    /// The plan's decisions, unverified: `planner::evaluate` proves them and derives the rest, and
    /// finds tasks that are missing or placed twice.
    pub(crate) fn to_mapping(
        &self,
        workflow: &Workflow,
        cluster: &Cluster,
    ) -> Result<(model::Model, Mapping), MessageError> {
        let model = known::<Model>(self.model, "model", "the plan")?.to_model();
        let (tasks, nodes) = (workflow.ids(), cluster.ids());
        let mut mapping = Mapping {
            order: Vec::with_capacity(self.placements.len()),
            node: workflow.dag().per_task(NodeId::new(0)),
            waits: workflow.dag().per_task(Vec::new()),
        };
        for placement in &self.placements {
            let unknown = |kind: &str, name: &str| {
                let owner = format!("the placement of {:?}", placement.task);
                MessageError::field(owner, format!("there is no {kind} {name:?}"))
            };
            let find = |id: &String| tasks.get(&**id).copied().ok_or_else(|| unknown("task", id));
            let task = find(&placement.task)?;
            mapping.order.push(task);
            mapping.node[task] =
                *nodes.get(&*placement.node).ok_or_else(|| unknown("node", &placement.node))?;
            mapping.waits[task] = placement.waits_for.iter().map(find).collect::<Result<_, _>>()?;
        }
        Ok((model, mapping))
    }
}
