"""What dagstow makes of a graph, as the DOT of its plan shows it."""

import os
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

CLUSTER = "nodes: [{name: n, memory: 1Ti, cores: 64}]"
TASK = re.compile(r'^ +"([^"]*)" \[label="[^"]*", work=([^,]+), memory=(\d+)', re.MULTILINE)
EDGE = re.compile(r'^ +"([^"]*)" -> "([^"]*)" \[bytes=', re.MULTILINE)


class Task(NamedTuple):
    seconds: float
    memory_bytes: int


class Graph(NamedTuple):
    tasks: dict[str, Task]
    edges: set[tuple[str, str]]


def run(*arguments: str | Path) -> subprocess.CompletedProcess[str]:
    command = [os.environ["DAGSTOW"], "plan", "--cluster=-", "--output=dot", *arguments]
    return subprocess.run(command, input=CLUSTER, text=True, capture_output=True)


def read(*arguments: str | Path) -> Graph:
    result = run(*arguments)
    assert result.returncode == 0, result.stderr
    found = TASK.findall(result.stdout)
    tasks = {name: Task(float(seconds), int(memory)) for name, seconds, memory in found}
    return Graph(tasks, set(EDGE.findall(result.stdout)))
