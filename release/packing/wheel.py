"""A wheel with the Python client, and the binary as a script that pip puts on the PATH."""

import base64
import hashlib
import io
import stat
import zipfile
from pathlib import Path
from typing import Any

from .archive import Entry
from .binary import Binary


def platforms(binary: Binary) -> list[str]:
    """A static binary runs beside any C library. Older pips know only the name manylinux2014."""
    portable = ["manylinux2014", "manylinux_2_17", "musllinux_1_1"]
    return [
        f"{system}_{binary.machine}" for system in (portable if binary.is_static else ["linux"])
    ]


def name(binary: Binary, version: str) -> str:
    return f"{stem(version)}-py3-none-{'.'.join(platforms(binary))}.whl"


def stem(version: str) -> str:
    """Dashes separate the parts of a wheel's name, so Cargo's 1.0.0-rc1 becomes 1.0.0rc1."""
    return f"dagstow-{version.replace('-', '')}"


def pack(
    binary: Binary, package: dict[str, Any], licence: bytes, source: Path, level: int
) -> bytes:
    prefix = stem(package["version"])
    metadata = [
        "Metadata-Version: 2.1",
        "Name: dagstow",
        f"Version: {prefix.removeprefix('dagstow-')}",
        f"Summary: {package['description']}",
        f"License: {package['license']}",
        "Classifier: Typing :: Typed",
        "Requires-Python: >=3.9",
    ]
    wheel = ["Wheel-Version: 1.0", "Generator: dagstow", "Root-Is-Purelib: false"]
    wheel += [f"Tag: py3-none-{platform}" for platform in platforms(binary)]
    client = sorted([*source.rglob("*.py"), *source.rglob("py.typed")])
    entries = [Entry(str(path.relative_to(source)), path.read_bytes()) for path in client]
    entries += [
        Entry(f"{prefix}.data/scripts/dagstow", binary.content, 0o755),
        Entry(f"{prefix}.dist-info/LICENSE", licence),
        Entry(f"{prefix}.dist-info/METADATA", text(metadata)),
        Entry(f"{prefix}.dist-info/WHEEL", text(wheel)),
    ]
    record = f"{prefix}.dist-info/RECORD"
    entries.append(Entry(record, text([*map(record_line, entries), f"{record},,"])))

    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for entry in entries:
            header = zipfile.ZipInfo(entry.path)
            header.external_attr = (stat.S_IFREG | entry.mode) << 16
            archive.writestr(header, entry.content or b"", zipfile.ZIP_DEFLATED, level)
    return buffer.getvalue()


def record_line(entry: Entry) -> str:
    content = entry.content or b""
    digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
    return f"{entry.path},sha256={digest},{len(content)}"


def text(lines: list[str]) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode()
