"""Passes every Argo Workflow in a folder through `dagstow plan --output argo`.

A workflow passes if what is written satisfies Argo's JSON schema and, planned again, has the same
tasks. Unless dagstow warned that it could not pin them, they must be on the same nodes too.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import jsonschema
import yaml

CLUSTER = Path(__file__).with_name("nodes.yaml")
INT_OR_STRING = "io.k8s.apimachinery.pkg.util.intstr.IntOrString"
REQUIRED_SHARE = 0.9


class FailureError(Exception):
    """Why a workflow did not pass."""


def kinds(path: Path) -> set[str]:
    documents = yaml.safe_load_all(path.read_text())
    return {document.get("kind", "") for document in documents if isinstance(document, dict)}


def plan(command: list[str], workflow: str, output: str) -> tuple[str, str]:
    """Returns the plan and the warnings."""
    done = subprocess.run(
        [*command, "--output", output], input=workflow, capture_output=True, text=True, check=False
    )
    if done.returncode != 0:
        raise FailureError(done.stderr.strip().splitlines()[-1])
    return done.stdout, done.stderr


def nodes(command: list[str], workflow: str) -> dict[str, str]:
    placements = json.loads(plan(command, workflow, "json")[0])["placements"]
    return {placement["task"]: placement["node"] for placement in placements}


def validate(document: dict[str, Any], schema: dict[str, Any]) -> None:
    if document["kind"] != "Workflow":
        return
    workflow = {
        "$ref": "#/definitions/io.argoproj.workflow.v1alpha1.Workflow",
        "definitions": schema["definitions"],
    }
    for error in jsonschema.Draft202012Validator(workflow).iter_errors(document):
        raise FailureError(f"{error.json_path}: {error.message}")


def check(command: list[str], workflow: str, schema: dict[str, Any]) -> bool:
    """Returns whether every pin and wait was expressed."""
    written, warnings = plan(command, workflow, "argo")
    for document in yaml.safe_load_all(written):
        validate(document, schema)
    before, after = nodes(command, workflow), nodes(command, written)
    if before.keys() != after.keys() or (before != after and "not pinned" not in warnings):
        raise FailureError(f"planned {before}, but wrote {after}")
    return "does not keep" not in warnings


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dagstow", help="the binary")
    parser.add_argument("folder", type=Path, help="workflows, and the templates they refer to")
    parser.add_argument("schema", type=Path, help="Argo's api/jsonschema/schema.json")
    arguments = parser.parse_args()
    schema = json.loads(arguments.schema.read_text())
    # The schema calls these strings, but a port in quotes would be the name of a port.
    schema["definitions"][INT_OR_STRING]["type"] = ["integer", "string"]
    files = {path: kinds(path) for path in sorted(arguments.folder.rglob("*.yaml"))}
    command = [arguments.dagstow, "plan", "-", "--cluster", str(CLUSTER), "--effort", "fast"]
    for path, found in files.items():
        if found & {"WorkflowTemplate", "ClusterWorkflowTemplate"}:
            command += ["--templates", str(path)]

    workflows = [path for path, found in files.items() if "Workflow" in found]
    passed = whole = 0
    for path in workflows:
        try:
            is_whole = check(command, path.read_text(), schema)
        except FailureError as failure:
            print(f"{path.name}: {failure}")
            continue
        passed += 1
        whole += is_whole
        if not is_whole:
            print(f"{path.name}: passes, with a warning about the promise")
    print(f"{passed} of {len(workflows)} workflows pass, {whole} with every pin and wait")
    return 0 if workflows and passed >= REQUIRED_SHARE * len(workflows) else 1


if __name__ == "__main__":
    sys.exit(main())
