"""The chart as `helm package` lays it out: one folder, with Chart.yaml first."""

import re
from pathlib import Path

from .archive import Entry, compress, tar
from .binary import Refused


def pack(folder: Path, version: str, level: int) -> bytes:
    description = folder / "Chart.yaml"
    # The image's tag is the crate's version, and the chart pulls the tag that appVersion names.
    for key in ("version", "appVersion"):
        line = rf"^{key}: *[\"']?{re.escape(version)}[\"']? *$"
        if not re.search(line, description.read_text(encoding="utf-8"), re.MULTILINE):
            raise Refused(f"{description}: {key} must be {version}, as in Cargo.toml")
    files = (path for path in folder.rglob("[!.]*") if path.is_file())
    ordered = sorted(files, key=lambda path: (path != description, path))
    entries = (Entry(str(path.relative_to(folder.parent)), path.read_bytes()) for path in ordered)
    return compress(tar(entries), level)
