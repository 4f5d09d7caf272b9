//! Random sequences of every kind of event. `DAGSTOW_SEEDS=FROM..TO` tries other seeds.

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_pcg::Pcg64Mcg;

use super::*;
use crate::live::dispatch::policy::{FairShare, Policy, TaskStanding, TenantStanding, Turn};
use crate::live::planning::Job;
use crate::live::store::{Journal, Memory};
use crate::planner::testing::{random_instance, rng};

const STEPS: usize = 120;
/// Seeds that reach rare states: jams, late reports, overfull nodes and a producer after its consumer.
const RARE_SEEDS: [u64; 6] = [232, 252, 331, 346, 381, 759];

struct Game {
    rig: Rig,
    rng: Pcg64Mcg,
    /// Planning that is under way while other things happen.
    jobs: Vec<Job>,
    store: Memory,
    journal: Journal,
    stored: Snapshot,
    seed: u64,
}

/// Turns the usual order on its head, which must cost neither safety nor progress.
struct Contrary;

impl Policy for Contrary {
    fn tenant_turn(&self, tenant: TenantStanding) -> Turn {
        Turn(0, -tenant.dominant_share)
    }

    fn task_turn(&self, task: TaskStanding) -> Turn {
        Turn(task.priority.into(), -task.latest_start)
    }
}

#[test]
fn no_sequence_of_events_overflows_a_node_or_stops_a_workflow() {
    let seeds = std::env::var("DAGSTOW_SEEDS").unwrap_or("0..12".to_owned());
    let (from, to) = seeds.split_once("..").unwrap();
    let seeds = (from.parse().unwrap()..to.parse().unwrap()).chain(RARE_SEEDS);
    let fails = |&seed: &u64| std::panic::catch_unwind(|| Game::new(seed).play()).is_err();
    assert_eq!(seeds.filter(fails).take(8).collect::<Vec<_>>(), [0; 0], "these seeds fail");
}

impl Game {
    fn new(seed: u64) -> Self {
        println!("seed {seed}");
        let store = Memory::default();
        let (journal, stored) = Journal::open(Box::new(store.clone())).unwrap();
        let rig = Rig::new([]);
        let mut game = Self { rig, rng: rng(seed), jobs: Vec::new(), store, journal, stored, seed };
        game.reopen();
        (0..3).for_each(|_| game.change_node());
        game
    }

    fn play(mut self) {
        for _ in 0..STEPS {
            match self.rng.random_range(0..100) {
                0..7 => self.submit(),
                7..17 => self.change_node(),
                17..55 if self.seed % 5 == 3 => self.run_tasks_in_one_cycle(),
                17..55 => self.run_task(),
                55..62 => self.meddle(),
                62..70 => self.pass_time(),
                70 => self.reopen(),
                71 => self.outage(),
                72..82 => self.begin_or_end_job(),
                _ if self.jobs.is_empty() => self.rig.act(|_, _| ()),
                _ => self.begin_or_end_job(),
            }
            self.rig.oracle.check_plans(self.rig.now);
            self.save();
        }
        self.reopen();
        // Only a workflow that says why may be left, and only until there is room.
        self.drain(|phase| phase != Phase::Active && phase != Phase::Planning);
        let (_, roomy) = random_instance(&mut self.rng, 1, 1);
        let roomy = Node {
            name: "roomy".to_owned(),
            memory: 1 << 40,
            named: gpus(8),
            ..roomy.nodes().raw[0].clone()
        };
        self.rig.upsert(roomy);
        self.drain(|phase| phase == Phase::Succeeded || phase == Phase::Failed);
    }

    fn drain(&mut self, is_final: impl Fn(Phase) -> bool) {
        let mut idle = 0;
        loop {
            let state = self.rig.engine.state().clone();
            let Some(open) = state.runs_after("").find(|run| !is_final(run.phase())) else {
                return;
            };
            for run in state.runs_after("") {
                let ids: Vec<_> = run.workflow().tasks().iter().map(|task| &*task.id).collect();
                self.rig.act(|engine, _| engine.request(run.workflow().name(), &ids)).unwrap();
            }
            idle = if self.rig.finish_round() > 0 { 0 } else { idle + 1 };
            assert!(idle < 20, "stuck: {:?}", self.rig.plan(open.workflow().name()));
            self.rig.now += 10.0;
            self.rig.act(|engine, now| engine.tick(now));
        }
    }

