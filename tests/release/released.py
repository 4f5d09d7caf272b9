"""The files that release/build wrote to $DIST, and a service to run from them."""

import os
import socket
import subprocess
import time
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DIST = Path(os.environ["DIST"])
VERSION = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
BINARY = DIST / f"dagstow-{VERSION}-linux-{os.uname().machine}"
IMAGE = DIST / f"{BINARY.name}.oci.tar"
CHART = DIST / f"dagstow-{VERSION}.tgz"
(WHEEL,) = DIST.glob("*.whl")
# The step has a network namespace of its own, so the port of the manual's examples is free.
PORT = 8080
# Only ends a test that hangs.
PATIENCE = 300

Command = Sequence[str | Path]


def output_of(command: Command, folder: Path) -> str:
    """Runs a command that cannot find the checkout through its environment."""
    return subprocess.run(
        command,
        cwd=folder,
        env={"PATH": os.environ["PATH"], "HOME": str(folder)},
        check=True,
        stdout=subprocess.PIPE,
        text=True,
        timeout=PATIENCE,
    ).stdout


@contextmanager
def serving(command: Command) -> Iterator[subprocess.Popen[bytes]]:
    """Runs a `serve` command, and kills it without warning at the end."""
    with subprocess.Popen([*command, "--http-addr", f"127.0.0.1:{PORT}"], cwd="/") as service:
        try:
            deadline = time.monotonic() + PATIENCE
            while not is_listening():
                assert service.poll() is None, "the service has ended"
                assert time.monotonic() < deadline, "the service does not listen"
                time.sleep(0.1)
            yield service
        finally:
            service.kill()


def is_listening() -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", PORT)) == 0
