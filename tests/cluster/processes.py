"""Child processes on loopback, and waiting for them."""

import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


def eventually(
    what: str, attempt: Callable[[], T | None], seconds: float = 120, pause: float = 0.05
) -> T:
    """Wait well under the five minutes after which kube-scheduler retries a pod by itself."""
    deadline, last_error = time.monotonic() + seconds, None
    while time.monotonic() < deadline:
        try:
            if result := attempt():
                return result
        except OSError as error:
            last_error = error
        time.sleep(pause)
    raise TimeoutError(f"gave up waiting for {what}") from last_error


@dataclass
class Process:
    """A program that can be killed and started again."""

    command: Sequence[str | Path]
    log: Path
    env: Mapping[str, str] = field(default_factory=dict)
    running: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        with self.log.open("ab") as log:
            self.running = subprocess.Popen(self.command, stdout=log, stderr=log, env=self.env)

    def kill(self) -> None:
        if self.running:
            self.running.kill()
            self.running.wait()