    fn submit(&mut self) {
        let (rng, name) = (&mut self.rng, format!("w{}", self.rig.engine.state().last_serial % 5));
        let tasks = rng.random_range(1..14);
        let (workflow, _) = random_instance(rng, tasks, 1);
        let vary = |task: &Task| Task {
            named: gpus(if self.seed % 2 == 1 { *[0, 0, 0, 1, 2].choose(rng).unwrap() } else { 0 }),
            kind: ["a", "b"].get(rng.random_range(0..3)).map(|&kind| kind.into()),
            work_is_assumed: rng.random_bool(0.3),
            ..task.clone()
        };
        let (tasks, edges): (_, Vec<_>) =
            (workflow.tasks().iter().map(vary).collect(), workflow.dag().edges().collect());
        let workflow = Workflow::from_indexed("", workflow.storage(), tasks, &edges).unwrap();
        let model = if rng.random_bool(0.3) { Model::Block } else { Model::Task };
        let pace =
            *[Pace::Plan, Pace::Released, Pace::Released, Pace::Requested].choose(rng).unwrap();
        let submission = Submission {
            tenant: (*["x", "y"].choose(rng).unwrap()).into(),
            priority: rng.random_range(0..2),
            ..submission(&name, &workflow, model, pace)
        };
        self.rig.step(|engine, _| engine.delete(&name));
        self.rig.step(|engine, now| engine.submit(submission, now)).unwrap();
    }

    fn change_node(&mut self) {
        let rng = &mut self.rng;
        let index = rng.random_range(0..4);
        let fresh = random_instance(rng, 1, 4).1.nodes().raw[index].clone();
        let mut fresh = Node { memory: rng.random_range(50..200), ..fresh };
        if self.seed % 2 == 1 {
            (fresh.named, fresh.pods) =
                (gpus(rng.random_range(0..3)), rng.random_bool(0.5).then_some(2));
        }
        let update = match (self.rig.engine.state().node(&fresh.name), rng.random_range(0..6)) {
            (None, _) => upserting([fresh]),
            (Some(old), 0) => upserting([Node { cordoned: !old.cordoned, ..(**old).clone() }]),
            (Some(old), 1) => upserting([Node { memory: fresh.memory, ..(**old).clone() }]),
            (Some(old), 2) => upserting([Node { speed: fresh.speed, ..(**old).clone() }]),
            (Some(_), 3) => upserting([fresh]),
            (Some(_), _) => removing(&fresh.name),
        };
        self.rig.step(|engine, now| engine.update_nodes(update.clone(), now)).unwrap();
        let once = self.rig.engine.state().clone();
        self.rig.engine.update_nodes(update, self.rig.now).unwrap();
        assert!(*self.rig.engine.state() == once, "repeating an update changed something");
    }

    fn any_plan(&mut self) -> Option<PlanView> {
        let names: Vec<_> = self.rig.engine.state().names.keys().cloned().collect();
        names.choose(&mut self.rng).map(|name| self.rig.plan(name))
    }

    fn run_task(&mut self) {
        let Some((name, report)) = self.any_report() else { return };
        for applied in [1, 0] {
            let receipt = self.rig.step(|engine, now| engine.report(&name, &report, now));
            assert_eq!(receipt.unwrap().applied, applied);
        }
    }

    /// As when reports arrive while the store is busy.
    fn run_tasks_in_one_cycle(&mut self) {
        for (name, report) in [(); 3].map(|()| self.any_report()).into_iter().flatten() {
            self.rig.engine.report(&name, &report, self.rig.now).unwrap();
            self.rig.oracle.observe(self.rig.engine.state());
        }
        self.rig.step(|_, _| ());
    }

    /// What a front end that keeps the rules might report.
    fn any_report(&mut self) -> Option<(String, [Report; 1])> {
        let PlanView { summary, placements, .. } = self.any_plan()?;
        let run = self.rig.engine.state().run(&summary.name).unwrap().clone();
        let follows_plan =
            summary.pace == Pace::Plan && summary.phase == Phase::Active && !summary.contended;
        let may_start = |task: &Placement| {
            let parents = run.workflow().dag().parents(run.find(&task.task).unwrap());
            let waits = task.waits_for.iter().map(|id| run.find(id).unwrap());
            let mut before = parents.iter().map(|parent| parent.task).chain(waits);
            task.state == TaskState::Pending
                && task.node.is_some()
                && before.all(|on| run.state(on).is_over())
        };
        let is_up =
            |task: &&Placement| task.state.is_in_flight() || (follows_plan && may_start(task));
        let candidates: Vec<_> = placements.iter().filter(is_up).collect();
        let task = candidates.choose(&mut self.rng)?;
        let outcome = match self.rng.random_range(0..40) {
            0..2 => Outcome::Failed,
            2..4 => Outcome::OutOfMemory,
            4 => Outcome::Skipped,
            5 => Outcome::Abandoned,
            6..24 if task.state != TaskState::Running => Outcome::Running,
            _ => Outcome::Succeeded,
        };
        // A front end may know the node by another name.
        let node = self
            .rng
            .random_bool(0.1)
            .then(|| format!("{}.example.org", task.node.as_deref().unwrap_or("")));
        let seconds = self.rng.random_bool(0.5).then(|| self.rng.random_range(0.0..40.0));
        let report = [Report {
            attempt: Some(task.attempt),
            node,
            seconds,
            ..Report::new(&task.task, outcome)
        }];
        Some((summary.name, report))
    }

