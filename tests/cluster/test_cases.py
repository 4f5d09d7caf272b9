"""Each case runs under the default scheduler and under dagstow, with the real controllers."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import argo_cases
import pod_cases
import pytest
import yaml
from control_plane import TOOLS, ControlPlane
from kubelet import Kubelet
from processes import Process
from release import Release
from scene import Scene

CASES = {f"argo-{name}": case for name, case in argo_cases.CASES.items()} | pod_cases.CASES
SCHEDULERS = ("default-scheduler", "dagstow")
SIDE_BY_SIDE = 12
VALUES = {
    "argo": {"enabled": True},
    "groupPods": {"enabled": True},
    "settings": {"metrics_interval": "1s"},
}
Played = dict[str, list[Future[tuple[Scene, object]]]]


def argo_controller(plane: ControlPlane, folder: Path, kubeconfig: Path) -> Process:
    defaults = {"spec": {"tolerations": [{"key": argo_cases.DEFAULTS_TAINT, "operator": "Exists"}]}}
    settings = {"workflowDefaults": yaml.safe_dump(defaults), "metricsConfig": "enabled: false\n"}
    config = {"metadata": {"name": "workflow-controller-configmap"}, "data": settings}
    plane.call("POST", "/api/v1/namespaces/default/configmaps", config)
    flags = [f"--kubeconfig={kubeconfig}", "--namespace=default", "--qps=200", "--burst=400"]
    env = {"LEADER_ELECTION_DISABLE": "true", "DEFAULT_REQUEUE_TIME": "1s", "HOME": str(folder)}
    return Process([TOOLS / "workflow-controller", *flags], folder / "argo.log", env)


@pytest.fixture(scope="module")
def played(
    plane: ControlPlane, tmp_path_factory: pytest.TempPathFactory, request: pytest.FixtureRequest
) -> Iterator[Played]:
    """Starts all the cases that were selected."""
    selected = {item.name for item in request.session.items}
    names = [name for name in CASES if f"test_both_schedulers_agree[{name}]" in selected]
    folder, kubeconfig = tmp_path_factory.mktemp("cases"), plane.kubeconfig("admin", plane.token)
    plane.clear()
    filler = {"metadata": {"name": "filler"}, "value": -10}
    plane.call("POST", "/apis/scheduling.k8s.io/v1/priorityclasses", filler)
    flags = [f"--kubeconfig={kubeconfig}", "--leader-elect=false", "--secure-port=0"]
    release = Release(plane, folder, VALUES)
    processes = [
        release.scheduler,
        Process([TOOLS / "kube-scheduler", *flags], folder / "default-scheduler.log"),
        Process([TOOLS / "job-controller"], folder / "jobs.log", {"KUBECONFIG": str(kubeconfig)}),
    ]
    if any(name.startswith("argo-") for name in names):
        processes.append(argo_controller(plane, folder, kubeconfig))
    with ExitStack() as stack:
        stack.callback(release.uninstall)
        release.start_dagstow()
        for process in processes:
            stack.callback(process.kill)
            process.start()
        kubelet = Kubelet(plane)
        stack.callback(kubelet.stopped.set)

        def play(
            name: str, case: Callable[[Scene], object], scheduler: str
        ) -> tuple[Scene, object]:
            scene, started = (
                Scene(f"{name}-{scheduler[:3]}", scheduler, kubelet, release),
                time.monotonic(),
            )
            result = case(scene)
            scene.remarks = scene.remarks or [f"{time.monotonic() - started:.1f} s"]
            return scene, result

        def warm_up(scene: Scene) -> None:
            scene.add_node()
            scene.outcome(scene.create(scene.pod("first", "1Gi", 0)))

        for scheduler in SCHEDULERS:
            play("warm-up", warm_up, scheduler)
        pool = stack.enter_context(ThreadPoolExecutor(SIDE_BY_SIDE))
        yield {
            name: [pool.submit(play, name, CASES[name], scheduler) for scheduler in SCHEDULERS]
            for name in names
        }


@pytest.mark.parametrize("name", CASES)
def test_both_schedulers_agree(
    name: str, played: Played, capsys: pytest.CaptureFixture[str]
) -> None:
    (default, expected), (dagstow, found) = (future.result() for future in played[name])
    assert found == expected
    assert not dagstow.overflows()
    if "overflow" in name:
        assert default.overflows() == {"memory"}, "the case no longer tempts a scheduler"
    with capsys.disabled():
        print(
            f" default {', '.join(default.remarks)}; dagstow {', '.join(dagstow.remarks)}", end=" "
        )
