"""`dagstow slurm run` finds what release 0.1 has left: a workflow, a folder and jobs."""

import fcntl

from harness import DAGSTOW, flow, gate, task
from runners import SERVER, RunnerTest

WORKFLOW = flow([task("a"), task("b", gate("go")), task("c", cores=0.5)], "a>b", "b>c")


class Upgrade(RunnerTest):
    def setUp(self) -> None:
        """The first task has succeeded, and the second has a job."""
        super().setUp()
        self.serve()
        self.write("nodes", {"nodes": [{"name": "fast", "memory": "2Gi"}]})
        self.ask("nodes", "--apply=nodes")
        tasks = [it | {"nodeSelector": {"slurm/node": "true"}} for it in WORKFLOW["tasks"]]
        stored = self.write("stored", WORKFLOW | {"tasks": tasks})
        status = self.ask("submit", stored, "--pace=released")["status"]
        run = f"{int(status['submittedAt'] * 1e3)}-{status['serial']}"
        statuses = self.dir / "dagstow-logs" / run / "status"
        statuses.mkdir(parents=True)
        (statuses / "0").write_text("0\n")
        self.lock = statuses / "lock"
        self.lock.touch()
        self.call("sbatch", "--mem=100M", f"--comment=dagstow:{run}:1:1", f"--wrap={gate('go')}")

    def test_the_run_is_continued(self) -> None:
        runner = self.start(WORKFLOW, SERVER)
        self.logged("1 of 3 tasks have succeeded before")
        self.write("go")
        self.finish(runner)
        self.assertEqual(self.started(), ["c"])

    def test_it_is_left_alone_without_its_service_its_file_or_its_lock(self) -> None:
        self.finish(self.start(WORKFLOW), status=2)
        self.logged("start its service first")
        self.finish(self.start(WORKFLOW, "--cancel"), status=2)
        other = WORKFLOW | {"tasks": [task(name, "false") for name in "abc"]}
        self.finish(self.start(other, SERVER, file="other"), status=2)
        self.logged("from another user, file or folder")
        with self.lock.open() as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            self.assertIn(
                "another runner is at work",
                self.call(DAGSTOW, "slurm", "run", "flow", SERVER, status=1),
            )
        self.assertEqual((self.starts(), len(self.queue())), ([], 1))
