"""etcd and kube-apiserver. There is no controller manager and no kubelet."""

import json
import os
import secrets
import subprocess
from pathlib import Path
from typing import Any

import requests
from ports import free_port
from processes import Process, eventually
from requests.adapters import HTTPAdapter

Json = dict[str, Any]
TOOLS = Path(os.environ["CLUSTER_TOOLS"])
CHART = Path(__file__).parents[2] / "helm" / "dagstow"


def plural_of(kind: str) -> str:
    return "pods" if kind == "PodMetrics" else kind.lower().replace("policy", "policie") + "s"


class ControlPlane:
    def __init__(self, folder: Path) -> None:
        self.folder, self.token = folder, secrets.token_hex()
        etcd, peers, port = (
            f"http://127.0.0.1:{free_port()}",
            f"http://127.0.0.1:{free_port()}",
            free_port(),
        )
        self.url, self.authority = f"https://127.0.0.1:{port}", folder / "apiserver.crt"
        (folder / "tokens.csv").write_text(f"{self.token},admin,admin,system:masters\n")
        key = folder / "accounts.key"
        subprocess.run(["openssl", "genrsa", "-out", key, "2048"], check=True, capture_output=True)
        etcd_flags = [
            f"--data-dir={folder}/etcd",
            f"--listen-client-urls={etcd}",
            f"--advertise-client-urls={etcd}",
            f"--listen-peer-urls={peers}",
            "--unsafe-no-fsync",
        ]
        server_flags = [
            f"--etcd-servers={etcd}",
            f"--secure-port={port}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--service-cluster-ip-range=10.0.0.0/24",
            f"--cert-dir={folder}",
            f"--token-auth-file={folder}/tokens.csv",
            "--authorization-mode=RBAC",
            "--service-account-issuer=https://kubernetes.default.svc",
            f"--service-account-key-file={key}",
            f"--service-account-signing-key-file={key}",
            # These two rely on controllers.
            "--disable-admission-plugins=ServiceAccount,TaintNodesByCondition",
            "--enable-admission-plugins=ExtendedResourceToleration",
        ]
        self.etcd = Process([TOOLS / "server", *etcd_flags], folder / "etcd.log")
        self.server = Process([TOOLS / "kube-apiserver", *server_flags], folder / "apiserver.log")
        self.session = self.connect()

    def connect(self) -> requests.Session:
        session = requests.Session()
        session.trust_env = False
        session.headers["Authorization"] = f"Bearer {self.token}"
        session.verify = str(self.authority)
        session.mount("https://", HTTPAdapter(pool_maxsize=32))
        return session

    def start_server(self) -> None:
        self.server.start()
        eventually("the API server", lambda: self.session.get(f"{self.url}/readyz").ok)

    def call(self, method: str, path: str, body: Json | None = None) -> Json:
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        kind = "application/apply-patch+yaml" if "fieldManager" in path else kind
        reply = self.session.request(
            method, self.url + path, json=body, headers={"Content-Type": kind}
        )
        if not reply.ok:
            raise requests.HTTPError(f"{method} {path}: {reply.text}")
        return dict(reply.json())

    @staticmethod
    def collection(namespace: str | None, manifest: Json) -> str:
        """The path of the objects of a manifest's kind."""
        version, kind = manifest["apiVersion"], manifest["kind"]
        group = "/api/v1" if version == "v1" else f"/apis/{version}"
        return f"{group}{f'/namespaces/{namespace}' if namespace else ''}/{plural_of(kind)}"

    def apply(self, namespace: str, manifest: Json) -> None:
        path = f"{self.collection(namespace, manifest)}/{manifest['metadata']['name']}"
        self.call("PATCH", f"{path}?fieldManager=test", manifest)

    def clear(self) -> None:
        """Delete all pods and nodes."""
        pods = self.call("GET", "/api/v1/pods")["items"]
        for namespace in {pod["metadata"]["namespace"] for pod in pods}:
            self.call("DELETE", f"/api/v1/namespaces/{namespace}/pods?gracePeriodSeconds=0")
        self.call("DELETE", "/api/v1/nodes")

    def kubeconfig(self, name: str, token: str) -> Path:
        cluster = {"server": self.url, "certificate-authority": str(self.authority)}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": name, "cluster": cluster}],
            "users": [{"name": name, "user": {"token": token}}],
            "contexts": [{"name": name, "context": {"cluster": name, "user": name}}],
            "current-context": name,
        }
        path = self.folder / f"{name}.kubeconfig"
        path.write_text(json.dumps(config))
        return path

    def helm(self, *arguments: str | Path) -> str:
        env = {"KUBECONFIG": str(self.kubeconfig("admin", self.token)), "HOME": str(self.folder)}
        done = subprocess.run(
            [TOOLS / "helm", *arguments], env=env, capture_output=True, text=True, check=False
        )
        if done.returncode:
            raise RuntimeError(done.stdout + done.stderr)
        return done.stdout

    def define(self, group: str, version: str, kind: str) -> None:
        """Add a custom resource that takes any content."""
        plural = plural_of(kind)
        schema = {
            "openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
        }
        spec = {
            "group": group,
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": [{"name": version, "served": True, "storage": True, "schema": schema}],
        }
        # The mock of the metrics API is in a group that Kubernetes keeps for itself.
        notes = {"api-approved.kubernetes.io": "unapproved, for a test"}
        self.install(
            {"metadata": {"name": f"{plural}.{group}", "annotations": notes}, "spec": spec}
        )

    def install(self, definition: Json) -> None:
        self.call("POST", "/apis/apiextensions.k8s.io/v1/customresourcedefinitions", definition)
        spec = definition["spec"]
        path = f"/apis/{spec['group']}/{spec['versions'][0]['name']}/{spec['names']['plural']}"
        eventually(path, lambda: self.call("GET", path))
