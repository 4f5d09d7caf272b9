"""A front end keeps its own accounts while replicas and the database fail at random."""

import os
import random
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import pytest
from group import GIB, Group, Unavailable, eventually

from postgres import Postgres

SEED = int(os.environ.get("SEED", "1"))
NODES = {f"n{index}": 8 * GIB for index in range(3)}
Key = tuple[str, str]


@pytest.fixture(scope="module")
def server() -> Iterator[Postgres]:
    with Postgres() as started:
        yield started


class FrontEnd:
    """Calls any replica, even one that is frozen or cut off, and believes every answer."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.random = random.Random(SEED)
        self.parents: dict[Key, set[Key]] = {}
        self.memory: dict[Key, int] = {}
        self.running: dict[Key, str] = {}
        self.done: set[Key] = set()

    def call(self, method: str, **request: Any) -> Any:
        choose = self.random.choice
        return eventually(lambda: choose(self.group.replicas).call(method, seconds=1, **request))

    def submit(self) -> None:
        name = f"w{len(self.parents)}"
        keys = [(name, f"t{index}") for index in range(12)]
        for index, key in enumerate(keys):
            self.parents[key] = set(self.random.sample(keys[:index], min(index // 4, 2)))
            self.memory[key] = self.random.choice([1, 3, 5, 8]) * GIB
        tasks = [{"id": key[1], "kind": "k", "memoryBytes": self.memory[key]} for key in keys]
        edges = [{"from": up[1], "to": key[1]} for key in keys for up in self.parents[key]]
        workflow = {"name": name, "storage": "STORAGE_DISK", "tasks": tasks, "edges": edges}
        self.call("SubmitWorkflow", workflow=workflow, pace="PACE_RELEASED")

    def report(self, key: Key, state: str) -> None:
        event = {"task": key[1], "node": self.running[key], "state": f"TASK_STATE_{state}"}
        self.call("ReportTasks", name=key[0], events=[event])

    def step(self) -> None:
        for release in self.call("ListReleases")["releases"]:
            key = release["workflow"], release["placement"]["task"]
            assert key not in self.running and key not in self.done, "it is released again"
            assert self.parents[key] <= self.done
            node = self.running[key] = release["placement"]["node"]
            used = sum(self.memory[one] for one, on in self.running.items() if on == node)
            assert used <= NODES[node], "room is given twice"
            self.report(key, "RUNNING")
        if self.running:
            key = self.random.choice(sorted(self.running))
            self.report(key, "SUCCEEDED")
            del self.running[key]
            self.done.add(key)

    def run(self, calm: threading.Event) -> None:
        nodes = [{"name": name, "cores": 4, "memoryBytes": size} for name, size in NODES.items()]
        self.call("UpdateNodes", upsert=nodes)
        while not calm.is_set():
            if len(self.parents) - len(self.done) < 30:
                self.submit()
            self.step()
            time.sleep(0.01)
        eventually(self.finish)

    def finish(self) -> bool | None:
        self.step()
        return len(self.done) == len(self.parents) or None


def test_nothing_is_lost_no_room_is_given_twice_and_every_workflow_ends(
    server: Postgres, tmp_path: Path
) -> None:
    chance, calm = random.Random(SEED), threading.Event()
    faults = ["kill", "freeze", "cut", "stop", "database"] * 3
    chance.shuffle(faults)
    with Group(server, tmp_path) as group, ThreadPoolExecutor(1) as pool:
        front_end = FrontEnd(group)
        work = pool.submit(front_end.run, calm)
        try:
            for fault in faults:
                leader, *others = group.settle()
                time.sleep(chance.uniform(0.5, 2))
                if fault == "database":
                    server.crash()
                    time.sleep(chance.uniform(0, 7))
                    server.start()
                    continue
                victim = leader if chance.random() < 0.8 else others[0]
                victim.harm(fault)
                # Some faults end before the lease does, and some after the next leader has worked.
                time.sleep(chance.choice([1, 4.5, 8, 8]))
                victim.mend(fault)
        finally:
            calm.set()
        work.result()

        listed = front_end.call("ListWorkflows", pageSize=1000)["workflows"]
        assert {status["name"] for status in listed} == {name for name, _ in front_end.parents}
        assert {status["phase"] for status in listed} == {"PHASE_SUCCEEDED"}
        terms = sum(one.log.read_text().count("this replica leads") for one in group.replicas)
        assert terms >= 6 and len(listed) >= 5


def test_a_leader_that_wakes_up_does_not_answer_from_what_it_knew(
    server: Postgres, tmp_path: Path
) -> None:
    with Group(server, tmp_path, size=2) as group:
        leader, standby = group.settle()
        leader.call("UpdateNodes", upsert=[{"name": "old", "memoryBytes": GIB}])
        leader.harm("freeze")
        eventually(lambda: standby.call("UpdateNodes", remove=["old"]))
        waiting = [leader.send("/v1/ListNodes", {}) for _ in range(20)]
        leader.mend("freeze")
        assert not [one for one in waiting if b"old" in one.getresponse().read()]
        assert group.settle() == [standby, leader]


def test_without_the_database_changes_are_unavailable_until_it_is_back(
    server: Postgres, tmp_path: Path
) -> None:
    with Group(server, tmp_path) as group:
        group.settle()[1].call("UpdateNodes", upsert=[{"name": "kept", "memoryBytes": GIB}])
        server.crash()
        try:
            for replica in group.replicas:
                with pytest.raises(Unavailable, match="UNAVAILABLE"):
                    replica.call("UpdateNodes", remove=["kept"])
                assert replica.fetch("/healthz") == b"ok\n"
        finally:
            server.start()
        for replica in group.settle():
            # A follower may yet hear of the leader's new term, and drop what it was relaying.
            assert eventually(partial(replica.fetch, "/readyz")) == b"ok\n"
            nodes = eventually(partial(replica.call, "ListNodes"))["nodes"]
            assert nodes[0]["node"]["name"] == "kept"
