"""`dagstow slurm run` on its own, with a private service, on a real Slurm."""

import os
import shutil
from pathlib import Path

from harness import (
    DAGSTOW,
    EVERYWHERE,
    INSIDE_A_JOB,
    REFUSES_MEM,
    SPEEDS,
    WISHES_MET,
    flow,
    gate,
    task,
    wishes,
)
from runners import Process, RunnerTest

DEFAULT_PORT = 50051
NOBODY = 65534
COUNT_CALL = 'echo "${0##*/} $*" >>calls; $real "$@"'


def has_private_service() -> bool:
    def command(process: Path) -> bytes:
        try:
            return (process / "cmdline").read_bytes()
        except OSError:
            return b""

    return any(b"private-service" in command(it) for it in Path("/proc").glob("[0-9]*"))


class Queueing(RunnerTest):
    def test_on_a_full_cluster_all_jobs_queue_at_once_and_take_the_first_free_node(self) -> None:
        self.occupy_now("fast", "-c2")
        self.occupy_now("small", "-c2")
        self.wrap("sbatch", COUNT_CALL)
        middle = [f"m{number}" for number in range(5)]
        edges = [edge for name in middle for edge in (f"a>{name}", f"{name}>z")]
        runner = self.start(flow([task(name) for name in ["a", *middle, "z"]], *edges), SPEEDS)
        self.logged("0 of 7 tasks done, 7 pending (Dependency: 6; Resources: a)")
        self.call("scancel", "--name=other", "--nodelist=small")
        self.finish(runner)
        self.assertEqual([node for _, node in self.starts()], ["small"] * 7)
        self.assertEqual(len(self.read("calls").splitlines()), 3)
        self.assert_order([(edge[: edge.index(">")], edge.split(">")[1]) for edge in edges])

    def test_a_pinned_job_is_widened_in_place_when_another_takes_its_node(self) -> None:
        tasks = [task("a", gate("go")), task("b", "echo $SLURM_JOB_ID >id", "900Mi")]
        runner = self.start(flow(tasks, "a>b"), SPEEDS)
        self.until("a pinned job", lambda: self.queue("-nb", "--format=%n") == ["fast"])
        job = self.queue("-nb", "--format=%i")
        self.until("the first start", self.starts)
        self.occupy_now("fast", "--mem=1900M")
        self.write("go")
        self.finish(runner)
        self.assertEqual(
            (self.starts(), self.read("id").split()), ([("a", "fast"), ("b", "small")], job)
        )

    def test_without_memory_accounting_jobs_are_pinned_and_take_turns(self) -> None:
        self.edit("scontrol", "s/CR_CORE_MEMORY/CR_CORE/")
        note = "squeue -h -tPD,R -o %n | paste -s >>queues"
        selector = {"slurm/feature.epyc": "true"}
        self.finish(
            self.start(flow([task(it, note, "1500Mi", nodeSelector=selector) for it in "ab"]))
        )
        self.assertEqual(self.read("queues"), "fast\nfast\n")
        self.logged("reserves no memory")

    def test_the_job_limit_partitions_and_sbatch_options_hold(self) -> None:
        count = "sleep 0.5; squeue -h -r -tPD,R -o '%P %l' | paste -s >>queues"
        tasks = [task(f"t{number}", count) for number in range(5)]
        self.finish(self.start(flow(tasks), "--max-jobs=2", "--", "-p", "large", "--time=7"))
        queues = [line.split("\t") for line in self.read("queues").splitlines()]
        self.assertEqual(
            (len(queues), {job for jobs in queues for job in jobs}), (5, {"large 7:00"})
        )
        self.assertLessEqual(max(map(len, queues)), 2)

    def test_an_array_shrinks_until_the_sites_limit_takes_it(self) -> None:
        self.wrap(
            "sbatch", '[[ $* != *--array=?,?,* ]] || { echo QOSMaxSubmit >&2; exit 1; }\n$real "$@"'
        )
        self.finish(self.start(flow([task(name) for name in "abcde"])))
        self.assertCountEqual(self.started(), "abcde")

    def test_a_waiting_runner_asks_for_the_queue_only_and_ever_more_seldom(self) -> None:
        for program in ["scontrol", "sinfo", "squeue"]:
            self.wrap(program, COUNT_CALL)
        file = self.write("flow", flow([task("a", "sleep 8")]))
        self.finish(self.spawn(DAGSTOW, "slurm", "run", file))
        calls = [line.split()[0] for line in self.read("calls").splitlines()]
        self.assertEqual(calls.count("scontrol"), 3)
        self.assertLess(len(calls), 20)


