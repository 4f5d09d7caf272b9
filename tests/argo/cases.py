"""Plans the Argo files that users had trouble with, and checks each result."""

import argparse
import csv
import json
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

GIB = 1 << 30


@dataclass
class Planner:
    """Runs dagstow on the files of one folder."""

    binary: str
    folder: Path

    def run(self, file: str, cluster: str, *flags: str) -> tuple[str, str]:
        """Returns the output and the warnings."""
        command = [self.binary, "plan", file, "--cluster", cluster, "--effort", "fast", *flags]
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, check=False)
        expect(done.returncode, 0, done.stderr)
        return done.stdout, done.stderr

    def plan(self, file: str, cluster: str = "../cluster.yaml", *flags: str) -> dict[str, Any]:
        plan: dict[str, Any] = json.loads(self.run(file, cluster, "--output", "json", *flags)[0])
        return plan

    def nodes(self, file: str, cluster: str = "../cluster.yaml", *flags: str) -> dict[str, str]:
        return {at["task"]: at["node"] for at in self.plan(file, cluster, *flags)["placements"]}

    def write(self, file: str, cluster: str = "../cluster.yaml") -> tuple[str, str]:
        return self.run(file, cluster, "--output", "argo")

    def assert_pinned(self, file: str, cluster: str = "../cluster.yaml") -> None:
        """Planned again, the written workflow can only give the same nodes."""
        written, warnings = self.write(file, cluster)
        expect("not pinned" in warnings, False, warnings)
        with tempfile.NamedTemporaryFile("w", suffix=".yaml") as copy:
            copy.write(written)
            copy.flush()
            expect(self.nodes(copy.name, cluster, "--seed", "1"), self.nodes(file, cluster))
        expect("metadata.name" in written, True, written)


class WrongResultError(Exception):
    """A case did not come out right."""


def expect(seen: object, right: object, context: str = "") -> None:
    if seen != right:
        raise WrongResultError(f"{seen!r}, not {right!r} {context}")


def gpu(planner: Planner) -> None:
    expect(planner.nodes("gpu.yaml", "nodes-gpu.json"), {"entrypoint": "gpu-1"})
    planner.assert_pinned("gpu.yaml", "nodes-gpu.json")


def many_pods(planner: Planner) -> None:
    placements = planner.plan("many-pods.yaml", "nodes-zones.json")["placements"]
    expect(len(placements), 60)
    for now in {at.get("startSeconds", 0) for at in placements}:
        running = Counter(
            at["node"]
            for at in placements
            if at.get("startSeconds", 0) <= now < at["finishSeconds"]
        )
        expect(max(running.values()) <= 17, True, f"{running}")


def rwo_volume(planner: Planner) -> None:
    expect(len(set(planner.nodes("rwo-volume.yaml", "nodes-zones.json").values())), 1)
    planner.assert_pinned("rwo-volume.yaml", "nodes-zones.json")


def zonal_volume(planner: Planner) -> None:
    node = {"memory": "16Gi", "cores": 4, "labels": {"pool": "azonal"}}
    with tempfile.NamedTemporaryFile("w", suffix=".json") as cluster:
        json.dump({"nodes": [{"name": name, **node} for name in "ab"]}, cluster)
        cluster.flush()
        written, warnings = planner.write("../kubernetes/pinned-zonal-volume.yaml", cluster.name)
    expect("affinity" in written, False, written)
    expect("which nodes can mount their volumes" in warnings, True, warnings)


def no_requests(planner: Planner) -> None:
    expect(list(planner.nodes("no-requests.yaml", "nodes-940m.json")), ["entrypoint"])


def both_branches(planner: Planner) -> None:
    expect(list(planner.nodes("both-branches.yaml")), ["small"])


def parallelism(planner: Planner) -> None:
    expect(planner.plan("parallelism.yaml")["makespanSeconds"], 100 * 60)
    planner.assert_pinned("parallelism.yaml")
    expect(yaml.safe_load(planner.write("parallelism.yaml")[0])["spec"]["parallelism"], 2)


def fan_out(planner: Planner) -> None:
    known = {"list", "grid(0:a)", "grid(1:b)", "publish"}
    expect(set(planner.nodes("fan-out.yaml")), known)
    stated = planner.nodes("fan-out.yaml", "../cluster.yaml", "--items", "tile=2")
    expect(set(stated), known | {"tile(0)", "tile(1)"})


def long_sequence(planner: Planner) -> None:
    expect(len(planner.nodes("long-sequence.yaml")), 360)
    planner.assert_pinned("long-sequence.yaml")


def retry_memory(planner: Planner) -> None:
    table = planner.run("retry-memory.yaml", "../cluster.yaml", "--output", "csv")[0]
    memory = {row["task"]: int(row["memory_bytes"]) for row in csv.DictReader(table.splitlines())}
    expect(memory, {"a": 4 * GIB, "b": 12 * GIB})
    planner.assert_pinned("retry-memory.yaml")
    # A retry keeps its larger request, by which kube-scheduler may put it on any node.
    written = planner.write("retry-memory.yaml")[0]
    expect("(asInt(retries) + 1)" in written and "'In' : 'NotIn'" in written, True, written)


def kfp2_patch(planner: Planner) -> None:
    warnings = planner.run("kfp2-patch.yaml", "../cluster.yaml")[1]
    expect('"work"' in warnings and "live mode" in warnings, True, warnings)


def templates_folder(planner: Planner) -> None:
    gpu_spec = yaml.safe_load((planner.folder / "gpu.yaml").read_text())["spec"]
    library = {"kind": "WorkflowTemplate", "metadata": {"name": "lib"}, "spec": gpu_spec}
    caller = {"kind": "Workflow", "spec": {"workflowTemplateRef": {"name": "lib"}}}
    with tempfile.TemporaryDirectory() as folder:
        for name, text in [("lib", json.dumps(library)), ("run", json.dumps(caller)), ("x", "{{")]:
            Path(folder, f"{name}.yaml").write_text(text)
        nodes = planner.nodes(f"{folder}/run.yaml", "nodes-gpu.json", "--templates", folder)
    expect(list(nodes), ["entrypoint"])


CASES: list[Callable[[Planner], None]] = [
    gpu,
    many_pods,
    rwo_volume,
    zonal_volume,
    no_requests,
    both_branches,
    parallelism,
    fan_out,
    long_sequence,
    retry_memory,
    kfp2_patch,
    templates_folder,
]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dagstow", type=Path, help="the binary")
    parser.add_argument("folder", type=Path, help="the workflows and their nodes")
    arguments = parser.parse_args()
    planner = Planner(str(arguments.dagstow.resolve()), arguments.folder)
    failed = 0
    for case in CASES:
        try:
            case(planner)
        except WrongResultError as error:
            print(f"{case.__name__}: {error}")
            failed += 1
    print(f"{len(CASES) - failed} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
