"""Graphs and traces as other tools write them, each of which dagstow once misread."""

import os
from itertools import product
from pathlib import Path

import pytest
from planned import Task, read

CASES = Path(os.environ["SHARED"], "cases", "graphs")
GIB = 1 << 30
ALIGN = [f"align (s={sample})" for sample in "abc"]
CLEAN, LOAD = ["clean.a", "clean.b"], ["load.c", "load.d"]
EDGES = {
    "nf-sink.dot": {("TRIM", "REPORT")},
    "nf-dag.html": {("TRIM", "REPORT")},
    "nf-two.dot": {("ALIGN", "CALL")},
    "snakemake.dot": {*product(["index"], ALIGN), *product(ALIGN, ["call"]), ("call", "all")},
    "snakemake-d3dag.json": {("align", "merge"), ("align #2", "merge"), ("merge", "all")},
    "airflow-show.dot": {
        *product(["extract"], CLEAN),
        *product(CLEAN, LOAD),
        *product(LOAD, ["mapped"]),
    },
}
TRACED = {
    "nf-killed.txt": {
        "ALIGN (s1)": Task(7200, 30 * GIB),
        "ALIGN (s2)": Task(7200, 30 * GIB),
        "CALL (s1)": Task(300, 2 * GIB),
    },
    "nf-script-column.txt": {"ALIGN (s1)": Task(600, 8 * GIB), "CALL (s1)": Task(300, 2 * GIB)},
}


@pytest.mark.parametrize("name", EDGES)
def test_a_graph_has_its_real_tasks_and_edges(name: str) -> None:
    graph = read(CASES / name)
    assert graph.edges == EDGES[name]
    assert set(graph.tasks) == {task for edge in EDGES[name] for task in edge}


@pytest.mark.parametrize("name", TRACED)
def test_a_trace_gives_each_task_its_need(name: str) -> None:
    graph = read(CASES / "nf-two.dot", "--history", CASES / name)
    assert graph.tasks == TRACED[name]
    assert graph.edges == {("ALIGN (s1)", "CALL (s1)")}
