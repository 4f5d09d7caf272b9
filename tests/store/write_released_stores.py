"""Writes the stores in released/, which tests/e2e/upgrade.rs opens, and the answers about them.

Usage: write_released_stores.py BINARY, where BINARY is dagstow as built from commit 5613c2d.
"""

import gzip
import itertools
import json
import signal
import sys
import tempfile
from pathlib import Path
from typing import Any

from service import GIB, Service

TIMELESS = ["--retention", "1e9", "--lease", "1e9", "--coalesce", "1e9", "--min-gain", "1"]


def task(name: str, memory: int = GIB) -> dict[str, Any]:
    return {"id": name, "work": 100, "memoryBytes": memory, "nodeSelector": {"pool": "batch"}}


def edge(parent: str, child: str) -> dict[str, Any]:
    return {"from": parent, "to": child, "bytes": 1 << 20}


def node(name: str, speed: int, zone: str) -> dict[str, Any]:
    labels = {"pool": "batch", "zone": zone}
    return {"name": name, "speed": speed, "memoryBytes": 64 * GIB, "cores": 32, "labels": labels}


class Scene:
    """Brings workflows into every state that a store can hold."""

    def __init__(self, service: Service) -> None:
        self.service = service
        self.edges: dict[str, list[dict[str, Any]]] = {}

    def submit(self, name: str, pace: str, storage: str, model: str, width: int) -> None:
        middle = [f"middle-{index}" for index in range(width)]
        self.edges[name] = [e for one in middle for e in (edge("first", one), edge(one, "last"))]
        tasks = [task(one) for one in ["first", *middle, "last"]]
        workflow = {"name": name, "tasks": tasks, "edges": self.edges[name]}
        self.service.call(
            "SubmitWorkflow",
            workflow=workflow | {"storage": f"STORAGE_{storage}"},
            pace=f"PACE_{pace}",
            options={"model": f"MODEL_{model}"},
        )

    def start(self, name: str, pace: str, candidates: list[str]) -> str:
        """Starts the first of the candidates that the pace allows."""
        placements = self.service.call("GetPlan", name=name)["plan"]["placements"]
        for one in sorted(placements, key=lambda one: one.get("startSeconds", 0)):
            chosen: str = one["task"]
            if chosen in candidates and (
                pace == "PLAN"
                or self.service.call("GetPlacement", name=name, task=chosen).get("mayStart")
            ):
                self.service.report(name, chosen, "RUNNING")
                return chosen
        raise RuntimeError(f"none of {candidates} may start in {name}")

    def run_halfway(self, pace: str, storage: str, model: str) -> None:
        name = f"{pace}-{storage}-{model}".lower()
        self.submit(name, pace, storage, model, 3)
        self.service.report(name, self.start(name, pace, ["first"]), "SUCCEEDED")
        middle = ["middle-0", "middle-1", "middle-2"]
        self.service.report(name, self.start(name, pace, middle), "OUT_OF_MEMORY")
        added = [edge("last", "added")]
        self.service.call("AddTasks", name=name, tasks=[task("added")], edges=added)
        self.edges[name] += added
        self.start(name, pace, middle)

    def play(self) -> None:
        nodes = [node("fast", 2, "a"), node("slow", 1, "b"), node("lost", 3, "a")]
        taints = [{"key": "repair", "effect": "NoSchedule"}]
        nodes.append(node("closed", 1, "b") | {"cordoned": True, "taints": taints})
        self.service.call(
            "UpdateNodes",
            upsert=nodes,
            bandwidthBytesPerSecond=1e9,
            zoneLabel="zone",
            crossZoneBandwidthBytesPerSecond=1e8,
        )
        # More tasks than one record holds, and a history of moves.
        self.submit("wide", "PLAN", "DISK", "TASK", 40)
        self.service.call("UpdateNodes", remove=["lost"])
        self.submit("succeeded", "PLAN", "DISK", "TASK", 1)
        for one, state in [("first", "SUCCEEDED"), ("middle-0", "SKIPPED"), ("last", "SUCCEEDED")]:
            self.service.report("succeeded", one, state)
        self.submit("failed", "RELEASED", "DISK", "TASK", 1)
        self.service.report("failed", "first", "ABANDONED")
        self.submit("deleted", "RELEASED", "DISK", "TASK", 1)
        self.service.call("DeleteWorkflow", name="deleted")
        paces = ["REQUESTED", "RELEASED", "PLAN"]
        for kind in itertools.product(paces, ["MEMORY", "DISK"], ["TASK", "BLOCK"]):
            self.run_halfway(*kind)
        too_large = {
            "name": "waiting",
            "tasks": [{"id": "large", "work": 1, "memoryBytes": 512 * GIB}],
        }
        self.service.call("SubmitWorkflow", workflow=too_large, pace="PACE_RELEASED")

    def answers(self) -> dict[str, Any]:
        inventory = self.service.call("ListNodes")
        inventory["nodes"] = [{"node": one["node"]} for one in inventory["nodes"]]
        workflows = {
            name: self.service.call("GetPlan", name=name) | {"edges": self.edges.get(name, [])}
            for name in sorted(self.service.workflows())
        }
        return {"inventory": inventory, "workflows": workflows}


def main(binary: str) -> None:
    released = Path(__file__).parent / "released"
    released.mkdir(exist_ok=True)
    for name, how in [("stopped", signal.SIGTERM), ("killed", signal.SIGKILL)]:
        with tempfile.TemporaryDirectory() as state:
            scene = Scene(Service(binary, Path(state), *TIMELESS))
            try:
                scene.play()
                answers = json.dumps(scene.answers(), indent=1).encode()
            finally:
                scene.service.stop(how)
            database = (Path(state) / "state.redb").read_bytes()
        for suffix, content in [("redb", database), ("json", answers)]:
            (released / f"{name}.{suffix}.gz").write_bytes(gzip.compress(content, mtime=0))


if __name__ == "__main__":
    main(sys.argv[1])
