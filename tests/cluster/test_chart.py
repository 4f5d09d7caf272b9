import pytest
import yaml
from control_plane import CHART, ControlPlane

EVERYTHING = (
    "argo.enabled=true,networkPolicy.enabled=true,serviceMonitor.enabled=true,serviceMonitor.labels.team=ops,"
    "tls.secretName=tls,tls.mutual=true,speeds.m5\\.large=1.5,nodeSelector.role=ops,priorityClassName=high"
)
ALONE = (
    "scheduler.enabled=false,advisory=true,persistence.enabled=false,"
    "auth.existingSecret=mine,tls.secretName=tls"
)


@pytest.mark.parametrize(
    "values", ["advisory=false", EVERYTHING, ALONE], ids=["default", "everything", "alone"]
)
def test_the_api_server_accepts_every_manifest(plane: ControlPlane, values: str) -> None:
    plane.helm("lint", "--strict", CHART, "--set", values)
    manifests = list(
        filter(None, yaml.safe_load_all(plane.helm("template", "trial", CHART, "--set", values)))
    )
    assert "Deployment" in [manifest["kind"] for manifest in manifests]
    for manifest in manifests:
        version, namespace = manifest["apiVersion"], manifest["metadata"].get("namespace")
        group = "/api/v1" if version == "v1" else f"/apis/{version}"
        plural = manifest["kind"].lower().replace("policy", "policie") + "s"
        scope = f"/namespaces/{namespace}" if namespace else ""
        plane.call("POST", f"{group}{scope}/{plural}?dryRun=All&fieldValidation=Strict", manifest)


@pytest.mark.parametrize("values", ["shceduler.enabled=false", "speeds.m5=0", "tls.mutual=true"])
def test_bad_values_are_refused(plane: ControlPlane, values: str) -> None:
    with pytest.raises(RuntimeError, match=values.split(".")[0]):
        plane.helm("template", "trial", CHART, "--set", values)
