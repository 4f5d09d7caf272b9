//! No pin may keep a pod from ever starting.

use serde_json::json;

use super::{assert_warns, manifest};
use crate::formats::argo::{self, PinTo};
use crate::formats::output::Planned;
use crate::formats::{Imported, testing};
use crate::planner::{self, Control, Effort, Options};

const NODES: &str = "nodes:
  - {name: a, memory: 8Gi, cores: 1, speed: 2, labels: {type: small, cloud.google.com/gke-spot: 'true'}}
  - {name: b, memory: 8Gi, cores: 1, labels: {type: small}}
  - {name: c, memory: 32Gi, cores: 1, labels: {type: large}}";
const GROWING: &str = r#"container: {}, podSpecPatch: "containers: [{name: main, resources:
    {requests: {memory: '{{=2 * (asInt(retries) + 1)}}Gi'}}}]", retryStrategy: {limit: 5}"#;
const MOUNTING: &str = "container: {resources: {requests: {cpu: 1}}, volumeMounts: [{name: v}]}";

/// A workflow that runs the template `t` `count` times at once.
fn spec(workflow: &str, main: &str, own: &str, count: usize) -> String {
    format!(
        "{workflow}\ntemplates:
        - {{name: main, steps: [[{{name: s, template: t, withSequence: {{count: {count}}}}}]], {main}}}
        - {{name: t, {own}}}"
    )
}

/// As `dagstow plan --output argo` does.
fn write(spec: &str, to: PinTo) -> Result<(String, Vec<String>), String> {
    let (mut input, (cluster, _)) = (testing::workflow(&manifest(spec))?, testing::cluster(NODES)?);
    input.argo.as_ref().unwrap().keep_volumes_together(&mut input.workflow, &cluster).unwrap();
    let options = Options { effort: Effort::Fast, ..Options::default() };
    let plan = planner::plan(&input.workflow, &cluster, &options, &Control::default()).unwrap();
    let planned = Planned { input: &input, cluster: &cluster, plan: &plan, node_affinities: false };
    argo::write(&planned, to).map_err(|error| error.to_string())
}

/// The nodes that each task of a written workflow may use, after so many retries.
fn allowed(yaml: &str, retries: u32) -> Vec<String> {
    let Imported { workflow, .. } =
        testing::workflow(&yaml.replace("(retries)", &format!("({retries})"))).unwrap();
    let (cluster, _) = testing::cluster(NODES).unwrap();
    let nodes = |task: &crate::model::Task| {
        let rules = task.constraints.clone().unwrap_or_default();
        cluster.nodes().iter().filter(|node| rules.admit(node)).map(|node| &*node.name).collect()
    };
    workflow.tasks().iter().map(nodes).collect()
}

#[test]
fn only_the_first_attempt_is_held_to_its_node() {
    let elsewhere = "container: {}, retryStrategy: {affinity: {nodeAntiAffinity: {}}}";
    let patched = "container: {}, retryStrategy: {}, podSpecPatch: 'affinity: {}'";
    for (workflow, own) in
        [("", GROWING), ("", elsewhere), ("", patched), ("retryStrategy: {}", "container: {}")]
    {
        let (yaml, _) = write(&spec(workflow, "", own, 1), PinTo::Node).unwrap();
        assert_eq!([allowed(&yaml, 0), allowed(&yaml, 1)], [["a"], ["abc"]], "{yaml}");
        assert!(yaml.contains("preferredDuring"), "{yaml}");
    }
    let (yaml, warnings) =
        write(&spec("", "retryStrategy: {}", "container: {}", 1), PinTo::Node).unwrap();
    assert_eq!(allowed(&yaml, 0), ["abc"]);
    assert_warns(&warnings, "they only prefer their nodes");
    let inline = super::dag(&format!("{{name: a, inline: {{{GROWING}}}}}"));
    assert_eq!(allowed(&write(&inline, PinTo::Node).unwrap().0, 0), ["abc"]);
}

