"""`dagstow plan` reads a real Slurm's nodes, and its script runs there."""

import json
from pathlib import Path

from harness import (
    DAGSTOW,
    EVERYWHERE,
    EXAMPLES,
    INSIDE_A_JOB,
    REFUSES_MEM,
    SPEEDS,
    WISHES_MET,
    Json,
    SlurmTest,
    diamond,
    doomed,
    flow,
    gate,
    task,
    wishes,
)


class Script(SlurmTest):
    def plan(self, workflow: str, output: str, *flags: str) -> str:
        return self.call(DAGSTOW, "plan", workflow, "-c", "nodes", "-o", output, SPEEDS, *flags)

    def submit(self, workflow: str, *flags: str) -> tuple[list[Json], list[str]]:
        """Returns the placements and the ids of the jobs, once those have ended."""
        self.write("nodes", self.call("scontrol", "show", "nodes"))
        placements: list[Json] = json.loads(self.plan(workflow, "json", *flags))["placements"]
        script = self.write("submit", self.plan(workflow, "slurm", *flags))
        jobs = self.call("bash", script, "--time=5", "--pin=always").split()
        self.until("an empty queue", lambda: not self.call("squeue", "--noheader"))
        return placements, jobs

    def start(self, workflow: Json, *arguments: str, cluster: str = "test") -> str:
        """Plans on the nodes as they are, submits, and returns what the script has to say."""
        show = ["scontrol", f"--clusters={cluster}", "--all", "--details", "show"]
        self.write("nodes", "".join(self.call(*show, it) for it in ["nodes", "part", "config"]))
        self.write("submit", self.plan(self.write("flow", workflow), "slurm"))
        return self.call("bash", "-c", 'bash submit "$@" 2>&1 >ids', "bash", *arguments)

    def ends(self, count: int) -> None:
        self.until("every task's end", lambda: self.read("events").count(" end ") == count)

    def check_diamond(self, model: str) -> tuple[list[Json], list[str]]:
        workflow = diamond()
        placements, jobs = self.submit(self.write("flow", workflow), "--model", model)
        self.assertCountEqual(self.starts(), [(at["task"], at["node"]) for at in placements])
        self.assert_order([(edge["from"], edge["to"]) for edge in workflow["edges"]])
        self.assert_order([(on, at["task"]) for at in placements for on in at["waitsFor"]])
        return placements, jobs

    def test_every_listing_gives_the_same_nodes(self) -> None:
        self.set_state("small", "DRAIN")
        listings = [
            ["scontrol", "show", "nodes"],
            ["scontrol", "-o", "show", "nodes"],
            ["sinfo", "--json"],
            ["sinfo", "-N", "-l"],
            ["sinfo", "-N", "-h", "-o", "%N %c %m %T %P"],
            ["sinfo", "-N", "-o", "%N %c %m %T %P %f"],
            ["sinfo", "-e", "-o", "%all"],
            ["sinfo", "-N", "-O", "NodeList,CPUsState,Memory,AllocMem,StateComplete"],
        ]
        exact = self.write("exact", flow([task("a", memory="8Gi", cores=4)]))
        excess = self.write("excess", flow([task("a", memory="8193Mi")]))
        for listing in listings:
            self.write("nodes", self.call(*listing))
            nodes = json.loads(self.plan(exact, "json"))["nodes"]
            self.assertEqual([node["name"] for node in nodes], ["big", "fast"], listing)
            self.call(DAGSTOW, "plan", excess, "-c", "nodes", status=3)
        for flags in [[], ["-N"], ["-l"]]:
            self.write("nodes", self.call("sinfo", *flags))
            self.assertIn("sinfo -N -o", self.call(DAGSTOW, "plan", exact, "-c", "nodes", status=2))

    def test_tasks_run_on_their_nodes_in_order(self) -> None:
        placements, _ = self.check_diamond("task")
        self.assertTrue(any(at["waitsFor"] for at in placements))
        self.assertGreater(len({at["node"] for at in placements}), 1)

    def test_a_block_is_one_job(self) -> None:
        placements, jobs = self.check_diamond("block")
        self.assertEqual(len(jobs), len({at["node"] for at in placements}))

    def test_a_failure_stops_children_but_not_those_who_wait(self) -> None:
        placements, _ = self.submit(self.write("flow", doomed()))
        self.assertTrue(next(at for at in placements if at["task"] == "waiter")["waitsFor"])
        self.assertEqual(self.starts(), [("bad", "small"), ("waiter", "small")])

    def test_the_example_counts_its_primes(self) -> None:
        self.submit(str(EXAMPLES / "primes.yaml"))
        self.assertEqual(self.read("primes.txt"), "78498\n")

    def test_on_a_full_cluster_jobs_queue_as_an_array_and_take_the_first_free_node(self) -> None:
        self.occupy_now("fast", "-c2")
        self.occupy_now("big", "-c4")
        self.occupy_now("small", "-c2")
        tasks = [task(name) for name in "abc"]
        self.assertIn("waits: Resources", self.start(flow(tasks, "a>b", "a>c")))
        self.assertEqual(self.read("ids").count("_"), 2)
        self.call("scancel", "--name=other", "--nodelist=small")
        self.ends(3)
        self.assertEqual({node for _, node in self.starts()}, {"small"})

    def test_pins_to_the_fast_node_last_until_someone_else_wants_it(self) -> None:
        tasks = [task("a"), task("b", gate("go")), task("c"), task("d")]
        self.start(flow(tasks, "a>b", "b>c", "c>d"))
        self.until("two starts", lambda: len(self.starts()) == 2)
        self.assertEqual(self.queue("-tPD", "--format=%n"), ["fast", "fast"])
        self.occupy_now("fast", "--mem=1900M")
        self.occupy("fast")
        self.write("go")
        self.ends(4)
        self.assertEqual(self.starts()[:2], [("a", "fast"), ("b", "fast")])
        pins = self.queue("-tall", "--name=c,d", "--sort=i", "--format=%n")
        self.assertEqual(pins[-2:], ["", ""])
        self.assert_order([("b", "c"), ("c", "d")])

    def test_a_job_gets_what_its_task_asks_for(self) -> None:
        self.start(wishes(), "--time=5", "--partition=main")
        self.ends(1)
        self.assertEqual([wish for wish in WISHES_MET if wish not in self.read("job")], [])

    def test_gres_in_use_is_not_free(self) -> None:
        self.occupy_now("big", "--gres=gpu:t4:1")
        tasks = [task(name, resources={"nvidia.com/gpu": 1}) for name in "ab"]
        for listing in [
            "scontrol -d show nodes",
            "sinfo --json",
            "sinfo -N -O NodeList,CPUs,Memory,Gres:99,GresUsed:99",
        ]:
            self.write("nodes", self.call(*listing.split()))
            plan = json.loads(self.plan(self.write("flow", flow(tasks)), "json"))
            self.assertEqual(plan["makespanSeconds"], 20, listing)

    def test_a_plan_runs_as_many_tasks_at_once_as_slurm_does(self) -> None:
        def check(node: str, at_once: int) -> None:
            selector = {f"slurm/partition.{node}": "true"}
            tasks = [task(name, gate(node), "900Mi", nodeSelector=selector) for name in "abcd"]
            self.start(flow(tasks), "--clusters=two", cluster="two")
            reasons = ["--clusters=two", f"--partition={node}", "--format=%r"]
            self.until("a job that must wait", lambda: "Resources" in self.queue(*reasons))
            self.assertEqual(self.queue("-tR", *reasons).count("None"), at_once, node)
            plan = json.loads(self.plan("flow", "json"))
            self.assertEqual(plan["makespanSeconds"], 40 / at_once, node)
            self.write(node)

        for node, at_once in [("far", 2), ("thrifty", 2), ("whole", 1)]:
            check(node, at_once)

    def test_a_refusal_on_another_cluster_cancels_nothing_on_this_one(self) -> None:
        self.wrap("scancel", 'echo "$@" >cancelled; $real "$@"')
        tasks = [task("a"), task("b", slurm={"partition": "none"})]
        self.write("nodes", self.call("scontrol", "--clusters=two", "show", "nodes"))
        self.write("submit", self.plan(self.write("flow", flow(tasks, "a>b")), "slurm"))
        self.assertIn("cancelling 1", self.call("bash", "submit", "-M", "two", status=1))
        self.assertRegex(self.read("cancelled"), r"^--clusters=two \d+$")
        self.assertEqual(
            self.queue("--clusters=two", "--name=a", "-tPD", "--format=%j").count("a"), 0
        )

    def test_the_reason_for_a_partition_that_will_not_have_the_job_is_shown(self) -> None:
        self.create("PartitionName=closed", "Nodes=small", "AllowAccounts=other")
        self.assertIn("not permitted", self.start(flow([task("a")]), "--partition=closed"))

    def test_a_hidden_partition_and_a_reservation_can_be_used(self) -> None:
        self.create("PartitionName=secret", "Nodes=small", "Hidden=YES")
        self.start(flow([task("a")]), "--partition=secret")
        self.reserve_big()
        self.start(flow([task("b", memory="4Gi")]), "--reservation=mine", EVERYWHERE)
        self.ends(2)
        self.assertEqual(self.starts(), [("a", "small"), ("b", "big")])

    def test_it_works_inside_a_job_and_where_mem_is_refused(self) -> None:
        self.write("nodes", self.call("scontrol", "show", "nodes"))
        workflow = flow([task("a", f"srun echo step >step; {gate('go')}")])
        self.write("submit", self.plan(self.write("flow", workflow), "slurm"))
        self.wrap("sbatch", REFUSES_MEM)
        self.env.update(INSIDE_A_JOB)
        self.call("bash", "submit")
        self.write("go")
        self.ends(1)
        self.assertEqual(self.read("step"), "step\n")

    def test_a_job_can_have_sixteen_thousand_parents(self) -> None:
        # That is more than this Slurm's MaxJobCount, so a stand-in takes the jobs.
        names = [f"p{number}" for number in range(16_000)]
        tasks = [{"id": name, "command": "true"} for name in [*names, "last"]]
        self.write("nodes", self.call("scontrol", "show", "nodes"))
        self.write("flow", flow(tasks, *(f"{name}>last" for name in names)))
        self.write("submit", self.plan("flow", "slurm", "--effort=fast"))
        for program in ["sbatch", "scontrol", "sinfo", "squeue"]:
            (self.dir / program).symlink_to(Path(__file__).with_name("fake"))
        self.assertEqual(len(self.call("bash", "submit", "--pin=never").split()), 16_001)
        arrays = ":".join(str(job) for job in range(101, 117))
        self.assertIn(f"--dependency=afterok:{arrays}\n", self.read("117.options"))
