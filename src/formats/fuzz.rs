//! What the targets in `.ci/fuzz` call. Any bytes may be refused, but none may cause a panic.
//!
//! Small grammars are reached through a file around them, so that what follows is tried too.

use serde_json::json;

use super::{Import, Source, read_cluster, read_workflow};

const PROCESSES: &str = "digraph { v0 [label=A] v1 [label=B] v0 -> v1 }";

fn workflow(text: impl Into<Vec<u8>>, import: &Import) {
    drop(read_workflow(&Source::new("workflow", text), import));
}

/// Graphviz, and the dialects of Nextflow, Snakemake and Airflow.
pub fn dot(bytes: &[u8]) {
    workflow([b"digraph ", bytes].concat(), &Import::default());
}

/// Flowcharts, and the dialects of Nextflow and Snakemake.
pub fn mermaid(bytes: &[u8]) {
    workflow([b"flowchart TB\n", bytes].concat(), &Import::default());
}

/// Slurm's lists of hosts.
pub fn hostlist(bytes: &[u8]) {
    cluster(&[b"NODELIST|CPUS|MEMORY\n", bytes, b"|1|1000"].concat());
}

/// Sizes, times, rates and amounts, each of which must be finite and not negative.
pub fn units(bytes: &[u8]) {
    use super::units::{amount, bandwidth, binary_bytes, busy_cores, cores, number, seconds};
    let text = String::from_utf8_lossy(bytes);
    for parse in [amount, bandwidth, busy_cores, cores, number, seconds] {
        assert!(
            parse(&text).ok().is_none_or(|value| value.is_finite() && value >= 0.0),
            "{text:?}"
        );
    }
    for parse in [super::units::bytes, binary_bytes] {
        assert!(
            parse(&text).ok().is_none_or(|size| size <= crate::model::limits::BYTES),
            "{text:?}"
        );
    }
}

/// The quantities of Kubernetes.
pub fn quantity(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let amounts = json!({"cpu": text, "memory": text, "pods": text, "example.com/x": text});
    let node =
        json!({"kind": "Node", "metadata": {"name": "n"}, "status": {"allocatable": amounts}});
    cluster(node.to_string().as_bytes());
}

/// Traces, `sacct`, benchmarks and learnt kinds.
pub fn history(bytes: &[u8]) {
    let history = vec![Source::new("benchmarks/A/x.tsv", bytes)];
    workflow(PROCESSES, &Import { history, ..Import::default() });
}

/// The tables of Slurm, and CSV.
pub fn cluster(bytes: &[u8]) {
    drop(read_cluster(&Source::new("cluster", bytes), &Import::default(), &mut Vec::new()));
}

/// Argo's expressions. The lines are a task's `depends`, `when`, `withParam` and memory.
pub fn argo_expressions(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let line = |at| text.lines().nth(at).unwrap_or_default();
    let tasks = json!([
        {"name": "a", "template": "pod"},
        {"name": "b", "template": "pod"},
        {"name": "c", "template": "pod", "depends": line(0), "when": line(1), "withParam": line(2),
         "arguments": {"parameters": [{"name": "size", "value": line(3)}]}},
    ]);
    let pod = json!({
        "name": "pod",
        "inputs": {"parameters": [{"name": "size", "default": "1Gi"}]},
        "retryStrategy": {"limit": 2},
        "container": {"image": "i"},
        "podSpecPatch": format!(
            r#"{{"containers": [{{"name": "main", "resources": {{"requests": {{"memory": "{}"}}}}}}]}}"#,
            "{{inputs.parameters.size}}"
        ),
    });
    let spec = json!({
        "entrypoint": "main",
        "arguments": {"parameters": [{"name": "n", "value": "3"}]},
        "templates": [{"name": "main", "dag": {"tasks": tasks}}, pod],
    });
    workflow(
        json!({"kind": "Workflow", "metadata": {"name": "w"}, "spec": spec}).to_string(),
        &Import::default(),
    );
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};
    use rand_pcg::Pcg64Mcg;

    const ROUNDS: usize = 500;
    const EXTREMES: [&str; 8] = ["é", "\n", "\"", "-", "0", "1e308", "99999999999999999999", "\t"];

    /// Replaces a few stretches of a seed by nothing, by a part of another seed or by an extreme.
    fn mutant(seeds: &[Vec<u8>], random: &mut Pcg64Mcg) -> Vec<u8> {
        let stretch = |length: usize, random: &mut Pcg64Mcg| {
            let start = random.random_range(0..=length);
            start..length.min(start + random.random_range(0..8))
        };
        let mut bytes = seeds.choose(random).unwrap().clone();
        for _ in 0..random.random_range(1..4) {
            let other = seeds.choose(random).unwrap();
            let insert = match random.random_range(0..3) {
                0 => &[],
                1 => &other[stretch(other.len(), random)],
                _ => EXTREMES.choose(random).unwrap().as_bytes(),
            };
            bytes.splice(stretch(bytes.len(), random), insert.iter().copied());
        }
        bytes
    }

    fn mutate(name: &str, target: fn(&[u8])) {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join(".ci/fuzz/seeds").join(name);
        let files = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
        let mut seeds: Vec<_> = files.map(|path| std::fs::read(path).unwrap()).collect();
        seeds.sort();
        let mut random = Pcg64Mcg::seed_from_u64(1);
        for _ in 0..ROUNDS {
            let bytes = mutant(&seeds, &mut random);
            let outcome = std::panic::catch_unwind(|| target(&bytes));
            assert!(outcome.is_ok(), "{name} panics on {:?}", String::from_utf8_lossy(&bytes));
        }
    }

    #[test]
    fn no_parser_panics_on_mutants_of_its_seeds() {
        mutate("dot", super::dot);
        mutate("mermaid", super::mermaid);
        mutate("hostlist", super::hostlist);
        mutate("units", super::units);
        mutate("quantity", super::quantity);
        mutate("history", super::history);
        mutate("cluster", super::cluster);
        mutate("argo_expressions", super::argo_expressions);
    }
}
