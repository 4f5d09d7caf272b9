"""Argo Workflows. Each case returns what must be the same under both schedulers."""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import yaml
from control_plane import Json
from kubelet import ARGO
from pod_cases import add_filler
from scene import SHARED, Scene

# The controller's workflowDefaults tolerate this.
DEFAULTS_TAINT = "example.org/batch"
# Seconds by which the controller may see a change later than the test does.
ARGO_LAG = 2
# Some of Argo's own examples, with what their templates do where that matters.
EXAMPLES: dict[str, dict[str, Json]] = {
    "coinflip-recursive": {"flip-coin": {"sim/result": "tails;tails;heads"}},
    "dag-continue-on-fail": {"intentional-fail": {"sim/exit": "1"}},
    "dag-daemon-task": {"influxdb": {"sim/secs": "1000"}},
    "dag-nested": {},
    "exit-handlers": {"intentional-fail": {"sim/exit": "1"}},
    "loops-param-result": {"gen-number-list": {"sim/result": "[1, 2, 3, 4, 5]"}},
    "retry-with-steps": {"random-fail": {"sim/exit": "1,0"}},
}


def plain(case: str, room: Json, taint: str, scene: Scene) -> object:
    scene.add_node(room, taint)
    manifests = scene.load(case)
    # One controller serves all cases.
    manifests[0]["metadata"]["labels"].pop(f"{ARGO}/controller-instanceid", None)
    outcome = scene.run(manifests)
    assert outcome == "Succeeded"
    return len(scene.lives())


def too_big_later(scene: Scene) -> object:
    scene.add_node()
    path = scene.create(scene.load("too-big-later")[0])

    def is_wanting() -> bool:
        large = [pod for pod in scene.seen_pods() if "60Gi" in str(pod["spec"])]
        return "'Unschedulable'" in str(large)

    scene.until("the large pod to call for a node", is_wanting)
    scene.add_node({"memory": "64Gi"})
    return scene.outcome(path), len(scene.lives())


def oom_freezes_siblings(scene: Scene) -> object:
    node = scene.add_node()
    path = scene.create(scene.load("oom-freezes-siblings")[0])
    scene.until("the kill", lambda: "OOMKilled" in str(scene.seen_pods()))
    scene.create(scene.pod("foreign", "100Mi", 1000, nodeName=node))
    return scene.outcome(path), len(scene.lives())


def no_preemption(scene: Scene) -> object:
    add_filler(scene, scene.add_node())
    return scene.run(scene.load("no-preemption"))


def overflow_same_name(scene: Scene) -> object:
    scene.add_node()
    workflow = scene.load("overflow-same-name")[0]
    path = scene.create(workflow)
    outcomes = [scene.outcome(path)]
    old = [scene.kubelet.path(pod) for pod in scene.seen_pods()]
    scene.plane.call("DELETE", path)
    results = scene.plane.collection(scene.name, workflow | {"kind": "WorkflowTaskResult"})
    scene.plane.call("DELETE", results)
    # Until the old pods have gone, Argo would take them for its own, and fail when they do.
    scene.create(workflow | {"spec": workflow["spec"] | {"suspend": True}})
    for pod in old:
        scene.plane.call("DELETE", pod)
    scene.until("the old pods to go", lambda: not scene.seen_pods())
    time.sleep(ARGO_LAG)
    scene.plane.call("PATCH", path, {"spec": {"suspend": None}})
    return [*outcomes, scene.outcome(path)], len(scene.lives())


def example(name: str, scene: Scene) -> object:
    """Nothing is added for dagstow but the scheduler's name."""
    scene.add_node()
    workflow = yaml.safe_load((SHARED / "workflows" / "argo" / f"{name}.yaml").read_text())
    workflow["spec"] |= {"schedulerName": scene.scheduler, "nodeSelector": {"pool": scene.name}}
    for template in workflow["spec"]["templates"]:
        template["metadata"] = {"annotations": EXAMPLES[name].get(template["name"], {})}
        # Otherwise Argo would ask the image's registry for it.
        template.get("container", {}).setdefault("command", ["none"])
    outcome = scene.run([workflow])
    assert not scene.events("Fallback")
    return outcome, len(scene.lives())


