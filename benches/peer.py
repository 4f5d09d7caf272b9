"""SAGA's HEFT beside dagstow on generated workflows. Usage: peer.py DAGSTOW"""

import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from itertools import combinations, product
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from saga import Network, TaskGraph
from saga.schedulers.heft import HeftScheduler

Json = dict[str, Any]
SHAPES = ["fork-join", "pipelines", "map-reduce", "in-tree", "out-tree", "stencil", "layered"]
SIZES = [200, 1000]


def dagstow(*arguments: str | Path) -> Json:
    return dict(json.loads(subprocess.check_output([sys.argv[1], *arguments])))


def heft(workflow: Json, cluster: Json) -> tuple[float, float, dict[str, str]]:
    """Seconds of scheduling alone, the makespan, and each task's node."""
    speeds = {node["name"]: node["speed"] for node in cluster["nodes"]}
    links = [(a, b, cluster["bandwidthBytesPerSecond"]) for a, b in combinations(speeds, 2)]
    network = Network.create(
        speeds.items(), links + [(name, name, float("inf")) for name in speeds]
    )
    tasks = [(task["id"], task["work"]) for task in workflow["tasks"]]
    graph = TaskGraph.create(
        tasks, [(e["from"], e["to"], int(e["bytes"])) for e in workflow["edges"]]
    )
    started = time.perf_counter()
    schedule = HeftScheduler().schedule(network, graph)
    seconds = time.perf_counter() - started
    return (
        seconds,
        schedule.makespan,
        {one.name: node for node, all in schedule.items() for one in all},
    )


def overflows(workflow: Json, cluster: Json, node_of: dict[str, str]) -> bool:
    """Whether a task does not fit its node even alone. Held data could only add to that."""
    need = Counter({task["id"]: int(task["memoryBytes"]) for task in workflow["tasks"]})
    for edge in workflow["edges"]:
        need.update(dict.fromkeys([edge["from"], edge["to"]], int(edge["bytes"])))
    memory = {node["name"]: int(node["memoryBytes"]) for node in cluster["nodes"]}
    return any(need[task] > memory[node_of[task]] for task in need)


def compare(folder: Path, shape: str, tasks: int) -> tuple[float, float, bool]:
    workflow = dagstow("generate", "workflow", f"--shape={shape}", f"--tasks={tasks}")
    (folder / "workflow").write_text(json.dumps(workflow))
    cluster = dagstow("generate", "cluster", "--for", folder / "workflow")
    (folder / "cluster").write_text(json.dumps(cluster))
    started = time.perf_counter()
    plan = dagstow("plan", folder / "workflow", "--cluster", folder / "cluster", "--output=json")
    ours, makespan = time.perf_counter() - started, plan["makespanSeconds"]
    theirs, their_makespan, node_of = heft(workflow, cluster)
    overflow = overflows(workflow, cluster, node_of)
    times, makespans = f"{ours:9.3f} {theirs:7.2f}", f"{makespan:9.0f} {their_makespan:7.0f}"
    print(f"{workflow['name']:16} {times} {makespans}  {overflow}", flush=True)
    return theirs / ours, makespan / their_makespan, overflow


def main() -> None:
    print(f"{'seconds, makespan':17} dagstow    HEFT   dagstow    HEFT  HEFT overflows")
    with tempfile.TemporaryDirectory() as folder:
        rows = [compare(Path(folder), shape, tasks) for tasks, shape in product(SIZES, SHAPES)]
    print(f"HEFT takes {geometric_mean(row[0] for row in rows):.0f} times as long")
    for overflow, label in [(True, "overflow"), (False, "fit")]:
        if ratios := [row[1] for row in rows if row[2] == overflow]:
            mean = geometric_mean(ratios)
            print(f"{len(ratios)} of its plans {label}; ours have {mean:.3f} of their makespan")


if __name__ == "__main__":
    main()
