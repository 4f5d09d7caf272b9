//! What holds for `auto` in both models.

use super::testing::{cluster, workflow};
use super::*;
use crate::generate::{self, ClusterSpec, Headroom, Shape, WorkflowSpec};
use crate::model::{Network, Node, Storage};

const MODELS: [Model; 2] = [Model::Task, Model::Block];

fn options(model: Model) -> Options {
    Options { model, effort: Effort::Fast, ..Options::default() }
}

#[test]
fn slow_links_and_zone_borders_are_avoided() {
    // The first task fits only n0, and the second gains from any fast node that gets its data soon.
    let pair = workflow(Storage::Disk, &[(1.0, 9), (100.0, 1)], &[(0, 1, 1000)]);
    let node = |name, speed, memory, zone: &str, bandwidth| Node {
        labels: [("rack".to_owned(), zone.to_owned())].into(),
        bandwidth,
        ..Node::new(name, speed, memory)
    };
    let nodes = vec![
        node("home", 1.0, 9, "a", None),
        node("far", 50.0, 1, "b", None),
        node("thin", 50.0, 1, "a", Some(20.0)),
        node("near", 10.0, 1, "a", None),
    ];
    let network = Network {
        bandwidth: 1000.0,
        zone_label: "rack".to_owned(),
        cross_zone_bandwidth: Some(20.0),
    };
    let nodes = Cluster::new(nodes, network).unwrap();
    for model in MODELS {
        let plan = plan(&pair, &nodes, &options(model), &Control::default()).unwrap();
        assert_eq!((plan.mapping.node[1].index(), plan.timing.makespan), (3, 12.0), "{model:?}");
    }
}

#[test]
fn every_shape_has_a_task_plan_when_the_hungriest_task_just_fits() {
    for shape in Shape::ALL {
        let made = generate::workflow(&WorkflowSpec::new(shape, 300, 1)).unwrap();
        let tight = ClusterSpec { headroom: Headroom::Tight, ..ClusterSpec::default() };
        let nodes = generate::cluster(&tight, Some(&made)).unwrap();
        assert_eq!(
            plan(&made, &nodes, &options(Model::Task), &Control::default()).err(),
            None,
            "{shape:?}"
        );
    }
}

#[test]
fn a_cancelled_run_has_no_plan() {
    let (single, nodes) = (workflow(Storage::Disk, &[(1.0, 1)], &[]), cluster(&[(1.0, 1, 1)], 1.0));
    let control = Control::default();
    control.cancel();
    for model in MODELS {
        assert_eq!(plan(&single, &nodes, &options(model), &control), Err(PlanError::Cancelled));
    }
}
