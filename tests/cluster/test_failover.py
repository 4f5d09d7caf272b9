"""Two replicas on PostgreSQL, with the chart's flags."""

import shutil
from contextlib import ExitStack
from pathlib import Path

from control_plane import ControlPlane
from ports import free_port
from processes import Process, eventually
from release import Release
from workload import Driver, workflow

from postgres import Postgres


def test_a_workflow_outlasts_its_leader(cluster: ControlPlane, tmp_path: Path) -> None:
    with ExitStack() as stack:
        database = stack.enter_context(Postgres())
        url = database.url(database.new_database()) + "?sslmode=verify-full"
        secret = {"url": url, "existingSecret": "db", "caKey": "ca"}
        (tmp_path / "postgres").mkdir()
        shutil.copy(database.password_file, tmp_path / "postgres" / "password")
        shutil.copy(database.authority, tmp_path / "postgres" / "ca.crt")
        release = Release(cluster, tmp_path, {"replicas": 2, "postgres": secret})
        stack.callback(release.uninstall)

        # The other replica leads at first, so the scheduler's sidecar relays its calls.
        grpc, http = (f"127.0.0.1:{free_port()}" for _ in range(2))
        command = [part for part in release.dagstow.command if "--advertise" not in str(part)]
        command += [f"--grpc-addr={grpc}", f"--http-addr={http}"]
        leader = Process(command, tmp_path / "leader.log", release.dagstow.env)
        stack.callback(leader.kill)
        leader.start()
        eventually("a leader", lambda: release.session.get(f"http://{http}/readyz").ok)
        release.start_dagstow()
        release.scheduler.start()

        def leads() -> bool:
            return "dagstow_leader 1" in release.session.get(f"{release.url}/metrics").text

        assert not leads()
        flow = workflow("failover")
        release.call("SubmitWorkflow", {"workflow": flow})
        driver = Driver(cluster, flow)
        driver.run(lambda: leader.kill() if len(driver.done_at) >= 30 else None)
        assert leads() and set(driver.attempts.values()) == {1}
        status = {"name": flow["name"]}
        eventually(
            "the end",
            lambda: release.call("GetPlan", status)["status"]["phase"] == "PHASE_SUCCEEDED",
        )
