"""The wheel in a new environment: its client against its binary."""

import base64
import csv
import hashlib
import json
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from released import BINARY, DIST, PATIENCE, ROOT, WHEEL, output_of, serving


@pytest.fixture(scope="module")
def programs(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """The `bin` folder of a new environment with the wheel in it."""
    folder = tmp_path_factory.mktemp("venv")
    output_of([sys.executable, "-m", "venv", "--without-pip", "."], folder)
    pip = [sys.executable, "-m", "pip", "--python", "bin/python", "--disable-pip-version-check"]
    output_of([*pip, "install", "--no-index", "--find-links", DIST, "dagstow"], folder)
    return folder / "bin"


def test_the_record_lists_every_file() -> None:
    with zipfile.ZipFile(WHEEL) as wheel:
        *names, record = wheel.namelist()
        expected = []
        for name in names:
            content = wheel.read(name)
            digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode()
            expected.append([name, f"sha256={digest.rstrip('=')}", str(len(content))])
        rows = list(csv.reader(wheel.read(record).decode().splitlines()))
    assert rows == [*expected, [record, "", ""]]
    assert "dagstow/py.typed" in names


@pytest.mark.parametrize("system", ["manylinux2014", "musllinux_1_1"])
def test_pip_takes_it_for_either_c_library(system: str, tmp_path: Path) -> None:
    platform = f"{system}_{BINARY.name.rpartition('-')[2]}"
    pip = [sys.executable, "-m", "pip", "download", "--no-index", "--disable-pip-version-check"]
    wanted = ["--platform", platform, "--python-version", "3.9", "--only-binary", ":all:"]
    output_of([*pip, *wanted, "--find-links", DIST, "dagstow"], tmp_path)
    assert (tmp_path / WHEEL.name).exists()


def test_the_example_of_the_manual(programs: Path, tmp_path: Path) -> None:
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/install.md").read_text(), re.S)
    with serving([programs / "dagstow", "serve", "--state-dir", tmp_path]):
        output = output_of([programs / "python", "-c", example], tmp_path)
    assert output.splitlines() == ["run fetch on n1", "run count on n1", "succeeded"]


def test_a_workflow_outlives_a_crash_of_the_service(programs: Path, tmp_path: Path) -> None:
    tasks = ["trim-a", "trim-b", "trim-c", "merge"]
    workflow = {
        "name": "chain",
        "tasks": [{"id": task, "work": 1, "memory": "4Gi"} for task in tasks],
        "edges": [{"from": a, "to": b} for a, b in zip(tasks, tasks[1:], strict=False)],
    }
    (tmp_path / "chain.json").write_text(json.dumps(workflow))
    shutil.copy(ROOT / "examples/front_end.py", tmp_path)
    shutil.copy(ROOT / "examples/tutorial/cluster.yaml", tmp_path)
    serve: list[str | Path] = [programs / "dagstow", "serve", "--state-dir", tmp_path / "state"]
    with subprocess.Popen(
        [programs / "python", "-I", "front_end.py", "chain.json"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        text=True,
    ) as front_end:
        try:
            assert front_end.stdout
            with serving(serve):
                output_of([programs / "dagstow", "nodes", "--apply", "cluster.yaml"], tmp_path)
                output = front_end.stdout.readline()
            with serving(serve):
                assert front_end.wait(PATIENCE) == 0
            output += front_end.stdout.read()
        finally:
            front_end.kill()
    assert re.findall(r"^(\S+) .* starts with", output, re.MULTILINE) == tasks
    assert "chain succeeded" in output
