"""An OCI image layout in a tar file, with one layer and no base image."""

import hashlib
import json
from pathlib import PurePosixPath
from typing import Any

from .archive import Entry, compress, tar
from .binary import Binary

# The chart's podSecurityContext and the Dockerfile name the same user.
USER = 65532
MEDIA_TYPE = "application/vnd.oci.image"


def pack(
    binary: Binary, package: dict[str, Any], licence: bytes, authorities: bytes | None, level: int
) -> bytes:
    version = package["version"]
    blobs: dict[str, bytes] = {}

    def store(kind: str, content: bytes) -> dict[str, Any]:
        descriptor = {"mediaType": f"{MEDIA_TYPE}.{kind}", "digest": digest(content)}
        blobs[blob_path(descriptor)] = content
        return {**descriptor, "size": len(content)}

    files = tar(with_folders(root_files(binary, licence, authorities)))
    layer = store("layer.v1.tar+gzip", compress(files, level))
    platform = {"architecture": binary.oci_architecture, "os": "linux"}
    settings = {
        **platform,
        "created": "1970-01-01T00:00:00Z",
        "config": process(package),
        "rootfs": {"type": "layers", "diff_ids": [digest(files)]},
    }
    config = store("config.v1+json", encode(settings))
    manifest = store("manifest.v1+json", document("manifest", config=config, layers=[layer]))
    names = {
        "org.opencontainers.image.ref.name": version,
        # What a kubelet asks containerd for when a pod names `dagstow:VERSION`.
        "io.containerd.image.name": f"docker.io/library/dagstow:{version}",
    }
    index = document("index", manifests=[{**manifest, "platform": platform, "annotations": names}])
    # Docker's own image store finds the same blobs through manifest.json.
    for_docker = {
        "Config": blob_path(config),
        "RepoTags": [f"dagstow:{version}"],
        "Layers": [blob_path(layer)],
    }
    layout = {
        "oci-layout": encode({"imageLayoutVersion": "1.0.0"}),
        "index.json": index,
        "manifest.json": encode([for_docker]),
        **blobs,
    }
    return tar(with_folders([Entry(path, content) for path, content in layout.items()]))


def process(package: dict[str, Any]) -> dict[str, Any]:
    return {
        "User": f"{USER}:{USER}",
        "Env": ["PATH=/usr/local/bin"],
        "Entrypoint": ["dagstow"],
        "Cmd": ["serve"],
        "WorkingDir": "/",
        "Labels": {
            "org.opencontainers.image.title": package["name"],
            "org.opencontainers.image.version": package["version"],
            "org.opencontainers.image.description": package["description"],
            "org.opencontainers.image.licenses": package["license"],
        },
    }


def root_files(binary: Binary, licence: bytes, authorities: bytes | None) -> list[Entry]:
    files = [
        Entry("etc/group", f"dagstow:x:{USER}:\n".encode()),
        Entry("etc/nsswitch.conf", b"hosts: files dns\n"),
        Entry("etc/passwd", f"dagstow:x:{USER}:{USER}::/var/lib/dagstow:/nonexistent\n".encode()),
        Entry("tmp", None, 0o1777),
        Entry("usr/local/bin/dagstow", binary.content, 0o755),
        Entry("usr/share/doc/dagstow/LICENSE", licence),
        # A new volume that Docker mounts here takes this folder's owner.
        Entry("var/lib/dagstow", None, 0o755, USER),
    ]
    if authorities is not None:
        files.append(Entry("etc/ssl/certs/ca-certificates.crt", authorities))
    return files


def with_folders(entries: list[Entry]) -> list[Entry]:
    folders = {str(folder) for entry in entries for folder in PurePosixPath(entry.path).parents}
    missing = folders - {".", *(entry.path for entry in entries)}
    everything = entries + [Entry(folder, None, 0o755) for folder in missing]
    return sorted(everything, key=lambda entry: entry.path)


def document(kind: str, **fields: Any) -> bytes:
    return encode({"schemaVersion": 2, "mediaType": f"{MEDIA_TYPE}.{kind}.v1+json", **fields})


def encode(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def digest(content: bytes) -> str:
    return f"sha256:{hashlib.sha256(content).hexdigest()}"


def blob_path(descriptor: dict[str, Any]) -> str:
    return f"blobs/{descriptor['digest'].replace(':', '/')}"
