"""Runs a page's `sh` blocks in order, in one shell, as a reader who pastes them would."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
# The pages use the default ports, and nothing that they start may outlive the test.
ISOLATED = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child"]


def commands_of(page: str) -> str:
    """Other steps of CI run `cargo test` and `cargo install`."""
    blocks = re.findall(r"^```sh\n(.*?)^```$", page, re.MULTILINE | re.DOTALL)
    assert blocks, "the page has no commands"
    script = re.sub(r"^cargo (test|install)\b.*\n", "", "".join(blocks), flags=re.MULTILINE)
    return re.sub(r"^cargo run .*? -- ", '"$DAGSTOW" ', script, flags=re.MULTILINE)


def paste(script: str, scratch: Path) -> tuple[int, str]:
    """Stops at the first command that fails. Returns the exit status and all output."""
    checkout, programs, log = scratch / "checkout", scratch / "bin", scratch / "output"
    for folder in ("examples", "python"):
        shutil.copytree(ROOT / folder, checkout / folder)
    programs.mkdir()
    (programs / "dagstow").symlink_to(Path(os.environ["DAGSTOW"]).resolve())
    environment = {
        "PATH": f"{programs}:{os.environ['PATH']}",
        "DAGSTOW": str(programs / "dagstow"),
        "HOME": str(scratch),
        "TMPDIR": str(scratch),
    }
    try:
        with log.open("w") as output:
            shell = subprocess.run(
                [*ISOLATED, "bash", "-euo", "pipefail", "-c", f"ip link set lo up\n{script}"],
                cwd=checkout,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                timeout=600,
            )
    finally:
        print(log.read_text())
    return shell.returncode, log.read_text()


def test_the_readme(tmp_path: Path) -> None:
    status, output = paste(commands_of((ROOT / "README.md").read_text()), tmp_path)
    assert status == 0
    assert "Makespan" in output


def test_the_tutorial(tmp_path: Path) -> None:
    script = commands_of((ROOT / "docs/tutorial.md").read_text())
    status, output = paste(script + 'echo "still running: [$(jobs -pr)]"', tmp_path)
    assert status == 0
    assert "still running: []" in output
    first, second = output.split("first succeeded in ")
    assert "second succeeded in " in second
    assert re.search(r"^default +align +12 ", second, re.MULTILINE), "the kind was not learnt"
    given = r"align-. +on .* starts with ([\d.]+) GiB"
    assert set(map(float, re.findall(given, first))) == {12}
    assert min(map(float, re.findall(given, second))) < 6
    assert not re.search("on old-2, attempt", second)


@pytest.mark.parametrize("command", ["dagstow plan", "cargo run --release -- plan | cat"])
def test_a_command_that_fails_is_noticed(command: str, tmp_path: Path) -> None:
    status, _ = paste(commands_of(f"```sh\n{command}\n```\n\n```sh\ntrue\n```\n"), tmp_path)
    assert status == 2
