use crate::formats::testing::workflow_with;
use crate::formats::{Import, Imported, Source};

const MIB: u64 = 1 << 20;

fn read(workflow: &str, files: &[(&str, &str)]) -> Result<Imported, String> {
    let history = files.iter().map(|&(name, text)| Source::new(name, text)).collect();
    workflow_with(workflow, &Import { history, ..Import::default() })
}

/// Seconds, MiB and cores of each task.
fn figures(workflow: &str, files: &[(&str, &str)]) -> Vec<(f64, u64, f64)> {
    let workflow = read(workflow, files).unwrap().workflow;
    workflow.tasks().iter().map(|task| (task.work, task.memory / MIB, task.cores.get())).collect()
}

#[test]
fn learnt_kinds_complete_a_workflow_of_any_format() {
    let learnt = r#"{"later": 1, "kinds": [
        {"tenant": "x", "name": "align", "runs": 12, "workSeconds": 100, "peakMemoryBytes": "1",
         "suggestedMemoryBytes": "4194304", "typicalInputBytes": "1000", "inputExponent": 0.5},
        {"tenant": "y", "name": "align", "runs": "1", "workSeconds": 7},
        {"name": "sort", "runs": 1, "workSeconds": 5, "suggestedMemoryBytes": "0"}]}"#;
    let native = "tasks: [{id: a, kind: align, inputBytes: 4000}, {id: b, kind: align},
                          {id: c, kind: align, work: 1, memory: 1Mi}, {id: d, kind: sort, inputBytes: 9}]";
    let dot =
        "digraph { node [kind=align] a [input_bytes=4000] b c [work=1 memory=1Mi] d [kind=sort] }";
    let expected = [(200.0, 4, 1.0), (100.0, 4, 1.0), (1.0, 1, 1.0), (5.0, 256, 1.0)];
    assert_eq!(figures(native, &[("kinds", learnt)]), expected);
    assert_eq!(figures(dot, &[("kinds", learnt)]), expected);
    let wfformat = r#"{"schemaVersion": "1.4", "workflow": {"tasks": [{"name": "align_ID01"}]}}"#;
    assert_eq!(figures(wfformat, &[("kinds", learnt)]), [(100.0, 4, 1.0)]);
    let argo =
        "kind: Workflow\nspec: {entrypoint: a, templates: [{name: a, container: {image: i}}]}";
    let kind = read(argo, &[]).unwrap().into_message().tasks.remove(0).kind;
    let (seconds, mib, _) = figures(argo, &[("kinds", &learnt.replace("align", &kind))])[0];
    assert_eq!((seconds, mib), (100.0, 4));

    let warnings =
        read("tasks: [{id: a, work: 1, memory: 1}]", &[("kinds", learnt)]).unwrap().warnings;
    assert_eq!(warnings, ["the history has no task's id or kind"]);
    let refusal = read(native, &[("kinds", &learnt.replace("100,", "-1,"))]).unwrap_err();
    assert_eq!(refusal, r#"kinds: kind "align": workSeconds -1 is negative"#);
}

const JOBS: &str = "tasks: [{id: cut a, kind: cut}, {id: b, kind: sort}, {id: c, kind: sort, cores: 1}, {id: summarise-all}]";

#[test]
fn sacct_gives_a_job_the_peak_of_its_steps() {
    let parsable = "JobID|JobName|State|Elapsed|MaxRSS|AllocCPUS
1|cut_a|COMPLETED|1-00:00:01||4
1.batch|batch|COMPLETED|1-00:00:01|2048K|4
1.0|sort|COMPLETED|00:10:00|1.5G|4
2_1|sort|COMPLETED|00:01:00||2
2_1.batch|batch|COMPLETED|00:01:00|300M|2
2_2|sort|COMPLETED|03:00||2
2_3|sort|OUT_OF_MEMORY|00:00:02||2
2_3.batch|batch|OUT_OF_MEMORY|00:00:02|400M|2
3|summarise-all|CANCELLED by 0|00:00:09||1";
    let expected = [(86_401.0, 1536, 4.0), (120.0, 400, 2.0), (120.0, 400, 1.0), (60.0, 256, 1.0)];
    assert_eq!(figures(JOBS, &[("sacct", parsable)]), expected);
}

#[test]
fn sacct_finds_the_tasks_of_an_array_and_a_name_with_its_separator() {
    let parsable = "JobID|JobName|State|Elapsed|MaxRSS
1_0|align|COMPLETED|00:10|
2|a|b|c|COMPLETED|00:20|
2.batch|batch|COMPLETED|00:20|2M";
    let tasks = "tasks: [{id: align-1}, {id: align-2, kind: other}, {id: 'a|b|c'}]";
    let expected = [(10.0, 256, 1.0), (60.0, 256, 1.0), (20.0, 2, 1.0)];
    assert_eq!(figures(tasks, &[("sacct", parsable)]), expected);
}

