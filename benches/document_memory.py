"""The service's peak memory for the costliest documents known. Usage: document_memory.py DAGSTOW

Each document goes to a new service in a Plan call. A workflow comes without a cluster, so that the
call ends once it is read. Further arguments pick the cases whose names contain one. Linux only.
"""

import base64
import gzip
import itertools
import json
import re
import string
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import grpc

# What a message of 64 MiB leaves for its documents.
ROOM = (64 << 20) - 4096
LONG = "x" * (1 << 20)


class Files(NamedTuple):
    workflow: str = "tasks: [{id: a}]"
    history: str = ""
    cluster: str = ""


def names(count: int = 10**7) -> Iterator[str]:
    """Distinct and as short as can be. With a capital first, none is a keyword."""
    letters = string.ascii_letters + string.digits
    words = itertools.product(string.ascii_uppercase[:4] + "HIJKLMOPQRUVWXZ", *[letters] * 3)
    longer = itertools.product("Z", *[letters] * 4)
    return map("".join, itertools.islice(itertools.chain(words, longer), count))


def fill(frame: str, item: str, count: int = 10**7, separator: str = ",") -> str:
    """The frame with items for its `@`, as many as fit. Each has a name of its own for its `$`."""
    count = min(count, (ROOM - len(frame)) // len(item.replace("$", "12345") + separator))
    items: Iterable[str] = itertools.repeat(item, count)
    if "$" in item:
        items = (item.replace("$", name) for name in names(count))
    return frame.replace("@", separator.join(items))


def product(frame: str, side: int, separator: str) -> str:
    for prefix in "ab":
        frame = frame.replace("@", separator.join(f"{prefix}{n}" for n in range(side)), 1)
    return frame


def argo(main: dict[str, Any], **pod: Any) -> str:
    templates = [{"name": "main", **main}, {"name": "pod", "container": {"image": "i"}, **pod}]
    return json.dumps({"kind": "Workflow", "spec": {"entrypoint": "main", "templates": templates}})


def loops(count: int, levels: int = 1, name: str = "s") -> dict[str, Any]:
    step = {"template": "pod", "withSequence": {"count": count}}
    return {"steps": [[{"name": f"{name}{level}", **step}] for level in range(levels)]}


def packed_run(nodes: str) -> str:
    packed = base64.b64encode(gzip.compress(nodes.encode(), 1)).decode()
    return json.dumps({"kind": "Workflow", "status": {"compressedNodes": packed}})


def aliases(levels: int) -> str:
    lines = (f"l{n + 1}: &l{n + 1} [{f'*l{n},' * 9}]" for n in range(levels))
    return "\n".join(["kind: Workflow", f"l0: &l0 [{LONG}]", *lines])


def doubling(levels: int) -> str:
    def template(level: int) -> dict[str, Any]:
        calls = [[{"name": name, "template": f"t{level + 1}"}] for name in "ab"]
        body = {"steps": calls} if level < levels else {"container": {"image": "i"}}
        return {"name": f"t{level}", **body}

    spec = {"entrypoint": "t0", "templates": [template(level) for level in range(levels + 1)]}
    return json.dumps({"kind": "Workflow", "spec": spec})


TASKS = '{"tasks":[@]}'
WFFORMAT = '{"schemaVersion":"1.5","workflow":{"specification":{"tasks":[@]}}}'
PROCESSES = "digraph { v0 [label=A] v1 [label=B] v0 -> v1 }"
SINFO = "NODELIST CPUS MEMORY STATE PARTITION AVAIL_FEATURES\n@"
SELECTOR = dict.fromkeys(names(2000), "x")
MOST = 2_999_000

CASES: dict[str, Callable[[], Files]] = {
    "json tasks": lambda: Files(fill(TASKS, '{"id":"$","kind":"$"}', MOST)),
    "json selectors": lambda: Files(fill(TASKS, '{"id":"$","nodeSelector":{"$":""}}', MOST // 2)),
    "json resources": lambda: Files(fill(TASKS, '{"id":"$","resources":{"$":1}}', MOST // 2)),
    "json commands": lambda: Files(fill(TASKS, '{"command":"x"}', MOST)),
    "json keys": lambda: Files(fill("{@}", '"$":0')),
    "yaml tasks": lambda: Files(
        fill("tasks:\n@", "- {id: $, nodeSelector: {$: a}}", MOST // 2, "\n")
    ),
    "yaml keys": lambda: Files(fill("@", "$: 0", 4_990_000, "\n")),
    "yaml anchors": lambda: Files(fill("a: &a [&b [&c [&d [@]]]]", "0", 9_000_000)),
    "yaml aliases": lambda: Files(aliases(9)),
    "yaml nesting": lambda: Files(fill("@", "[", ROOM, "")),
    "wfformat tasks": lambda: Files(fill(WFFORMAT, '{"name":"$"}', MOST)),
    "wfformat files": lambda: Files(fill(WFFORMAT, '{"id":"$","inputFiles":["a"]}', MOST // 2)),
    "wfformat parents": lambda: Files(
        fill(WFFORMAT.replace("@", '{"id":"a","parents":[@]}'), '"$"')
    ),
    "dot vertices": lambda: Files(fill("digraph {@}", '$[kind=$ resources="$=1"]', 1_999_000, "")),
    "dot defaults": lambda: Files(fill("digraph { node [a=1 b=1 c=1 d=1 e=1] @}", "$", 1_999_000)),
    "dot resources": lambda: Files(
        fill(f'digraph {{ node [resources="{"=1 ".join(names(63))}=1"] @}}', "$[gpus=1]", 500_000)
    ),
    "dot edges": lambda: Files(product("digraph { {@} -> {@} }", 2000, " ")),
    "dot edges, too many": lambda: Files(product("digraph { {@} -> {@} }", 4400, " ")),
    "dot long default": lambda: Files(fill(f"digraph {{ node [command={LONG}] @}}", "$", 5000)),
    "mermaid nodes": lambda: Files(fill("flowchart TB\n@", "$[$]-->a & b", 1_999_000, ";")),
    "snakemake jobs": lambda: Files(
        fill("digraph snakemake_dag {@}", '$[label="$\\nw: $"]', 1_999_000, "")
    ),
    "history trace": lambda: Files(
        PROCESSES, fill("name,realtime\n@", f"${'x' * 55},1", 10**6, "\n")
    ),
    "history product": lambda: Files(PROCESSES, fill("name\n@", "A (a$)\nB (b$)", 2000, "\n")),
    "history cells": lambda: Files(PROCESSES, "name\n" + "," * (ROOM - 100)),
    "history sacct": lambda: Files(
        history=fill("JobName Elapsed\n------- -------\n@", "$    1", 10**6, "\n")
    ),
    "history kinds": lambda: Files(history=fill('{"kinds":[@]}', '{"name":"$"}', 999_000)),
    "history wildcards": lambda: Files(
        history=fill('{"h:m:s":0,"s":1,"wildcards":{@}}', '"$":"a"')
    ),
    "argo tree": lambda: Files(argo(loops(1), x=[{"a": 0}] * 320_000)),
    "argo loop": lambda: Files(argo(loops(199_000, name="s" * 120))),
    "argo loops": lambda: Files(argo(loops(1400, 2, "s" * 120))),
    "argo constraints": lambda: Files(argo(loops(199_000), nodeSelector=SELECTOR)),
    "argo doubling": lambda: Files(doubling(60)),
    "argo history": lambda: Files(
        argo(loops(1)), fill('{"status":{"nodes":[@]}}', '{"a":0}', 1_300_000)
    ),
    "argo packed history": lambda: Files(argo(loops(1)), packed_run(f"[{'[0],' * 30_000_000}0]")),
    "cluster json": lambda: Files(cluster=fill('{"nodes":[@]}', '{"name":"a"}', 1_300_000)),
    "cluster kubectl": lambda: Files(cluster=fill('{"items":[@]}', "{}", 1_700_000)),
    "cluster csv": lambda: Files(
        cluster=fill("name,memory,labels\n@", f"$,1Gi,{' '.join(names(256))}", 20_000, "\n")
    ),
    "cluster csv columns": lambda: Files(
        cluster=fill(f"name,memory,a.b/{'x' * 60_000}\n@", "$,1Gi,1", 20_000, "\n")
    ),
    "cluster hostlist": lambda: Files(
        cluster=fill(SINFO, f"{'n' * 1000}[1-65536] 1 9 idle $ f", 16, "\n")
    ),
    "cluster features": lambda: Files(
        cluster=SINFO.replace("@", f"n[1-20000] 1 9 idle p {','.join(names(5000))}")
    ),
}


def field(number: int, content: bytes) -> bytes:
    """A protobuf field with a length. It spares this script the generated messages."""
    length, size = bytearray(), len(content)
    while size > 127:
        length.append(size & 127 | 128)
        size >>= 7
    return bytes([number << 3 | 2, *length, size]) + content


def request(files: Files) -> bytes:
    def document(number: int, text: str) -> bytes:
        return field(number, field(2, text.encode())) if text else b""

    workflow = document(1, files.workflow) + document(4, files.history)
    return field(4, workflow) + document(5, files.cluster)


def measure(dagstow: str, message: bytes) -> tuple[int, float, str]:
    """The peak in MiB, the seconds, and the answer."""
    # The cap keeps a fault from taking the machine with it.
    command = ["prlimit", f"--data={6 << 30}", dagstow, "serve", "--grpc-addr=127.0.0.1:0"]
    with subprocess.Popen([*command, "--log-format=json"], stderr=subprocess.PIPE) as server:
        try:
            entries = map(json.loads, server.stderr or [])
            address = next(entry["address"] for entry in entries if "address" in entry)
            channel = grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
            started, answer = time.monotonic(), "planned"
            try:
                method = "/dagstow.v1.SchedulerService/Plan"
                channel.unary_unary(method, bytes, bytes)(message, timeout=300)
            except grpc.RpcError as error:
                details = error.details() or ""
                answer = "read" if "needs either cluster" in details else details[-80:]
            status = Path(f"/proc/{server.pid}/status").read_text()
            peak = re.search(r"VmHWM:\s*(\d+)", status)
            return int(peak[1]) >> 10 if peak else 6 << 10, time.monotonic() - started, answer
        finally:
            server.kill()


def main(dagstow: str, *words: str) -> None:
    most = 0
    for name, files in CASES.items():
        if not words or any(word in name for word in words):
            message = request(files())
            peak, seconds, answer = measure(dagstow, message)
            size = len(message) / 2**20
            print(
                f"{name:22}{size:6.1f} MiB in{peak:6} MiB peak{seconds:6.1f} s  {answer}",
                flush=True,
            )
            most = max(most, peak)
    print(f"The highest peak is {most} MiB.")


if __name__ == "__main__":
    main(*sys.argv[1:])
