"""Replicas of `dagstow serve` on loopback, each behind wires that can be cut."""

import contextlib
import http.client
import json
import os
import signal
import socket
import ssl
import subprocess
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from ports import free_port

from postgres import Postgres

DAGSTOW = os.environ.get("DAGSTOW", "target/release/dagstow")
GIB = 1 << 30
T = TypeVar("T")


class Refused(Exception):
    """The service answered with an error; its code is the first argument."""


class Unavailable(Exception):
    """The call may or may not have had its effect, and is to be repeated."""


def eventually(attempt: Callable[[], T | None], seconds: float = 90) -> T:
    """The limit only ends a test that hangs."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(Unavailable):
            if (outcome := attempt()) is not None:
                return outcome
        time.sleep(0.05)
    raise TimeoutError(attempt)


class Wire:
    """Leads to a port. While it is cut, bytes stay in it, and arrive late once it is mended."""

    def __init__(self, target: int) -> None:
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        self.whole = threading.Event()
        self.whole.set()
        threading.Thread(target=self.accept, args=[target], daemon=True).start()

    def accept(self, target: int) -> None:
        while True:
            near, _ = self.listener.accept()
            try:
                far = socket.create_connection(("127.0.0.1", target))
            except OSError:
                near.close()
                continue
            for ends in [(near, far), (far, near)]:
                threading.Thread(target=self.carry, args=ends, daemon=True).start()

    def carry(self, source: socket.socket, sink: socket.socket) -> None:
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (data := source.recv(1 << 16)) and self.whole.wait():
                sink.sendall(data)
        self.whole.wait()
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


class Replica:
    def __init__(self, server: Postgres, database: str, log: Path, flags: tuple[str, ...]) -> None:
        self.grpc_port, self.http_port = free_port(), free_port()
        self.wires = [Wire(server.port), Wire(self.grpc_port)]
        self.tls: ssl.SSLContext | None = None
        self.log = log
        self.command = [DAGSTOW, "serve", *flags]
        self.command += ["--store", server.url(database, self.wires[0].port)]
        self.command += ["--store-password-file", str(server.password_file)]
        self.command += ["--store-ca", str(server.authority)]
        self.command += ["--grpc-addr", f"127.0.0.1:{self.grpc_port}"]
        self.command += ["--http-addr", f"127.0.0.1:{self.http_port}"]
        self.command += ["--advertise-addr", f"127.0.0.1:{self.wires[1].port}"]
        self.start()

    def start(self) -> None:
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self.command, stderr=log, env={})

    def harm(self, fault: str) -> None:
        if fault == "cut":
            for wire in self.wires:
                wire.whole.clear()
        else:
            signals = {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP, "stop": signal.SIGTERM}
            self.process.send_signal(signals[fault])
            if fault == "freeze":
                # Its threads go on for a moment after the signal is sent.
                os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def mend(self, fault: str) -> None:
        if fault == "cut":
            for wire in self.wires:
                wire.whole.set()
        elif fault == "freeze":
            self.process.send_signal(signal.SIGCONT)
        else:
            assert self.process.wait(60) == (0 if fault == "stop" else -signal.SIGKILL)
            self.start()

    def send(
        self, path: str, body: Any = None, token: str = "", seconds: float = 30
    ) -> http.client.HTTPConnection:
        address = f"127.0.0.1:{self.http_port}"
        connection = (
            http.client.HTTPSConnection(address, timeout=seconds, context=self.tls)
            if self.tls
            else http.client.HTTPConnection(address, timeout=seconds)
        )
        verb, text = ("GET", None) if body is None else ("POST", json.dumps(body))
        connection.request(verb, path, text, {"Authorization": f"Bearer {token}"} if token else {})
        return connection

    def fetch(self, path: str, body: Any = None, token: str = "", seconds: float = 30) -> bytes:
        try:
            with contextlib.closing(self.send(path, body, token, seconds)) as connection:
                response = connection.getresponse()
                text = response.read()
        except (OSError, http.client.HTTPException) as error:
            raise Unavailable from error
        if response.status == 200:
            return text
        refusal = json.loads(text)["error"]
        kind = Unavailable if refusal["code"] == "UNAVAILABLE" else Refused
        raise kind(refusal["code"], refusal["message"])

    def call(self, method: str, token: str = "", seconds: float = 30, **request: Any) -> Any:
        return json.loads(self.fetch(f"/v1/{method}", request, token, seconds))

    def leads(self, token: str = "") -> bool:
        with contextlib.suppress(Unavailable):
            return b"\ndagstow_leader 1\n" in self.fetch("/metrics", token=token, seconds=1)
        return False


class Group(contextlib.AbstractContextManager["Group"]):
    def __init__(self, server: Postgres, folder: Path, *flags: str, size: int = 3) -> None:
        self.database = server.new_database()
        self.replicas = [
            Replica(server, self.database, folder / f"{index}.log", flags) for index in range(size)
        ]

    def __exit__(self, *error: object) -> None:
        for replica in self.replicas:
            replica.process.kill()
            replica.process.wait()
            if any(error):
                print(replica.log.read_text()[-4000:])

    def settle(self, token: str = "") -> list[Replica]:
        """Waits until every replica serves, and returns them with the leader first."""
        for replica in self.replicas:
            eventually(partial(replica.call, "ListNodes", token))
        leader = eventually(lambda: next((one for one in self.replicas if one.leads(token)), None))
        return sorted(self.replicas, key=lambda replica: replica is not leader)
