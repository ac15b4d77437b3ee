//! A state that is split into parts, each of which stays with one executor from job to job.
//!
//! A *job* is some consecutive commands, of which each part has a *share*. The replica's thread hands a
//! job out and goes on. Jobs are collected oldest first, so results come in the order of their commands,
//! and only once every command before them has run.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bpaxos_wire::ids::members;

use super::buffers::{Commands, Output, Results};
use super::dealer::{HELD_BYTES, Runner};
use super::lane::{Countdown, Lane, Notify};
use super::router::{CONTINUES, PART, Pieces, Router, share_groups};
use super::share::Share;
use super::threads::Threads;
use crate::machine::{Machine, Time};

/// With this many jobs under way, or this much in their commands, the replica should hand out no more.
const MAX_JOBS: usize = 16;
const MAX_JOB_BYTES: usize = 8 << 20;

/// Buffers that hold no more than this for one job are kept for the next.
const SPARE_JOB_BYTES: usize = 2 << 20;

struct Job {
    pieces: Arc<Pieces>,
    countdown: Countdown,
}

/// What a part has reported with its last share that was collected.
#[derive(Clone, Copy)]
struct Report {
    memory_bytes: u64,
    next_deadline_us: Option<u64>,
}

pub(super) struct Parts {
    threads: Arc<dyn Threads>,
    lanes: Vec<Arc<Lane>>,
    /// The groups of each part. They change only while the state is whole.
    groups: Vec<Range<usize>>,
    /// One for each part while the state is split, and else none.
    reports: Vec<Report>,
    /// Holds the job that is being put together.
    pub router: Router,
    jobs: VecDeque<Job>,
    /// How many may be under way. A cut passes on the results of all at once, so it is few while they are long.
    job_limit: usize,
    /// The shares of the job that is being collected, by part.
    collected: Vec<Share>,
    spare_shares: Vec<Share>,
    spare_pieces: Vec<Pieces>,
    /// Those of the jobs that have been collected.
    events: Results,
    /// The reply to a command of several pieces, as far as it is joined.
    joined: Vec<u8>,
}

impl Parts {
    /// One part for each of `threads`. `least_commands` is that of a part's [`Runner`].
    pub fn new(threads: Arc<dyn Threads>, notify: &Notify, least_commands: usize) -> Parts {
        let count = threads.count();
        let lane = |number: usize| {
            let runner = Runner::new(None, least_commands);
            Arc::new(Lane::new(
                number as u8,
                runner,
                HELD_BYTES.div_ceil(count),
                Arc::clone(notify),
            ))
        };
        let groups = share_groups(count, threads.is_first_the_caller());
        Parts {
            threads,
            lanes: (0..count).map(lane).collect(),
            reports: Vec::new(),
            router: Router::new(&groups),
            groups,
            jobs: VecDeque::new(),
            job_limit: 1,
            collected: (0..count).map(|_| Share::default()).collect(),
            spare_shares: Vec::new(),
            spare_pieces: Vec::new(),
            events: Results::default(),
            joined: Vec::new(),
        }
    }

    pub fn has_jobs(&self) -> bool {
        !self.jobs.is_empty()
    }

    pub fn is_full(&self) -> bool {
        let bytes: usize = self.jobs.iter().map(|job| job.pieces.bytes.len()).sum();
        let is_paused = self.has_jobs() && self.lanes.iter().any(|lane| lane.is_paused());
        self.jobs.len() >= self.job_limit || bytes >= MAX_JOB_BYTES || is_paused
    }

    /// Whether a job under way may bring the next deadline nearer.
    pub fn may_set_deadlines(&self) -> bool {
        self.jobs.iter().any(|job| job.pieces.sets_deadlines)
    }

    pub fn memory_bytes(&self) -> u64 {
        self.reports.iter().map(|report| report.memory_bytes).sum()
    }

    pub fn next_deadline_us(&self) -> Option<u64> {
        self.reports.iter().filter_map(|report| report.next_deadline_us).min()
    }

    pub fn take_events(&mut self, sink: &mut dyn FnMut(&[u8])) {
        (0..self.events.len()).for_each(|position| sink(self.events.get(position)));
        if self.events.len() > 0 {
            self.events = Results::default();
        }
    }

