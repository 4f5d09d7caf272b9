"""The store on a real tmpfs that it fills. Run it in a mount namespace of its own."""

import contextlib
import itertools
import os
import random
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import pytest
from service import GIB, Refused, Service


class Volume:
    """A service on a small volume, and the workflows that it has stored."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.stored: set[str] = set()
        self.refused_but_listed: set[str] = set()
        self.names = (f"w{number}" for number in itertools.count())
        self.service = Service(os.environ["DAGSTOW"], path)
        self.service.call("UpdateNodes", upsert=[{"name": "n", "memoryBytes": GIB}])

    def restart(self, *flags: str) -> None:
        self.service.stop()
        self.service = Service(os.environ["DAGSTOW"], self.path, *flags)

    def stop_chores(self) -> None:
        """A retry in the background gives up the reserve for a moment, in which it can be taken."""
        self.restart("--manual-clock")

    def submit(self, tasks: int) -> bool:
        name = next(self.names)
        task = {"work": 1, "memoryBytes": GIB, "command": "x" * 2000}
        workflow = {"name": name, "tasks": [task | {"id": f"t{i}"} for i in range(tasks)]}
        try:
            self.service.call(
                "SubmitWorkflow", workflow=workflow, options={"effort": "EFFORT_FAST"}
            )
        except Refused as refusal:
            assert "No space left" in str(refusal)
            if name in self.service.workflows():
                self.refused_but_listed.add(name)
                self.stored.add(name)
            return False
        self.stored.add(name)
        return True

    def fill(self, sizes: random.Random) -> None:
        for most in [100, 10, 1]:
            while self.submit(sizes.randint(1, most)):
                pass
            assert self.service.workflows() == self.stored

    def delete(self, names: list[str]) -> None:
        for name in names:
            assert self.service.call("DeleteWorkflow", name=name)["existed"]
            self.stored.remove(name)

    def take_the_rest(self) -> None:
        """Somebody else uses every byte that is free."""
        with open(self.path / "foreign", "ab", buffering=0) as file, contextlib.suppress(OSError):
            while True:
                file.write(bytes(4096))


@pytest.fixture(params=["2m", "5m"])
def volume(request: pytest.FixtureRequest, tmp_path: Path) -> Iterator[Volume]:
    size = f"size={request.param}"
    subprocess.run(["mount", "-t", "tmpfs", "-o", size, "tmpfs", tmp_path], check=True)
    volume = Volume(tmp_path)
    yield volume
    volume.service.stop()
    subprocess.run(["umount", tmp_path], check=True)


def test_deleting_makes_room_again_and_again(volume: Volume) -> None:
    rng = random.Random(1)
    for _ in range(5):
        volume.fill(rng)
        names = sorted(volume.stored)
        volume.delete(rng.sample(names, (len(names) + 1) // 2))
    volume.delete(sorted(volume.stored))
    assert volume.submit(100)


def test_a_refused_submission_is_not_listed(volume: Volume) -> None:
    rng = random.Random(2)
    for _ in range(3):
        volume.fill(rng)
        volume.delete(sorted(volume.stored)[:2])
    assert not volume.refused_but_listed


def test_a_kill_on_a_full_volume_keeps_just_what_was_listed(volume: Volume) -> None:
    rng = random.Random(2)
    for _ in range(3):
        volume.fill(rng)
        volume.restart()
        assert volume.service.workflows() == volume.stored
        volume.delete(sorted(volume.stored)[:2])


def test_deleting_works_when_somebody_else_fills_the_volume(volume: Volume) -> None:
    volume.stop_chores()
    volume.fill(random.Random(3))
    for name in sorted(volume.stored):
        volume.take_the_rest()
        volume.delete([name])
    assert not volume.service.workflows()


def test_finished_workflows_expire_on_a_full_volume(volume: Volume) -> None:
    assert volume.submit(1)
    volume.service.report("w0", "t0", "SUCCEEDED")
    volume.stop_chores()
    volume.fill(random.Random(4))
    volume.take_the_rest()
    volume.restart("--retention", "0s")
    deadline = time.monotonic() + 30
    while "w0" in volume.service.workflows():
        assert time.monotonic() < deadline
        time.sleep(0.1)
