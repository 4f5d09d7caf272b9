"""What callers and operators see of replicas."""

import contextlib
import http.client
import json
import os
import resource
import socket
import ssl
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
from group import DAGSTOW, GIB, Group, Refused, Replica, Unavailable, eventually

from postgres import Postgres, certificate


@pytest.fixture(scope="module")
def server() -> Iterator[Postgres]:
    with Postgres() as started:
        yield started


def dagstow(*arguments: object, status: int = 0, **variables: str) -> str:
    command = [DAGSTOW, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=variables, timeout=60)
    assert done.returncode == status, done.stderr
    return done.stdout if status == 0 else done.stderr


def fill(replica: Replica, token: str = "") -> None:
    replica.call("UpdateNodes", token, upsert=[{"name": "n", "memoryBytes": GIB}])
    tasks = [{"id": name, "memoryBytes": GIB} for name in "ab"]
    workflow = {"name": "w", "tasks": tasks, "edges": [{"from": "a", "to": "b"}]}
    replica.call("SubmitWorkflow", token, workflow=workflow, pace="PACE_RELEASED", tenant="red")


def succeed(replica: Replica, task: str) -> Any:
    event = {"task": task, "state": "TASK_STATE_SUCCEEDED"}
    return eventually(lambda: replica.call("ReportTasks", name="w", events=[event]))


def test_the_store_keeps_its_contract(server: Postgres) -> None:
    variables = {"TEST_DATABASE": server.url(server.new_database()), "PGPASSWORD": server.password}
    command = ["cargo", "test", "--lib", "--", "--ignored", "postgres::"]
    done = subprocess.run(command, env=os.environ | variables, stdout=subprocess.PIPE, text=True)
    assert "ok. 3 passed" in done.stdout, done.stdout


def test_a_standby_keeps_the_callers_rights_under_mutual_tls(
    server: Postgres, tmp_path: Path
) -> None:
    own, clients = certificate(tmp_path, "own"), certificate(tmp_path, "clients")
    tokens = tmp_path / "tokens"
    tokens.write_text("all read-write\nreader read-only\nblue read-write tenants=blue\n")
    flags = ["--token-file", tokens, "--tls-client-ca", clients]
    flags += ["--tls-cert", own, "--tls-key", own.with_suffix(".key")]
    with Group(server, tmp_path, *map(str, flags), size=2) as group:
        for replica in group.replicas:
            replica.tls = ssl.create_default_context(cafile=own)
            replica.tls.load_cert_chain(clients, clients.with_suffix(".key"))
        leader, standby = group.settle("all")
        fill(standby, "all")
        for token, code in [("", "UNAUTHENTICATED"), ("reader", "PERMISSION_DENIED")]:
            with pytest.raises(Refused, match=code):
                standby.call("DeleteWorkflow", token, name="w")
        for token in ["reader", "blue"]:
            with pytest.raises(Refused, match="PERMISSION_DENIED"):
                standby.call("ExportState", token)
        assert standby.call("ListWorkflows", "blue")["workflows"] == []
        assert b">w<" in standby.fetch("/ui", token="reader")
        assert not standby.leads("reader") and leader.leads("reader")

        pod = {"metadata": {"annotations": {"dagstow/workflow": "w", "dagstow/task": "a"}}}
        answer = standby.fetch("/extender/filter", {"Pod": pod, "NodeNames": ["n", "other"]})
        assert json.loads(answer)["NodeNames"] == ["n"]

        grpc = ["--server", f"127.0.0.1:{standby.grpc_port}", "--server-ca", own]
        grpc += ["--client-cert", clients, "--client-key", clients.with_suffix(".key")]
        assert "bearer token" in dagstow("status", "w", *grpc, status=1)
        assert "released" in dagstow("status", "w", *grpc, "--token-file", tokens)


@pytest.mark.parametrize("fault", ["kill", "freeze", "stop"])
def test_a_watch_through_a_standby_outlasts_the_leader(
    server: Postgres, tmp_path: Path, fault: str
) -> None:
    with Group(server, tmp_path) as group:
        leader, standby, _ = group.settle()
        fill(standby)
        command = [DAGSTOW, "watch", "w", "--server", f"127.0.0.1:{standby.grpc_port}"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, env={}) as watch:
            try:
                assert watch.stdout and watch.stdout.readline()
                lines = standby.send("/v1/WatchPlan", {"name": "w"}).getresponse()
                assert json.loads(lines.readline())["snapshot"]
                leader.harm(fault)
                assert json.loads(lines.readlines()[-1])["error"]["code"] == "UNAVAILABLE"
                succeed(standby, "a")
                succeed(standby, "b")
                assert watch.wait(60) == 0
            finally:
                watch.kill()


