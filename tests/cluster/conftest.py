from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml
from control_plane import TOOLS, ControlPlane, Json
from release import Release
from workload import NAMESPACE, SPEED, node


@pytest.fixture(scope="session")
def plane(tmp_path_factory: pytest.TempPathFactory) -> Iterator[ControlPlane]:
    plane = ControlPlane(tmp_path_factory.mktemp("plane"))
    with ExitStack() as stack:
        stack.callback(plane.etcd.kill)
        stack.callback(plane.server.kill)
        plane.etcd.start()
        plane.start_server()
        plane.call("POST", "/api/v1/namespaces", {"metadata": {"name": NAMESPACE}})
        for path in (TOOLS / "argo-crds").iterdir():
            plane.install(yaml.safe_load(path.read_text()))
        plane.define("metrics.k8s.io", "v1beta1", "PodMetrics")
        plane.define("monitoring.coreos.com", "v1", "PrometheusRule")
        plane.define("monitoring.coreos.com", "v1", "ServiceMonitor")
        yield plane


@pytest.fixture
def cluster(plane: ControlPlane) -> ControlPlane:
    """Fresh nodes, and no pods."""
    plane.clear()
    for name in SPEED:
        plane.call("POST", "/api/v1/nodes", node(name))
    return plane


@pytest.fixture
def install(cluster: ControlPlane, tmp_path: Path) -> Iterator[Callable[[Json], Release]]:
    with ExitStack() as stack:

        def install(values: Json) -> Release:
            release = Release(cluster, tmp_path, values)
            stack.callback(lambda: print(release.dagstow.log.read_text()[-3000:]))
            stack.callback(release.uninstall)
            release.start_dagstow()
            release.scheduler.start()
            return release

        yield install