class Needs(RunnerTest):
    def test_a_job_gets_what_its_task_asks_for(self) -> None:
        self.finish(self.start(wishes(), "--", "--time=5", "--partition=main"))
        self.assertEqual([wish for wish in WISHES_MET if wish not in self.read("job")], [])

    def test_every_command_goes_to_the_cluster_that_is_named(self) -> None:
        self.finish(self.start(flow([task("a", "sleep 2"), task("b")], "a>b"), "--", "-M", "two"))
        self.assertEqual(self.starts(), [("a", "far"), ("b", "far")])

    def test_a_partition_that_will_not_have_the_job_is_avoided_or_explained(self) -> None:
        self.create("PartitionName=closed", "Nodes=big", "AllowAccounts=other")
        workflow = flow([task("a", "echo $SLURM_JOB_PARTITION >partition", "4Gi")])
        runner = self.start(workflow, "--partition=closed")
        self.logged("not permitted to use this partition")
        runner.kill()
        runner.wait()
        self.finish(self.start(workflow))
        self.assertEqual((self.read("partition"), self.queue("-tPD")), ("large\n", []))

    def test_a_hidden_partition_and_a_reservation_can_be_used(self) -> None:
        self.create("PartitionName=secret", "Nodes=small", "Hidden=YES")
        self.finish(self.start(flow([task("a")]), "--partition=secret"))
        self.reserve_big()
        self.finish(self.start(flow([task("b")]), "--", "--reservation=mine"))
        self.finish(self.start(flow([task("c")]), "--pin=always", "--", "--reservation=mine"))
        self.assertEqual(self.starts(), [("a", "small"), ("b", "big"), ("c", "big")])

    def test_it_works_inside_a_job_and_where_mem_is_refused(self) -> None:
        self.wrap("sbatch", REFUSES_MEM)
        self.env.update(INSIDE_A_JOB)
        self.finish(self.start(flow([task("a", "srun echo $SLURM_MEM_PER_CPU >step")])))
        self.finish(
            self.start(
                flow([task("b", "srun echo $SLURM_MEM_PER_CPU >>step")]), "--", "--mem-per-cpu=150"
            )
        )
        self.assertEqual(self.read("step"), "100\n150\n")

    def test_what_can_never_run_is_refused(self) -> None:
        self.finish(self.start(flow([task("a", memory="9Gi")])), status=3)
        self.finish(self.start(flow([task("a", resources={"nvidia.com/gpu": 3})])), status=3)
        self.finish(self.start(flow([task("a")]), "--partition=typo"), status=2)
        self.finish(self.start(flow([task("a", slurm={"options": ["--array=1"]})])), status=2)
        self.finish(self.start(flow([task("a")]), "--", "--no-such-option"), status=1)
        self.assertEqual(self.starts(), [])

    def test_a_task_runs_again_when_its_node_fails(self) -> None:
        tasks = [
            task("a", f"[ -e again ] || {{ touch again; {gate('never')}; }}", "2Gi"),
            task("b"),
        ]
        runner = self.start(flow(tasks, "a>b"), EVERYWHERE)
        self.until("the first attempt", (self.dir / "again").exists)
        self.set_state(self.starts()[0][1], "DOWN")
        self.finish(runner)
        self.assertEqual(self.started(), ["a", "a", "b"])


