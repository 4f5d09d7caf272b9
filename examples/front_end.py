"""The tutorial's front end. It starts what the service releases, and reports what happens.

Its tasks only sleep. To run real ones, replace `execute`.
"""

import argparse
import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from dagstow import Client, Placement, ServiceError

GIB = 2**30
# The truth, which the service is not told: each kind's seconds at speed 1 and its peak memory,
# and the speed of each type of node.
KINDS = {"trim": (1.0, 1 * GIB), "align": (4.0, 3 * GIB), "merge": (1.0, 2 * GIB)}
SPEEDS = {"old": 1.0, "new": 2.0}


def execute(release: Placement) -> tuple[float, int]:
    """Pretends to run a task on its node. Returns its runtime and its peak memory."""
    work, peak = KINDS[release.task.split("-")[0]]
    size = random.Random(release.task).uniform(0.9, 1.1)
    seconds = size * work / SPEEDS[release.node.split("-")[0]]
    time.sleep(seconds)
    return seconds, int(size * peak)


def run(client: Client, release: Placement) -> None:
    say(release, f"starts with {release.memory_bytes / GIB:.1f} GiB")
    try:
        seconds, peak = execute(release)
    except Exception as error:
        say(release, f"cannot run: {error!r}")
        client.finish(release, "abandoned")
        return
    if peak > release.memory_bytes:
        say(release, "is killed for memory")
        client.finish(release, "out_of_memory")
    elif not client.finish(release, peak_memory_bytes=peak, runtime_seconds=seconds):
        say(release, "no longer counts: the service has given this attempt up")


def say(release: Placement, news: str) -> None:
    sys.stdout.write(f"{release.task:8} on {release.node}, attempt {release.attempt}, {news}\n")
    sys.stdout.flush()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workflow", type=Path, help="the workflow's file")
    parser.add_argument("--name", default="", help="the name of this run")
    parser.add_argument("--size-memory", action="store_true", help="use the learnt peaks")
    parser.add_argument("--server", default="http://127.0.0.1:8080")
    args = parser.parse_args()

    client = Client(args.server)
    name = client.submit(args.workflow, name=args.name, size_memory=args.size_memory).name
    with ThreadPoolExecutor(max_workers=64) as pool:
        for release in client.releases(name):
            if client.start(release):
                pool.submit(run, client, release)
    status = client.status(name)
    print(f"{name} {status.phase} in {status.makespan_seconds:.1f} s")
    return 0 if status.phase == "succeeded" else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (ServiceError, OSError) as error:
        sys.exit(f"error: {error}")