#[test]
fn the_table_of_sacct_has_empty_cells_and_cut_names() {
    let table = "$ sacct
JobID           JobName    Elapsed     MaxRSS      State 
------------ ---------- ---------- ---------- ---------- 
7                 cut a   00:00:30             COMPLETED 
7.batch           batch   00:00:30      5120K  COMPLETED 
8            summarise+   00:02:00             COMPLETED";
    let read_figures = figures(JOBS, &[("sacct", table)]);
    assert_eq!((read_figures[0], read_figures[3]), ((30.0, 5, 1.0), (120.0, 256, 1.0)));
    assert!(read(JOBS, &[("sacct", table)]).unwrap().warnings[0].contains("after 9 letters"));

    let refusal = |text: &str| read(JOBS, &[("sacct", text)]).unwrap_err();
    assert!(refusal(&table.replace("00:02:00", " UNKNOWN")).starts_with("sacct: line 6: Elapsed"));
    assert!(refusal("JobID|JobName|State\n1|a|COMPLETED").contains("--format=JobID,JobName"));
}

#[test]
fn a_benchmark_belongs_to_the_rule_and_the_wildcards_in_its_path() {
    let workflow = "tasks: [{id: map (s=a), kind: map}, {id: map (s=b_1), kind: map},
                            {id: map (s=c), kind: map}, {id: map_qc_a, kind: map_qc}]";
    let tsv =
        |seconds, mib| format!("s\th:m:s\tmax_rss\tmean_load\n{seconds}\t0:00:00\t{mib}\t190.5");
    let (a, b, qc) = (tsv(10, "100"), tsv(30, "300.5"), tsv(5, "NA"));
    let files = [
        ("bench/map/a.tsv", &*a),
        ("bench/b_1.map.txt", &b),
        ("map/map_qc/a.tsv", &qc),
        ("x.tsv", &a),
    ];
    let expected = [(10.0, 100, 2.0), (30.0, 300, 2.0), (20.0, 300, 2.0), (5.0, 256, 2.0)];
    assert_eq!(figures(workflow, &files), expected);
    assert!(read(workflow, &files).unwrap().warnings[0].ends_with(r#"such as "x.tsv""#));

    let lines = r#"{"h:m:s": "", "s": 7, "max_rss": 9.5, "rule_name": "map", "threads": 3, "wildcards": {"s": "c"}}
                   {"h:m:s": "", "s": 8, "max_rss": "NA", "rule_name": "map", "threads": 3, "wildcards": {"s": "c"}}"#;
    assert_eq!(figures(workflow, &[files[0], ("any", lines)])[2], (8.0, 9, 3.0));
}

const PROCESSES: &str = r#"digraph { v0 [label="MAP"] }"#;

#[test]
fn a_killed_attempt_only_ever_raises_the_figures_of_its_process() {
    let trace = "name\tstatus\trealtime\tpeak_rss
MAP (a)\tCOMPLETED\t1h\t800 MB
MAP (b)\tFAILED\t3s\t10 MB
MAP (c)\tABORTED\t-\t-
MAP (d)\tFAILED\t2h\t900 MB";
    let expected = [(3600.0, 800, 1.0), (3600.0, 800, 1.0), (3600.0, 800, 1.0), (7200.0, 900, 1.0)];
    assert_eq!(figures(PROCESSES, &[("trace", trace)]), expected);

    let never = [("trace", "name,status,realtime,peak_rss\nMAP,FAILED,3s,1 GB")];
    assert_eq!(figures(PROCESSES, &never), [(60.0, 1024, 1.0)]);
    assert!(read(PROCESSES, &never).unwrap().warnings[0].contains("only failed attempts"));
}

#[test]
fn a_script_of_many_lines_may_be_in_any_column() {
    let script = "\n    tool \"x \\\n\t\t\t\t--tabs\n    ";
    let traces = [
        format!(
            "task_id\tname\trealtime\tscript\n1\tMAP (a)\t5s\t{script}\n2\tMAP (b)\t7s\t{script}\n"
        ),
        format!("name\tscript\trealtime\nMAP (a)\t{script}\t5s\nMAP (b)\t{script}\t7s"),
        "script\tname\tenv\trealtime\n\n  x\n\tMAP (a)\tA=1\nB=2\n\t5s\ny\tMAP (b)\t-\t7s"
            .to_owned(),
        "name,script,realtime\nMAP (a),\"\n  x, y\n\",5s\nMAP (b),z,7s".to_owned(),
    ];
    for trace in &traces {
        assert_eq!(
            figures(PROCESSES, &[("trace", trace)]),
            [(5.0, 256, 1.0), (7.0, 256, 1.0)],
            "{trace}"
        );
    }
    let refusal = read(PROCESSES, &[("trace", &traces[0].replace("7s", "soon"))]).unwrap_err();
    assert!(refusal.starts_with("trace: line 6: realtime"), "{refusal}");
}

#[test]
fn a_benchmark_without_a_row_is_pointed_out() {
    let files = [("benchmarks/a.tsv", "s\th:m:s\tmax_rss\n")];
    let warnings = read("tasks: [{id: a, work: 1, memory: 1}]", &files).unwrap().warnings;
    assert_eq!(warnings, ["benchmarks/a.tsv has a header, but no row"]);
}
