"""Plays the kubelets of all nodes, Argo's executor, the metrics API and the quota controller.

A pod's annotations say how it behaves. Where one is a list, each pod of a template takes the next.

    sim/secs    seconds on a node whose label sim/speed is 1
    sim/exit    exit codes, or "oom", with commas between them
    sim/term    the exit code once it is told to stop
    sim/result  what it prints, with semicolons between them
    sim/usage   the memory that the metrics API shows
"""

import contextlib
import json
import re
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

import requests
from control_plane import ControlPlane, Json

ARGO = "workflows.argoproj.io"
UNITS = {"": 1, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30}


def amount(quantity: str) -> float:
    digits = quantity.rstrip("".join(UNITS))
    return float(digits) * UNITS[quantity[len(digits) :]]


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def note(pod: Json, key: str, default: str = "") -> str:
    return str(pod["metadata"].get("annotations", {}).get(key, default))


def is_open(pod: Json) -> bool:
    return pod["status"]["phase"] not in ("Succeeded", "Failed")


def true_need(pod: Json) -> dict[str, float]:
    need: dict[str, float] = defaultdict(float, pods=1)
    for container in pod["spec"]["containers"]:
        for name, quantity in container["resources"].get("requests", {}).items():
            need[name] += amount(quantity)
    need["memory"] = max(need["memory"], amount(note(pod, "dagstow/memory", "0")))
    return need


@dataclass
class Life:
    """One pod on its node."""

    pod: Json
    attempt: int
    started: float
    due: float
    ended: float | None = None
    polled: float = 0
    # How often the metrics API has shown its usage.
    samples: int = 0
    # Whether it goes on for now, although it has been told to stop.
    lingers: bool = False


