//! Who takes up what on each node. All of it follows from the rows, so none of it is stored.
//!
//! A row changes between [`Ledger::withdraw`] and [`Ledger::deposit`], which undo and redo what the
//! task and its edges contribute. No kind of change needs bookkeeping of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Add, AddAssign, Sub};

use rustc_hash::FxHashMap;

use super::peaks::Peaks;
use super::state::Serial;
use super::{Name, Run, TaskState};
use crate::model::{Edge, Node, PerTask, Storage, TaskId};

/// Bytes and nanocores. Wide, since front ends can report any number of tasks onto one node.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Room {
    pub memory: i128,
    pub cores: i128,
}

impl Room {
    pub fn of(node: &Node) -> Self {
        Self { memory: node.memory.into(), cores: node.cores.nanos().into() }
    }

    pub fn memory(bytes: impl Into<i128>) -> Self {
        Self { memory: bytes.into(), cores: 0 }
    }

    pub fn holds(self, other: Self) -> bool {
        other.memory <= self.memory && other.cores <= self.cores
    }

    fn times(self, sign: i64) -> Self {
        Self { memory: self.memory * i128::from(sign), cores: self.cores * i128::from(sign) }
    }
}

impl Add for Room {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { memory: self.memory + other.memory, cores: self.cores + other.cores }
    }
}

impl Sub for Room {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self + other.times(-1)
    }
}

impl AddAssign for Room {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

/// One workflow on one node.
#[derive(Debug, Default)]
pub struct Lane {
    /// Its unfinished tasks when the lane was opened, by position. An index in here is a slot.
    pub tasks: Vec<TaskId>,
    /// The memory in use at each slot, if the pending tasks ran one by one from now on.
    pub peaks: Peaks,
    /// The slots of the tasks that lack only room.
    pub ready: BTreeSet<u32>,
    pub in_flight: BTreeSet<TaskId>,
    pub pending: usize,
    /// By the tasks in flight, and by data that waits for its consumer.
    pub used: Room,
    /// The data that will still wait once the tasks in flight have ended.
    pub kept: i64,
    /// The pending tasks' work times their memory, and times their nanocores.
    pub backlog: [f64; 2],
}

#[derive(Debug, Default)]
pub struct Account {
    pub lanes: BTreeMap<Serial, Lane>,
    /// Every lane that uses or wants room, and perhaps some that did. Most have only future tasks.
    busy: BTreeSet<Serial>,
}

impl Account {
    pub fn used(&self) -> Room {
        self.busy_lanes().fold(Room::default(), |sum, (_, lane)| sum + lane.used)
    }

    pub fn busy_lanes(&self) -> impl Iterator<Item = (Serial, &Lane)> {
        self.busy.iter().filter_map(|&serial| Some((serial, self.lanes.get(&serial)?)))
    }

