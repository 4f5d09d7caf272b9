"""Plays the kubelets and a workflow engine."""

import random
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from control_plane import ControlPlane, Json

GIB = 2**30
NAMESPACE = "lab"
PODS = f"/api/v1/namespaces/{NAMESPACE}/pods"
# Name, speed and GiB. The large nodes are slow, which misleads a scheduler that seeks room.
NODES = [
    ("fast-0", 4, 24),
    ("fast-1", 4, 24),
    ("mid-0", 2, 32),
    ("mid-1", 2, 16),
    ("big-0", 1, 64),
    ("big-1", 1, 64),
]
SPEED = {name: speed for name, speed, _ in NODES}
MEMORY = {name: gib * GIB for name, _, gib in NODES}


def node(name: str) -> Json:
    room = {"cpu": "16", "memory": f"{MEMORY[name] // 1024}Ki", "pods": "110"}
    status = {
        "capacity": room,
        "allocatable": room,
        "conditions": [{"type": "Ready", "status": "True"}],
    }
    return {
        "metadata": {"name": name, "annotations": {"dagstow/speed": str(SPEED[name])}},
        "status": status,
    }


def pod(name: str, memory: int, scheduler: str = "dagstow", metadata: Json | None = None) -> Json:
    container = {
        "name": "main",
        "image": "none",
        "resources": {"requests": {"cpu": "1", "memory": str(memory)}},
    }
    spec = {"schedulerName": scheduler, "restartPolicy": "Never", "containers": [container]}
    return {"metadata": {"name": name} | (metadata or {}), "spec": spec}


def workflow(name: str) -> Json:
    """25 samples of four steps each, between a first and a last task: 102 in all."""
    rng = random.Random(1)
    chains = [
        ["first", *(f"s{sample}-{step}" for step in range(4)), "last"] for sample in range(25)
    ]
    ids = dict.fromkeys(task for chain in chains for task in chain)
    tasks = [
        {"id": task, "work": rng.uniform(1, 8), "memoryBytes": rng.randint(1, 10) * GIB}
        for task in ids
    ]
    edges = [
        {"from": chain[at], "to": chain[at + 1]} for chain in chains for at in range(len(chain) - 1)
    ]
    return {
        "name": f"{NAMESPACE}/{name}",
        "storage": "STORAGE_DISK",
        "tasks": tasks,
        "edges": edges,
    }


@dataclass
class Driver:
    """Makes a workflow's pods, runs those that are bound, and makes a failed or lost one again."""

    plane: ControlPlane
    workflow: Json
    scheduler: str = "dagstow"
    # Make every pod at the start, every other one with a gate, and leave the order to dagstow.
    eager: bool = False
    # The first pods of these tasks are killed for memory.
    doomed: set[str] = field(default_factory=set)
    attempts: Counter[str] = field(default_factory=Counter)
    ran_on: dict[str, str] = field(default_factory=dict)
    bound_at: dict[str, float] = field(default_factory=dict)
    done_at: dict[str, float] = field(default_factory=dict)

    def run(self, meanwhile: Callable[[], None] = lambda: None) -> float:
        """Return the seconds until every task has succeeded."""
        started = time.monotonic()
        while len(self.done_at) < len(self.workflow["tasks"]):
            pods = {one["metadata"]["name"]: one for one in self.plane.call("GET", PODS)["items"]}
            stuck = [one for one in pods.values() if not one["spec"].get("nodeName")][:3]
            assert time.monotonic() < started + 240, [
                (one["metadata"]["name"], one["status"]) for one in stuck
            ]
            check_requests(list(pods.values()))
            for index, task in enumerate(self.workflow["tasks"]):
                if task["id"] not in self.done_at:
                    self.advance(
                        task,
                        pods.get(self.pod_name(task["id"])),
                        gated=self.eager and index % 2 == 1,
                    )
            meanwhile()
            time.sleep(0.05)
        return time.monotonic() - started

    def parents(self, task: str) -> list[str]:
        return [edge["from"] for edge in self.workflow["edges"] if edge["to"] == task]

    def pod_name(self, task: str) -> str:
        return f"{task}-{self.attempts[task]}"

    def advance(self, task: Json, current: Json | None, gated: bool) -> None:
        name, is_ready = (
            task["id"],
            all(parent in self.done_at for parent in self.parents(task["id"])),
        )
        if current is None or current["status"]["phase"] == "Failed":
            if is_ready or self.eager:
                self.create(task, gated)
        elif node_name := current["spec"].get("nodeName"):
            assert is_ready, f"{name} was bound before its parents had ended"
            self.ran_on[name] = node_name
            if (
                time.monotonic()
                >= self.bound_at.setdefault(name, time.monotonic())
                + task["work"] / SPEED[node_name]
            ):
                self.end(name)

    def create(self, task: Json, gated: bool) -> None:
        self.attempts[task["id"]] += 1
        self.bound_at.pop(task["id"], None)
        marks = {
            "dagstow/workflow": self.workflow["name"].split("/")[1],
            "dagstow/task": task["id"],
        }
        made = pod(
            self.pod_name(task["id"]), task["memoryBytes"], self.scheduler, {"annotations": marks}
        )
        made["spec"]["schedulingGates"] = [{"name": "dagstow/plan"}] if gated else None
        self.plane.call("POST", PODS, made)

    def end(self, task: str) -> None:
        status: Json = {"phase": "Succeeded"}
        if task in self.doomed:
            self.doomed.remove(task)
            state = {"terminated": {"exitCode": 137, "reason": "OOMKilled"}}
            status = {"phase": "Failed", "containerStatuses": [{"name": "main", "state": state}]}
        else:
            self.done_at[task] = time.monotonic()
        self.plane.call("PATCH", f"{PODS}/{self.pod_name(task)}/status", {"status": status})


def amount(quantity: str) -> int:
    """The API server shortens a number that ends in zeros."""
    return int(quantity.replace("k", "000").replace("M", "000000"))


def check_requests(pods: list[Json]) -> None:
    requested: Counter[str] = Counter()
    for one in pods:
        if one["spec"].get("nodeName") and one["status"]["phase"] not in ("Succeeded", "Failed"):
            requested[one["spec"]["nodeName"]] += amount(
                one["spec"]["containers"][0]["resources"]["requests"]["memory"]
            )
    assert all(total <= MEMORY[name] for name, total in requested.items()), requested
