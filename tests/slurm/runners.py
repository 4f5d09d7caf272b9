"""What the tests of `dagstow slurm run` share."""

import json
import socket
import subprocess
from typing import Any

from harness import DAGSTOW, Json, SlurmTest

PORT = 7100
SERVER = f"--server=127.0.0.1:{PORT}"
Process = subprocess.Popen[bytes]


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class RunnerTest(SlurmTest):
    def spawn(self, *command: str, **settings: Any) -> Process:
        with (self.dir / "log").open("a") as log:
            settings = {"cwd": self.dir, "env": self.env, "stderr": log, **settings}
            process = subprocess.Popen(command, **settings)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def serve(self, *flags: str, port: int = PORT) -> None:
        address = f"--grpc-addr=127.0.0.1:{port}"
        self.service = self.spawn(DAGSTOW, "serve", address, "--state-dir=state", *flags)
        self.until("the service", lambda: is_listening(port))

    def start(self, workflow: Json, *flags: str, file: str = "flow") -> Process:
        return self.spawn(DAGSTOW, "slurm", "run", self.write(file, workflow), "--poll=1s", *flags)

    def finish(self, runner: Process, status: int = 0) -> None:
        self.until("the runner's end", lambda: runner.poll() is not None)
        self.assertEqual(runner.returncode, status, self.read("log"))

    def ask(self, *command: str) -> Json:
        answer: Json = json.loads(self.call(DAGSTOW, *command, SERVER, "--output=json"))
        return answer

    def logged(self, text: str) -> None:
        self.until(repr(text), lambda: text in self.read("log"))

    def started(self) -> list[str]:
        return [name for name, _ in self.starts()]
