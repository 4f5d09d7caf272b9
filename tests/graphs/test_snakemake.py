"""The graphs and benchmarks that the real Snakemake writes for the example Snakefile."""

import json
import os
import shutil
import subprocess
from itertools import product
from pathlib import Path

import pytest
from planned import read, run

SAMPLES = ["liver", "lung_2"]
MERGES = {sample: f"align_merge (sample={sample})" for sample in SAMPLES}
ALIGNS = {
    (sample, lane): f"align (lane={lane}, sample={sample})"
    for sample, lane in product(SAMPLES, [1, 2])
}
EDGES = {
    *product(["index"], ALIGNS.values()),
    *((job, MERGES[sample]) for (sample, _), job in ALIGNS.items()),
    *product(MERGES.values(), ["report"]),
}


@pytest.fixture
def folder(tmp_path: Path) -> Path:
    shutil.copy("examples/snakemake/Snakefile", tmp_path)
    return tmp_path


def snakemake(folder: Path, *arguments: str, with_log: bool = True) -> Path:
    """Saves the output in a file, by default with the log, as `2>&1` does."""
    output = folder / "output"
    with output.open("w") as file:
        command = [os.environ["SNAKEMAKE"], *arguments]
        subprocess.run(
            command, cwd=folder, stdout=file, stderr=file if with_log else None, check=True
        )
    return output


@pytest.mark.parametrize("style", ["dot", "mermaid-js"])
def test_jobs_are_named_by_rule_and_wildcards(folder: Path, style: str) -> None:
    assert read(snakemake(folder, "--dag", style)).edges == EDGES


def test_d3_has_the_same_shape(folder: Path) -> None:
    graph = read(snakemake(folder, "--d3dag", with_log=False))
    rules = sorted((a.split()[0], b.split()[0]) for a, b in graph.edges)
    assert rules == sorted((a.split()[0], b.split()[0]) for a, b in EDGES)


def test_the_file_graph_is_refused_with_advice(folder: Path) -> None:
    assert "snakemake --dag" in run(snakemake(folder, "--filegraph")).stderr


@pytest.mark.parametrize("flags", [[], ["--benchmark-extended"]], ids=["plain", "extended"])
def test_each_job_gets_its_own_benchmark(folder: Path, flags: list[str]) -> None:
    snakemake(folder, "--cores=4", *flags)
    benchmarks = folder / "benchmarks"
    tasks = read(snakemake(folder, "--dag"), "--history", benchmarks).tasks
    for (sample, lane), job in ALIGNS.items():
        row = (benchmarks / f"align/{sample}.{lane}.tsv").read_text().splitlines()[1]
        assert tasks[job].seconds == float(row.split()[0])
    for sample, job in MERGES.items():
        lines = (benchmarks / f"{sample}.align_merge.jsonl").read_text().splitlines()
        runs = [json.loads(line) for line in lines]
        assert tasks[job].seconds == max(one["s"] for one in runs)
        assert tasks[job].memory_bytes == int(max(one["max_rss"] for one in runs) * 2**20)
