//! Times whole `dagstow plan` processes on generated workflows. Arguments select cases by name.

use std::error::Error;
use std::fs::File;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use wait4::Wait4;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Shape, tasks, nodes, flags of `plan`, and how many runs the median is taken of.
const CASES: [(&str, usize, usize, &str, usize); 16] = [
    ("layered", 200, 36, "--model task", 31),
    ("layered", 200, 36, "--model block", 31),
    ("layered", 3000, 36, "--model task", 5),
    ("layered", 3000, 36, "--model block", 5),
    ("layered", 30_000, 36, "--model task", 5),
    ("pipelines", 30_000, 36, "--model task", 5),
    ("stencil", 30_000, 36, "--model task", 5),
    ("layered", 30_000, 36, "--model block", 3),
    ("pipelines", 30_000, 36, "--model block", 3),
    ("stencil", 30_000, 36, "--model block", 3),
    ("pipelines", 30_000, 36, "--algorithm daghetpart", 1),
    ("layered", 30_000, 5000, "--model task", 3),
    ("layered", 300_000, 36, "--model task", 1),
    ("layered", 300_000, 36, "--model block", 1),
    ("layered", 100_000, 1000, "--model task", 3),
    ("layered", 1_000_000, 1000, "--model task", 1),
];

fn main() -> Result<()> {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with("--")).collect();
    let folder = tempfile::tempdir()?;
    let run = |words: &str, output| measure(folder.path(), words, output);
    println!("{:58} {:>9} {:>8}", "case", "seconds", "MiB");
    for (shape, tasks, nodes, flags, runs) in CASES {
        let name = format!("{shape}, {tasks} tasks, {nodes} nodes, {}", &flags[2..]);
        if !wanted.iter().all(|word| name.contains(word)) {
            continue;
        }
        run(&format!("generate workflow --shape {shape} --tasks {tasks}"), "workflow")?;
        run(&format!("generate cluster --nodes {nodes} --for workflow"), "cluster")?;
        let plan = format!("plan workflow --cluster cluster --output json {flags}");
        let mut samples = (0..runs).map(|_| run(&plan, "plan")).collect::<Result<Vec<_>>>()?;
        samples.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (seconds, bytes) = samples[runs / 2];
        println!("{name:58} {seconds:9.4} {:8}", bytes >> 20);
    }
    Ok(())
}

/// The seconds and the peak resident bytes of one process.
fn measure(folder: &Path, words: &str, output: &str) -> Result<(f64, u64)> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_dagstow"));
    command.args(words.split(' ')).current_dir(folder).stdin(Stdio::null());
    command.stdout(File::create(folder.join(output))?);
    let started = Instant::now();
    let ended = command.spawn()?.wait4()?;
    if !ended.status.success() {
        return Err(format!("`dagstow {words}` ended with {}", ended.status).into());
    }
    Ok((started.elapsed().as_secs_f64(), ended.rusage.maxrss))
}
