"""The binary, the chart, the checksums, and what release/build refuses."""

import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from released import BINARY, CHART, DIST, IMAGE, ROOT, VERSION, WHEEL, output_of

BUILD = [sys.executable, str(ROOT / "release/build")]


def test_the_binary_is_static(tmp_path: Path) -> None:
    headers = output_of(["readelf", "--program-headers", "--dynamic", BINARY], tmp_path)
    assert "LOAD" in headers
    assert "INTERP" not in headers and "NEEDED" not in headers
    assert output_of([BINARY, "--version"], tmp_path) == f"dagstow {VERSION}\n"


def test_every_file_has_its_checksum() -> None:
    checked = output_of(["sha256sum", "--check", "--strict", "SHA256SUMS"], DIST).splitlines()
    assert sorted(checked) == sorted(f"{file.name}: OK" for file in (BINARY, IMAGE, CHART, WHEEL))


def test_the_chart_is_one_folder_with_its_description_first() -> None:
    sources = [path for path in (ROOT / "helm/dagstow").rglob("[!.]*") if path.is_file()]
    with tarfile.open(CHART, "r:gz") as chart:
        assert chart.getnames()[0] == "dagstow/Chart.yaml"
        assert len(chart.getnames()) == len(sources)
        for source in sources:
            packed = chart.extractfile(str(source.relative_to(ROOT / "helm")))
            assert packed and packed.read() == source.read_bytes()


def test_a_fresh_checkout_packs_the_same_bytes(tmp_path: Path) -> None:
    for folder in ("helm", "python", "release"):
        shutil.copytree(ROOT / folder, tmp_path / folder, copy_function=shutil.copyfile)
    for file in ("Cargo.toml", "LICENSE"):
        shutil.copyfile(ROOT / file, tmp_path / file)
    build = [sys.executable, "release/build", "--binary", str(BINARY), "--compression", "1"]
    output_of(build, tmp_path)
    assert (tmp_path / "target/dist/SHA256SUMS").read_text() == (DIST / "SHA256SUMS").read_text()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (Path("/bin/true").read_bytes(), "needs shared libraries"),
        (Path("/bin/true").read_bytes()[:30], "cut short"),
        (Path("/bin/true").read_bytes()[:5000], "cut short"),
        (b"#!/bin/sh\n", "not a 64-bit Linux executable"),
        (b"", "not a 64-bit Linux executable"),
    ],
    ids=["dynamic", "half a header", "half a program", "script", "empty"],
)
def test_an_unfit_binary_is_refused(content: bytes, cause: str, tmp_path: Path) -> None:
    binary, folder = tmp_path / "unfit", tmp_path / "dist"
    binary.write_bytes(content)
    build = subprocess.run([*BUILD, folder, "--binary", binary], capture_output=True, text=True)
    assert build.returncode == 1
    assert f"error: {binary} " in build.stderr and cause in build.stderr
    assert not folder.exists()


def test_the_wheel_of_a_dynamic_binary_claims_no_portability(tmp_path: Path) -> None:
    output_of([*BUILD, tmp_path, "--binary", "/bin/true", "--allow-dynamic"], tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    assert "-none-linux_" in wheel.name and "manylinux" not in wheel.name