    pub fn forget_idle_lanes(&mut self) {
        let is_busy = |lane: &Lane| {
            !(lane.ready.is_empty() && lane.in_flight.is_empty() && lane.used == Room::default())
        };
        self.busy.retain(|serial| self.lanes.get(serial).is_some_and(is_busy));
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Entry {
    pub need: u64,
    /// The task's inputs that wait on its node, and its outputs that would.
    pub local_inputs: i64,
    pub local_outputs: i64,
    pub open_parents: u32,
    slot: u32,
}

/// One workflow on all nodes.
#[derive(Debug, Default)]
pub struct Book {
    pub entries: PerTask<Entry>,
    pub nodes: BTreeSet<Name>,
    pub ready: usize,
}

#[derive(Debug, Default)]
pub struct Ledger {
    pub accounts: FxHashMap<Name, Account>,
    pub books: FxHashMap<Serial, Book>,
    /// The nodes on which a task may have become releasable.
    pub stirred: BTreeSet<Name>,
}

impl Ledger {
    pub fn lane(&self, serial: Serial, node: &str) -> Option<&Lane> {
        self.accounts.get(node)?.lanes.get(&serial)
    }

    pub fn lanes(&self, serial: Serial) -> impl Iterator<Item = (&Name, &Lane)> {
        let nodes = self.books.get(&serial).into_iter().flat_map(|book| &book.nodes);
        nodes.filter_map(move |node| Some((node, self.lane(serial, node)?)))
    }

    pub fn entry(&self, run: &Run, task: TaskId) -> Entry {
        self.books[&run.serial].entries[task]
    }

    /// What `task` takes up while it runs.
    pub fn demand(&self, run: &Run, task: TaskId) -> Room {
        let cores = run.workflow().task(task).cores.nanos().into();
        Room { memory: self.entry(run, task).need.into(), cores }
    }

    /// Has all nodes of a workflow looked at again.
    pub fn stir(&mut self, serial: Serial) {
        self.stirred.extend(self.books.get(&serial).into_iter().flat_map(|b| &b.nodes).cloned());
    }

    pub fn close(&mut self, serial: Serial) {
        for node in self.books.remove(&serial).into_iter().flat_map(|book| book.nodes) {
            let Some(account) = self.accounts.get_mut(&node) else { continue };
            account.lanes.remove(&serial);
            if account.lanes.is_empty() {
                self.accounts.remove(&node);
            }
            self.stirred.insert(node);
        }
    }

    /// Enters a workflow afresh.
    pub fn open(&mut self, run: &Run) {
        self.close(run.serial);
        let dag = run.workflow().dag();
        let entry = |task| {
            let open = dag.parents(task).iter().filter(|link| !run.rows[link.task].state.is_over());
            Entry { need: run.need(task), open_parents: open.count() as u32, ..Entry::default() }
        };
        let mut book = Book { entries: dag.tasks().map(entry).collect(), ..Book::default() };
        let mut residents: FxHashMap<&Name, Vec<_>> = FxHashMap::default();
        for (task, row) in run.rows.iter().filter(|(_, row)| !row.state.is_over()) {
            if let Some(node) = &row.node {
                residents.entry(node).or_default().push((row.position, task));
            }
        }
        for (node, mut tasks) in residents {
            tasks.sort_unstable();
            let tasks: Vec<_> = tasks.into_iter().map(|(_, task)| task).collect();
            tasks.iter().zip(0..).for_each(|(&task, slot)| book.entries[task].slot = slot);
            let lane = Lane { peaks: Peaks::new(&vec![0; tasks.len()]), tasks, ..Lane::default() };
            self.accounts.entry(node.clone()).or_default().lanes.insert(run.serial, lane);
            book.nodes.insert(node.clone());
            self.stirred.insert(node.clone());
        }
        self.books.insert(run.serial, book);
        dag.tasks().for_each(|task| self.post_task(run, task, 1));
        dag.edges().for_each(|edge| self.post_edge(run, edge, 1));
    }

    pub fn withdraw(&mut self, run: &Run, task: TaskId) {
        self.post(run, task, -1);
    }

    /// `was_over` tells how the task stood when it was withdrawn.
    pub fn deposit(&mut self, run: &Run, task: TaskId, was_over: bool) {
        let row = &run.rows[task];
        if let Some(book) = self.books.get_mut(&run.serial) {
            book.entries[task].need = run.need(task);
            if let Some(node) = row.node.as_ref().filter(|_| row.state.is_in_flight()) {
                book.nodes.insert(node.clone());
                self.accounts.entry(node.clone()).or_default().lanes.entry(run.serial).or_default();
            }
        }
        if row.state == TaskState::Pending && row.node.is_some() && !self.has_slot(run, task) {
            return self.open(run);
        }
        self.post(run, task, 1);
        if was_over != row.state.is_over() {
            for child in run.workflow().dag().children(task) {
                self.count_parent(run, child.task, if was_over { 1 } else { -1 });
            }
        }
    }

    fn has_slot(&self, run: &Run, task: TaskId) -> bool {
        let lane = run.rows[task].node.as_ref().and_then(|node| self.lane(run.serial, node));
        lane.is_some_and(|lane| lane.tasks.get(self.entry(run, task).slot as usize) == Some(&task))
    }

    fn count_parent(&mut self, run: &Run, task: TaskId, change: i32) {
        let Some(book) = self.books.get_mut(&run.serial) else { return };
        let before = book.entries[task].open_parents;
        book.entries[task].open_parents = before.saturating_add_signed(change);
        if before == 0 || book.entries[task].open_parents == 0 {
            if let Some((book, lane)) = self.parts(run, task) {
                queue(run, task, book, lane, true);
            }
            self.stirred.extend(run.rows[task].node.clone());
        }
    }

    fn post(&mut self, run: &Run, task: TaskId, sign: i64) {
        self.stirred.extend(run.rows[task].node.clone());
        self.post_task(run, task, sign);
        if run.workflow().storage() == Storage::Memory {
            let dag = run.workflow().dag();
            for link in dag.parents(task) {
                self.post_edge(run, Edge { from: link.task, to: task, bytes: link.bytes }, sign);
            }
            for link in dag.children(task) {
                self.post_edge(run, Edge { from: task, to: link.task, bytes: link.bytes }, sign);
            }
        }
    }

    fn post_task(&mut self, run: &Run, task: TaskId, sign: i64) {
        let (state, demand) = (run.rows[task].state, self.demand(run, task).times(sign));
        let Some((book, lane)) = self.parts(run, task).filter(|_| !state.is_over()) else { return };
        if state == TaskState::Pending {
            let (slot, work) = (book.entries[task].slot as usize, run.workflow().task(task).work);
            lane.peaks.raise(slot..slot + 1, demand.memory as i64);
            lane.pending = lane.pending.saturating_add_signed(sign as isize);
            lane.backlog[0] += work * demand.memory as f64;
            lane.backlog[1] += work * demand.cores as f64;
            queue(run, task, book, lane, sign > 0);
        } else {
            lane.used += demand;
            set(&mut lane.in_flight, task, sign > 0);
        }
    }

    fn post_edge(&mut self, run: &Run, Edge { from, to, bytes }: Edge, sign: i64) {
        if !run.is_local(from, to) || run.rows[to].state != TaskState::Pending {
            return;
        }
        let Some((book, lane)) = self.parts(run, to) else { return };
        let (bytes, producer) = (sign * bytes as i64, run.rows[from].state);
        book.entries[from].local_outputs += bytes;
        let since = if producer == TaskState::Pending {
            book.entries[from].slot as usize + 1
        } else {
            lane.kept += bytes;
            0
        };
        lane.peaks.raise(since..book.entries[to].slot as usize, bytes);
        if producer == TaskState::Succeeded {
            lane.used += Room::memory(bytes);
            book.entries[to].local_inputs += bytes;
        }
    }

    fn parts(&mut self, run: &Run, task: TaskId) -> Option<(&mut Book, &mut Lane)> {
        let account = self.accounts.get_mut(run.rows[task].node.as_ref()?)?;
        account.busy.insert(run.serial);
        self.books.get_mut(&run.serial).zip(account.lanes.get_mut(&run.serial))
    }
}

/// Puts a pending task into its lane's queue if it is `present` and ready, or else takes it out.
fn queue(run: &Run, task: TaskId, book: &mut Book, lane: &mut Lane, present: bool) {
    let (row, entry) = (&run.rows[task], book.entries[task]);
    let ready = present && entry.open_parents == 0 && !row.dormant && row.displaced.is_none();
    if row.state == TaskState::Pending && set(&mut lane.ready, entry.slot, ready) {
        book.ready = if ready { book.ready + 1 } else { book.ready - 1 };
    }
}

/// Returns whether that changed anything.
fn set<T: Ord>(members: &mut BTreeSet<T>, value: T, member: bool) -> bool {
    if member { members.insert(value) } else { members.remove(&value) }
}
