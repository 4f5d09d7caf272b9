"""`dagstow serve` on a state directory, called over HTTP on loopback."""

import http.client
import json
import signal
import subprocess
import threading
from pathlib import Path
from typing import Any

GIB = 1 << 30


class Refused(Exception):
    """The service answered with an error."""


class Service:
    def __init__(self, binary: str, state: Path, *flags: str) -> None:
        ports = ["--grpc-addr", "127.0.0.1:0", "--http-addr", "127.0.0.1:0"]
        command = [binary, "serve", "--log-format", "json", "--state-dir", str(state)]
        self.process = subprocess.Popen([*command, *ports, *flags], stderr=subprocess.PIPE, env={})
        log = self.process.stderr
        assert log
        lines = []
        for line in log:
            lines.append(line)
            if b"serving HTTP" in line:
                self.address = json.loads(line)["address"]
                threading.Thread(target=log.read, daemon=True).start()
                return
        raise RuntimeError(f"the service did not start: {lines}")

    def call(self, method: str, **request: Any) -> Any:
        connection = http.client.HTTPConnection(self.address, timeout=60)
        connection.request("POST", f"/v1/{method}", json.dumps(request))
        answer = json.load(connection.getresponse())
        connection.close()
        if "error" in answer:
            raise Refused(answer["error"])
        return answer

    def report(self, name: str, task: str, state: str) -> None:
        self.call("ReportTasks", name=name, events=[{"task": task, "state": f"TASK_STATE_{state}"}])

    def workflows(self) -> set[str]:
        listed = self.call("ListWorkflows", pageSize=1000)
        return {status["name"] for status in listed.get("workflows", [])}

    def stop(self, how: signal.Signals = signal.SIGKILL) -> None:
        self.process.send_signal(how)
        self.process.wait()
