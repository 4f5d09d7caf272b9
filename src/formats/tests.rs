//! Short files that would expand to gigabytes.

use super::testing::{cluster, workflow, workflow_with};
use super::{Import, Source};

fn numbered(count: usize, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect()
}

#[track_caller]
fn assert_refused<T>(read: Result<T, String>, limit: &str) {
    let message = read.err().expect("it was read");
    assert!(message.contains(limit), "{message}");
}

#[test]
fn products_of_vertices_are_refused() {
    let side = |name, separator| numbered(2100, |n| format!("{separator}{name}{n}"));
    assert_refused(
        workflow(&format!("digraph {{ {{{}}} -> {{{}}} }}", side("a", " "), side("b", " "))),
        "4000000 edges",
    );
    assert_refused(
        workflow(&format!("flowchart TB\nx{} --> y{}", side("a", " & "), side("b", " & "))),
        "4000000 edges",
    );
}

#[test]
fn a_long_default_counts_for_all_that_copy_it() {
    let long = "x".repeat(1 << 20);
    for (default, item) in [("node", "a{n} "), ("edge", "a->b "), ("node", "{} ")] {
        let items = numbered(300, |n| item.replace("{n}", &n.to_string()));
        assert_refused(
            workflow(&format!("digraph {{ {default} [label={long}] {items} }}")),
            "bytes of text",
        );
    }
    let processes = numbered(300, |n| format!("v{n}([P])\n"));
    assert_refused(
        workflow(&format!("flowchart TB\nsubgraph {long}\n{processes}")),
        "bytes of text",
    );
    let chain = numbered(300, |n| format!("{n} -> {} ", n + 1));
    let jobs =
        format!("digraph snakemake_dag {{ node [label=r] 0 [label=\"r\\nw: {long}\"] {chain} }}");
    assert_refused(workflow(&jobs), "bytes of text");
}

#[test]
fn the_product_of_a_trace_and_its_graph_is_refused() {
    let trace = format!("name\n{}", numbered(2100, |n| format!("A (a{n})\nB (b{n})\n")));
    let import = Import { history: vec![Source::new("trace", trace)], ..Import::default() };
    assert_refused(
        workflow_with("digraph { v0 [label=A] v1 [label=B] v0 -> v1 }", &import),
        "4000000 edges",
    );
}

#[test]
fn aliases_and_empty_objects_count_in_full() {
    let levels = numbered(9, |n| format!("l{}: &l{0} [{}]\n", n + 1, format!("*l{n},").repeat(9)));
    assert_refused(workflow(&format!("tasks: []\nl0: &l0 [x]\n{levels}")), "bad YAML");
    let empty = |count| "{},".repeat(count) + "{}";
    assert_refused(
        workflow(&format!(r#"{{"tasks": [{}]}}"#, empty(3_000_000))),
        "objects and lists",
    );
    assert_refused(cluster(&format!(r#"{{"items": [{}]}}"#, empty(1_800_000))), "bytes in memory");
}

#[test]
fn tables_of_too_many_nodes_or_features_are_refused() {
    let sinfo =
        "NODELIST CPUS MEMORY AVAIL_FEATURES\nn[1-300] 1 9 ".to_owned() + &"x".repeat(1 << 20);
    assert_refused(cluster(&sinfo), "256 MiB of features");
    let rows = numbered(30_000, |n| format!("n{n},1Gi\n"));
    assert_refused(cluster(&format!("name,memory\n{rows}")), "20001 nodes are more than the limit");
}
