//! Speeds for nodes that state none: from `--speed`, or else from the history.

use std::collections::BTreeSet;

use super::Import;
use crate::proto::{self, counted};

pub const INSTANCE_TYPE: &str = "node.kubernetes.io/instance-type";
const OLD_INSTANCE_TYPE: &str = "beta.kubernetes.io/instance-type";
/// What marks a reader's warning about nodes without a speed.
const ADVICE: &str = "(--speed";

fn instance_type(node: &proto::Node) -> Option<&String> {
    node.labels.get(INSTANCE_TYPE).or(node.labels.get(OLD_INSTANCE_TYPE))
}

/// The keys that a `--speed` for this node may have, the most specific first.
fn keys(node: &proto::Node) -> impl Iterator<Item = &String> {
    [&node.name].into_iter().chain(instance_type(node))
}

/// Rates the nodes without a speed, and corrects a reader's count of them among `warnings`.
pub fn rate(nodes: &mut [proto::Node], import: &Import, warnings: &mut Vec<String>) {
    let unrated = |nodes: &[proto::Node]| nodes.iter().filter(|node| node.speed.is_none()).count();
    let before = unrated(nodes);
    for node in nodes.iter_mut().filter(|node| node.speed.is_none()) {
        let given = keys(node).find_map(|key| import.speeds.get(key).copied());
        node.speed = given.or_else(|| import.records.speed(&node.name, instance_type(node)));
    }
    let after = unrated(nodes);
    if after < before {
        warnings.retain(|warning| !warning.contains(ADVICE));
        if after > 0 {
            let nodes = counted(after, nodes.len(), "node");
            warnings.push(format!("{nodes} no speed; assuming 1 {ADVICE})"));
        }
    }
}

/// Warns of each `--speed` that changes nothing. Call it before [`rate`].
pub fn warn_of_unused(nodes: &[proto::Node], import: &Import, warnings: &mut Vec<String>) {
    let (mut known, mut used) = (BTreeSet::new(), BTreeSet::new());
    for node in nodes {
        for (key, speed) in keys(node).filter_map(|key| import.speeds.get_key_value(key)) {
            known.insert(key);
            used.extend(node.speed.is_none_or(|own| own == *speed).then_some(key));
        }
    }
    for key in import.speeds.keys().filter(|key| !used.contains(key)) {
        warnings.push(match known.contains(key) {
            true => format!("the speed of {key:?} is unused, because its nodes state their own"),
            false => format!("the speed of {key:?} fits no node's name or instance type"),
        });
    }
}

#[cfg(test)]
mod tests {
    use crate::formats::testing::workflow_with;
    use crate::formats::{Import, Source, read_cluster};

    fn speeds(cluster: &str, import: &Import) -> (Vec<f64>, Vec<String>) {
        let mut warnings = Vec::new();
        let cluster = read_cluster(&Source::new("file", cluster), import, &mut warnings).unwrap();
        warnings.retain(|warning| warning.contains("speed"));
        (cluster.nodes().iter().map(|node| node.speed).collect(), warnings)
    }

    #[test]
    fn a_speed_applies_by_name_or_instance_type_and_is_never_silently_unused() {
        let cluster = "nodes:
            - {name: a, memory: 1, labels: {node.kubernetes.io/instance-type: c2}}
            - {name: b, memory: 1, labels: {node.kubernetes.io/instance-type: c2}}
            - {name: c, memory: 1, speed: 4}";
        let given = [("c2", 2.0), ("b", 3.0), ("c", 9.0), ("m5", 9.0)];
        let import = Import {
            speeds: given.map(|(key, speed)| (key.into(), speed)).into(),
            ..Import::default()
        };
        let expected = [
            r#"the speed of "c" is unused, because its nodes state their own"#,
            r#"the speed of "m5" fits no node's name or instance type"#,
        ];
        assert_eq!(
            speeds(cluster, &import),
            (vec![2.0, 3.0, 4.0], expected.map(Into::into).into())
        );
    }

    #[test]
    fn the_history_rates_a_node_by_its_own_runs_or_those_of_its_instance_type() {
        let learnt = r#"{"instanceTypes": [{"name": "c2", "speed": 1.9}],
                         "nodes": [{"name": "a", "speed": 1.5}, {"name": "c", "speed": 9}]}"#;
        let import = Import { history: vec![Source::new("kinds", learnt)], ..Import::default() };
        let records = workflow_with("tasks: [{id: t}]", &import).unwrap().records;
        let import = Import { records, ..Import::default() };
        let csv = "name,memory,speed,instance type\na,1Gi,,c2\nb,1Gi,,c2\nc,1Gi,3,c2\nd,1Gi,,";
        let left = "1 of 4 nodes has no speed; assuming 1 (--speed)".to_owned();
        assert_eq!(speeds(csv, &import), (vec![1.5, 1.9, 3.0, 1.0], vec![left]));
        let kubectl = "kind: Node\nmetadata: {name: a}\nstatus: {capacity: {cpu: 1, memory: 1Gi}}";
        assert_eq!(speeds(kubectl, &import), (vec![1.5], vec![]));
        assert_eq!(speeds("a 4 4000 idle p\nc 4 4000 idle p", &import), (vec![1.5, 9.0], vec![]));
    }
}
