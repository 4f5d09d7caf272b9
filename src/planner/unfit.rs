//! Says why a task fits no node.

use crate::model::{Constraints, Node, Resource, Resources, Task};

/// The rest of a sentence that begins with the task's name, or nothing if some node could run it.
/// `demand` is its request, with the memory of its edges.
pub fn why_no_node_fits(task: &Task, demand: &Resources, all: &[&Node]) -> Option<String> {
    let constraints = task.constraints.as_deref().unwrap_or(Constraints::NONE);
    let mut nodes: Vec<_> =
        all.iter().copied().filter(|node| !node.cordoned && constraints.admit(node)).collect();
    if nodes.is_empty() {
        return Some(why_no_node_admits(constraints, all));
    }
    let mut which = if nodes.len() == all.len() { "" } else { " that it may use" }.to_owned();
    let mut joint = "with";
    // Memory comes last, so that its message is about the nodes that have all the rest.
    for (resource, amount) in demand.iter().collect::<Vec<_>>().into_iter().rev() {
        let has = |node: &Node| node.capacity().get(&resource);
        let largest = *nodes.iter().rev().max_by_key(|node| has(node))?;
        if has(largest) < amount {
            let show = |amount| match resource {
                Resource::Memory => format!("{} ({amount} bytes)", resource.show(amount)),
                _ => resource.show(amount),
            };
            let with_edges = resource == Resource::Memory && amount > task.memory.into();
            let needs = show(amount) + if with_edges { " with its edges" } else { "" };
            return Some(match has(largest) {
                0 => format!("needs {needs}, but no node{which} has any"),
                most => format!(
                    "needs {needs}, but the largest node{which}, {:?}, has {}: {} short",
                    largest.name,
                    show(most),
                    resource.show(amount - most)
                ),
            });
        }
        if nodes.iter().any(|node| has(node) < amount) {
            nodes.retain(|node| has(node) >= amount);
            which += &format!(" {joint} {}", resource.show(amount));
            joint = "and";
        }
    }
    None
}

fn why_no_node_admits(constraints: &Constraints, nodes: &[&Node]) -> String {
    let mut selected = nodes.iter().filter(|node| constraints.select(node));
    let Some(node) = selected.next() else {
        return "has a node selector or affinity that matches no node".to_owned();
    };
    let obstacle = match constraints.untolerated(node) {
        Some(taint) => format!("has the untolerated taint {:?}", taint.key),
        None => "is cordoned".to_owned(),
    };
    let others = match selected.count() {
        0 => String::new(),
        count => format!(", and the other {count} that it selects are tainted or cordoned too"),
    };
    format!("may use no node: {:?} {obstacle}{others}", node.name)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::model::{Cluster, Cores, Network, Storage, Taint, TaintEffect, Workflow};
    use crate::planner::Problem;
    use crate::planner::testing::named;

    fn refusal(task: Task, nodes: Vec<Node>) -> String {
        let workflow = Workflow::new::<&str>("w", Storage::Disk, vec![task], []).unwrap();
        let cluster = Cluster::new(nodes, Network::uniform(1.0)).unwrap();
        Problem::new(&workflow, &cluster).err().unwrap().to_string()
    }

    #[test]
    fn a_task_too_large_is_told_its_need_and_the_largest_node() {
        let nodes = || vec![Node::new("small", 9.0, 1024), Node::new("big", 1.0, 2048)];
        assert_eq!(
            refusal(Task::new("t", 1.0, 4096), nodes()),
            r#"no plan can exist: task "t" needs 4 KiB (4096 bytes), but the largest node, "big", has 2 KiB (2048 bytes): 2 KiB short"#
        );
        let wide = Task { cores: Cores::new(2.5, String::new).unwrap(), ..Task::new("t", 1.0, 0) };
        assert!(refusal(wide, nodes()).contains("needs 2.5 cores"));
    }

    #[test]
    fn a_missing_resource_is_named_with_its_shortfall() {
        let task =
            |gpus, memory| Task { named: named(&[("gpu", gpus)]), ..Task::new("t", 1.0, memory) };
        let plain = Node::new("plain", 1.0, 900);
        let nodes =
            || vec![plain.clone(), Node { named: named(&[("gpu", 2)]), ..Node::new("g", 1.0, 10) }];
        assert!(
            refusal(task(1, 1), vec![plain.clone()]).ends_with("needs 1 gpu, but no node has any")
        );
        assert!(refusal(task(3, 1), nodes()).ends_with(r#""g", has 2 gpu: 1 gpu short"#));
        assert!(
            refusal(task(1, 15), nodes())
                .ends_with(r#"the largest node with 1 gpu, "g", has 10 B (10 bytes): 5 B short"#)
        );
        let full = Node { pods: Some(0), ..plain };
        assert!(refusal(task(0, 1), vec![full]).ends_with("needs 1 pod slot, but no node has any"));
    }

    #[test]
    fn a_task_that_no_node_admits_is_told_why() {
        let picky = Constraints {
            selector: [("gpu".into(), "yes".into())].into(),
            ..Constraints::default()
        };
        let picky = Task { constraints: Some(Arc::new(picky)), ..Task::new("t", 1.0, 0) };
        assert!(refusal(picky, vec![Node::new("n", 1.0, 1)]).ends_with("matches no node"));

        let taint =
            Taint { key: "gpu".into(), value: String::new(), effect: TaintEffect::NoSchedule };
        let tainted = Node { taints: vec![taint], ..Node::new("n", 1.0, 1) };
        assert!(
            refusal(Task::new("t", 1.0, 0), vec![tainted])
                .ends_with(r#""n" has the untolerated taint "gpu""#)
        );
        let cordoned = Node { cordoned: true, ..Node::new("n", 1.0, 1) };
        assert!(refusal(Task::new("t", 1.0, 0), vec![cordoned]).ends_with(r#""n" is cordoned"#));
    }
}
