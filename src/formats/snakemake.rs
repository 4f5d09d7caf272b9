//! Snakemake's graph of jobs: `--dag` as DOT or Mermaid, and `--d3dag`.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};

use serde::Deserialize;

use super::budget::{Budget, Cost};
use super::builder::Builder;
use super::document::Documents;
use super::dot::Graph;
use super::mermaid::Flowchart;
use super::{FormatError, Import, Imported, foreign};
use crate::model::{Dag, Edge, InputError, Storage, TaskId, limits};
use crate::proto::{self, counted};

/// What each wildcard of a job counts on top of its text.
const WILDCARD_BYTES: usize = 64;

pub struct Jobs<'a> {
    /// The rule, and then each wildcard as `name: value`.
    labels: Vec<Cow<'a, str>>,
    /// What is between the parts of a label.
    separator: &'static str,
    edges: Vec<(usize, usize)>,
    /// How many are drawn as having nothing to do.
    up_to_date: usize,
}

/// Sorted by name.
type Wildcards<'a> = Vec<(&'a str, &'a str)>;

#[derive(Deserialize)]
struct D3Graph {
    nodes: Vec<D3Node>,
    edges: Vec<D3Edge>,
}

#[derive(Deserialize)]
struct D3Node {
    id: u64,
    value: D3Job,
}

#[derive(Deserialize)]
struct D3Job {
    rule: String,
}

#[derive(Deserialize)]
struct D3Edge {
    u: u64,
    v: u64,
}

impl<'a> Jobs<'a> {
    /// Returns `None` unless Snakemake drew the graph.
    pub fn from_dot(graph: &'a Graph) -> Result<Option<Self>, FormatError> {
        // Whoever has added figures means the graph as plain DOT.
        let is_drawn = |key: &str| {
            ["label", "color", "style", "shape", "fontname", "fontsize", "penwidth", "margin"]
                .contains(&key)
        };
        let attributes = || graph.vertices.iter().map(|vertex| &vertex.attributes);
        if graph.name != "snakemake_dag"
            || !attributes().all(|all| all.iter().all(|(key, _)| is_drawn(key)))
        {
            return Ok(None);
        }
        let labels: Option<Vec<_>> = attributes().map(|all| all.get("label")).collect();
        if labels.iter().flatten().any(|label| label.starts_with("<table")) {
            return Err(foreign::FILE_GRAPH);
        }
        let styles = attributes().filter_map(|all| all.raw("style"));
        let up_to_date = styles.filter(|style| style.contains("dashed")).count();
        Ok(labels.map(|labels| Self {
            labels,
            separator: "\\n",
            edges: graph.links().collect(),
            up_to_date,
        }))
    }

    /// Returns `None` unless Snakemake drew the chart, which numbers its nodes from `id0` on.
    pub fn from_mermaid(chart: &'a Flowchart) -> Option<Self> {
        let is_numbered =
            chart.nodes.iter().enumerate().all(|(at, node)| node.id == format!("id{at}"));
        is_numbered.then(|| Self {
            labels: chart.nodes.iter().map(|node| node.label.into()).collect(),
            separator: " - ",
            edges: chart.edges.clone(),
            up_to_date: 0,
        })
    }

    pub fn from_d3(documents: &Documents) -> Result<Self, FormatError> {
        let D3Graph { nodes, edges } = documents.parse().map_err(|error| {
            FormatError::field(
                "it has nodes and edges, but not as `snakemake --d3dag` has",
                error.to_string(),
            )
        })?;
        let positions: HashMap<_, _> =
            nodes.iter().enumerate().map(|(at, node)| (node.id, at)).collect();
        let edge = |D3Edge { u, v }| match (positions.get(&u), positions.get(&v)) {
            (Some(&from), Some(&to)) => Ok((from, to)),
            _ => Err(FormatError::field(format!("edge {u} -> {v}"), "it names an unknown job")),
        };
        Ok(Self {
            edges: edges.into_iter().map(edge).collect::<Result<_, _>>()?,
            labels: nodes.into_iter().map(|node| node.value.rule.into()).collect(),
            separator: "\n",
            up_to_date: 0,
        })
    }

    fn rule(&self, job: usize) -> &str {
        self.labels[job].split(self.separator).next().unwrap_or_default()
    }