#[test]
fn a_patch_that_grows_is_not_frozen_by_its_pin() {
    let spec = spec("podSpecPatch: 'affinity: {}'", "", GROWING, 1);
    let (yaml, warnings) = write(&spec, PinTo::Node).unwrap();
    assert!(yaml.contains("(asInt(retries) + 1)"), "{yaml}");
    assert_warns(&warnings, "changes in a retry");
}

#[test]
fn a_larger_retry_has_room_kept_for_it_where_requests_do_not_tell_the_truth() {
    let read = |other: &str| {
        let tasks = format!("{{name: a, inline: {{{GROWING}}}}}, {{name: b, inline: {{{other}}}}}");
        super::read(&super::dag(&tasks))
    };
    let honest = read("container: {resources: {requests: {memory: 1Gi}}}");
    assert_eq!(honest.workflow.tasks()[0].memory, 2 << 30);
    let silent = read("container: {}, metadata: {annotations: {dagstow/memory: 1Gi}}");
    assert_eq!(silent.workflow.tasks()[0].memory, 12 << 30);
    assert_warns(&silent.warnings, r#"largest retry, because "b" requests less"#);
}

#[test]
fn a_class_pin_allows_every_node_of_the_class() {
    let spec = spec("", "", GROWING, 1);
    let (yaml, warnings) = write(&spec, PinTo::Class("type")).unwrap();
    assert_eq!([allowed(&yaml, 0), allowed(&yaml, 1)], [["ab"], ["abc"]], "{yaml}");
    assert_warns(&warnings, "the promise rests on their requests");
    assert_warns(&write(&spec, PinTo::Node).unwrap().1, "(--pin class): a");
    let refusal = write(&spec, PinTo::Class("size")).unwrap_err();
    assert!(refusal.contains(r#"node "a": it has no label "size""#), "{refusal}");
}

fn claim(mode: &str) -> String {
    let claim = json!({"metadata": {"name": "v"}, "spec": {"accessModes": [mode]}});
    format!("volumeClaimTemplates: [{claim}]")
}

#[test]
fn the_pods_of_a_volume_for_one_node_share_one() {
    let (yaml, warnings) =
        write(&spec(&claim("ReadWriteOnce"), "", MOUNTING, 4), PinTo::Node).unwrap();
    assert_eq!(allowed(&yaml, 0), ["a"; 4]);
    assert_warns(&warnings, r#"WaitForFirstConsumer: "v""#);
    let (yaml, _) = write(&spec(&claim("ReadWriteMany"), "", MOUNTING, 4), PinTo::Node).unwrap();
    let mut nodes = allowed(&yaml, 0);
    nodes.sort();
    assert_eq!(nodes, ["a", "a", "b", "c"]);
}

#[test]
fn a_pod_is_not_pinned_where_its_volume_may_not_follow() {
    let existing = "volumes: [{name: v, persistentVolumeClaim: {claimName: data}}]";
    let spread = "container: {}, podSpecPatch: 'topologySpreadConstraints: [{topologyKey: zone}]'";
    let once = claim("ReadWriteOnce");
    let with_gap = spec(&once, "", MOUNTING, 2).replace("[[", "[[{name: r, template: main}], [");
    let cases = [
        (spec(existing, "", MOUNTING, 2), PinTo::Node, "which nodes can mount their volumes"),
        (spec("", "", &format!("{MOUNTING}, {existing}"), 2), PinTo::Node, "can mount"),
        (spec("", "", spread, 2), PinTo::Node, "spread over zones"),
        (spec(&once, "", MOUNTING, 2), PinTo::Class("type"), "attaches to one node"),
        (with_gap, PinTo::Node, "not pinned"),
    ];
    for (spec, to, words) in cases {
        let (yaml, warnings) = write(&spec, to).unwrap();
        assert_eq!(allowed(&yaml, 0), ["abc"; 2], "{yaml}");
        assert_warns(&warnings, words);
    }
    let shared =
        format!("{MOUNTING}, metadata: {{annotations: {{dagstow/shared-volumes: 'u, v'}}}}");
    for own in [&shared, "container: {}"] {
        assert_eq!(allowed(&write(&spec(existing, "", own, 1), PinTo::Node).unwrap().0, 0), ["a"]);
    }
}