class State(RunnerTest):
    def test_a_rerun_does_only_what_failed_or_changed_and_what_follows(self) -> None:
        def run(command: str, status: int, *flags: str) -> list[str]:
            self.write("events")
            tasks = [task("a"), task("b", command), task("c"), task("d")]
            self.finish(self.start(flow(tasks, "a>b", "b>c", "a>d"), *flags), status)
            return sorted(self.started())

        self.assertEqual(run("false", 1), ["a", "b", "d"])
        self.assertEqual(run("test -e input", 1), ["b"])
        self.write("input")
        self.assertEqual(run("test -e input", 0), ["b", "c"])
        self.assertEqual(run("test -e input", 0), [])
        self.assertEqual(run("test -e input", 0, "--fresh"), ["a", "b", "c", "d"])

    def test_a_finished_run_stays_finished_when_a_service_appears(self) -> None:
        self.finish(self.start(flow([task("a")])))
        self.serve(port=DEFAULT_PORT)
        self.finish(self.start(flow([task("a")])))
        self.assertEqual(self.started(), ["a"])

    def test_a_new_job_waits_for_the_end_of_the_one_that_it_replaces(self) -> None:
        for flags in [[], ["--fresh"]]:
            self.write("events")
            runner = self.start(flow([task("old", gate("never"))]), "--fresh")
            self.until("the old job", self.starts)
            runner.kill()
            runner.wait()
            self.write("looks")
            self.wrap("squeue", "echo >>looks; $real \"$@\" | sed 's/|CANCELLED|/|COMPLETING|/'")
            runner = self.start(flow([task("new")]), *flags)
            self.until("some rounds", lambda: len(self.read("looks")) > 4)
            self.assertEqual(self.started(), ["old"])
            (self.dir / "squeue").unlink()
            self.finish(runner)
            self.assertEqual(self.started(), ["old", "new"])

    def test_pending_jobs_follow_the_variables_and_can_be_cancelled(self) -> None:
        workflow, later = flow([task(name) for name in "abc"]), ["--", "--begin=now+1hour"]

        def queue_with(minutes: int) -> Process:
            self.env["SBATCH_TIMELIMIT"] = str(minutes)
            runner = self.start(workflow, *later)
            self.until("the jobs", lambda: self.queue("-o%l") == [f"{minutes}:00"] * 3)
            return runner

        for minutes in [7, 9]:
            runner = queue_with(minutes)
            runner.kill()
            runner.wait()
        self.finish(self.start(workflow, "--cancel"))
        self.assertEqual(self.queue(), [])
        runner = queue_with(11)
        self.call("scancel", "--me")
        self.finish(runner, status=1)
        self.assertEqual((self.starts(), self.queue()), ([], []))

    def test_the_private_service_dies_with_the_runner_and_the_run_resumes(self) -> None:
        workflow = flow([task("a", gate("go")), task("b", gate("on")), task("c")], "a>b", "b>c")
        deep = f"--state-dir={'long' * 30}"
        runner = self.start(workflow, deep)
        self.logged("1 running")
        self.assertTrue(has_private_service())
        runner.kill()
        self.until("the service's end", lambda: not has_private_service())
        self.write("go")
        self.until("the second task", lambda: len(self.starts()) == 2)
        self.edit("squeue", "/|COMPLETED|/d")
        self.wrap("sacct", "exit 1")
        runner = self.start(workflow, deep)
        self.logged("1 of 3 tasks have succeeded before")
        self.write("on")
        self.finish(runner)
        self.assertEqual((self.started(), has_private_service()), (["a", "b", "c"], False))

    def test_two_users_with_one_workflow_name_never_meet(self) -> None:
        self.serve(port=DEFAULT_PORT)
        first = self.start(flow([task("first", gate("go"))]))
        self.until("the first user's task", self.starts)
        self.assertFalse(has_private_service())

        self.dir.chmod(0o755)
        home = self.dir / "theirs"
        home.mkdir()
        os.chown(home, NOBODY, NOBODY)
        file = self.write("theirs/flow", flow([task("second")]))
        command = [str(shutil.copy(DAGSTOW, home)), "slurm", "run", str(self.dir / file)]
        env = {**self.env, "XDG_STATE_HOME": str(home / "state")}
        self.finish(self.spawn(*command, cwd=home, env=env, user=NOBODY, group=NOBODY))
        self.assertIn("end second", self.read("theirs/events"))
        self.write("go")
        self.finish(first)
        self.assertEqual(self.started(), ["first"])


