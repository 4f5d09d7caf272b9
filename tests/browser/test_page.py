"""The page of a plan, in Chromium."""

import json
import os
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest
from playwright.sync_api import Page, Request, expect, sync_playwright

DAGSTOW = os.environ["DAGSTOW"]
PATIENCE = 60_000
PICTURE = "document.getElementById('chart').toDataURL()"


def dagstow(*arguments: str | Path, given: str = "") -> str:
    return subprocess.check_output([DAGSTOW, *arguments], input=given, text=True)


@pytest.fixture
def page() -> Iterator[Page]:
    """A tab in which any script error, dialog or request to another place fails the test."""
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not installed"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(http_credentials={"username": "me", "password": "secret"})
        faults: list[object] = []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog))

        def note(sent: Request) -> None:
            if not sent.is_navigation_request() and not sent.url.startswith(page.url.split("?")[0]):
                faults.append(sent)

        page.on("request", note)
        yield page
        assert not faults


def show(
    page: Page, folder: Path, workflow: str, cluster: str | Path = "examples/cluster.yaml"
) -> None:
    path = folder / "plan.html"
    path.write_text(dagstow("plan", "-", "--cluster", cluster, "--output=html", given=workflow))
    page.goto(path.as_uri())


def test_the_page_tells_what_the_plan_is_and_what_limits_it(page: Page, tmp_path: Path) -> None:
    show(
        page,
        tmp_path,
        json.dumps({"tasks": [{"id": name, "work": 60, "memory": "99Gi"} for name in "abc"]}),
    )
    expect(page.locator("#makespan")).to_have_text("3m")
    expect(page.locator("#limit")).to_contain_text("Memory")
    expect(page.locator("#path tr")).to_have_count(4)
    page.locator("#chart").hover(position={"x": 220, "y": 40})
    expect(page.locator("#details")).to_contain_text("on large: 0s to")
    page.locator("#chart").hover(position={"x": 220, "y": 66})
    expect(page.locator("#details")).to_contain_text("99 GiB of 128 GiB")


def test_gpus_are_shown_on_their_nodes_and_tasks(page: Page, tmp_path: Path) -> None:
    show(page, tmp_path, Path("examples/gpu.yaml").read_text(), "examples/gpu-cluster.yaml")
    expect(page.locator("#legend")).to_contain_text("further resources")
    page.get_by_label("Find a task").fill("train-a")
    expect(page.locator("#details")).to_contain_text("24 GiB, 1 nvidia.com/gpu")


def test_names_stay_text(page: Page, tmp_path: Path) -> None:
    name = "</script><img src=x onerror=alert(1)><!--/*script*/"
    show(page, tmp_path, json.dumps({"name": name, "tasks": [{"id": name}]}))
    expect(page.locator("#name")).to_have_text(name)
    expect(page.locator("#path td").first).to_have_text(name)
    expect(page.locator("img")).to_have_count(0)


def test_30_000_tasks_can_be_zoomed_and_searched(page: Page, tmp_path: Path) -> None:
    workflow = dagstow("generate", "workflow", "--tasks=30000")
    (tmp_path / "cluster").write_text(dagstow("generate", "cluster", "--for=-", given=workflow))
    show(page, tmp_path, workflow, tmp_path / "cluster")
    assert page.locator("body *").count() < 2000
    whole = page.evaluate(PICTURE)
    page.get_by_label("Zoom in").click()
    assert page.evaluate(PICTURE) != whole
    page.get_by_text("Whole plan").click()
    assert page.evaluate(PICTURE) == whole
    page.get_by_label("Find a task").fill("t29999")
    expect(page.locator("#found")).to_have_text("1 found")
    expect(page.locator("#details")).to_contain_text("t29999 on")


def test_the_pages_follow_a_workflow_behind_their_token(page: Page, tmp_path: Path) -> None:
    (tmp_path / "tokens").write_text("secret read-write\n")
    token = f"--token-file={tmp_path}/tokens"
    ports = ["--grpc-addr=127.0.0.1:0", "--http-addr=127.0.0.1:0"]
    with subprocess.Popen(
        [DAGSTOW, "serve", *ports, "--log-format=json", token], stderr=subprocess.PIPE
    ) as server:
        try:
            entries = map(json.loads, server.stderr or [])
            addresses = (entry["address"] for entry in entries if "address" in entry)
            grpc, http = next(addresses), next(addresses)

            def tell(words: str) -> None:
                dagstow(*words.split(), f"--server={grpc}", token)

            page.goto(f"http://{http}/")
            expect(page.locator("main")).to_contain_text("There is no node yet")
            tell("nodes --apply examples/cluster.yaml")
            tell("submit examples/pipeline.yaml --pace released --tenant <img>")
            expect(page.locator("main")).to_contain_text("0 of 11", timeout=PATIENCE)
            expect(page.locator("main")).to_contain_text("<img>")

            page.get_by_role("link", name="variants").first.click()
            page.get_by_label("Find a task").fill("index")
            tell("report variants succeeded index --runtime 1s")
            expect(page.locator("#about")).to_contain_text("1 of 11 tasks ended", timeout=PATIENCE)
            expect(page.locator("#found")).to_have_text("1 found")
            expect(page.locator("#off")).to_contain_text("6m 40s")
        finally:
            server.terminate()
    expect(page.locator("#outdated")).to_contain_text("out of date", timeout=PATIENCE)
