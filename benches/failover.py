"""Seconds from a fault of the leader until a standby has stored a change.

PYTHONPATH=tests/replicas python3 benches/failover.py
"""

import tempfile
import time
from pathlib import Path

from group import Group, eventually

from postgres import Postgres

ROUNDS = 5


def takeover(group: Group, fault: str) -> float:
    leader, standby, _ = group.settle()
    started = time.monotonic()
    leader.harm(fault)
    if fault == "stop":
        eventually(lambda: not leader.leads() or None)
    node = {"name": f"n{started}", "memoryBytes": 1}
    eventually(lambda: standby.call("UpdateNodes", upsert=[node]))
    seconds = time.monotonic() - started
    leader.mend(fault)
    return seconds


with (
    Postgres() as server,
    tempfile.TemporaryDirectory() as logs,
    Group(server, Path(logs)) as three,
):
    for kind in ["kill", "freeze", "cut", "stop"]:
        print(f"{kind}: at most {max(takeover(three, kind) for _ in range(ROUNDS)):.1f} s")
