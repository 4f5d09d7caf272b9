"""A slice of both suites, judged by their own checker and references."""

import os
from typing import Any

import pytest
import run

SLICE = ["--only=-(200|1000)$"]


def measure(*flags: str) -> list[dict[str, Any]]:
    """The instances that got a plan. An invalid plan or a crash fails."""
    rows = list(run.run(run.arguments([os.environ["DAGSTOW"], *flags])))
    assert rows and not [row for row in rows if "error" in row]
    return [row for row in rows if "makespan" in row]


def worst(rows: list[dict[str, Any]], figure: str) -> float:
    return float(max(row[figure] for row in rows))


def test_the_task_model_is_near_the_bound() -> None:
    roomy, tight = measure(*SLICE), measure(*SLICE, "--tight")
    assert len(roomy) == len(tight) == 14
    assert run.mean(roomy, "over_reference") < 1 and run.mean(tight, "over_bound") < 1.06


def test_no_recorded_run_is_planned_worse_than_by_the_classic_heuristics() -> None:
    rows = measure("--suite", "real")
    assert len(rows) == 16 and run.mean(rows, "over_reference") < 0.99
    assert worst(rows, "over_reference") <= 1.01


def test_the_block_model_beats_its_reference() -> None:
    rows = measure(*SLICE, "--model", "block")
    assert len(rows) == 14 and run.mean(rows, "over_reference") <= 0.85
    assert worst(rows, "over_reference") <= 1.02


@pytest.mark.parametrize("algorithm", ["daghetpart", "daghetmem"])
@pytest.mark.parametrize("setting", [SLICE, [*SLICE, "--tight"], ["--suite", "real"]], ids=str)
def test_auto_maps_what_the_paper_maps_and_no_worse(algorithm: str, setting: list[str]) -> None:
    auto = {row["instance"]: row["makespan"] for row in measure(*setting, "--model", "block")}
    paper = measure(*setting, "--model", "block", "--algorithm", algorithm)
    assert paper and not [
        row for row in paper if auto[row["instance"]] > row["makespan"] * (1 + 1e-9)
    ]


@pytest.mark.parametrize("cluster", ["small", "large", "morehet", "lesshet", "nohet", "multicore"])
@pytest.mark.parametrize("model", ["task", "block"])
def test_plans_are_valid_on_every_cluster(cluster: str, model: str) -> None:
    assert measure("--only=-200$", "--cluster", cluster, "--model", model)


@pytest.mark.parametrize("setting", [SLICE, ["--suite", "real"]], ids=str)
def test_further_resources_are_kept_by_every_planner(setting: list[str]) -> None:
    plain, rows = measure(*setting), measure(*setting, "--resources")
    assert len(rows) == len(plain)
    assert run.mean(rows, "makespan") < 1.05 * run.mean(plain, "makespan")
    for algorithm in ["auto", "daghetpart", "daghetmem"]:
        assert measure(*setting, "--resources", "--model", "block", "--algorithm", algorithm)
