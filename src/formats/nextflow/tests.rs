use crate::formats::testing::{edges, workflow, workflow_with};
use crate::formats::{Import, Imported, Source};

/// A source feeds TRIM, a map feeds ALIGN, and all of that is collected for REPORT through POLISH.
const DAG: &str = r#"digraph "dag" {
v0 [shape=point,label="",fixedsize=true,width=0.1,xlabel="Channel.fromPath"];
v1 [label="WF:TRIM"];
v0 -> v1 [label="reads"];
v1 [label="WF:TRIM"];
v2 [shape=circle,label="",fixedsize=true,width=0.1,xlabel="map"];
v1 -> v2;
v3 [label="WF:ALIGN"];
v2 -> v3;
v4 [label="WF:POLISH"];
v3 -> v4;
v5 [shape=circle,label="",fixedsize=true,width=0.1,xlabel="collect"];
v4 -> v5;
v6 [label="WF:REPORT"];
v5 -> v6;
}"#;

fn read(traces: &[&str]) -> Result<Imported, String> {
    let history = traces.iter().map(|text| Source::new("trace", *text)).collect();
    workflow_with(DAG, &Import { history, ..Import::default() })
}

fn figures(traces: &[&str]) -> Vec<(String, f64, u64, f64)> {
    let workflow = read(traces).unwrap().workflow;
    workflow.tasks().iter().map(|t| (t.id.clone(), t.work, t.memory, t.cores.get())).collect()
}

#[test]
fn pseudo_tasks_are_contracted() {
    let expected = ["WF:ALIGN>WF:POLISH:0", "WF:POLISH>WF:REPORT:0", "WF:TRIM>WF:ALIGN:0"];
    assert_eq!(edges(&read(&[]).unwrap().workflow), expected);
}

#[test]
fn instances_are_linked_by_tag_and_around_processes_that_never_ran() {
    let trace = "name\twchar\nWF:TRIM (a (1))\t4\nWF:TRIM (b)\t6\nWF:ALIGN (b)\t-\nWF:ALIGN (a (1))\t0\nWF:REPORT (1)\t0";
    let read = read(&[trace]).unwrap();
    let expected = [
        "WF:ALIGN (a (1))>WF:REPORT (1):0",
        "WF:ALIGN (b)>WF:REPORT (1):0",
        "WF:TRIM (a (1))>WF:ALIGN (a (1)):4",
        "WF:TRIM (b)>WF:ALIGN (b):6",
    ];
    assert_eq!(edges(&read.workflow), expected);
    assert!(read.warnings[0].contains("no task in the history"));
}

#[test]
fn raw_and_human_units_agree_and_queueing_is_no_runtime() {
    let human =
        "name\tduration\trealtime\t%cpu\tpeak_rss\nWF:TRIM\t2d\t1h 2m 500ms\t310.5%\t1.5 GB";
    let raw = "cpus,peak_rss,process,realtime\n3,1610612736,WF:TRIM,3720500";
    assert_eq!(figures(&[human]), [("WF:TRIM".into(), 3720.5, 3 << 29, 3.0)]);
    assert_eq!(figures(&[raw]), figures(&[human]));
}

#[test]
fn the_largest_value_wins_over_attempts_and_runs_but_a_repeated_tag_is_another_task() {
    let first = "name\tstatus\trealtime\tpeak_rss\nWF:TRIM (a)\tFAILED\t1s\t9 KB\nWF:TRIM (a)\tCOMPLETED\t5s\t2 KB\nWF:TRIM (a)\tCACHED\t2s\t1 KB";
    let second = "name\trealtime\tpeak_rss\nWF:TRIM (a)\t7s\t-";
    let expected =
        [("WF:TRIM (a)".into(), 7.0, 9 << 10, 1.0), ("WF:TRIM (a) #2".into(), 2.0, 1 << 10, 1.0)];
    assert_eq!(figures(&[first, second]), expected);
}

#[test]
fn a_bad_trace_is_named_with_its_line() {
    assert!(read(&["name\trealtime"]).unwrap_err().starts_with("trace: "));
    assert!(
        read(&["name\trealtime\nWF:TRIM\tlong"])
            .unwrap_err()
            .starts_with("trace: line 2: realtime")
    );
    assert!(read(&["hash\tstatus\n1\t2"]).unwrap_err().starts_with("trace: it is not a history"));
}

#[test]
fn an_output_without_a_label_is_no_task_and_a_process_is_a_kind() {
    let read =
        workflow(&DAG.replace("v5 -> v6;", "v5 -> v6; v7 [shape=point]; v6 -> v7;")).unwrap();
    assert_eq!(edges(&read.workflow), edges(&workflow(DAG).unwrap().workflow));
    let traced = self::read(&["name,rchar\nWF:TRIM (a),2 KB"]).unwrap().into_message();
    assert_eq!((&*traced.tasks[0].kind, traced.tasks[0].input_bytes), ("WF:TRIM", Some(2048)));
}

#[test]
fn every_style_of_mermaid_reads_like_the_dot() {
    let merged = r#"flowchart TB
        subgraph " "
        v0["Channel.fromPath"]
        end
        subgraph "WF [WF]"
        v6(["REPORT"])
        v1(["TRIM"])
        v3(["ALIGN"])
        v4([POLISH])
        v2(( ))
        end
        v0 --> v1
        v1 --> v2
        v2 --> v3
        v3 --> v4
        v4 --> v6"#;
    let page =
        format!("<!-- A licence. -->\n<html><pre class=\"mermaid\">\n{merged}\n</pre>\n</html>");
    let verbose = merged.replace("(( ))", "([map])").replace("--> v1", "-->|reads| v1");
    let old =
        "flowchart TD\n p0((Channel.of))\n p1[WF:TRIM]\n p2([map])\n p3[WF:ALIGN]\n p4[WF:POLISH]
               p5[WF:REPORT]\n p0 -->|reads| p1 --> p2 --> p3 --> p4 --> p5";
    for text in [merged, &page, &verbose, old] {
        let read = workflow(text).unwrap().workflow;
        assert_eq!(
            (read.tasks().len(), edges(&read)),
            (4, edges(&workflow(DAG).unwrap().workflow)),
            "{text}"
        );
    }
}

#[test]
fn merged_operators_close_no_cycle() {
    let text = "flowchart TB\n v3([C])\n v0([A])\n v2([B])\n v1(( ))\n v0 & v2 --> v1 --> v2 & v3";
    let read = workflow(text).unwrap();
    assert_eq!(edges(&read.workflow), ["A>B:0", "A>C:0", "B>C:0"]);
    assert!(read.warnings[0].contains("-with-dag dag.dot"));
}
