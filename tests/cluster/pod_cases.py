"""Jobs and plain pods. Each case returns what must be the same under both schedulers."""

import copy
import time
from collections.abc import Callable

from control_plane import Json
from kubelet import amount
from scene import Scene

GIB = 2**30


def check_order(scene: Scene, *tasks: str) -> None:
    """Only dagstow knows of the order."""
    for first, then in zip(tasks, tasks[1:], strict=False) if scene.is_dagstow else []:
        ends = [life.ended or float("inf") for life in scene.lives(first)]
        assert max(ends) <= scene.lives(then)[0].started, f"{then} began before {first} had ended"


def job_evicted_exit_0(scene: Scene) -> object:
    scene.add_node()
    scene.submit_chain(GIB, "a", "b")
    jobs = [scene.create(job) for job in scene.load("job-evicted-exit-0")]
    first = scene.until("a's pod", lambda: scene.lives("a"))[0]
    # A pod that has exited by the time its Job looks counts as a success.
    first.lingers = True
    scene.plane.call("DELETE", scene.kubelet.path(first.pod))
    scene.until("a's failure", lambda: scene.plane.call("GET", jobs[0])["status"].get("failed"))
    first.lingers = False
    second = scene.until("a's new pod", lambda: scene.lives("a")[1:])[0]
    second.due = second.started + 1
    outcomes = [scene.outcome(job) for job in jobs]
    check_order(scene, "a", "b")
    return outcomes


def job_indexed(scene: Scene) -> object:
    scene.add_node()
    scene.submit_chain(10 * GIB, "a", "b")
    outcomes = [
        scene.outcome(job) for job in [scene.create(job) for job in scene.load("job-indexed")]
    ]
    check_order(scene, "a", "b")
    lives = scene.lives("a")
    for earlier, later in zip(lives, lives[1:], strict=False) if scene.is_dagstow else []:
        assert earlier.ended and earlier.ended <= later.started, "two pods of 10 GiB ran at once"
    return outcomes, len(lives)


def job(scene: Scene, task: str, code: int = 0) -> Json:
    notes = {"dagstow/workflow": "w", "dagstow/task": task, "sim/exit": str(code)}
    pod = scene.pod("", "1Gi", 1, notes)
    spec = {"backoffLimit": 0, "template": {"metadata": pod["metadata"], "spec": pod["spec"]}}
    return {"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": task}, "spec": spec}


def job_gives_up(scene: Scene) -> object:
    scene.add_node()
    scene.submit_chain(GIB, "a", "b")
    first, second = scene.create(job(scene, "a", code=1)), scene.create(job(scene, "b"))
    # Both end. But b must not run without the output of a, as the default scheduler lets it.
    assert scene.outcome(second) == ("Failed" if scene.is_dagstow else "Complete")
    assert bool(scene.lives("b")) != scene.is_dagstow
    return scene.outcome(first)


def jobs_under_a_quota(scene: Scene) -> object:
    scene.add_node()
    scene.submit_chain(GIB, "a", "b", "c")
    hard = {"hard": {"pods": "2"}}
    quota = scene.create(
        {"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "pods"}, "spec": hard}
    )
    scene.plane.call("PATCH", f"{quota}/status", {"status": hard | {"used": {"pods": "0"}}})
    scene.kubelet.quotas[scene.name] = 0
    jobs = [scene.create(job(scene, task)) for task in "cb"]
    scene.until("the quota to be used up", lambda: len(scene.seen_pods()) == 2)
    outcomes = [scene.outcome(path) for path in [scene.create(job(scene, "a")), *jobs]]
    check_order(scene, "a", "b", "c")
    return outcomes


def of_nextflow(pod: Json) -> Json:
    pod = copy.deepcopy(pod)
    pod["metadata"]["labels"] = {"nextflow.io/runName": "run", "nextflow.io/processName": "ALIGN"}
    return pod


def pool_scaled_to_zero(scene: Scene) -> object:
    gates = [{"name": "dagstow/plan"}] if scene.is_dagstow else []
    path = scene.create(of_nextflow(scene.pod("first", "8Gi", 1, schedulingGates=gates)))
    scene.until("Unschedulable", lambda: "'Unschedulable'" in str(scene.seen_pods()))
    scene.add_node()
    outcome = scene.outcome(path)
    if scene.is_dagstow:
        scene.until("the Event", lambda: "fits no node" in "".join(scene.events("Held")))
    else:
        assert not scene.events("Held")
    return outcome


def add_filler(scene: Scene, node: str) -> None:
    scene.create(scene.pod("filler", "14Gi", 1000, nodeName=node, priorityClassName="filler"))
    scene.until("the filler", scene.lives)


def preemption(scene: Scene) -> object:
    add_filler(scene, scene.add_node())
    paths = [scene.create(of_nextflow(scene.pod(f"p{index}", "10Gi", 1))) for index in range(2)]
    return [scene.outcome(path) for path in paths]


def pods_that_avoid_each_other(scene: Scene) -> object:
    """dagstow does not know of this rule, and learns of it only from kube-scheduler."""
    scene.add_node(speed=4)
    scene.add_node({"memory": "12Gi"})
    selector = {"matchLabels": {"nextflow.io/runName": "run"}}
    term = {"labelSelector": selector, "topologyKey": "kubernetes.io/hostname"}
    affinity = {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [term]}}
    pods = [of_nextflow(scene.pod(f"p{index}", "1Gi", 2, affinity=affinity)) for index in range(5)]
    return [scene.outcome(path) for path in [scene.create(pod) for pod in pods]]


def sizing(scene: Scene) -> object:
    # There is room for 25 pods, and for more only if they are sized.
    scene.add_node({"memory": "4080Gi"})

    def run(name: str, count: int, seconds: int, notes: Json, samples: int = 0) -> list[str]:
        # None ends before all exist and it has been measured, however slowly that goes.
        earlier = len(scene.lives())
        pods = [scene.pod(f"{name}{index}", "160Gi", 1000, notes) for index in range(count)]
        paths = [scene.create(of_nextflow(pod)) for pod in pods]

        def all_are_due() -> bool:
            measured = [life for life in scene.lives()[earlier:] if life.samples >= samples]
            for life in measured:
                life.due = min(life.due, time.time() + seconds)
            return len(measured) == count

        scene.until("every pod's start", all_are_due)
        return [scene.outcome(path) for path in paths]

    outcomes = run("seen", 24, 8, {"sim/usage": "204800Ki"}, samples=5)
    outcomes += run("sized", 36, 4, {"dagstow/size-memory": "true", "dagstow/will-retry": "true"})
    sizes = [life.pod["spec"]["containers"][0]["resources"] for life in scene.lives()]
    sized = [size for size in sizes if size["requests"]["memory"] != "160Gi"]
    assert bool(sized) == scene.is_dagstow
    for size in sized:
        assert 200 * 2**20 < amount(size["requests"]["memory"]) == amount(size["limits"]["memory"])
    return outcomes


CASES: dict[str, Callable[[Scene], object]] = {
    case.__name__.replace("_", "-"): case
    for case in (
        sizing,
        job_evicted_exit_0,
        job_indexed,
        job_gives_up,
        jobs_under_a_quota,
        pool_scaled_to_zero,
        preemption,
        pods_that_avoid_each_other,
    )
}