    /// What else a front end can do. A refusal must change nothing.
    fn meddle(&mut self) {
        let Some(PlanView { summary, placements, .. }) = self.any_plan() else { return };
        let (rng, name) = (&mut self.rng, summary.name.as_str());
        let [task, other] = [(); 2].map(|()| placements.choose(rng).unwrap().task.as_str());
        let node = format!("n{}", rng.random_range(0..4));
        let before = self.rig.engine.state().clone();
        let choice = rng.random_range(0..9);
        self.rig.oracle.excuse_starts = choice == 7;
        let (engine, now) = (&mut self.rig.engine, self.rig.now);
        let outcome = match choice {
            0 | 1 => engine.offer(name, task, &[&node], now),
            2 | 3 => {
                let id = format!("added{}", placements.len());
                let added = Task { cores: cores(0.5), ..Task::new(&id, 5.0, 20) };
                let mut edges = vec![(task.to_owned(), id.clone(), rng.random_range(0..15))];
                edges.extend((choice == 3).then(|| (id, other.to_owned(), 5)));
                engine.add_tasks(
                    name,
                    Addition { tasks: vec![added], edges, commands: Vec::new() },
                    now,
                )
            }
            8 => {
                let task =
                    Task { cores: cores(0.5), ..Task::new(task, 5.0, rng.random_range(0..250)) };
                engine.amend(name, vec![Amendment { task, may_be_sized: true }], now)
            }
            7 => {
                let outcome = *[Outcome::Running, Outcome::Succeeded].choose(rng).unwrap();
                let node = rng.random_bool(0.6).then_some(node);
                engine.report(name, &[Report { node, ..Report::new(task, outcome) }], now).map(drop)
            }
            _ => engine.request(name, &placements.iter().map(|p| &*p.task).collect::<Vec<_>>()),
        };
        assert!(outcome.is_ok() || *engine.state() == before);
        self.rig.oracle.observe(self.rig.engine.state());
        self.rig.oracle.excuse_starts = false;
        self.rig.step(|_, _| ());
    }

    fn pass_time(&mut self) {
        self.rig.now += [1.0, 1.0, 10.0, 70.0, 400.0].choose(&mut self.rng).unwrap();
        self.rig.step(|engine, now| engine.tick(now));
    }

    fn begin_or_end_job(&mut self) {
        let is_busy = |serial| self.jobs.iter().any(|job| job.run.serial == serial);
        let repair = self.rig.engine.repairs().iter().copied().find(|&serial| !is_busy(serial));
        match repair.or_else(|| self.rig.engine.next_review(is_busy)) {
            Some(serial) if self.jobs.len() < 2 => {
                self.jobs.push(self.rig.engine.job(serial, self.rig.now));
            }
            _ if self.jobs.is_empty() => {}
            _ => {
                let job = self.jobs.remove(0);
                let result = job.compute(&Default::default());
                self.rig.step(|engine, now| engine.commit(&job, result, now));
            }
        }
    }

    fn save(&mut self) {
        self.journal.advance(&self.stored, self.rig.engine.state()).unwrap();
        self.stored = self.rig.engine.state().clone();
    }

    /// Nobody could report meanwhile, so no release may lapse for it.
    fn outage(&mut self) {
        self.rig.now += 1000.0;
        self.reopen();
        self.rig.step(|engine, now| engine.tick(now));
        assert_eq!(self.rig.engine.counters().lapses, 0);
    }

    fn reopen(&mut self) {
        self.save();
        let (journal, restored) = Journal::open(Box::new(self.store.clone())).unwrap();
        assert_same(&restored, self.rig.engine.state());
        let policy: Box<dyn Policy> =
            if self.seed % 3 == 2 { Box::new(Contrary) } else { Box::new(FairShare) };
        self.rig.engine =
            Engine::with_policy(Settings::default(), restored.clone(), policy, self.rig.now);
        (self.journal, self.stored, self.jobs) = (journal, restored, Vec::new());
        self.rig.step(|_, _| ());
    }
}

/// Equality, but for the order in which a task lists its parents.
fn assert_same(restored: &Snapshot, original: &Snapshot) {
    let mut original = original.clone();
    for (serial, run) in &restored.runs {
        let (spec, known) = (&run.spec, original.runs[serial].edit());
        let sorted = |run: &Run| {
            run.spec.edges().map(|edge| (edge.from, edge.to, edge.bytes)).collect::<BTreeSet<_>>()
        };
        assert_eq!(
            (run.workflow().tasks(), sorted(run)),
            (known.workflow().tasks(), sorted(known))
        );
        let workflow = spec.submission.workflow.clone();
        assert_eq!(*spec.submission, Submission { workflow, ..(*known.spec.submission).clone() });
        assert!(spec.tasks().all(|task| spec.find(&run.task(task).id) == Some(task)));
        known.spec = spec.clone();
    }
    assert_eq!(*restored, original);
}
