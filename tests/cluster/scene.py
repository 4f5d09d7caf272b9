"""A namespace with nodes of its own, so that many cases can run side by side."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import yaml
from control_plane import ControlPlane, Json
from kubelet import Kubelet, Life, note
from processes import eventually
from release import Release

T = TypeVar("T")
SHARED = Path(os.environ["SHARED"])


class Scene:
    def __init__(self, name: str, scheduler: str, kubelet: Kubelet, release: Release) -> None:
        self.name, self.scheduler, self.kubelet, self.release = name, scheduler, kubelet, release
        self.plane: ControlPlane = kubelet.plane
        self.is_dagstow = scheduler == "dagstow"
        self.nodes: list[Json] = []
        self.pods = f"/api/v1/namespaces/{name}/pods"
        self.remarks: list[str] = []
        self.plane.call("POST", "/api/v1/namespaces", {"metadata": {"name": name}})

    def add_node(self, room: Json | None = None, taint: str = "", speed: float = 1) -> str:
        name = f"{self.name}-{len(self.nodes)}"
        room = {"cpu": "4", "memory": "16Gi", "pods": "110"} | (room or {})
        labels = {"pool": self.name, "sim/speed": str(speed), "kubernetes.io/hostname": name}
        node = {
            "metadata": {"name": name, "labels": labels},
            "spec": {"taints": [{"key": taint, "effect": "NoSchedule"}] if taint else []},
            "status": {"capacity": room, "allocatable": room},
        }
        self.nodes.append(node)
        self.kubelet.nodes[name] = node
        self.plane.call("POST", "/api/v1/nodes", node)
        return name

    def load(self, case: str) -> list[Json]:
        """Read a case, with this scene's pool and scheduler in place of its own."""

        def adapted(value: Any) -> Any:
            if isinstance(value, dict):
                own = {"pool": self.name, "schedulerName": self.scheduler}
                return {key: own.get(key) or adapted(field) for key, field in value.items()}
            return [adapted(item) for item in value] if isinstance(value, list) else value

        text = (SHARED / "cases" / "kubernetes" / f"{case}.yaml").read_text()
        return [adapted(document) for document in yaml.safe_load_all(text)]

    def create(self, manifest: Json) -> str:
        """Return the path of the new object."""
        path = self.plane.collection(self.name, manifest)
        return f"{path}/{self.plane.call('POST', path, manifest)['metadata']['name']}"

    def pod(
        self, name: str, memory: str, seconds: float, notes: Json | None = None, **spec: Any
    ) -> Json:
        resources = {"requests": {"memory": memory, "cpu": "100m"}}
        return {
            "apiVersion": "v1",
            "kind": "Pod",
            "metadata": {"name": name, "annotations": {"sim/secs": str(seconds)} | (notes or {})},
            "spec": {
                "schedulerName": self.scheduler,
                "restartPolicy": "Never",
                "nodeSelector": {"pool": self.name},
                "containers": [{"name": "main", "image": "none", "resources": resources}],
            }
            | spec,
        }

    def submit_chain(self, memory: int, *ids: str) -> None:
        """Submit the workflow w, whose tasks follow one another."""
        tasks = [{"id": task, "work": 1, "memoryBytes": memory} for task in ids]
        edges = [{"from": first, "to": then} for first, then in zip(ids, ids[1:], strict=False)]
        flow = {"name": f"{self.name}/w", "storage": "STORAGE_DISK", "tasks": tasks, "edges": edges}
        if self.is_dagstow:
            self.release.call("SubmitWorkflow", {"workflow": flow})

    def until(self, what: str, attempt: Callable[[], T | None]) -> T:
        try:
            return eventually(what, attempt, pause=0.2)
        except TimeoutError as error:
            for pod in self.seen_pods():
                error.add_note(f"{pod['metadata']['name']}: {pod['status']}")
            raise

    def outcome(self, path: str) -> str:
        """Wait for the end of a Workflow, a Job or a pod."""

        def end() -> str | None:
            status = self.plane.call("GET", path).get("status", {})
            words = [status.get("phase"), *(one["type"] for one in status.get("conditions", []))]
            ends = ("Succeeded", "Complete", "Failed", "Error")
            return next((str(word) for word in words if word in ends), None)

        return self.until(f"the end of {path}", end)

    def install(self, templates: list[Json]) -> None:
        """Create WorkflowTemplates, and wait until Argo knows them.

        It fails a Workflow for good if that comes first. So one more template follows the others,
        and Workflows without pods try it.
        """
        argo = {"apiVersion": "argoproj.io/v1alpha1"}
        spec = {"entrypoint": "idle", "templates": [{"name": "idle", "suspend": {"duration": "0"}}]}
        last = argo | {"kind": "WorkflowTemplate", "metadata": {"name": "probe"}, "spec": spec}
        for template in [*templates, last]:
            self.create(template)
        probe = argo | {
            "kind": "Workflow",
            "metadata": {"generateName": "probe-"},
            "spec": {"workflowTemplateRef": {"name": "probe"}},
        }
        self.until("Argo's cache", lambda: self.outcome(self.create(probe)) == "Succeeded")

    def run(self, manifests: list[Json]) -> str:
        """Run a Workflow, which comes before the templates that it refers to."""
        workflow, *templates = manifests
        if templates:
            self.install(templates)
        started = time.monotonic()
        outcome = self.outcome(self.create(workflow))
        self.remarks.append(f"{time.monotonic() - started:.1f} s")
        return outcome

    def seen_pods(self) -> list[Json]:
        pods = list(self.kubelet.pods.values())
        return [pod for pod in pods if pod["metadata"]["namespace"] == self.name]

    def lives(self, task: str = "") -> list[Life]:
        """The pods that have had a node, in that order."""
        return [
            life
            for life in list(self.kubelet.lives.values())
            if life.pod["metadata"]["namespace"] == self.name
            and task in ("", note(life.pod, "dagstow/task"))
        ]

    def events(self, reason: str) -> list[str]:
        events = self.plane.call("GET", f"/api/v1/namespaces/{self.name}/events")["items"]
        return [event["message"] for event in events if event["reason"] == reason]

    def overflows(self) -> set[str]:
        return {
            name for node in self.nodes for name in self.kubelet.overflows[node["metadata"]["name"]]
        }