class Learning(RunnerTest):
    def test_a_limit_that_the_user_did_not_set_grows_after_a_time_out(self) -> None:
        self.create("PartitionName=brief", "Nodes=small", "DefaultTime=2", "MaxTime=20")
        self.edit("squeue", "s/|FAILED|/|TIMEOUT|/")
        note = "squeue -h -j $SLURM_JOB_ID -o %l >>$DAGSTOW_TASK; false"
        tasks = [task("open", note), task("set", note, slurm={"timeLimit": 3})]
        self.finish(self.start(flow(tasks), "--partition=brief"), status=1)
        self.assertEqual((self.read("open"), self.read("set")), ("2:00\n8:00\n20:00\n", "3:00\n"))

    def test_a_derived_limit_that_slurm_never_grants_is_dropped(self) -> None:
        workflow = flow([task("a", "sleep 1.5; squeue -h -j $SLURM_JOB_ID -o %l >limit")])
        self.finish(self.start(workflow))
        self.wrap("sbatch", '[[ $* != *--time=* ]] || set -- --hold "$@"\n$real "$@"')
        self.edit("squeue", "s/JobHeld.*/QOSMaxWallDurationPerJobLimit/")
        self.finish(self.start(workflow, "--fresh"))
        self.logged("Slurm allows less time")
        self.assertNotEqual(self.read("limit"), "5:00\n")

    def test_a_second_run_has_time_limits_and_on_request_less_memory(self) -> None:
        def run(*flags: str) -> tuple[set[str], set[int]]:
            """The time limits and the MiB that the jobs had."""
            self.write("asked")
            self.finish(self.start(flow(tasks), "--fresh", EVERYWHERE, *flags))
            jobs = [line.split() for line in self.read("asked").splitlines()]
            self.assertEqual(len(jobs), len(tasks))
            return {limit for limit, _ in jobs}, {int(mib) for _, mib in jobs}

        note = "echo $(squeue -hj$SLURM_JOB_ID -o%l|sed 1q) $SLURM_MEM_PER_NODE >>asked; sleep 2.5"
        tasks = [task(f"t{number}", note, "500Mi", kind="step") for number in range(8)]
        limits, mibs = run()
        self.assertLessEqual(limits, {"UNLIMITED", "365-00:00:00"})
        self.assertEqual(mibs, {500})
        self.assertEqual(run(), ({"5:00"}, {500}))
        self.assertLess(max(run("--size-memory", "--pin=never")[1]), 250)
        self.write("log")
        self.assertLess(max(run("--size-memory", "--speed=fast=50")[1]), 250)
        self.assertRegex(self.read("log"), r"submitted job \d+ to ")

    def test_brief_elements_of_an_array_teach_and_a_kill_brings_back_the_request(self) -> None:
        # The accounts take up to 5 s to learn that a job is an element. Here they never do.
        self.wrap("sacct", '$real "$@" | sed -E "s/^[^|]*\\|([^|]*)/\\1|\\1/"')
        tasks = [task(f"t{number}", "sleep 2.5", "500Mi", kind="step") for number in range(8)]
        self.finish(self.start(flow(tasks), EVERYWHERE))
        self.edit("squeue", "s/|FAILED|/|OUT_OF_MEMORY|/")
        note = "echo $SLURM_MEM_PER_NODE >>asked; ((SLURM_MEM_PER_NODE > 250))"
        hungry = flow([task("hungry", note, "500Mi", kind="step")])
        self.finish(self.start(hungry, EVERYWHERE, "--size-memory"))
        first, second = map(int, self.read("asked").split())
        self.assertLess(first, 250)
        self.assertEqual(second, 500)
