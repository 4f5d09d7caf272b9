//! Who takes up what on each node. All of it follows from the rows, so none of it is stored.
//!
//! A row changes between [`Ledger::withdraw`] and [`Ledger::deposit`], which undo and redo what the
//! task and its edges contribute. No kind of change needs bookkeeping of its own.

mod account;
mod peaks;

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

pub use self::account::{Account, Lane};
use self::peaks::Peaks;
use super::request::Pace;
use super::state::{Name, Row, Run, Serial, TaskState};
use crate::model::{Edge, Model, PerTask, Resources, TaskId};

#[derive(Debug, Clone, Copy, Default)]
pub struct Entry {
    /// The task's memory with its edges.
    need: u64,
    /// Its inputs that wait on its node, and its outputs that would stay there.
    pub held_inputs: i64,
    pub kept_outputs: i64,
    open_parents: u32,
    pub slot: u32,
    /// It is pending, and waits neither for a parent nor for a node that it fits.
    is_runnable: bool,
    /// It also lacks nothing else but room.
    pub is_ready: bool,
}

/// One unfinished workflow on all nodes.
#[derive(Debug, Default)]
pub struct Book {
    pub entries: PerTask<Entry>,
    /// Where it has lanes.
    pub nodes: BTreeSet<Name>,
    pub runnable: usize,
    pub ready: usize,
}

#[derive(Debug, Default)]
pub struct Ledger {
    pub accounts: FxHashMap<Name, Account>,
    pub books: BTreeMap<Serial, Book>,
    /// What each tenant's tasks in flight take up.
    pub tenants: FxHashMap<Name, Resources>,
    /// For the next cycle: the nodes whose room or queue has changed, and the tasks that are placed
    /// late and may have become or ceased to be ready.
    pub dirty: BTreeSet<Name>,
    pub requeue: Vec<(Serial, TaskId)>,
}

impl Ledger {
    pub fn lane(&self, serial: Serial, node: &str) -> Option<&Lane> {
        self.accounts.get(node)?.lanes.get(&serial)
    }

    pub fn lanes(&self, serial: Serial) -> impl Iterator<Item = (&Name, &Lane)> {
        let nodes = self.books.get(&serial).into_iter().flat_map(|book| &book.nodes);
        nodes.filter_map(move |node| Some((node, self.lane(serial, node)?)))
    }

    pub fn entry(&self, serial: Serial, task: TaskId) -> Entry {
        self.books.get(&serial).and_then(|book| book.entries.get(task).copied()).unwrap_or_default()
    }

    /// [`Run::demand`], without a walk over the task's edges.
    pub fn demand(&self, run: &Run, task: TaskId) -> Resources {
        Resources { memory: self.entry(run.serial, task).need.into(), ..run.task(task).request() }
    }

    /// Has the next cycle look at all nodes on which the workflow has a lane.
    pub fn touch_lanes(&mut self, serial: Serial) {
        self.dirty.extend(self.books.get(&serial).into_iter().flat_map(|b| &b.nodes).cloned());
    }

    /// Keeps a follower's claims free from now on, or no longer.
    pub fn protect(&mut self, serial: Serial, is_protected: bool) {
        for node in self.books.get(&serial).into_iter().flat_map(|book| &book.nodes) {
            let Some(account) = self.accounts.get_mut(node) else { continue };
            if set(&mut account.protected, serial, is_protected) {
                self.dirty.insert(node.clone());
            }
        }
    }

    /// Enters a workflow that is not in the ledger, unless it has ended.
    pub fn open(&mut self, run: &Run) {
        if run.count(TaskState::Pending) + run.in_flight() == 0 {
            return;
        }
        let entries = run.spec.tasks().map(|task| new_entry(run, task)).collect();
        let mut book = Book { entries, ..Book::default() };
        let mut residents: FxHashMap<&Name, Vec<_>> = FxHashMap::default();
        let tied = run.rows.iter().take_while(|_| !run.is_placed_late());
        for (task, row) in tied.filter(|(_, row)| !row.state.is_over()) {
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
        }
        self.books.insert(run.serial, book);
        run.spec.tasks().for_each(|task| self.post_task(run, task, 1));
        if run.spec.holds_data() {
            run.spec.edges().for_each(|edge| self.post_edge(run, edge, 1));
        }
    }

