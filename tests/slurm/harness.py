"""What the tests on a real Slurm share. They wait for events and never for a length of time."""

import json
import os
import shutil
import subprocess
import tempfile
import time
import unittest
from collections.abc import Callable
from pathlib import Path
from typing import Any

Json = dict[str, Any]

DAGSTOW = str(Path(os.environ["DAGSTOW"]).resolve())
EXAMPLES = Path(__file__).resolve().parents[2] / "examples" / "slurm"
PATIENCE = 90
SPEEDS = "--speed=fast=4,big=1,small=1"
EVERYWHERE = "--partition=main,large"

if "DAGSTOW_TEST_SLURM" not in os.environ:
    raise SystemExit("these tests drain nodes and cancel jobs; run them under with-slurm")


def task(name: str, command: str = "true", memory: str = "100Mi", **fields: object) -> Json:
    """A task that writes its start, its end and its node to the file `events`."""
    note = 'echo "$SLURMD_NODENAME {} $DAGSTOW_TASK" >>events'
    script = f"{note.format('start')}\n({command})\nstatus=$?\n{note.format('end')}\nexit $status"
    return {"id": name, "work": 10, "memory": memory, "command": script, **fields}


def gate(name: str) -> str:
    """A command that ends when a file appears."""
    return f"until [ -e {name} ]; do sleep 0.1; done"


def flow(tasks: list[Json], *edges: str) -> Json:
    """Edges are written `a>b`."""
    links = [dict(zip(("from", "to"), edge.split(">"), strict=True)) for edge in edges]
    return {"name": "flow", "storage": "STORAGE_DISK", "tasks": tasks, "edges": links}


def diamond() -> Json:
    """Two of its middle must take turns on the fast node, and its end needs the big one."""
    middle = [f"m{number}" for number in range(4)]
    first, last = "it's $(first)", "last"
    tasks = [task(first), *(task(name, "sleep 0.3", "1500Mi") for name in middle), task(last)]
    for at, feature in [(1, "epyc"), (2, "epyc"), (-1, "xeon")]:
        tasks[at]["nodeSelector"] = {f"slurm/feature.{feature}": "true"}
    return flow(tasks, *(f"{first}>{m}" for m in middle), *(f"{m}>{last}" for m in middle))


def doomed() -> Json:
    """The small node runs these one by one, `waiter` after `bad`, which fails."""
    small = [{"matchFields": [{"key": "metadata.name", "operator": "In", "values": ["small"]}]}]
    commands = {"bad": "exit 3", "child": "true", "grandchild": "true", "waiter": "true"}
    tasks = [
        task(name, command, "1000Mi", nodeSelectorTerms=small) for name, command in commands.items()
    ]
    tasks[-1]["work"] = 1
    return flow(tasks, "bad>child", "child>grandchild")


def wishes() -> Json:
    """Its task asks for all that a job can, and writes down what it got."""
    resources = {"nvidia.com/gpu:t4": 1, "fpga": 2, "ephemeral-storage": "9Mi"}
    options = ["--mail-type=FAIL", "--mail-user=$(touch owned)"]
    slurm = {"timeLimit": "1h", "account": "lab", "partition": "large", "options": options}
    command = "scontrol show job $SLURM_JOB_ID >job"
    return flow([task("a", command, resources=resources, slurm=slurm)])


WISHES_MET = [
    "gres:fpga:2,gres:gpu:t4:1",
    "MinTmpDiskNode=9M",
    "TimeLimit=01:00:00",
    "Account=lab",
    "Partition=large",
    "MailUser=$(touch owned)",
]
# What a job leaves to the commands that it starts, and what people keep in their profile.
INSIDE_A_JOB = {
    "SLURM_JOB_ID": "99999",
    "SLURM_MEM_PER_CPU": "5",
    "SLURM_CPU_BIND": "mask_cpu:0x",
    "SBATCH_WAIT": "1",
    "SQUEUE_NAMES": "none",
}
REFUSES_MEM = """[[ $* != *--mem=* ]] || { echo "use --mem-per-cpu" >&2; exit 1; }\n$real "$@" """


