"""`dagstow plan` reads a real Slurm's nodes, and its script runs there."""

import json

from harness import DAGSTOW, EXAMPLES, SPEEDS, Json, SlurmTest, diamond, doomed, flow, task


class Script(SlurmTest):
    def plan(self, workflow: str, output: str, *flags: str) -> str:
        return self.call(DAGSTOW, "plan", workflow, "-c", "nodes", "-o", output, SPEEDS, *flags)

    def submit(self, workflow: str, *flags: str) -> tuple[list[Json], list[str]]:
        """Returns the placements and the ids of the jobs, once those have ended."""
        self.write("nodes", self.call("scontrol", "show", "nodes"))
        placements: list[Json] = json.loads(self.plan(workflow, "json", *flags))["placements"]
        script = self.write("submit", self.plan(workflow, "slurm", *flags))
        jobs = self.call("bash", script, "--time=5").split()
        self.until("an empty queue", lambda: not self.call("squeue", "--noheader"))
        return placements, jobs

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