class Kubelet:
    def __init__(self, plane: ControlPlane) -> None:
        self.plane, self.stopped = plane, threading.Event()
        self.nodes: dict[str, Json] = {}
        self.pods: dict[str, Json] = {}
        self.lives: dict[str, Life] = {}
        self.attempts: Counter[tuple[str, str]] = Counter()
        # For each node, the resources that its pods have together needed too much of.
        self.overflows: dict[str, set[str]] = defaultdict(set)
        # The pods that each namespace with a quota was last said to have.
        self.quotas: dict[str, int] = {}
        for work in (self.watch, self.work, self.measure):
            threading.Thread(target=work, daemon=True).start()

    def watch(self) -> None:
        """Every state of the cluster is checked, since a watch leaves none out."""
        url, version = f"{self.plane.url}/api/v1/pods?watch=1&resourceVersion=", ""
        with contextlib.suppress(requests.RequestException):
            # The API server drops a watcher that falls behind.
            while not self.stopped.is_set():
                with self.plane.connect().get(url + version, stream=True) as reply:
                    for event in map(json.loads, reply.iter_lines(chunk_size=None)):
                        assert event["type"] != "ERROR", event
                        version = event["object"]["metadata"]["resourceVersion"]
                        self.see(event["object"], is_gone=event["type"] == "DELETED")

    def see(self, pod: Json, is_gone: bool) -> None:
        self.pods[pod["metadata"]["uid"]] = pod
        if is_gone:
            del self.pods[pod["metadata"]["uid"]]
        if pod["spec"].get("nodeName") in self.nodes:
            self.check(pod["spec"]["nodeName"])

    def check(self, node: str) -> None:
        here = [pod for pod in self.pods.values() if pod["spec"].get("nodeName") == node]
        needs = [true_need(pod) for pod in here if is_open(pod)]
        for name, room in self.nodes[node]["status"]["allocatable"].items():
            if sum(need[name] for need in needs) > amount(room) + 1e-6:
                self.overflows[node].add(name)

    def work(self) -> None:
        while not self.stopped.wait(0.05):
            pods = list(self.pods.values())
            for pod in pods:
                # A pod may be deleted at any moment.
                with contextlib.suppress(requests.HTTPError):
                    if pod["spec"].get("nodeName") in self.nodes:
                        self.advance(pod)
            for namespace in list(self.quotas):
                self.recount(namespace, pods)

    def advance(self, pod: Json) -> None:
        metadata, now = pod["metadata"], time.time()
        life = self.lives.get(metadata["uid"]) or self.start(pod)
        is_deleted = "deletionTimestamp" in metadata
        if life.lingers:
            return
        if life.ended is None and is_deleted:
            self.end(life, note(pod, "sim/term", "143"))
        elif life.ended is None and now >= life.due:
            codes = note(pod, "sim/exit", "0").split(",")
            self.end(life, codes[min(life.attempt, len(codes) - 1)])
        elif life.ended is None and now >= life.polled + 0.5:
            life.polled = now
            if self.is_dismissed_daemon(pod):
                self.end(life, "0")
        elif is_deleted and metadata.get("deletionGracePeriodSeconds"):
            self.plane.call("DELETE", f"{self.path(pod)}?gracePeriodSeconds=0")

    def start(self, pod: Json) -> Life:
        labels = self.nodes[pod["spec"]["nodeName"]]["metadata"]["labels"]
        template = (pod["metadata"]["namespace"], pod["metadata"]["name"].rsplit("-", 1)[0])
        now, seconds = time.time(), float(note(pod, "sim/secs", "1")) / float(labels["sim/speed"])
        life = Life(pod, self.attempts[template], now, now + seconds)
        self.lives[pod["metadata"]["uid"]] = life
        self.attempts[template] += 1
        self.set_status(pod, "Running", lambda _: {"running": {"startedAt": timestamp(now)}})
        return life

    def end(self, life: Life, code: str) -> None:
        life.ended, pod = time.time(), life.pod
        times = {"startedAt": timestamp(life.started), "finishedAt": timestamp(life.ended)}
        success = times | {"exitCode": 0, "reason": "Completed"}
        reason, number = ("OOMKilled", 137) if code == "oom" else ("Error", int(code))
        main = times | {"exitCode": number, "reason": reason} if number else success
        if note(pod, f"{ARGO}/node-id"):
            self.save_result(life)
        phase = "Failed" if number else "Succeeded"
        self.set_status(
            pod, phase, lambda name: {"terminated": main if name == "main" else success}
        )

    def set_status(self, pod: Json, phase: str, state: Callable[[str], Json]) -> None:
        names = [container["name"] for container in pod["spec"]["containers"]]
        statuses = [
            {"name": name, "ready": phase == "Running", "state": state(name)} for name in names
        ]
        status = {"phase": phase, "podIP": "10.1.0.1", "containerStatuses": statuses}
        self.plane.call("PATCH", f"{self.path(pod)}/status", {"status": status})

    def save_result(self, life: Life) -> None:
        metadata, results = life.pod["metadata"], note(life.pod, "sim/result").split(";")
        labels = {
            f"{ARGO}/workflow": metadata["labels"][f"{ARGO}/workflow"],
            f"{ARGO}/report-outputs-completed": "true",
        }
        result = {
            "apiVersion": "argoproj.io/v1alpha1",
            "kind": "WorkflowTaskResult",
            "metadata": {"name": note(life.pod, f"{ARGO}/node-id"), "labels": labels},
            "outputs": {"result": results[min(life.attempt, len(results) - 1)]},
        }
        self.plane.apply(metadata["namespace"], result)

    def measure(self) -> None:
        while not self.stopped.wait(1):
            for life in list(self.lives.values()):
                if life.ended is None and (usage := note(life.pod, "sim/usage")):
                    self.publish_usage(life.pod, usage)
                    life.samples += 1

    def publish_usage(self, pod: Json, usage: str) -> None:
        metrics = {
            "apiVersion": "metrics.k8s.io/v1beta1",
            "kind": "PodMetrics",
            "metadata": {"name": pod["metadata"]["name"]},
            "timestamp": timestamp(time.time()),
            "containers": [{"name": "main", "usage": {"memory": usage}}],
        }
        self.plane.apply(pod["metadata"]["namespace"], metrics)

    def is_dismissed_daemon(self, pod: Json) -> bool:
        """Argo stops a daemon by a command in its container, which only its status shows here."""
        if not re.search(r'daemon\\":true', json.dumps(pod["spec"])):
            return False
        metadata = pod["metadata"]
        workflows = f"/apis/argoproj.io/v1alpha1/namespaces/{metadata['namespace']}/workflows"
        workflow = self.plane.call("GET", f"{workflows}/{metadata['labels'][f'{ARGO}/workflow']}")
        node = workflow.get("status", {}).get("nodes", {}).get(note(pod, f"{ARGO}/node-id"), {})
        return bool(node.get("phase") == "Succeeded")

    def recount(self, namespace: str, pods: list[Json]) -> None:
        """The API server counts a quota up as it admits pods. Only counting down is left."""
        count = sum(pod["metadata"]["namespace"] == namespace and is_open(pod) for pod in pods)
        if count < self.quotas[namespace]:
            quota = f"/api/v1/namespaces/{namespace}/resourcequotas/pods/status"
            self.plane.call("PATCH", quota, {"status": {"used": {"pods": str(count)}}})
        self.quotas[namespace] = count

    @staticmethod
    def path(pod: Json) -> str:
        return f"/api/v1/namespaces/{pod['metadata']['namespace']}/pods/{pod['metadata']['name']}"
