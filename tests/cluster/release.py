"""The chart, installed for real. Its containers run as processes, with its files and role."""

import base64
import json
import os
from pathlib import Path

import requests
import yaml
from control_plane import CHART, TOOLS, ControlPlane, Json
from ports import free_port
from processes import Process, eventually

NAMESPACE = "dagstow-system"


class Release:
    def __init__(self, plane: ControlPlane, folder: Path, values: Json) -> None:
        self.plane, http, grpc = plane, free_port(), free_port()
        self.url, self.has_volume = f"http://127.0.0.1:{http}", "postgres" not in values
        (folder / "values.json").write_text(
            json.dumps(values | {"service": {"httpPort": http, "grpcPort": grpc}})
        )
        plane.helm(
            "install",
            "dagstow",
            CHART,
            "-n",
            NAMESPACE,
            "--create-namespace",
            "-f",
            folder / "values.json",
        )

        def localised(text: str) -> str:
            text = text.replace("/etc/dagstow", str(folder)).replace(
                "/var/lib/dagstow", f"{folder}/state"
            )
            return text.replace("0.0.0.0", "127.0.0.1").replace("$(POD_IP)", "127.0.0.1")

        core = f"/api/v1/namespaces/{NAMESPACE}"
        secret = plane.call("GET", f"{core}/secrets/dagstow")["data"]
        files = plane.call("GET", f"{core}/configmaps/dagstow")["data"]
        account = plane.call("POST", f"{core}/serviceaccounts/dagstow/token", {"spec": {}})
        kubeconfig = plane.kubeconfig("dagstow", account["status"]["token"])
        scheduler = yaml.safe_load(files["scheduler.yaml"])
        scheduler["clientConnection"]["kubeconfig"] = str(kubeconfig)
        for name, text in [
            ("config/dagstow.yaml", localised(files["dagstow.yaml"])),
            ("config/scheduler.yaml", yaml.safe_dump(scheduler)),
            ("tokens/tokens", base64.b64decode(secret["tokens"]).decode()),
        ]:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text)

        deployment = plane.call("GET", f"/apis/apps/v1/namespaces/{NAMESPACE}/deployments/dagstow")
        sidecar, main = deployment["spec"]["template"]["spec"]["containers"]
        env = {one["name"]: localised(one["value"]) for one in sidecar["env"] if "value" in one} | {
            "KUBECONFIG": str(kubeconfig)
        }
        self.dagstow = Process(
            [os.environ["DAGSTOW"], *map(localised, sidecar["args"])], folder / "dagstow.log", env
        )
        flags = [*map(localised, main["command"][1:]), "--secure-port=0"]
        self.scheduler = Process([TOOLS / main["command"][0], *flags], folder / "scheduler.log")
        self.session = requests.Session()
        self.session.trust_env = False
        self.session.headers["Authorization"] = (
            f"Bearer {base64.b64decode(secret['read-write']).decode()}"
        )

    def start_dagstow(self) -> None:
        self.dagstow.start()
        eventually("dagstow", lambda: self.session.get(f"{self.url}/readyz").ok)

    def call(self, method: str, request: Json) -> Json:
        reply = self.session.post(f"{self.url}/v1/{method}", json=request)
        if not reply.ok:
            raise requests.HTTPError(f"{method}: {reply.text}")
        return dict(reply.json())

    def uninstall(self) -> None:
        self.dagstow.kill()
        self.scheduler.kill()
        self.plane.helm("uninstall", "dagstow", "-n", NAMESPACE)
        # No controller takes the protection off the claim.
        claim = f"/api/v1/namespaces/{NAMESPACE}/persistentvolumeclaims/dagstow"
        if self.has_volume:
            self.plane.call("PATCH", claim, {"metadata": {"finalizers": None}})
