"""Races dagstow's script and runner against plain sbatch, on a real Slurm that others use too.

    DAGSTOW=target/release/dagstow python3 benches/slurm.py [--seeds 5] [--settings idle,full]

Nine tasks of 3 s in five levels run on six nodes of two CPUs. Every trial has a Slurm of its own,
and the trials of one seed run side by side. Needs root, like tests/slurm/with-slurm. Exits with
status 1 if a way's mean is more than 5% above that of plain sbatch.
"""

import argparse
import json
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

WITH_SLURM = Path(__file__).resolve().parents[1] / "tests" / "slurm" / "with-slurm"
NODES = [f"n{number}" for number in range(6)]
LEVELS = [["a"], ["b1", "b2", "b3"], ["c"], ["d1", "d2", "d3"], ["e"]]
SECONDS = 3
FAST = 3
TOLERANCE = 1.05
PATIENCE = 400
# How many other users each keep one job of one CPU in the queue, and how many nodes are fast.
SETTINGS = {"idle": (0, 0), "83%": (10, 0), "full": (16, 0), "mixed": (0, 2), "mixed-83%": (10, 2)}
# `prefer` is plain sbatch that is told which nodes are fast.
WAYS = ["sbatch", "prefer", "script", "runner"]
OTHER_USER = """#!/bin/bash
sleep "$1"
shift
(($# == 0)) || sbatch --quiet --mem=10 --output=/dev/null other "$@"
"""


def call(*command: str) -> str:
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def fast_nodes(setting: str, seed: int) -> list[str]:
    return random.Random(seed).sample(NODES, SETTINGS[setting][1])


def command(name: str, fast: list[str]) -> str:
    pause = f"case $SLURMD_NODENAME in {'|'.join([*fast, 'none'])}) sleep {SECONDS / FAST};;"
    return f"{pause} *) sleep {SECONDS};; esac; date +%s.%N >{name}.end"


def load(users: int, seed: int) -> None:
    """Each user's first job is part done, and every job of about 20 s submits the next."""
    chance = random.Random(seed)
    Path("other").write_text(OTHER_USER)
    for _ in range(users):
        lengths = [chance.uniform(5, 25), *(chance.uniform(15, 25) for _ in range(20))]
        call("sbatch", "--mem=10", "--output=/dev/null", "other", *map(str, lengths))
    while len(call("squeue", "-h", "-tR").splitlines()) < min(users, 2 * len(NODES)):
        time.sleep(0.2)


def submit_plainly(fast: list[str], *options: str) -> None:
    parents: list[str] = []
    for level in LEVELS:
        after = [f"--dependency=afterok:{':'.join(parents)}"] if parents else []
        sbatch = ["sbatch", "--parsable", "--mem=100M", *options, *after]
        parents = [call(*sbatch, f"--wrap={command(name, fast)}").strip() for name in level]


def write_workflow(fast: list[str]) -> None:
    names = [name for level in LEVELS for name in level]
    tasks = [
        {"id": it, "work": SECONDS, "memory": "100Mi", "command": command(it, fast)} for it in names
    ]
    pairs = zip(LEVELS, LEVELS[1:], strict=False)
    edges = [{"from": a, "to": b} for above, below in pairs for a in above for b in below]
    Path("flow").write_text(json.dumps({"name": "flow", "tasks": tasks, "edges": edges}))


def trial(way: str, setting: str, seed: int) -> float:
    """Inside with-slurm: the seconds from the first command to the end of the last task."""
    os.chdir(os.environ["DAGSTOW_TEST_SLURM"])
    dagstow, fast = os.environ["DAGSTOW"], fast_nodes(setting, seed)
    speeds = [f"--speed=fast={FAST},slow=1"] if fast else []
    write_workflow(fast)
    load(SETTINGS[setting][0], seed)
    start = time.time()
    if way == "script":
        Path("nodes").write_text(call("scontrol", "show", "nodes"))
        Path("submit").write_text(call(dagstow, "plan", "flow", "-cnodes", "-oslurm", *speeds))
        call("bash", "submit")
    elif way == "runner":
        call(dagstow, "slurm", "run", "flow", *speeds)
    else:
        submit_plainly(fast, *(["--prefer=fast"] if way == "prefer" else []))
    end = Path(f"{LEVELS[-1][0]}.end")
    while not (end.exists() and end.read_text()):
        time.sleep(0.2)
    return float(end.read_text()) - start


def run_trial(way: str, setting: str, seed: int) -> float:
    fast = fast_nodes(setting, seed)
    with tempfile.NamedTemporaryFile("w") as nodes:
        for port, name in enumerate(NODES, 7001):
            feature = "fast" if name in fast else "slow"
            print(
                f"NodeName={name} Port={port} CPUs=2 RealMemory=2048 Features={feature}", file=nodes
            )
        print("PartitionName=main Nodes=ALL Default=YES", file=nodes, flush=True)
        inner = [
            "timeout",
            str(PATIENCE),
            sys.executable,
            __file__,
            "--trial",
            way,
            setting,
            str(seed),
        ]
        done = subprocess.run(
            [WITH_SLURM, "--nodes", nodes.name, *inner], capture_output=True, text=True, check=False
        )
    if done.returncode != 0:
        sys.exit(f"{way}, {setting}, seed {seed} failed:\n{done.stderr}")
    return float(done.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--settings", default=",".join(SETTINGS))
    parser.add_argument("--at-once", type=int, default=4, help="how many clusters run side by side")
    parser.add_argument("--trial", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.trial:
        print(trial(args.trial[0], args.trial[1], int(args.trial[2])))
        return
    os.environ["DAGSTOW"] = str(Path(os.environ["DAGSTOW"]).resolve())
    is_slower = False
    with ThreadPoolExecutor(args.at_once) as pool:
        for setting in args.settings.split(","):
            ways = [way for way in WAYS if way != "prefer" or SETTINGS[setting][1]]
            keys = [(way, seed) for seed in range(args.seeds) for way in ways]
            trials = {key: pool.submit(run_trial, key[0], setting, key[1]) for key in keys}
            times = {way: [trials[way, it].result() for it in range(args.seeds)] for way in ways}
            for way, seconds in times.items():
                mean = statistics.mean(seconds)
                ratio = mean / statistics.mean(times["sbatch"])
                is_slower |= way in ("script", "runner") and ratio > TOLERANCE
                each = " ".join(f"{it:5.1f}" for it in seconds)
                print(f"{setting:10} {way:7} {mean:5.1f} s  {ratio:4.2f}  ({each})", flush=True)
    sys.exit(is_slower)


if __name__ == "__main__":
    main()
