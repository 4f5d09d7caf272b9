import json
import re
from collections.abc import Callable

import pytest
import yaml
from control_plane import CHART, ControlPlane, Json
from release import NAMESPACE, Release

EVERYTHING = (
    "argo.enabled=true,networkPolicy.enabled=true,serviceMonitor.enabled=true,serviceMonitor.labels.team=ops,"
    "tls.secretName=tls,tls.mutual=true,speeds.m5\\.large=1.5,nodeSelector.role=ops,priorityClassName=high,"
    "groupPods.enabled=true,groupPods.by={run=step},prometheusRule.enabled=true,dashboard.enabled=true"
)
REPLICATED = (
    "replicas=3,postgres.url=postgres://dagstow@db/dagstow,postgres.existingSecret=db,"
    "postgres.caKey=ca,networkPolicy.enabled=true"
)
ALONE = (
    "scheduler.enabled=false,advisory=true,persistence.enabled=false,"
    "auth.existingSecret=mine,tls.secretName=tls"
)


def render(plane: ControlPlane, values: str) -> list[Json]:
    text = plane.helm("template", "trial", CHART, "--set", values)
    return list(filter(None, yaml.safe_load_all(text)))


@pytest.mark.parametrize(
    "values",
    ["advisory=false", EVERYTHING, REPLICATED, ALONE],
    ids=["default", "everything", "replicated", "alone"],
)
def test_the_api_server_accepts_every_manifest(plane: ControlPlane, values: str) -> None:
    plane.helm("lint", "--strict", CHART, "--set", values)
    manifests = render(plane, values)
    assert "Deployment" in [manifest["kind"] for manifest in manifests]
    for manifest in manifests:
        path = plane.collection(manifest["metadata"].get("namespace"), manifest)
        plane.call("POST", f"{path}?dryRun=All&fieldValidation=Strict", manifest)


@pytest.mark.parametrize(
    "values",
    [
        "shceduler.enabled=false",
        "speeds.m5=0",
        "tls.mutual=true",
        "replicas=2",
        "postgres.url=postgres://dagstow:secret@db/dagstow",
    ],
)
def test_bad_values_are_refused(plane: ControlPlane, values: str) -> None:
    with pytest.raises(RuntimeError, match=re.split("[.=]", values)[0]):
        plane.helm("template", "trial", CHART, "--set", values)


def test_replicas_have_a_database_and_no_volume(plane: ControlPlane) -> None:
    manifests = {manifest["kind"]: manifest for manifest in render(plane, REPLICATED)}
    assert "PodDisruptionBudget" in manifests and "PersistentVolumeClaim" not in manifests
    container = manifests["Deployment"]["spec"]["template"]["spec"]["containers"][0]
    assert "--advertise-addr=$(POD_IP):50051" in container["args"]
    files = {name: yaml.safe_load(text) for name, text in manifests["ConfigMap"]["data"].items()}
    assert files["scheduler.yaml"]["leaderElection"]["leaderElect"]
    assert "state_dir" not in files["dagstow.yaml"]
    assert not any("state-dir" in argument for argument in container["args"])


def test_a_release_moves_to_a_database_only_when_stopped_and_keeps_its_volume(
    plane: ControlPlane, install: Callable[[Json], Release]
) -> None:
    install({})
    upgrade = ["upgrade", "dagstow", str(CHART), "-n", NAMESPACE, "--reuse-values"]
    upgrade += ["--dry-run=server", "--set", "postgres.url=postgres://dagstow@db/dagstow"]
    with pytest.raises(RuntimeError, match="scale the deployment to 0"):
        plane.helm(*upgrade)
    deployment = f"/apis/apps/v1/namespaces/{NAMESPACE}/deployments/dagstow"
    plane.call("PATCH", deployment, {"spec": {"replicas": 0}})
    assert "kind: PersistentVolumeClaim" in plane.helm(*upgrade)


def test_a_service_can_keep_to_one_pool_of_nodes(
    cluster: ControlPlane, install: Callable[[Json], Release]
) -> None:
    name = cluster.call("GET", "/api/v1/nodes")["items"][0]["metadata"]["name"]
    cluster.call("PATCH", f"/api/v1/nodes/{name}", {"metadata": {"labels": {"pool": "one"}}})
    listed = install({"settings": {"node_selector": "pool=one"}}).call("ListNodes", {})
    assert [entry["node"]["name"] for entry in listed["nodes"]] == [name]


def test_alerts_and_panels_use_metrics_that_exist(
    plane: ControlPlane, install: Callable[[Json], Release]
) -> None:
    manifests = render(plane, EVERYTHING)
    rules = next(one for one in manifests if one["kind"] == "PrometheusRule")["spec"]["groups"][0]
    (text,) = next(one for one in manifests if "dashboard" in one["metadata"]["name"])[
        "data"
    ].values()
    targets = [target for panel in json.loads(text)["panels"] for target in panel["targets"]]
    used = {
        name for one in rules["rules"] + targets for name in re.findall(r"dagstow_\w+", one["expr"])
    }
    release = install({})
    release.call("SubmitWorkflow", {"workflow": {"name": "w", "tasks": [{"id": "a"}]}})
    exported = release.session.get(f"{release.url}/metrics").text
    assert used and used <= set(re.findall(r"^dagstow_\w+", exported, re.MULTILINE))