    /// A label leaves out the wildcards that a parent has too, so a job also gets each one on
    /// whose value its parents agree.
    fn wildcards(&self, budget: &Budget) -> Result<Vec<Wildcards<'_>>, FormatError> {
        let mut all = vec![Wildcards::new(); self.labels.len()];
        let edge = |&(from, to)| Edge { from: TaskId::new(from), to: TaskId::new(to), bytes: 0 };
        // A cycle is refused later, with the names of its jobs.
        let Ok(dag) = Dag::new(all.len(), &self.edges.iter().map(edge).collect::<Vec<_>>()) else {
            return Ok(all);
        };
        for &job in dag.topological() {
            let mut values = BTreeMap::new();
            for parent in dag.parents(job) {
                budget.spend(Cost::Steps, all[parent.task.index()].len())?;
                for &(name, value) in &all[parent.task.index()] {
                    values.entry(name).or_insert(Some(value)).take_if(|agreed| *agreed != value);
                }
            }
            for part in self.labels[job.index()].split(self.separator).skip(1) {
                budget.spend(Cost::TextBytes, WILDCARD_BYTES)?;
                values.extend(part.split_once(": ").map(|(name, value)| (name, Some(value))));
            }
            let own: Wildcards =
                values.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
            let bytes = own.iter().map(|(name, value)| WILDCARD_BYTES + name.len() + value.len());
            budget.spend(Cost::TextBytes, bytes.sum())?;
            all[job.index()] = own;
        }
        Ok(all)
    }

    /// Such as `align (lane=1, sample=liver)`, with the wildcards that tell a rule's jobs apart.
    /// Where none do, the second job of a name is `align #2`.
    fn ids(&self, budget: &Budget) -> Result<Vec<String>, FormatError> {
        let wildcards = self.wildcards(budget)?;
        let mut jobs_of_rule = HashMap::<_, usize>::new();
        // For a rule's wildcard: how many jobs have it, its first value, and whether there are others.
        let mut uses = HashMap::new();
        for (job, own) in wildcards.iter().enumerate() {
            let rule = self.rule(job);
            // Checked this early because each wildcard looks the rule up.
            if rule.len() > limits::NAME_BYTES {
                return Err(InputError::BadName { kind: "task", position: job + 1 }.into());
            }
            *jobs_of_rule.entry(rule).or_default() += 1;
            for &(name, value) in own {
                let (jobs, first, varies) = uses.entry((rule, name)).or_insert((0, value, false));
                (*jobs, *varies) = (*jobs + 1, *varies || *first != value);
            }
        }
        let mut namesakes = HashMap::new();
        let id = |(job, own): (usize, &Wildcards)| {
            let rule = self.rule(job);
            let tells =
                |name| matches!(uses[&(rule, name)], (jobs, _, true) if jobs == jobs_of_rule[rule]);
            let telling = own.iter().filter(|&&(name, _)| tells(name));
            let pairs: Vec<_> = telling.map(|(name, value)| format!("{name}={value}")).collect();
            let name = if pairs.is_empty() {
                rule.to_owned()
            } else {
                format!("{rule} ({})", pairs.join(", "))
            };
            match *namesakes.entry(name.clone()).and_modify(|count| *count += 1).or_insert(1) {
                1 => name,
                count => format!("{name} #{count}"),
            }
        };
        Ok(wildcards.iter().enumerate().map(id).collect())
    }
}

/// Each job is a task, and its rule is its kind.
pub fn read(jobs: &Jobs, import: &Import, budget: &Budget) -> Result<Imported, FormatError> {
    let ids = jobs.ids(budget)?;
    let names = ids.iter().enumerate().map(|(job, id)| (id.as_str(), jobs.rule(job)));
    let mut builder = Builder::new(import, names.clone());
    for (id, rule) in names {
        builder.add(proto::Task {
            id: id.to_owned(),
            kind: rule.to_owned(),
            ..proto::Task::default()
        })?;
    }
    let mut warnings = Vec::new();
    if jobs.up_to_date > 0 {
        let subject = counted(jobs.up_to_date, ids.len(), "job");
        warnings.push(format!(
            "{subject} output that is up to date; planning all jobs, as for --forceall"
        ));
    }
    let edges = jobs.edges.iter().map(|&(from, to)| (&*ids[from], &*ids[to], 0));
    builder.finish("snakemake", Storage::Disk, edges, warnings)
}

#[cfg(test)]
mod tests {
    use crate::formats::testing::{edges, workflow};

    #[test]
    fn jobs_are_named_by_the_wildcards_that_tell_them_apart() {
        let dot = r#"Building DAG of jobs...
digraph snakemake_dag {
    0[label = "stats"]; 1[label = "sort"]; 2[label = "cut\nref: x\nunit: a"]; 3[label = "sort"];
    4[label = "cut\nref: x\nunit: b", style="rounded,dashed"];
    1 -> 0  3 -> 0  2 -> 1  4 -> 3
}"#;
        let mermaid = "---\ntitle: DAG\n---\nflowchart TB\n id0[stats]\n id1[sort]\n id2[cut - ref: x - unit: a]
            id3[sort]\n id4[cut - ref: x - unit: b]\n id2 --> id1 --> id0\n id4 --> id3 --> id0";
        let expected = [
            "cut (unit=a)>sort (unit=a):0",
            "cut (unit=b)>sort (unit=b):0",
            "sort (unit=a)>stats:0",
            "sort (unit=b)>stats:0",
        ];
        for text in [dot, mermaid] {
            let read = workflow(text).unwrap().workflow;
            assert_eq!(edges(&read), expected);
            assert_eq!(read.tasks().raw[1].kind.as_deref(), Some("sort"));
        }
        assert!(
            workflow(dot).unwrap().warnings[0].starts_with("1 of 5 jobs has output that is up")
        );
    }

    #[test]
    fn d3_has_rules_only() {
        let text = r#"{"nodes": [{"id": 7, "value": {"rule": "cut"}}, {"id": 0, "value": {"rule": "cut"}}],
                       "edges": [{"u": 0, "v": 7}]}"#;
        assert_eq!(edges(&workflow(text).unwrap().workflow), ["cut #2>cut:0"]);
        assert!(
            workflow(&text.replace("\"u\": 0", "\"u\": 1")).unwrap_err().contains("edge 1 -> 7")
        );
    }
}