    /// Hands out the `routed` commands as a job. The state is split first if it is whole.
    pub fn start_job(&mut self, machine: &mut dyn Machine, routed: (Commands<'_>, Time)) {
        if self.reports.is_empty() {
            self.split(machine);
        }
        let spare = self.spare_pieces.pop().unwrap_or_default();
        let pieces = Arc::new(self.router.take_job(routed, spare));
        let parts = pieces.parts;
        let countdown = Arc::new(AtomicUsize::new(parts.count_ones() as usize));
        for part in members(parts).map(usize::from) {
            let mut share = self.spare_shares.pop().unwrap_or_default();
            share.join(Arc::clone(&pieces));
            self.lanes[part].push(share, Arc::clone(&countdown));
        }
        self.jobs.push_back(Job { pieces, countdown });
        // Executor 0 comes last, as it may be this very thread.
        for part in (0..self.lanes.len()).rev().filter(|part| parts >> part & 1 == 1) {
            self.post(part);
        }
    }

    fn post(&self, part: usize) {
        if self.lanes[part].needs_posting() {
            self.threads.post(part, Arc::<Lane>::clone(&self.lanes[part]));
        }
    }

    fn split(&mut self, machine: &mut dyn Machine) {
        // Events of the whole state are older than any of its parts.
        machine.drain(&mut |event| self.events.push(event));
        let parts = machine.split(&self.groups);
        assert_eq!(parts.len(), self.lanes.len(), "split_state must return as many parts as asked");
        for (lane, part) in self.lanes.iter().zip(parts) {
            self.reports
                .push(Report { memory_bytes: part.size_bytes(), next_deadline_us: part.due_us() });
            lane.give_part(part);
        }
    }

    /// Makes the state whole, after all jobs have been collected.
    pub fn rejoin(&mut self, machine: &mut dyn Machine) {
        assert!(self.jobs.is_empty(), "the state is rejoined only at a cut");
        if !self.reports.is_empty() {
            self.reports.clear();
            machine.rejoin(self.lanes.iter().map(|lane| lane.take_part()).collect());
            // The first executor's thread may have started since.
            self.groups = share_groups(self.lanes.len(), self.threads.is_first_the_caller());
            self.router.assign(&self.groups);
        }
    }

    /// Whether the oldest job can be collected without waiting.
    pub fn has_finished_job(&self) -> bool {
        self.jobs.front().is_some_and(|job| job.countdown.load(Ordering::Acquire) == 0)
    }

    /// Collects every job. What an executor has not begun is run here, as it may have no core just now.
    pub fn collect_all(&mut self, machine: &dyn Machine, output: &mut Output<'_>) {
        while self.has_jobs() {
            if !self.has_finished_job() {
                self.lanes.iter().for_each(|lane| lane.work(&|| {}));
            }
            self.collect_oldest(machine, output);
        }
    }

    /// Passes on the results of the oldest job, which is finished.
    pub fn collect_oldest(&mut self, machine: &dyn Machine, output: &mut Output<'_>) {
        let Job { pieces, .. } = self.jobs.pop_front().expect("a job is finished");
        let parts = || members(pieces.parts).map(usize::from);
        let mut paused = 0u64;
        let mut result_bytes = 0;
        for part in parts() {
            self.collected[part] = self.lanes[part].take_finished();
            paused |= u64::from(self.lanes[part].is_full(&self.collected[part])) << part;
            result_bytes += self.collected[part].results.held_bytes();
        }
        let fitting = if paused == 0 { HELD_BYTES / result_bytes } else { 1 };
        self.job_limit = fitting.clamp(1, MAX_JOBS).min(2 * self.job_limit);
        if !self.interleave(&pieces, output) {
            self.merge(&pieces.order, machine, output);
        }
        for part in parts() {
            self.retire_share(part);
            if paused >> part & 1 == 1 {
                self.lanes[part].resume();
                self.post(part);
            }
        }
        let spare =
            Arc::into_inner(pieces).filter(|spare| spare.bytes.capacity() <= SPARE_JOB_BYTES);
        if self.spare_pieces.len() < MAX_JOBS {
            self.spare_pieces.extend(spare);
        }
    }

    /// The quick way to [`Parts::merge`], if each result's place follows from its position. Returns whether
    /// it does.
    fn interleave(&self, pieces: &Pieces, output: &mut Output<'_>) -> bool {
        let shares = || members(pieces.parts).map(|part| &self.collected[usize::from(part)]);
        let first = shares().next().and_then(|share| share.stride_bytes);
        let is_even = shares().all(|share| share.stride_bytes == first);
        let Some(stride_bytes) = first.filter(|_| is_even && pieces.commands == pieces.order.len())
        else {
            return false;
        };
        let sources = shares().map(|share| (&share.results, &share.positions[..]));
        output.results.interleave((pieces.commands, stride_bytes), sources);
        if !output.has_room() {
            output.flush();
        }
        true
    }

    /// Puts the results of the collected shares in the order of their commands.
    fn merge(&mut self, order: &[u8], machine: &dyn Machine, output: &mut Output<'_>) {
        for (position, &entry) in order.iter().enumerate() {
            let part = usize::from(entry & PART);
            let share = &mut self.collected[part];
            if share.taken == share.results.len() {
                self.lanes[part].refill(share);
            }
            let result = share.results.get(share.taken);
            share.taken += 1;
            let is_first = entry & CONTINUES == 0;
            let is_last = order.get(position + 1).is_none_or(|next| next & CONTINUES == 0);
            if is_first && is_last {
                output.push(result);
            } else if is_first {
                self.joined.clear();
                self.joined.extend_from_slice(result);
            } else {
                machine.join(&mut self.joined, result);
                if is_last {
                    output.push(&self.joined);
                }
            }
        }
    }

    fn retire_share(&mut self, part: usize) {
        let mut share = std::mem::take(&mut self.collected[part]);
        let Share { memory_bytes, next_deadline_us, ref events, .. } = share;
        self.reports[part] = Report { memory_bytes, next_deadline_us };
        (0..events.len()).for_each(|position| self.events.push(events.get(position)));
        if share.capacity_bytes() <= SPARE_JOB_BYTES / self.lanes.len()
            && self.spare_shares.len() < MAX_JOBS * self.lanes.len()
        {
            share.clear();
            self.spare_shares.push(share);
        }
    }
}
