"""The calls that a front end needs."""

from __future__ import annotations

import base64
import dataclasses
import ssl
from collections.abc import Iterable, Iterator
from pathlib import Path

from .messages import Message, Outcome, Placement, Status, Update
from .transport import Backoff, ServiceError, Transport


class Client:
    """Talks to the port that `dagstow serve --http-addr` opens. Threads may share one client.

    A call that finds the service away is repeated for `retry_seconds`, which is safe for every
    call. Any other failure raises `ServiceError` at once. `tls` holds a private authority or a
    client certificate; without it, an https address is checked against the system's authorities.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8080",
        *,
        token: str | None = None,
        tls: ssl.SSLContext | None = None,
        retry_seconds: float = 60,
        timeout_seconds: float = 300,
    ) -> None:
        self._transport = Transport(url, token, tls, timeout_seconds)
        self._retry_seconds = retry_seconds
        # A release that has lapsed may come back unchanged, and must then be yielded again.
        self._lapsed: set[Placement] = set()

    def call(self, method: str, request: Message | None = None) -> Message:
        """Makes any call of the API that has a single answer: `call("ListKinds")`."""
        return self._call(method, request or {})[0]

    def update_nodes(
        self,
        nodes: Iterable[Message] | Path = (),
        *,
        remove: Iterable[str] = (),
        resync: bool = False,
    ) -> Message:
        """Adds or changes nodes, given as messages or as a cluster file. Returns what moved."""
        names = [remove] if isinstance(remove, str) else list(remove)
        request: Message = {"remove": names, "resync": resync}
        if isinstance(nodes, Path):
            request["clusterDocument"] = _document(nodes)
        else:
            request["upsert"] = list(nodes)
        return self.call("UpdateNodes", request)

    def submit(
        self,
        workflow: Message | Path,
        *,
        name: str = "",
        tenant: str = "",
        priority: int = 0,
        size_memory: bool = False,
    ) -> Status:
        """Submits a message or a workflow file, whose tasks the service then releases.

        With `size_memory`, a release may carry less memory than its task asks for.
        """
        request: Message = {"pace": "PACE_RELEASED", "tenant": tenant, "priority": priority}
        if size_memory:
            request["options"] = {"memorySizing": "MEMORY_SIZING_LEARNED"}
        if isinstance(workflow, Path):
            request["workflowDocument"] = {"file": _document(workflow), "name": name}
        else:
            request["workflow"] = {**workflow, "name": name} if name else workflow
        return Status.parse(self.call("SubmitWorkflow", request)["status"])

    def status(self, workflow: str) -> Status:
        return Status.parse(self.call("GetPlan", {"name": workflow})["status"])

    def watch(self, workflow: str) -> Iterator[Update]:
        """Yields news until the workflow has ended, and resumes after a lost connection."""
        revision, serial = 0, 0
        backoff = Backoff(self._retry_seconds)
        while True:
            request = {"name": workflow, "revision": revision, "serial": serial}
            try:
                for message in self._transport.send("WatchPlan", request):
                    update = Update.parse(message)
                    if serial and serial != update.status.serial:
                        reason = f"workflow {workflow!r} was deleted, and another has its name"
                        raise ServiceError("NOT_FOUND", reason)
                    revision, serial = update.status.revision, update.status.serial
                    backoff = Backoff(self._retry_seconds)
                    yield update
                    if update.status.has_ended:
                        return
                raise ServiceError("UNAVAILABLE", f"the watch of {workflow!r} was cut short")
            except ServiceError as error:
                backoff.wait_or_raise(error)

    def releases(self, workflow: str) -> Iterator[Placement]:
        """Yields each release once, until the workflow has ended. Pass each to `start`."""
        released: dict[str, Placement] = {}
        for update in self.watch(workflow):
            for placement in update.placements:
                earlier = released.pop(placement.task, None)
                if placement.state == "released":
                    released[placement.task] = placement
                    if placement != earlier or placement in self._lapsed:
                        self._lapsed.discard(placement)
                        yield placement

    def start(self, release: Placement) -> bool:
        """Reports the task as running. Start it only if this returns true.

        False means that this attempt has begun already, or that the service has taken the release
        back, because its node has gone or its lease has run out. Then another release will follow.
        """
        # Asking also tells the service that a front end whose release has lapsed is back.
        now = self._placement(release, peek=False)
        if now != release:
            if (now.state, now.attempt) == ("pending", release.attempt):
                self._lapsed.add(release)
            return False
        event = {"state": "TASK_STATE_RUNNING", "onlyIfReleased": True}
        answer, was_repeated = self._report(release, event)
        if answer.get("applied"):
            return True
        # An earlier try may have been applied, and only its answer lost.
        running = dataclasses.replace(release, state="running")
        return was_repeated and self._placement(release, peek=True) == running

    def finish(
        self,
        release: Placement,
        outcome: Outcome = "succeeded",
        *,
        peak_memory_bytes: int | None = None,
        runtime_seconds: float | None = None,
    ) -> bool:
        """Reports the end of an attempt, from whose measurements the service learns.

        False means that it was no news: the service had given the attempt up, or knew already.
        """
        event: Message = {"state": f"TASK_STATE_{outcome.upper()}"}
        if peak_memory_bytes is not None:
            event["peakMemoryBytes"] = peak_memory_bytes
        if runtime_seconds is not None:
            event["runtimeSeconds"] = runtime_seconds
        return bool(self._report(release, event)[0].get("applied"))

    def _placement(self, release: Placement, *, peek: bool) -> Placement:
        request = {"name": release.workflow, "task": release.task, "peek": peek}
        return Placement.parse(release.workflow, self.call("GetPlacement", request)["placement"])

    def _report(self, release: Placement, event: Message) -> tuple[Message, bool]:
        event = {"task": release.task, "node": release.node, "attempt": release.attempt, **event}
        return self._call("ReportTasks", {"name": release.workflow, "events": [event]})

    def _call(self, method: str, request: Message) -> tuple[Message, bool]:
        """The answer, and whether it took more than one try."""
        backoff, was_repeated = Backoff(self._retry_seconds), False
        while True:
            try:
                for answer in self._transport.send(method, request):
                    return answer, was_repeated
                raise ServiceError("UNAVAILABLE", f"the answer to {method} was cut short")
            except ServiceError as error:
                backoff.wait_or_raise(error)
                was_repeated = True


def _document(path: Path) -> Message:
    return {"name": path.name, "data": base64.b64encode(path.read_bytes()).decode()}
