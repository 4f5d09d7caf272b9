"""Every WfFormat file as it is: through the binary, and through a client in another language."""

import json
import os
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import grpc
import pytest
from check import Problem, check
from google.protobuf import descriptor_pool, json_format, message_factory
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from instances import cluster_for, from_wfformat

Json = dict[str, Any]
DAGSTOW = os.environ["DAGSTOW"]
RUNS = sorted(Path(os.environ["SHARED"], "workflows", "wfformat").glob("*.json"))
assert RUNS, "there are no recorded runs"
# The checker takes missing memory for none.
AS_THE_CHECKER = "--default-memory=0"


@pytest.fixture(scope="module")
def plan() -> Iterator[Callable[[Json], Json]]:
    """The Plan call, with messages that come from server reflection."""
    command = [DAGSTOW, "serve", "--grpc-addr=127.0.0.1:0", "--log-format=json", AS_THE_CHECKER]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as server:
        try:
            entries = map(json.loads, server.stderr or [])
            address = next(entry["address"] for entry in entries if "address" in entry)
            channel = grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
            pool = descriptor_pool.DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
            method = pool.FindServiceByName("dagstow.v1.SchedulerService").methods_by_name["Plan"]
            request, response = map(
                message_factory.GetMessageClass, [method.input_type, method.output_type]
            )
            call = channel.unary_unary(
                "/dagstow.v1.SchedulerService/Plan", request.SerializeToString, response.FromString
            )
            yield lambda body: json_format.MessageToDict(
                call(json_format.ParseDict(body, request()), timeout=120)
            )["plan"]
        finally:
            server.terminate()


@pytest.mark.parametrize("path", RUNS, ids=lambda path: path.stem)
def test_a_run_is_planned_every_way(path: Path, plan: Callable[[Json], Json]) -> None:
    workflow = from_wfformat(path)
    cluster = cluster_for(workflow, "multicore")
    command = [DAGSTOW, "plan", str(path), "--cluster=-", "--output=json", AS_THE_CHECKER]
    by_binary = json.loads(subprocess.check_output(command, input=json.dumps(cluster), text=True))
    by_document = plan(
        {"workflowDocument": {"file": {"text": path.read_text()}}, "cluster": cluster}
    )
    by_message = plan({"workflow": workflow, "cluster": cluster})
    makespans = [
        check(Problem(workflow, cluster), one) for one in (by_binary, by_document, by_message)
    ]
    assert makespans[0] == makespans[1]


def test_a_nextflow_run_is_planned_with_its_trace() -> None:
    folder = RUNS[0].parents[1] / "nextflow"
    files = [f"{folder}/hlatyping-dag.dot", f"--history={folder}/hlatyping-trace.txt"]
    command = [DAGSTOW, "plan", *files, "--cluster=examples/cluster.yaml", "--output=json"]
    result = json.loads(subprocess.check_output(command))
    assert (len(result["placements"]), result["warnings"]) == (6, [])
    assert result["criticalPath"] == ["remap_to_hla (1)", "run_optitype (1)"]
