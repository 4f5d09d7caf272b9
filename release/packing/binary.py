"""What an ELF executable needs of the machine that runs it."""

import struct
from dataclasses import dataclass
from pathlib import Path

ELF_64_LITTLE_ENDIAN = b"\x7fELF\x02\x01"
# By ELF's number, the processor's name in Linux and in OCI.
MACHINES = {62: ("x86_64", "amd64"), 183: ("aarch64", "arm64")}
# The segment that names the loader of shared libraries.
PT_INTERP = 3


class Refused(Exception):
    """The input would not make a release that works."""


@dataclass(frozen=True)
class Binary:
    content: bytes
    machine: str
    oci_architecture: str
    is_static: bool

    @classmethod
    def read(cls, path: Path) -> "Binary":
        content = path.read_bytes()
        if not content.startswith(ELF_64_LITTLE_ENDIAN):
            raise Refused(f"{path} is not a 64-bit Linux executable")
        try:
            machine, table, size, count = struct.unpack_from("<18xH12xQ14xHH", content)
            segments = [
                struct.unpack_from("<I4xQ16xQ", content, table + index * size)
                for index in range(count)
            ]
        except (struct.error, OverflowError) as error:
            raise Refused(f"{path} is cut short") from error
        if not segments or any(start + length > len(content) for _, start, length in segments):
            raise Refused(f"{path} is cut short, or is not linked")
        if machine not in MACHINES:
            raise Refused(f"{path} is for neither x86_64 nor aarch64")
        return cls(content, *MACHINES[machine], all(kind != PT_INTERP for kind, _, _ in segments))
