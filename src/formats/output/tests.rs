use serde_json::{Value, json};

use super::Planned;
use crate::formats::Output;
use crate::formats::document::Documents;
use crate::formats::testing::{cluster, edges, workflow};
use crate::planner::{self, Control, Options};

const HOSTILE: &str = "=1</script><b>\"a\\\n\u{1b}[2J: #x";

/// Two tasks that share one core, the first with a hostile name and the second with a GPU.
fn render(output: Output) -> String {
    let gpu = json!({"nvidia.com/gpu": 1});
    let tasks = json!([{"id": HOSTILE, "work": 2}, {"id": "no", "work": 1, "resources": gpu}]);
    let edges = json!([{"from": HOSTILE, "to": "no", "bytes": 5}]);
    let input =
        workflow(&json!({"name": HOSTILE, "tasks": tasks, "edges": edges}).to_string()).unwrap();
    let (cluster, _) = cluster(
        &json!({"nodes": [{"name": HOSTILE, "memory": "1Gi", "resources": gpu}]}).to_string(),
    )
    .unwrap();
    let plan =
        planner::plan(&input.workflow, &cluster, &Options::default(), &Control::default()).unwrap();
    let mut out = Vec::new();
    Planned { input: &input, cluster: &cluster, plan: &plan, node_affinities: true }
        .write(output, &mut out)
        .unwrap();
    String::from_utf8(out).unwrap()
}

#[test]
fn a_table_has_no_control_characters() {
    let table = render(Output::Table);
    assert!(
        !table.contains('\u{1b}') && table.ends_with("Makespan: 3s (lower bound 3s)\n"),
        "{table}"
    );
}

#[test]
fn yaml_affinities_equal_those_in_json() {
    let plan: Value = serde_json::from_str(&render(Output::Json)).unwrap();
    let yaml = render(Output::Affinity);
    let documents = Documents::scan(&yaml).unwrap().values().unwrap();
    assert_eq!((&documents[0]["task"], &documents[1]["task"]), (&json!(HOSTILE), &json!("no")));
    assert_eq!(documents[0]["affinity"]["nodeAffinity"], plan["placements"][0]["nodeAffinity"]);
}

#[test]
fn csv_holds_no_formula() {
    let text = render(Output::Csv);
    let first = csv::Reader::from_reader(text.as_bytes()).records().next().unwrap().unwrap();
    assert_eq!((&first[0], &first[3]), (&*format!("'{HOSTILE}"), "2"));
}

#[test]
fn dot_reads_back_as_the_same_graph() {
    assert_eq!(
        edges(&workflow(&render(Output::Dot)).unwrap().workflow),
        [format!("{HOSTILE}>no:5")]
    );
}

#[test]
fn further_resources_are_shown() {
    assert!(render(Output::Table).contains(", 1 nvidia.com/gpu"));
    assert!(render(Output::Csv).ends_with(",nvidia.com/gpu=1\n"));
    let read_back = workflow(&render(Output::Dot)).unwrap().workflow;
    assert_eq!(read_back.tasks().last().unwrap().named.get("nvidia.com/gpu"), 1000);
}

#[test]
fn names_cannot_leave_the_data_of_a_page() {
    let page = render(Output::Html);
    assert_eq!((page.matches("</script>").count(), page.matches("<b>").count()), (2, 0));
}