def pinned(scene: Scene) -> object:
    """The output of `dagstow plan --output argo` keeps the promise under either scheduler."""
    scene.add_node()
    scene.add_node()
    with tempfile.TemporaryDirectory() as folder:
        nodes, workflow = Path(folder, "nodes.json"), Path(folder, "workflow.json")
        items = [{"kind": "Node"} | node for node in scene.nodes]
        nodes.write_text(json.dumps({"apiVersion": "v1", "kind": "List", "items": items}))
        workflow.write_text(json.dumps(scene.load("overflow-same-name")[0]))
        command = [
            os.environ["DAGSTOW"],
            "plan",
            str(workflow),
            f"--cluster={nodes}",
            "--output=argo",
        ]
        written = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    outcome = scene.run(list(yaml.safe_load_all(written)))
    assert outcome == "Succeeded" and not scene.overflows()
    return len(scene.lives())


def learning(scene: Scene) -> object:
    """A WorkflowTemplate with a fan-out runs three times, on nodes of speeds nobody states."""
    for speed, memory in [(1, "32Gi"), (4, "16Gi"), (1, "32Gi")]:
        scene.add_node({"memory": memory}, speed=speed)

    def step(name: str, seconds: int, result: str = "") -> Json:
        notes = {"sim/secs": str(seconds), "sim/result": result}
        resources = {"requests": {"cpu": "1", "memory": "2Gi"}}
        script = {"image": "none", "command": ["none"], "source": "none", "resources": resources}
        return {"name": name, "metadata": {"annotations": notes}, "script": script}

    items = "{{tasks.split.outputs.result}}"
    tasks = [
        {"name": "split", "template": "split"},
        {"name": "map", "template": "map", "depends": "split", "withParam": items},
        {"name": "merge", "template": "merge", "depends": "map"},
    ]
    steps = [step("split", 4, json.dumps(list(range(8)))), step("map", 12), step("merge", 8)]
    spec = {
        "entrypoint": "main",
        "schedulerName": scene.scheduler,
        "nodeSelector": {"pool": scene.name},
        "templates": [{"name": "main", "dag": {"tasks": tasks}}, *steps],
    }
    argo = {"apiVersion": "argoproj.io/v1alpha1"}
    template = argo | {"kind": "WorkflowTemplate", "metadata": {"name": "survey"}, "spec": spec}
    scene.install([template])
    reference = {"workflowTemplateRef": {"name": "survey"}}
    workflow = argo | {"kind": "Workflow", "metadata": {"generateName": "run-"}, "spec": reference}
    outcomes = [scene.run([workflow]) for _ in range(3)]
    if scene.is_dagstow:
        assert scene.lives()[-1].pod["spec"]["nodeName"] == f"{scene.name}-1", "merge ran slowly"
    return outcomes, len(scene.lives())


PLAIN: dict[str, tuple[Json, str]] = {
    "overflow-dag-retry": ({}, ""),
    "overflow-template-ref": ({}, ""),
    "overflow-workflow-template-ref": ({}, ""),
    "unused-big-branch": ({}, ""),
    "daemon-deadlock": ({}, ""),
    "no-cpu-request": ({"cpu": "930m"}, ""),
    "gpu-admission-toleration": ({"nvidia.com/gpu": "1"}, "nvidia.com/gpu"),
    "workflow-defaults-toleration": ({}, DEFAULTS_TAINT),
}
SCRIPTED = (
    learning,
    overflow_same_name,
    oom_freezes_siblings,
    too_big_later,
    no_preemption,
    pinned,
)
CASES: dict[str, Callable[[Scene], object]] = {
    **{case.__name__.replace("_", "-"): case for case in SCRIPTED},
    **{name: partial(plain, name, *node) for name, node in PLAIN.items()},
    **{name: partial(example, name) for name in EXAMPLES},
}
