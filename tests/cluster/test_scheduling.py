"""The real kube-scheduler, with the chart's configuration and role."""

import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import pytest
from control_plane import TOOLS, ControlPlane, Json
from processes import Process, eventually
from release import Release
from workload import GIB, PODS, Driver, pod, workflow

Install = Callable[[Json], Release]


def node_of(cluster: ControlPlane, name: str) -> str | None:
    return cluster.call("GET", f"{PODS}/{name}")["spec"].get("nodeName") or None


def wait_until_bound(cluster: ControlPlane, name: str) -> str:
    return eventually(f"a node for {name}", lambda: node_of(cluster, name))


def wait_until_held(cluster: ControlPlane, name: str, cause: str) -> None:
    eventually(
        f"{name} to show {cause!r}",
        lambda: cause in str(cluster.call("GET", f"{PODS}/{name}")["status"]),
    )
    assert node_of(cluster, name) is None


def succeed(cluster: ControlPlane, name: str) -> None:
    cluster.call("PATCH", f"{PODS}/{name}/status", {"status": {"phase": "Succeeded"}})


def serve_a_foreign_pod(cluster: ControlPlane, name: str) -> None:
    cluster.call("POST", PODS, pod(name, GIB // 4))
    wait_until_bound(cluster, name)
    succeed(cluster, name)


def test_a_held_pod_says_why_and_is_woken(
    cluster: ControlPlane, install: Install, capsys: pytest.CaptureFixture[str]
) -> None:
    release, ids = install({}), [f"step{index}" for index in range(20)]
    tasks = [{"id": task, "work": 0.4, "memoryBytes": 20 * GIB} for task in ids]
    edges = [{"from": ids[at], "to": ids[at + 1]} for at in range(len(ids) - 1)]
    flow = {"name": "lab/chain", "storage": "STORAGE_DISK", "tasks": tasks, "edges": edges}
    driver = Driver(cluster, flow, eager=True)
    driver.create(tasks[2], gated=False)
    wait_until_held(cluster, "step2-1", "has not been submitted")
    release.call("SubmitWorkflow", {"workflow": flow})
    driver.create(tasks[4], gated=False)
    wait_until_held(cluster, "step4-1", 'it needs the output of task "step3"')
    driver.run()
    delays = [driver.bound_at[edge["to"]] - driver.done_at[edge["from"]] for edge in edges]
    with capsys.disabled():
        print(f"\nrelease to binding: median {median(delays):.2f} s, longest {max(delays):.2f} s")


def test_a_workflow_outlasts_every_upset(cluster: ControlPlane, install: Install) -> None:
    release, flow = install({}), workflow("upset")
    release.call("SubmitWorkflow", {"workflow": flow})
    # The kill comes before any outage, in which the next pod could end before dagstow sees it.
    driver, cordoned_at = Driver(cluster, flow, doomed={"first"}), []

    def delete_a_node() -> None:
        cluster.call("DELETE", "/api/v1/nodes/fast-0")
        cluster.call(
            "DELETE",
            f"{PODS}?gracePeriodSeconds=0&fieldSelector=spec.nodeName=fast-0,status.phase=Pending",
        )

    def cordon_a_node() -> None:
        cluster.call("PATCH", "/api/v1/nodes/mid-0", {"spec": {"unschedulable": True}})
        cordoned_at.append(time.monotonic())

    def restart_dagstow() -> None:
        release.dagstow.kill()
        for task in [task for task in driver.bound_at if task not in driver.done_at]:
            driver.end(task)
        release.start_dagstow()

    def restart_the_api_server() -> None:
        # However fast the machine, some pods are then bound long after the cordon.
        time.sleep(max(0, cordoned_at[0] + 10 - time.monotonic()))
        cluster.server.kill()
        cluster.start_server()

    upsets = [
        (10, delete_a_node),
        (25, cordon_a_node),
        (45, restart_dagstow),
        (70, restart_the_api_server),
    ]

    def meanwhile() -> None:
        if upsets and len(driver.done_at) >= upsets[0][0]:
            upsets.pop(0)[1]()
            serve_a_foreign_pod(cluster, f"foreign-{len(upsets)}")

    driver.run(meanwhile)
    assert not upsets
    late = {driver.ran_on[task] for task, at in driver.bound_at.items() if at > cordoned_at[0] + 10}
    assert late and not late & {"fast-0", "mid-0"}
    name = {"name": flow["name"]}
    eventually(
        "the end", lambda: release.call("GetPlan", name)["status"]["phase"] == "PHASE_SUCCEEDED"
    )
    killed = release.call("GetPlacement", name | {"task": "first"})["placement"]
    assert killed["attempt"] == 2


def test_the_inventory_leaves_out_what_foreign_pods_request(
    cluster: ControlPlane, install: Install
) -> None:
    release = install({})
    cluster.call("POST", PODS, pod("web", 5 * GIB))
    host = wait_until_bound(cluster, "web")

    def room() -> tuple[int, float]:
        nodes = {one["node"]["name"]: one["node"] for one in release.call("ListNodes", {})["nodes"]}
        return int(nodes[host]["memoryBytes"]), nodes[host]["cores"]

    eventually("the pod to count", lambda: room()[1] == 15)
    memory = room()[0]
    succeed(cluster, "web")
    eventually("its room to return", lambda: room() == (memory + 5 * GIB, 16))


def test_both_schedulers_finish_the_same_workflow(
    cluster: ControlPlane, install: Install, tmp_path: Path, capsys: pytest.CaptureFixture[str]
) -> None:
    flags = [
        f"--kubeconfig={cluster.kubeconfig('admin', cluster.token)}",
        "--leader-elect=false",
        "--secure-port=0",
    ]
    default, flow = (
        Process([TOOLS / "kube-scheduler", *flags], tmp_path / "default.log"),
        workflow("timed"),
    )
    drivers = [Driver(cluster, flow, scheduler="default-scheduler"), Driver(cluster, flow)]
    default.start()
    try:
        cluster.call("POST", PODS, pod("warm-up", 0, "default-scheduler"))
        wait_until_bound(cluster, "warm-up")
        succeed(cluster, "warm-up")
        alone = drivers[0].run()
    finally:
        default.kill()
    cluster.call("DELETE", f"{PODS}?gracePeriodSeconds=0")
    release = install({})
    serve_a_foreign_pod(cluster, "warm-up")
    release.call("SubmitWorkflow", {"workflow": flow})
    planned = drivers[1].run()
    assert all(set(driver.attempts.values()) == {1} for driver in drivers)
    with capsys.disabled():
        print(f"\n102 pods: {planned:.1f} s with dagstow, {alone:.1f} s without")
