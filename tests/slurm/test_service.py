"""`dagstow slurm run` between a service that it is given and a real Slurm."""

from harness import DAGSTOW, EVERYWHERE, SPEEDS, Json, diamond, doomed, flow, gate, task
from runners import SERVER, Process, RunnerTest


class Named(RunnerTest):
    pin = "auto"

    def setUp(self) -> None:
        super().setUp()
        self.serve()

    def start(self, workflow: Json, *flags: str, file: str = "flow") -> Process:
        own = [SERVER, SPEEDS, EVERYWHERE, f"--pin={self.pin}"]
        return super().start(workflow, *own, *flags, file=file)

    def test_tasks_run_on_their_nodes_in_order(self) -> None:
        workflow = diamond()
        self.finish(self.start(workflow))
        placements = self.ask("status", "flow")["plan"]["placements"]
        self.assertCountEqual(self.starts(), [(at["task"], at["node"]) for at in placements])
        self.assert_order([(edge["from"], edge["to"]) for edge in workflow["edges"]])

    def test_a_failure_stops_children_but_not_those_who_wait(self) -> None:
        self.finish(self.start(doomed()), status=1)
        self.assertCountEqual(self.starts(), [("bad", "small"), ("waiter", "small")])
        self.assertIn("failed: bad; never ran: 2", self.read("log"))

    def test_only_the_jobs_of_others_shrink_a_node(self) -> None:
        def offered() -> int:
            nodes = {entry["node"]["name"]: entry["node"] for entry in self.ask("nodes")["nodes"]}
            return int(nodes["fast"]["memoryBytes"]) >> 20

        runner = self.start(flow([task("a", gate("go"), "1000Mi")]))
        self.until("the task's start", lambda: self.starts() == [("a", "fast")])
        self.occupy_now("fast", "--mem=300M")
        self.until("the node to shrink", lambda: offered() < 2048)
        self.assertEqual(offered(), 2048 - 300)
        self.write("go")
        self.finish(runner)

    def test_it_resumes_after_slurm_has_forgotten_and_outlasts_the_service(self) -> None:
        workflow = flow([task("a", gate("go")), task("b", gate("on")), task("c")], "a>b", "b>c")
        runner = self.start(workflow, "--max-jobs=1")
        self.until(
            "a report",
            lambda: self.starts() and self.ask("status", "flow")["status"]["tasks"]["running"],
        )
        runner.kill()
        self.write("go")
        self.until("an empty queue", lambda: not self.call("squeue", "--noheader"))
        self.edit("squeue", "/|COMPLETED|/d")
        runner = self.start(workflow)
        self.until("the second task", lambda: len(self.starts()) == 2)
        self.service.kill()
        self.until("a complaint", lambda: "trying again" in self.read("log"))
        self.serve()
        self.write("on")
        self.finish(runner)
        self.assertEqual(self.started(), ["a", "b", "c"])

    def test_memory_grows_until_it_suffices_or_retries_or_nodes_run_out(self) -> None:
        self.edit("squeue", "s/|FAILED|/|OUT_OF_MEMORY|/")
        tasks = [
            task("grows", "((SLURM_MEM_PER_NODE > 200))"),
            task("leaks", "false"),
            task("huge", "false", "7Gi"),
        ]
        self.finish(self.start(flow(tasks), "--retries=2"), status=1)
        # The second try of the huge task has all of the largest node, so there is no third.
        self.assertCountEqual(self.started(), [*["grows", "leaks"] * 3, "huge", "huge"])
        self.assertEqual(self.ask("status", "flow")["status"]["tasks"]["succeeded"], 1)

    def test_deleting_the_workflow_cancels_its_jobs(self) -> None:
        runner = self.start(flow([task("a", gate("never"))]))
        self.until("the task's start", self.starts)
        self.call(DAGSTOW, "delete", "flow", SERVER)
        self.finish(runner, status=1)
        self.until("an empty queue", lambda: not self.call("squeue", "--noheader"))

    def test_another_file_does_not_get_the_workflow_of_its_name(self) -> None:
        workflow = flow([task("a", gate("go"))])
        runner = self.start(workflow)
        self.until("the task's start", self.starts)
        self.finish(self.start(workflow, file="other"), status=2)
        self.logged("from another user, file or folder")
        self.write("go")
        self.finish(runner)
        self.assertEqual(self.started(), ["a"])

    def test_a_drain_moves_a_pending_job_and_lets_a_running_one_end(self) -> None:
        self.occupy_now("fast", "--mem=1000M")
        running = task("running", gate("go"), nodeSelector={"slurm/feature.epyc": "true"})
        first = task("first", gate("on"), nodeSelector={"slurm/feature.xeon": "true"})
        tasks = [running, first, task("pending", memory="900Mi")]
        runner = self.start(flow(tasks, "first>pending"), "--ignore-load")
        self.until("two starts", lambda: len(self.starts()) == 2)
        if self.pin == "always":
            self.write("on")
        self.until("a pinned job", lambda: self.queue("-npending", "-tPD", "-o%n") == ["fast"])
        self.set_state("fast", "DRAIN")
        self.write("on")
        self.until("the last task", lambda: "pending" in self.started())
        self.write("go")
        self.finish(runner)
        self.assertEqual(len(self.starts()), 3)
        self.assertNotEqual(dict(self.starts())["pending"], "fast")


class Pinned(Named):
    """All of the above, with every job pinned."""

    pin = "always"

    def test_a_release_that_lapsed_behind_the_limit_is_asked_for_again(self) -> None:
        self.service.kill()
        self.service.wait()
        self.serve("--lease=1s")
        fast = {"slurm/feature.epyc": "true"}
        tasks = [task(f"t{number}", gate("go"), nodeSelector=fast) for number in range(4)]
        # While any task runs, the service wakes none by itself.
        tasks.append(
            task("keeper", gate("end"), work=999, nodeSelector={"slurm/feature.xeon": "true"})
        )
        tasks.append(task("first", nodeSelector=fast))
        runner = self.start(flow(tasks, *(f"first>t{n}" for n in range(4))), "--max-jobs=2")
        self.until("a full queue", lambda: len(self.starts()) == 3)
        self.logged("a release was not used")
        self.write("go")
        self.until("every start", lambda: len(self.starts()) == len(tasks))
        self.write("end")
        self.finish(runner)