class SlurmTest(unittest.TestCase):
    """Every test starts in an empty folder, with idle nodes."""

    def setUp(self) -> None:
        self.dir = Path(tempfile.mkdtemp(dir=os.environ["DAGSTOW_TEST_SLURM"]))
        self.env = {
            **os.environ,
            "PATH": f"{self.dir}:{os.environ['PATH']}",
            "XDG_STATE_HOME": str(self.dir / "home"),
        }
        self.addCleanup(self.reset)

    def reset(self) -> None:
        self.env = dict(os.environ)
        self.call("scancel", "--me")
        self.call("scancel", "--me", "--clusters=two")
        for nodes in self.call("sinfo", "-h", "--states=drain,down", "--format=%N").split():
            self.call("scontrol", "update", f"NodeName={nodes}", "State=RESUME")
        self.until("all nodes idle", lambda: self.call("sinfo", "-h", "-o%T") == "idle\n")

    def call(self, *command: str, status: int = 0) -> str:
        done = subprocess.run(
            command,
            cwd=self.dir,
            env=self.env,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
            check=False,
        )
        self.assertEqual(done.returncode, status, f"{command}: {done.stderr}")
        return done.stdout if status == 0 else done.stderr

    def until(self, what: str, holds: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE
        while not holds():
            if time.monotonic() > deadline:
                self.fail(f"gave up waiting for {what}\n{self.call('squeue')}{self.read('log')}")
            time.sleep(0.1)

    def read(self, name: str) -> str:
        path = self.dir / name
        return path.read_text() if path.exists() else ""

    def write(self, name: str, content: str | Json = "") -> str:
        (self.dir / name).write_text(content if isinstance(content, str) else json.dumps(content))
        return name

    def wrap(self, program: str, script: str) -> None:
        """Puts a script in the place of one of Slurm's commands, which it has as $real."""
        text = f"#!/bin/bash\nset -o pipefail\nreal={shutil.which(program)}\n{script}\n"
        (self.dir / self.write(program, text)).chmod(0o755)

    def edit(self, program: str, expression: str) -> None:
        """Shows what this Slurm, without cgroups and in little time, cannot bring about."""
        self.wrap(program, f"$real \"$@\" | sed '{expression}'")

    def queue(self, *flags: str) -> list[str]:
        return self.call("squeue", "--noheader", "--all", "--array", *flags).splitlines()

    def occupy(self, node: str, *flags: str) -> None:
        """Queues a job that is not the workflow's, and ends when the file `leave` appears."""
        partition = "-plarge" if node == "big" else "-pmain"
        options = [f"--nodelist={node}", partition, "--job-name=other", "--mem=100M", *flags]
        self.call("sbatch", *options, f"--wrap={gate('leave')}")

    def occupy_now(self, node: str, *flags: str) -> None:
        self.occupy(node, *flags)
        self.until("the other job", lambda: self.queue("-nother", "-tR", f"--nodelist={node}"))

    def create(self, name: str, *settings: str) -> None:
        """Makes a partition or a reservation for one test."""
        self.call("scontrol", "create", name, *settings)
        self.addCleanup(self.call, "scontrol", "delete", name)
        self.addCleanup(self.until, "an empty queue", lambda: not self.queue())
        self.addCleanup(self.call, "scancel", "--me")

    def reserve_big(self) -> None:
        self.create(
            "ReservationName=mine", "Users=root", "Nodes=big", "StartTime=now", "Duration=9"
        )
        self.until("the reservation", lambda: "RESERVED" in self.call("scontrol", "show", "nodes"))

    def set_state(self, node: str, state: str) -> None:
        self.call("scontrol", "update", f"NodeName={node}", f"State={state}", "Reason=a test")

    def starts(self) -> list[tuple[str, str]]:
        """Every start of a task, and its node."""
        events = (line.split(" ", 2) for line in self.read("events").splitlines())
        return [(name, node) for node, event, name in events if event == "start"]

    def assert_order(self, pairs: list[tuple[str, str]]) -> None:
        events = [line.split(" ", 1)[1] for line in self.read("events").splitlines()]
        for before, after in pairs:
            self.assertLess(events.index(f"end {before}"), events.index(f"start {after}"), events)