    /// Takes out a workflow, which must be as the ledger last saw it.
    pub fn close(&mut self, run: &Run) {
        if self.books.contains_key(&run.serial) {
            run.spec.tasks().for_each(|task| self.post_task(run, task, -1));
        }
        for node in self.books.remove(&run.serial).into_iter().flat_map(|book| book.nodes) {
            if let Some(account) = self.accounts.get_mut(&node) {
                account.lanes.remove(&run.serial);
                account.protected.remove(&run.serial);
            }
            self.dirty.insert(node);
        }
    }

    /// Whether a row can become `row` by [`Self::withdraw`] and [`Self::deposit`]. If not, the
    /// workflow's lanes have no place for it, and must be closed and opened again.
    pub fn can_follow(&self, run: &Run, task: TaskId, row: &Row) -> bool {
        let slot = self.entry(run.serial, task).slot as usize;
        let lane = row.node.as_ref().map(|node| self.lane(run.serial, node));
        self.books.contains_key(&run.serial)
            && match (row.state, lane) {
                _ if run.is_placed_late() => true,
                (TaskState::Pending, Some(lane)) => {
                    lane.is_some_and(|l| l.tasks.get(slot) == Some(&task))
                }
                // A new lane would have to take on what its block has produced so far.
                (_, Some(None)) if row.state.is_in_flight() => run.model() != Model::Block,
                _ => true,
            }
    }

    pub fn withdraw(&mut self, run: &Run, task: TaskId) {
        self.post(run, task, -1);
    }

    /// `was_over` tells how the task stood when it was withdrawn.
    pub fn deposit(&mut self, run: &Run, task: TaskId, was_over: bool) {
        let (row, Some(book)) = (&run.rows[task], self.books.get_mut(&run.serial)) else { return };
        book.entries[task].need = run.memory(task) + run.spec.edge_memory(task);
        let needs_lane = row.state.is_in_flight() && !run.is_placed_late();
        if let Some(node) = row.node.as_ref().filter(|_| needs_lane) {
            book.nodes.insert(node.clone());
            self.accounts.entry(node.clone()).or_default().lanes.entry(run.serial).or_default();
        }
        self.post(run, task, 1);
        if was_over != row.state.is_over() {
            for child in run.spec.children(task) {
                self.count_parent(run, child.task, if was_over { 1 } else { -1 });
            }
        }
    }

    /// Enters a task that was added, or withdrawn and amended, in a workflow that is placed late.
    pub fn deposit_edited(&mut self, run: &Run, task: TaskId) {
        let Some(book) = self.books.get_mut(&run.serial) else { return };
        book.entries.resize(run.spec.len(), Entry::default());
        book.entries[task] = new_entry(run, task);
        self.post_task(run, task, 1);
    }

    fn count_parent(&mut self, run: &Run, task: TaskId, change: i32) {
        let Some(book) = self.books.get_mut(&run.serial) else { return };
        let before = book.entries[task].open_parents;
        book.entries[task].open_parents = before.saturating_add_signed(change);
        if before == 0 || book.entries[task].open_parents == 0 {
            self.queue(run, task, true);
        }
    }

    fn post(&mut self, run: &Run, task: TaskId, sign: i64) {
        self.post_task(run, task, sign);
        if run.spec.holds_data() {
            for link in run.spec.parents(task) {
                self.post_edge(run, Edge { from: link.task, to: task, bytes: link.bytes }, sign);
            }
            for link in run.spec.children(task) {
                self.post_edge(run, Edge { from: task, to: link.task, bytes: link.bytes }, sign);
            }
        }
    }

