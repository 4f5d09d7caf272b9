"""dagstow's live engine beside two dispatchers, on generated pipelines that need no outside data.

    python3 benches/pipeline.py target/release/dagstow

Each sample goes through the same steps. A large sample is slow at every one, as in real pipelines.
"""

import json
import random
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import geometric_mean
from typing import Any

SAMPLES, SEEDS = 80, range(5)
# Instance type, speed, cores, GiB and count.
TYPES = [("old", 1.0, 24, 96, 3), ("large", 1.5, 32, 256, 2), ("fast", 2.0, 16, 64, 3)]
# Kind, typical seconds, cores and GiB.
STEPS = [("trim", 300, 2, 4), ("align", 3000, 8, 40), ("sort", 400, 4, 16), ("call", 1200, 2, 12)]


def cluster() -> dict[str, Any]:
    nodes = [
        {"name": f"{name}-{index}", "speed": speed, "cores": cores, "memory": f"{gib}Gi"}
        | {"labels": {"node.kubernetes.io/instance-type": name}}
        for name, speed, cores, gib, count in TYPES
        for index in range(count)
    ]
    return {"bandwidth": "10Gbit", "nodes": nodes}


def pipeline(seed: int) -> dict[str, Any]:
    chance = random.Random(seed)
    tasks: list[dict[str, Any]] = [{"id": "report", "kind": "report", "work": 60, "memory": "8Gi"}]
    edges = []
    for sample in range(SAMPLES):
        size = chance.lognormvariate(0, 0.6)
        ids = [f"{kind}-{sample}" for kind, *_ in STEPS]
        for name, (kind, seconds, cores, gib) in zip(ids, STEPS, strict=True):
            needs = {"work": seconds * size, "cores": cores, "memory": f"{gib}Gi"}
            tasks.append({"id": name, "kind": kind} | needs)
        edges += [{"from": a, "to": b} for a, b in zip(ids, [*ids[1:], "report"], strict=True)]
    return {"name": "pipeline", "storage": "disk", "tasks": tasks, "edges": edges}


def main(binary: str, folder: Path) -> None:
    (folder / "cluster").write_text(json.dumps(cluster()))
    command = [binary, "simulate", "-", f"--cluster={folder}/cluster", "--sigma=0.2", "-o", "json"]
    for told, flags in [("runtimes and speeds", []), ("neither", ["--hide=runtimes,speeds"])]:
        results = [
            json.loads(subprocess.check_output(command + flags, input=text, text=True))
            for text in (json.dumps(pipeline(seed)) for seed in SEEDS)
        ]
        blind, informed = (
            geometric_mean(result[key] for result in results)
            for key in ("speedup", "speedupOverInformed")
        )
        print(f"told {told}: {blind:.2f} over blind, {informed:.2f} over informed")


with tempfile.TemporaryDirectory() as scratch:
    main(sys.argv[1], Path(scratch))
