"""The Python client against the released binary, when things go wrong."""

import dataclasses
import ssl
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest
from released import BINARY, PORT, output_of, serving

from dagstow import Client, Message, Placement, ServiceError
from dagstow.transport import Transport

WORKFLOW = {"name": "one", "tasks": [{"id": "a", "kind": "k", "work": 1, "memoryBytes": 1000}]}


def node(name: str) -> Message:
    return {"name": name, "memoryBytes": 10**9}


@pytest.fixture
def client(tmp_path: Path) -> Iterator[Client]:
    """Of a service with one node and one workflow."""
    with serving([BINARY, "serve", "--state-dir", tmp_path]):
        client = Client()
        client.update_nodes([node("n1")])
        client.submit(WORKFLOW)
        yield client


def lose_answer(
    patch: pytest.MonkeyPatch, to: str, meanwhile: Callable[[], object] = lambda: None
) -> None:
    """The next such call reaches the service, but ends after its first message as if cut off."""
    send = Transport.send

    def cut_off(transport: Transport, method: str, request: Message) -> Iterator[Message]:
        if method != to:
            yield from send(transport, method, request)
            return
        patch.undo()
        first = next(send(transport, method, request))
        if method == "WatchPlan":
            yield first
        meanwhile()
        raise ServiceError("UNAVAILABLE", "the connection was lost")

    patch.setattr(Transport, "send", cut_off)


def release_of(client: Client) -> Placement:
    return next(client.releases("one"))


def replace_the_node(client: Client) -> None:
    client.update_nodes([node("n2")], remove=["n1"])


def test_a_release_starts_once(client: Client) -> None:
    release = release_of(client)
    assert release == Placement("one", "a", "n1", 1, 1000, "released")
    assert client.start(release)
    assert not client.start(release)


def test_a_release_on_a_lost_node_does_not_start(client: Client) -> None:
    releases = client.releases("one")
    stale = next(releases)
    replace_the_node(client)
    assert not client.start(stale)
    assert next(releases) == dataclasses.replace(stale, node="n2", attempt=2)


def test_a_release_whose_room_went_to_another_waits_its_turn(tmp_path: Path) -> None:
    with serving([BINARY, "serve", "--state-dir", tmp_path, "--lease", "2"]):
        client = Client()
        client.update_nodes([node("n1")])
        client.submit(WORKFLOW)
        releases = client.releases("one")
        lapsed = next(releases)
        client.submit(WORKFLOW, name="two")
        other = next(client.releases("two"))
        # Unlike `start`, a bare report holds however slow the machine is.
        running = {"task": "a", "state": "TASK_STATE_RUNNING"}
        client.call("ReportTasks", {"name": "two", "events": [running]})
        assert not client.start(lapsed)
        client.finish(other)
        assert client.start(next(releases))


def test_a_start_whose_answer_is_lost(client: Client, monkeypatch: pytest.MonkeyPatch) -> None:
    release = release_of(client)
    lose_answer(monkeypatch, "ReportTasks")
    assert client.start(release)


def test_a_start_that_is_overtaken_while_its_answer_is_lost(
    client: Client, monkeypatch: pytest.MonkeyPatch
) -> None:
    release = release_of(client)
    lose_answer(monkeypatch, "ReportTasks", lambda: replace_the_node(client))
    assert not client.start(release)


def test_a_resumed_watch_repeats_no_release(
    client: Client, monkeypatch: pytest.MonkeyPatch
) -> None:
    added = {"name": "one", "tasks": [{"id": "b", "work": 1, "memoryBytes": 1000}]}
    client.update_nodes([{**node("n1"), "cores": 2}])
    lose_answer(monkeypatch, "WatchPlan", lambda: client.call("AddTasks", added))
    releases = client.releases("one")
    assert [next(releases).task, next(releases).task] == ["a", "b"]


def test_a_resumed_watch_does_not_follow_a_namesake(
    client: Client, monkeypatch: pytest.MonkeyPatch
) -> None:
    def replace_the_workflow() -> None:
        client.call("DeleteWorkflow", {"name": "one"})
        client.submit(WORKFLOW)

    lose_answer(monkeypatch, "WatchPlan", replace_the_workflow)
    updates = client.watch("one")
    next(updates)
    with pytest.raises(ServiceError, match="NOT_FOUND.*another has its name"):
        next(updates)


def test_a_killed_task_is_released_again_and_measured(client: Client) -> None:
    given = []
    for release in client.releases("one"):
        assert client.start(release)
        given.append(release.memory_bytes)
        if release.attempt == 1:
            assert client.finish(release, "out_of_memory")
        else:
            assert client.finish(release, peak_memory_bytes=1400, runtime_seconds=3)
    assert given == [1000, 1500]
    assert client.status("one").phase == "succeeded"
    (kind,) = client.call("ListKinds")["kinds"]
    assert (kind["runs"], kind["kills"], int(kind["peakMemoryBytes"])) == (1, 1, 1400)


def test_errors_keep_their_code_and_cause(client: Client) -> None:
    with pytest.raises(ServiceError, match="NOT_FOUND.*nothing"):
        next(client.watch("nothing"))
    with pytest.raises(ServiceError, match="INVALID_ARGUMENT.*ghost"):
        client.submit({**WORKFLOW, "edges": [{"from": "a", "to": "ghost"}]}, name="two")


def test_it_gives_up_on_a_service_that_stays_away() -> None:
    with pytest.raises(ServiceError, match=f"UNAVAILABLE.*127.0.0.1:{PORT}"):
        Client(retry_seconds=0.3).call("ListNodes")


def test_tls_and_a_token(tmp_path: Path) -> None:
    certify = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    certify += " -addext subjectAltName=IP:127.0.0.1 -keyout key -out certificate"
    output_of(certify.split(), tmp_path)
    token, url = "0123456789abcdef" * 3, f"https://127.0.0.1:{PORT}"
    (tmp_path / "tokens").write_text(f"{token} read-write\n")
    files = {
        "state-dir": "state",
        "token-file": "tokens",
        "tls-key": "key",
        "tls-cert": "certificate",
    }
    tls = ssl.create_default_context(cafile=tmp_path / "certificate")
    with serving([BINARY, "serve", *(f"--{flag}={tmp_path / to}" for flag, to in files.items())]):
        client = Client(url, token=token, tls=tls)
        client.update_nodes([node("n1")])
        client.submit(WORKFLOW)
        assert release_of(client).node == "n1"
        with pytest.raises(ServiceError, match="UNAUTHENTICATED"):
            Client(url, tls=tls).call("ListNodes")
        with pytest.raises(ServiceError, match="UNKNOWN.*certificate verify failed"):
            Client(url, token=token).call("ListNodes")