    fn post_task(&mut self, run: &Run, task: TaskId, sign: i64) {
        let (row, key) = (&run.rows[task], (run.serial, task));
        if row.state.is_over() {
            return;
        }
        self.queue(run, task, sign > 0);
        let Some(node) = &row.node else { return };
        let (demand, slot) = (self.demand(run, task), self.entry(run.serial, task).slot as usize);
        let add = |sum: &mut Resources, part: &Resources| match sign > 0 {
            true => *sum += part,
            false => *sum -= part,
        };
        let account = self.accounts.entry(node.clone()).or_default();
        match (account.lanes.get_mut(&run.serial), row.state.is_in_flight()) {
            (lane, true) => {
                set(&mut account.in_flight, key, sign > 0);
                add(&mut account.running, &demand);
                add(self.tenants.entry(run.tenant().clone()).or_default(), &demand);
                if self.tenants[run.tenant()] == Resources::default() {
                    self.tenants.remove(run.tenant());
                }
                if let Some(lane) = lane {
                    lane.in_flight = lane.in_flight.saturating_add_signed(sign as isize);
                    add(&mut lane.running, &demand);
                }
            }
            (Some(lane), false) => {
                lane.peaks.raise(slot..slot + 1, sign * demand.memory as i64);
                lane.pending = lane.pending.saturating_add_signed(sign as isize);
                add(&mut lane.wanted, &demand);
                add(&mut lane.backlog, &demand.scaled(run.task(task).work.min(1e9)));
            }
            (None, false) => {
                set(&mut account.advised, key, sign > 0);
                return self.drop_if_empty(node);
            }
        }
        self.dirty.insert(node.clone());
    }

    pub fn drop_if_empty(&mut self, node: &str) {
        if self.accounts.get(node).is_some_and(Account::is_empty) {
            self.accounts.remove(node);
        }
    }

    /// Data stays on its producer's node until a consumer there starts, or until its block ends.
    fn post_edge(&mut self, run: &Run, Edge { from, to, bytes }: Edge, sign: i64) {
        let awaits_consumer = run.is_local(from, to) && run.state(to) == TaskState::Pending;
        if !awaits_consumer && !run.leaves_block(from, to) {
            return;
        }
        let Some(node) = &run.rows[from].node else { return };
        let parts = self.accounts.get_mut(node).zip(self.books.get_mut(&run.serial));
        let Some((account, book)) = parts else { return };
        let Some(lane) = account.lanes.get_mut(&run.serial) else { return };
        let (bytes, producer) = (sign * bytes as i64, run.state(from));
        let until = if awaits_consumer { book.entries[to].slot as usize } else { lane.tasks.len() };
        book.entries[from].kept_outputs += bytes;
        if producer == TaskState::Pending {
            return lane.peaks.raise(book.entries[from].slot as usize + 1..until, bytes);
        }
        lane.peaks.raise(0..until, bytes);
        lane.kept += bytes;
        if producer == TaskState::Succeeded {
            lane.held += bytes;
            book.entries[to].held_inputs += if awaits_consumer { bytes } else { 0 };
        }
        account.busy.insert(run.serial);
        self.dirty.insert(node.clone());
    }

    /// Notes whether a task that is `present` is runnable and ready. One that is absent is neither.
    fn queue(&mut self, run: &Run, task: TaskId, present: bool) {
        let (row, Some(book)) = (&run.rows[task], self.books.get_mut(&run.serial)) else { return };
        let entry = &mut book.entries[task];
        let is_pending = present && row.state == TaskState::Pending;
        let is_runnable = is_pending && entry.open_parents == 0 && !row.unplaceable;
        let has_place = run.is_placed_late() || (row.node.is_some() && row.displaced.is_none());
        let is_ready =
            is_runnable && has_place && !(row.dormant && run.head.pace == Pace::Requested);
        let recount = |count: &mut usize, flag: &mut bool, value: bool| {
            *count = *count + usize::from(value) - usize::from(*flag);
            std::mem::replace(flag, value) != value
        };
        recount(&mut book.runnable, &mut entry.is_runnable, is_runnable);
        if !recount(&mut book.ready, &mut entry.is_ready, is_ready) {
            return;
        }
        if run.is_placed_late() {
            self.requeue.push((run.serial, task));
        } else if let Some(node) = &row.node
            && let Some(account) = self.accounts.get_mut(node)
            && let Some(lane) = account.lanes.get_mut(&run.serial)
        {
            set(&mut lane.ready, entry.slot, is_ready);
            account.busy.insert(run.serial);
            self.dirty.insert(node.clone());
        }
    }
}

fn new_entry(run: &Run, task: TaskId) -> Entry {
    let open = run.spec.parents(task).iter().filter(|link| !run.state(link.task).is_over());
    let need = run.memory(task) + run.spec.edge_memory(task);
    Entry { need, open_parents: open.count() as u32, ..Entry::default() }
}

/// Returns whether that changed anything.
fn set<T: Ord>(members: &mut BTreeSet<T>, value: T, member: bool) -> bool {
    if member { members.insert(value) } else { members.remove(&value) }
}
