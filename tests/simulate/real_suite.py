"""Replays each NAME.workflow.json of a folder on NAME.cluster.json, and judges the speed-ups."""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from statistics import geometric_mean

LEAST_MEAN_SPEEDUP = 2.0
MOST_SLOWDOWN = 1.05


def simulate(dagstow: str, workflow: Path, runs: int, failures: int) -> tuple[float, int]:
    """Returns the speed-up over the dispatcher, and dagstow's overflows."""
    cluster = workflow.with_name(workflow.name.replace(".workflow.", ".cluster."))
    command = [dagstow, "simulate", str(workflow), "--cluster", str(cluster), "--output", "json"]
    scenario = ["--sigma", "0.5", "--runs", str(runs), "--failures", str(failures)]
    done = subprocess.run([*command, *scenario], stdout=subprocess.PIPE, check=True)
    result = json.loads(done.stdout)
    return result["speedup"], result["dagstow"]["overflows"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dagstow")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=16)
    args = parser.parse_args()

    calm, stormy, faults = [], [], []
    print(f"{'speed-up':45} {'no failure':>10} {'2 failures':>10}")
    for workflow in sorted(args.folder.glob("*.workflow.json")):
        name = workflow.name.removesuffix(".workflow.json")
        speedup, overflows = simulate(args.dagstow, workflow, args.runs, failures=0)
        shaken, more_overflows = simulate(args.dagstow, workflow, args.runs, failures=2)
        print(f"{name:45} {speedup:10.2f} {shaken:10.2f}", flush=True)
        calm.append(speedup)
        stormy.append(shaken)
        if overflows or more_overflows:
            faults.append(f"{name} overflowed a node")
        if speedup * MOST_SLOWDOWN < 1:
            faults.append(f"{name} took {1 / speedup:.2f} times as long as with the dispatcher")

    print(f"{'geometric mean':45} {geometric_mean(calm):10.2f} {geometric_mean(stormy):10.2f}")
    if geometric_mean(calm) < LEAST_MEAN_SPEEDUP:
        faults.append(f"the mean speed-up is below {LEAST_MEAN_SPEEDUP}")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
