"""`dagstow slurm run` between a real service and a real Slurm."""

import json
import os
import shutil
import socket
import subprocess

from harness import DAGSTOW, SPEEDS, Json, SlurmTest, diamond, doomed, flow, gate, task

PORT = 7100
SERVER = f"--server=127.0.0.1:{PORT}"


def is_listening() -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", PORT)) == 0


class Runner(SlurmTest):
    def setUp(self) -> None:
        super().setUp()
        self.serve()

    def spawn(self, *command: str) -> subprocess.Popen[bytes]:
        env = {**os.environ, "PATH": f"{self.dir}:{os.environ['PATH']}", "SQUEUE_NAMES": "none"}
        with (self.dir / "log").open("a") as log:
            process = subprocess.Popen(command, cwd=self.dir, env=env, stderr=log)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def serve(self, *flags: str) -> None:
        addresses = [f"--grpc-addr=127.0.0.1:{PORT}", f"--http-addr=127.0.0.1:{PORT + 1}"]
        self.service = self.spawn(DAGSTOW, "serve", *addresses, "--state-dir=state", *flags)
        self.until("the service", is_listening)

    def start(self, workflow: Json, *flags: str) -> subprocess.Popen[bytes]:
        file = self.write("flow", workflow)
        return self.spawn(DAGSTOW, "slurm", "run", file, SERVER, SPEEDS, "--poll=200ms", *flags)

    def finish(self, runner: subprocess.Popen[bytes], status: int = 0) -> None:
        self.until("the runner's end", lambda: runner.poll() is not None)
        self.assertEqual(runner.returncode, status, self.read("log"))

    def ask(self, *command: str) -> Json:
        answer: Json = json.loads(self.call(DAGSTOW, *command, SERVER, "--output=json"))
        return answer

    def occupy(self, node: str, memory: str) -> None:
        """Starts someone else's job."""
        self.call("sbatch", f"--nodelist={node}", f"--mem={memory}", "--wrap=sleep 600")
        self.until("the other job", lambda: self.call("squeue", "-h", "--states=running"))

    def edit_squeue(self, expression: str) -> None:
        """Shows runners what this Slurm, without cgroups and in little time, cannot bring about."""
        script = f"set -o pipefail\n{shutil.which('squeue')} \"$@\" | sed '{expression}'"
        (self.dir / self.write("squeue", f"#!/bin/bash\n{script}\n")).chmod(0o755)

    def test_tasks_run_on_their_nodes_in_order(self) -> None:
        workflow = diamond()
        self.finish(self.start(workflow))
        placements = self.ask("status", "flow")["plan"]["placements"]
        self.assertCountEqual(self.starts(), [(at["task"], at["node"]) for at in placements])
        self.assert_order([(edge["from"], edge["to"]) for edge in workflow["edges"]])

    def test_the_job_limit_partitions_and_sbatch_options_hold(self) -> None:
        count = "sleep 0.5; squeue -h -tPD,R -o '%P %l' | paste -s >>queues"
        tasks = [task(f"t{number}", f"unset SQUEUE_NAMES; {count}") for number in range(5)]
        self.finish(self.start(flow(tasks), "--max-jobs=2", "--partition=large", "--", "--time=7"))
        queues = [line.split("\t") for line in self.read("queues").splitlines()]
        self.assertEqual(
            (len(queues), {job for jobs in queues for job in jobs}), (5, {"large 7:00"})
        )
        self.assertLessEqual(max(map(len, queues)), 2)

    def test_a_release_that_lapsed_behind_the_limit_is_asked_for_again(self) -> None:
        def has_lapsed() -> bool:
            placements = self.ask("status", "flow")["plan"]["placements"]
            now = {at["task"] for at in placements if at["state"] == "TASK_STATE_RELEASED"}
            released.update(now)
            return bool(released - now - {"keeper", *dict(self.starts())})

        self.service.kill()
        self.service.wait()
        self.serve("--lease=1s")
        released: set[str] = set()
        fast = {"slurm/feature.epyc": "true"}
        tasks = [task(f"t{number}", gate("go"), nodeSelector=fast) for number in range(4)]
        # While any task runs, the service wakes none by itself.
        tasks.append(
            task("keeper", gate("end"), work=999, nodeSelector={"slurm/feature.xeon": "true"})
        )
        tasks.append(task("first", nodeSelector=fast))
        runner = self.start(flow(tasks, *(f"first>t{n}" for n in range(4))), "--max-jobs=2")
        self.until("a full queue", lambda: len(self.starts()) == 3)
        self.until("a lapse", has_lapsed)
        self.write("go")
        self.until("every start", lambda: len(self.starts()) == len(tasks))
        self.write("end")
        self.finish(runner)

    def test_a_failure_stops_children_but_not_those_who_wait(self) -> None:
        self.finish(self.start(doomed()), status=1)
        self.assertCountEqual(self.starts(), [("bad", "small"), ("waiter", "small")])
        self.assertIn("failed: bad; never ran: 2", self.read("log"))

    def test_a_drain_repins_a_pending_job_and_lets_a_running_one_end(self) -> None:
        self.occupy("fast", "1000M")
        small = task("running", gate("go"), nodeSelector={"slurm/feature.epyc": "true"})
        large = task("pending", "echo $SLURM_JOB_ID >id", "1500Mi")
        tasks = [small, task("first", gate("running")), large, task("later")]
        tasks[1]["nodeSelector"] = {"slurm/feature.xeon": "true"}
        runner = self.start(flow(tasks, "first>pending", "pending>later"), "--ignore-load")
        self.until("a job on the fast node", lambda: ("running", "fast") in self.starts())
        self.write("running")
        queued = ["squeue", "-h", "--name=pending", "--states=pending", "--format=%i %n"]
        self.until("a pending job", lambda: self.call(*queued))
        job, node = self.call(*queued).split()
        self.set_state("fast", "DRAIN")
        self.until("the last task", lambda: "later" in dict(self.starts()))
        self.write("go")
        self.finish(runner)
        self.assertEqual((node, self.read("id").strip(), len(self.starts())), ("fast", job, 4))
        self.assertEqual(dict(self.starts())["pending"], "big")
        self.assertNotEqual(dict(self.starts())["later"], "fast")

    def test_only_the_jobs_of_others_shrink_a_node(self) -> None:
        def offered() -> int:
            nodes = {entry["node"]["name"]: entry["node"] for entry in self.ask("nodes")["nodes"]}
            return int(nodes["fast"]["memoryBytes"]) >> 20

        runner = self.start(flow([task("a", gate("go"), "1000Mi")]))
        self.until("the task's start", lambda: self.starts() == [("a", "fast")])
        self.occupy("fast", "300M")
        self.until("the node to shrink", lambda: offered() < 2048)
        self.assertEqual(offered(), 2048 - 300)
        self.write("go")
        self.finish(runner)

    def test_it_resumes_after_slurm_has_forgotten_and_outlasts_the_service(self) -> None:
        workflow = flow([task("a", gate("go")), task("b", gate("on")), task("c")], "a>b", "b>c")
        runner = self.start(workflow)
        self.until(
            "a report",
            lambda: self.starts() and self.ask("status", "flow")["status"]["tasks"]["running"],
        )
        runner.kill()
        self.write("go")
        self.until("an empty queue", lambda: not self.call("squeue", "--noheader"))
        self.edit_squeue("/|COMPLETED|/d")
        runner = self.start(workflow)
        self.until("the second task", lambda: len(self.starts()) == 2)
        self.service.kill()
        self.until("a complaint", lambda: "trying again" in self.read("log"))
        self.serve()
        self.write("on")
        self.finish(runner)
        self.assertEqual([name for name, _ in self.starts()], ["a", "b", "c"])

    def test_a_task_runs_again_when_its_node_fails(self) -> None:
        runner = self.start(
            flow([task("a", f"[ $SLURMD_NODENAME = big ] || {gate('never')}", "2Gi")])
        )
        self.until("the task's start", self.starts)
        self.set_state("fast", "DOWN")
        self.finish(runner)
        self.assertEqual(self.starts(), [("a", "fast"), ("a", "big")])

    def test_memory_grows_until_it_suffices_or_retries_or_nodes_run_out(self) -> None:
        self.edit_squeue("s/|FAILED|/|OUT_OF_MEMORY|/")
        tasks = [
            task("grows", "((SLURM_MEM_PER_NODE > 200))"),
            task("leaks", "false"),
            task("huge", "false", "7Gi"),
        ]
        self.finish(self.start(flow(tasks), "--retries=2"), status=1)
        # The second try of the huge task has all of the largest node, so there is no third.
        self.assertCountEqual(
            [name for name, _ in self.starts()], [*["grows", "leaks"] * 3, "huge", "huge"]
        )
        self.assertEqual(self.ask("status", "flow")["status"]["tasks"]["succeeded"], 1)

    def test_deleting_the_workflow_cancels_its_jobs(self) -> None:
        runner = self.start(flow([task("a", gate("never"))]))
        self.until("the task's start", self.starts)
        self.call(DAGSTOW, "delete", "flow", SERVER)
        self.finish(runner, status=1)
        self.until("an empty queue", lambda: not self.call("squeue", "--noheader"))

    def test_what_can_never_run_is_refused(self) -> None:
        self.finish(self.start(flow([task("a", memory="9Gi")])), status=3)
        self.finish(self.start(flow([task("a")]), "--partition=typo"), status=2)
        self.finish(self.start(flow([task("a")]), "--", "--no-such-option"), status=1)
        self.assertEqual(self.starts(), [])
