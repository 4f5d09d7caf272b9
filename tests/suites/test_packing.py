"""The production pipelines with exact runtimes: how near the plan and its bound come to each other.

Run with `-s` to see the figures.
"""

import json
import os
import subprocess
from pathlib import Path

import pytest
import world
from check import Problem, check, lower_bound

# Makespan over bound: what docs/benchmarks.md gives, and one or two percent more.
CEILINGS = {"chipseq": 1.04, "iwd": 1.015, "mag": 1.2, "methylseq": 1.01}


@pytest.mark.parametrize("name", CEILINGS)
def test_a_pipeline_ends_near_its_bound(name: str, tmp_path: Path) -> None:
    tasks = world.load(Path(os.environ["SHARED"], "bench", "production", f"{name}.csv.gz"), 1).tasks
    workflow = {
        "storage": "STORAGE_DISK",
        "tasks": [
            {"id": task.id, "work": task.seconds, "memoryBytes": task.request, "cores": task.cores}
            for task in tasks
        ],
        "edges": [{"from": parent.id, "to": task.id} for task in tasks for parent in task.parents],
    }
    nodes = [
        {"name": node.name, "speed": node.speed, "memoryBytes": node.memory, "cores": node.cores}
        for node in world.cluster(1)
    ]
    cluster = {"nodes": nodes, "bandwidthBytesPerSecond": 1e9}
    (tmp_path / "cluster").write_text(json.dumps(cluster))
    command = [os.environ["DAGSTOW"], "plan", "-", f"--cluster={tmp_path}/cluster", "--output=json"]
    plan = json.loads(subprocess.check_output(command, input=json.dumps(workflow), text=True))

    problem = Problem(workflow, cluster)
    makespan, bound = check(problem, plan), plan["lowerBoundSeconds"]
    print(f"{name}: {makespan:.0f} s, bound {bound:.0f} s, by area {lower_bound(problem):.0f} s")
    # A bound above the makespan would be cut down to it.
    assert lower_bound(problem) * (1 - 1e-9) <= bound < makespan <= bound * CEILINGS[name]
