//! Formats that people may well try, and how each becomes one that dagstow reads.

use super::FormatError;
use super::text::PICTURE;

/// Only this much of a file's start is looked at.
const HEAD_BYTES: usize = 64 << 10;

const PEGASUS: &str = "make DOT of it with `pegasus-graphviz --label=id --output dag.dot FILE`";
const NEXTFLOW: &str = "write the graph with `nextflow run PIPELINE -preview -with-dag dag.dot`";
const SNAKEMAKE: &str = "write the graph with `snakemake --dag > dag.dot`";
const HISTORY: &str = "give it as --history, beside the workflow's graph";

pub const FILE_GRAPH: FormatError =
    FormatError::Unusable { what: "the file graph of Snakemake", advice: SNAKEMAKE };

/// Names the format of text that no reader took for a workflow, if it is a known one.
pub fn recognise(text: &str) -> Option<FormatError> {
    let head = &text[..text.floor_char_boundary(HEAD_BYTES)];
    let is_markup = head.trim_start().starts_with('<');
    let tag = |part: &str| is_markup && head.contains(part);
    let line = |start: &str, end: &str| {
        head.lines().any(|line| line.starts_with(start) && line.trim_end().ends_with(end))
    };
    let key = |key: &str| line(&format!("{key}:"), "") || head.contains(&format!("\"{key}\":"));
    let header =
        |a, b| head.lines().next().is_some_and(|line| line.contains(a) && line.contains(b));
    let (what, advice) = match () {
        () if tag("<adag") => ("a Pegasus DAX", PEGASUS),
        () if key("pegasus") => ("a Pegasus workflow", PEGASUS),
        () if line("JOB ", "") => (
            "a DAG of HTCondor's DAGMan",
            "add the line `DOT dag.dot`, and `condor_submit_dag` writes its graph",
        ),
        () if tag("cytoscape") => ("a page of Nextflow from before Mermaid", NEXTFLOW),
        () if tag("<gexf") => ("a GEXF graph", NEXTFLOW),
        () if tag("<html") && tag("Nextflow") => ("a report of Nextflow", NEXTFLOW),
        () if tag("<svg") => return Some(PICTURE),
        () if key("cwlVersion") => (
            "a CWL workflow",
            "make DOT of it with `cwltool --print-dot FILE`, and remove its inputs and outputs",
        ),
        () if line("version ", "") && (line("workflow ", "{") || line("task ", "{")) => {
            ("a WDL workflow", "make DOT of it with `womtool graph FILE`")
        }
        () if line("process ", "{") || line("workflow", "{") => ("a Nextflow script", NEXTFLOW),
        () if line("Building DAG of jobs", "") => (
            "the log of Snakemake, perhaps with a graph in it",
            "write the graph alone, without 2>&1: `snakemake --dag > dag.dot`",
        ),
        () if line("rule ", ":") || line("configfile:", "") => ("a Snakefile", SNAKEMAKE),
        () if line("from airflow", "") || line("import airflow", "") => (
            "the Python of an Airflow DAG",
            "write the graph with `airflow dags show DAG_ID > dag.dot`",
        ),
        () if header("task_id", "name") => ("a Nextflow trace", HISTORY),
        () if header("JobID", "JobName") => ("the output of sacct", HISTORY),
        () if header("h:m:s", "max_rss") => ("a benchmark of Snakemake", HISTORY),
        () if key("kinds") => ("the export of `dagstow kinds`", HISTORY),
        () => return None,
    };
    Some(FormatError::Unusable { what, advice })
}

#[cfg(test)]
mod tests {
    use crate::formats::testing::workflow;

    #[test]
    fn a_known_format_is_named_with_the_way_to_a_usable_file() {
        let cases = [
            (
                "<?xml version=\"1.0\"?>\n<!-- made: today -->\n<adag name=\"x\">",
                "Pegasus DAX",
                "pegasus-graphviz",
            ),
            ("pegasus: '5.0'\njobs: []", "Pegasus workflow", "pegasus-graphviz"),
            ("JOB a a.sub\nJOB b b.sub\nPARENT a CHILD b", "DAGMan", "DOT dag.dot"),
            ("<html><script src=\"cytoscape.min.js\">", "before Mermaid", "-with-dag"),
            ("<svg width=\"8pt\">", "picture", "snakemake --dag"),
            ("%PDF-1.5", "picture", "-with-dag"),
            ("{\"cwlVersion\": \"v1.2\"}", "CWL", "cwltool"),
            ("version 1.0\nworkflow w {\n}", "WDL", "womtool"),
            ("process A {\n}\nworkflow {\n A()\n}", "Nextflow script", "-with-dag"),
            ("rule all:\n    input: 'a'", "Snakefile", "snakemake --dag"),
            (
                "Building DAG of jobs...\n{\n\"nodes\": [],\n\"edges\": []\n}",
                "log of Snakemake",
                "2>&1",
            ),
            ("from airflow import DAG", "Airflow", "dags show"),
            ("task_id\tname\n1\tA", "Nextflow trace", "--history"),
        ];
        for (text, what, advice) in cases {
            let message = workflow(text).unwrap_err();
            assert!(message.contains(what) && message.contains(advice), "{message}");
        }
    }

    #[test]
    fn json_may_start_with_comments() {
        let text =
            "// Made by a script: do not edit.\n/* Two\nlines. */\n{\"tasks\": [{\"id\": \"a\"}]}";
        assert_eq!(workflow(text).unwrap().workflow.tasks().len(), 1);
        let message = workflow(&text.replace("}]", "]")).unwrap_err();
        assert!(message.contains("bad JSON") && message.contains("line 4"), "{message}");
    }
}