def test_watchers_on_a_standby_leave_room_for_other_calls(server: Postgres, tmp_path: Path) -> None:
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    limits = ("--max-watchers", "3000", "--max-connections", "3000")
    with Group(server, tmp_path, *limits, size=2) as group, contextlib.ExitStack() as watchers:
        standby = group.settle()[1]
        fill(standby)

        def watch() -> http.client.HTTPResponse:
            connection = standby.send("/v1/WatchPlan", {"name": "w"})
            return watchers.enter_context(contextlib.closing(connection)).getresponse()

        assert [watch().status for _ in range(1700)] == [200] * 1700
        assert "relayed streams" in json.load(watch())["error"]["message"]
        succeed(standby, "a")
        watchers.close()
        eventually(lambda: watch().status == 200 or None)


def test_the_state_moves_between_the_stores(server: Postgres, tmp_path: Path) -> None:
    files = [tmp_path / name for name in ["running", "embedded", "database"]]
    embedded = ["--state-dir", tmp_path / "state"]
    database = ["--store", server.url(server.new_database())]
    password = {"PGPASSWORD": server.password}
    with Group(server, tmp_path, size=2) as group:
        standby = group.settle()[1]
        fill(standby)
        printed = dagstow("store", "export", files[0], "--server", f"127.0.0.1:{standby.grpc_port}")
        assert printed == "Exported 1 workflow and 1 node.\n"
        busy = ["store", "import", files[0], "--replace", "--store", server.url(group.database)]
        assert "another dagstow is using it" in dagstow(*busy, status=1, **password)
    dagstow("store", "import", files[0], *embedded)
    dagstow("store", "export", files[1], *embedded)
    dagstow("store", "import", files[1], *database, status=0, **password)
    assert "--replace" in dagstow("store", "import", files[1], *database, status=1, **password)
    dagstow("store", "export", files[2], *database, status=0, **password)
    assert len({file.read_bytes() for file in files}) == 1


def test_wrong_settings_end_the_start_and_name_the_cause(server: Postgres, tmp_path: Path) -> None:
    url, stranger = server.url(server.new_database()), certificate(tmp_path, "stranger")
    serve = ["serve", "--grpc-addr", "127.0.0.1:0", "--store"]
    cases: list[tuple[list[object], str, str]] = [
        ([url], "wrong", "password authentication failed"),
        ([url], "", "password"),
        ([server.url("nowhere")], server.password, 'database "nowhere" does not exist'),
        ([url, "--store-ca", stranger], server.password, "invalid peer certificate"),
        ([f"{url}?sslmode=verify-full"], server.password, "invalid peer certificate"),
        ([url, "--store-password-file", tmp_path / "none"], "", "No such file"),
    ]
    for arguments, password, cause in cases:
        variables = {"PGPASSWORD": password} if password else {}
        assert cause in dagstow(*serve, *arguments, status=1, **variables)


def test_a_silent_host_does_not_hide_the_others(server: Postgres, tmp_path: Path) -> None:
    with (
        Group(server, tmp_path, size=1) as group,
        socket.create_server(("127.0.0.1", 0)) as silent,
    ):
        group.settle()
        url = server.url(group.database).replace("@", f"@127.0.0.1:{silent.getsockname()[1]},")
        export = ["store", "export", tmp_path / "backup", "--store", url]
        assert "Exported" in dagstow(*export, status=0, PGPASSWORD=server.password)


def test_a_lost_term_is_counted_and_ends_a_stream_of_nodes_with_an_error(
    server: Postgres, tmp_path: Path
) -> None:
    with Group(server, tmp_path, size=1) as group:
        [leader] = group.settle()
        stream = http.client.HTTPConnection("127.0.0.1", leader.http_port, timeout=60)
        stream.request("POST", "/v1/StreamNodes", headers={"Transfer-Encoding": "chunked"})
        stream.send(b"3\r\n{}\n\r\n")
        lines = stream.getresponse()
        assert json.loads(lines.readline()) == {"stored": "1"}
        leader.harm("cut")
        assert json.loads(lines.readline())["error"]["code"] == "UNAVAILABLE"
        assert b"\ndagstow_lost_terms_total 1\n" in leader.fetch("/metrics")


def test_a_standby_that_cannot_reach_the_leader_says_so(server: Postgres, tmp_path: Path) -> None:
    with Group(server, tmp_path, size=2) as group:
        leader, standby = group.settle()
        with pytest.raises(Refused, match="headers are over the limit"):
            standby.fetch("/ui?workflow=" + "w" * 20_000)
        leader.wires[1].whole.clear()
        with pytest.raises(Unavailable, match=f"127.0.0.1:{leader.wires[1].port}"):
            standby.fetch("/readyz")


def test_a_refusal_does_not_rest_on_a_change_that_is_never_stored(
    server: Postgres, tmp_path: Path
) -> None:
    with Group(server, tmp_path, size=1) as group:
        [leader] = group.settle()
        fill(leader)
        leader.wires[0].whole.clear()
        deletion = leader.send("/v1/DeleteWorkflow", {"name": "w"})
        time.sleep(0.5)
        with pytest.raises(Unavailable):
            leader.call("AddTasks", name="w")
        assert deletion.getresponse().status == 503
