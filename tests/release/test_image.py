"""The image, read by skopeo and run in a chroot as a container runtime would run it."""

import gzip
import hashlib
import json
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import pytest
import yaml
from released import BINARY, IMAGE, ROOT, VERSION, output_of, serving


class Unpacked(NamedTuple):
    root: Path
    config: dict[str, Any]

    def command(self, *arguments: str) -> list[str]:
        chroot = [str(shutil.which("chroot")), f"--userspec={self.config['User']}", "--groups="]
        clean = ["env", "--ignore-environment", *self.config["Env"]]
        return [*clean, *chroot, str(self.root), *self.config["Entrypoint"], *arguments]


@pytest.fixture(scope="module")
def image(tmp_path_factory: pytest.TempPathFactory) -> Unpacked:
    folder = tmp_path_factory.mktemp("image")
    # skopeo checks each blob against its digest and size.
    output_of(["skopeo", "copy", f"oci-archive:{IMAGE}:{VERSION}", "dir:."], folder)
    manifest = json.loads((folder / "manifest.json").read_text())
    config, layer = (
        folder / blob["digest"].removeprefix("sha256:")
        for blob in (manifest["config"], *manifest["layers"])
    )
    settings = json.loads(config.read_text())
    unpacked_digest = hashlib.sha256(gzip.decompress(layer.read_bytes())).hexdigest()
    assert settings["rootfs"]["diff_ids"] == [f"sha256:{unpacked_digest}"]
    root = folder / "root"
    root.mkdir()
    root.chmod(0o755)
    output_of(["tar", "--extract", "--numeric-owner", "--file", layer], root)
    return Unpacked(root, settings["config"])


def test_it_is_also_a_docker_archive(image: Unpacked, tmp_path: Path) -> None:
    source = f"docker-archive:{IMAGE}:dagstow:{VERSION}"
    settings = json.loads(output_of(["skopeo", "inspect", "--config", source], tmp_path))
    assert settings["config"] == image.config


def test_it_agrees_with_the_chart_and_the_dockerfile(image: Unpacked) -> None:
    pod = yaml.safe_load((ROOT / "helm/dagstow/values.yaml").read_text())["podSecurityContext"]
    assert image.config["User"] == f"{pod['runAsUser']}:{pod['runAsGroup']}"
    dockerfile = (ROOT / "Dockerfile").read_text().splitlines()
    assert f"USER {image.config['User']}" in dockerfile
    assert f"ENTRYPOINT {json.dumps(image.config['Entrypoint'])}" in dockerfile
    assert f"CMD {json.dumps(image.config['Cmd'])}" in dockerfile


def test_it_holds_the_binary_and_authorities(image: Unpacked, tmp_path: Path) -> None:
    assert (image.root / "usr/local/bin/dagstow").read_bytes() == BINARY.read_bytes()
    assert b"BEGIN CERTIFICATE" in (image.root / "etc/ssl/certs/ca-certificates.crt").read_bytes()
    assert output_of(image.command("--version"), tmp_path) == f"dagstow {VERSION}\n"


def test_it_serves_as_its_own_user(image: Unpacked, tmp_path: Path) -> None:
    shutil.copytree(ROOT / "examples/tutorial", image.root / "tmp/in")
    output_of(["chmod", "-R", "a+rX", "tmp/in"], image.root)
    # A runtime mounts this file. The name shows that the static binary can look up a host.
    (image.root / "etc/hosts").write_text("127.0.0.1 scheduler\n")
    (image.root / "etc/hosts").chmod(0o644)

    def dagstow(*arguments: str) -> str:
        return output_of(image.command(*arguments, "--server", "scheduler:50051"), tmp_path)

    with serving(image.command(*image.config["Cmd"], "--state-dir", "/var/lib/dagstow")):
        dagstow("nodes", "--apply", "/tmp/in/cluster.yaml")
        dagstow("submit", "/tmp/in/workflow.yaml")
        assert "merge" in dagstow("status", "samples")
    files = [path.stat() for path in (image.root / "var/lib/dagstow").iterdir()]
    assert {f"{file.st_uid}:{file.st_gid}" for file in files} == {image.config["User"]}
