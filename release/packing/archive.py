"""Archives that hold no trace of the time, the user or the machine."""

import gzip
import io
import tarfile
from collections.abc import Iterable
from typing import NamedTuple


class Entry(NamedTuple):
    path: str
    content: bytes | None
    """None makes a folder."""
    mode: int = 0o644
    owner: int = 0


def tar(entries: Iterable[Entry]) -> bytes:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=tarfile.USTAR_FORMAT) as archive:
        for path, content, mode, owner in entries:
            header = tarfile.TarInfo(path)
            header.type = tarfile.DIRTYPE if content is None else tarfile.REGTYPE
            header.size, header.mode = len(content or b""), mode
            header.uid = header.gid = owner
            archive.addfile(header, io.BytesIO(content or b""))
    return buffer.getvalue()


def compress(content: bytes, level: int) -> bytes:
    return gzip.compress(content, level, mtime=0)
