//! Applies a replica's commands, on its own thread or on several *executors*.
//!
//! A machine that can be [split](super::StateMachine::split_state) has one of its [`parts`] with each executor,
//! for as long as the commands allow. Anything that needs the whole state waits for a *cut*: every part has
//! run all that was before it, and is taken back. Parts are moved, not shared, so nothing can see one that
//! is halfway through its queue. Any other machine stays whole, and can use the [`dealer`].
//!
//! Either way results come in the order of their commands, and do not depend on the number of executors.

mod buffers;
mod dealer;
mod lane;
mod parts;
mod router;
mod share;
mod threads;

use std::sync::Arc;

pub(crate) use buffers::{Commands, Output, Results, Sink, Span};
pub(crate) use dealer::Runner;
pub use dealer::{Dealer, Part};
pub(crate) use lane::Notify;
use parts::Parts;
pub use router::Router;
pub(crate) use threads::{InTurn, Task, Threads};

use super::{Machine, Time};

/// Results are passed on once they take this much, so that they are still in the cache.
const OUTPUT_BYTES: usize = 256 << 10;

/// What it takes for a way of running commands to be worth its overhead.
#[derive(Clone, Copy)]
pub(crate) struct Thresholds {
    /// The commands of a deal.
    pub deal_commands: usize,
    /// The bytes of a job for executors that are idle. Waking them takes longer than running less.
    pub job_bytes: usize,
}

impl Thresholds {
    const USUAL: Thresholds = Thresholds { deal_commands: 8, job_bytes: 2048 };
    /// For tests, which have few commands.
    pub const NONE: Thresholds = Thresholds { deal_commands: 1, job_bytes: 0 };
}

/// A replica's executors. Every call takes the same machine, until [`Executors::cut`] has made it whole.
pub(crate) struct Executors {
    runner: Runner,
    /// None if all runs on the replica's thread.
    parts: Option<Parts>,
    thresholds: Thresholds,
    results: Results,
}

/// The replica's own thread alone.
impl Default for Executors {
    fn default() -> Executors {
        let thresholds = Thresholds::USUAL;
        let runner = Runner::new(None, thresholds.deal_commands);
        Executors { runner, parts: None, thresholds, results: Results::default() }
    }
}

impl Executors {
    /// `notify` is called on any thread, and has to get [`Executors::collect`] called.
    pub fn new(threads: Arc<dyn Threads>, notify: Notify) -> Executors {
        Executors::with(threads, notify, Thresholds::USUAL)
    }

    pub fn with(threads: Arc<dyn Threads>, notify: Notify, thresholds: Thresholds) -> Executors {
        Executors {
            runner: Runner::new(Some(Arc::clone(&threads)), thresholds.deal_commands),
            parts: Some(Parts::new(threads, &notify, thresholds.deal_commands)),
            thresholds,
            results: Results::default(),
        }
    }

    /// Executors without threads that are given even a single command, for tests of a machine.
    pub fn in_turn(count: usize) -> Executors {
        Executors::with(InTurn::new(count, 0), Arc::new(|| {}), Thresholds::NONE)
    }

    /// Starts `commands`, which see `time`. `sink` gets the results that are known by the end of the call.
    /// The others follow in later calls.
    pub fn submit(
        &mut self,
        machine: &mut dyn Machine,
        (mut commands, time): (Commands<'_>, Time),
        mut sink: &mut Sink<'_>,
    ) {
        let output = &mut output(&mut self.results, &mut sink);
        machine.stamp(time);
        let parts = if machine.can_split() { self.parts.as_mut() } else { None };
        let Some(parts) = parts else {
            machine.run_all(&mut self.runner, commands, output.reborrow());
            output.flush();
            return;
        };
        let least_bytes = self.thresholds.job_bytes;
        while !commands.spans.is_empty() {
            let mut routed = commands.split_off(0);
            if parts.has_jobs() || commands.extent_bytes() >= least_bytes {
                routed = commands.split_off(machine.route(&mut parts.router, commands));
            }
            let is_worth_it = parts.has_jobs() || routed.extent_bytes() >= least_bytes;
            if is_worth_it && !routed.spans.is_empty() {
                parts.start_job(machine, (routed, time));
                continue;
            }
            // The next command needs the whole state, or the executors would get too little. After a
            // stretch that was worth a job, the next one is likely to be worth one too.
            let alone = if parts.has_jobs() { 1 } else { 4 * self.thresholds.deal_commands };
            parts.router.clear();
            parts.collect_all(machine, output);
            parts.rejoin(machine);
            machine.run_all(&mut self.runner, routed, output.reborrow());
            machine.run_all(&mut self.runner, commands.split_off(alone), output.reborrow());
        }
        output.flush();
    }

    /// Passes on the results of one job, if it is finished. Returns whether there was one.
    pub fn collect(&mut self, machine: &dyn Machine, mut sink: &mut Sink<'_>) -> bool {
        let Some(parts) = self.parts.as_mut().filter(|parts| parts.has_finished_job()) else {
            return false;
        };
        let output = &mut output(&mut self.results, &mut sink);
        parts.collect_oldest(machine, output);
        output.flush();
        true
    }

    /// Waits for all commands, and passes on their results. The state may stay split.
    pub fn finish(&mut self, machine: &dyn Machine, mut sink: &mut Sink<'_>) {
        if let Some(parts) = self.parts.as_mut().filter(|parts| parts.has_jobs()) {
            let output = &mut output(&mut self.results, &mut sink);
            parts.collect_all(machine, output);
            output.flush();
        }
    }

    /// The same, and then makes `machine` whole.
    pub fn cut(&mut self, machine: &mut dyn Machine, sink: &mut Sink<'_>) {
        self.finish(machine, sink);
        if let Some(parts) = &mut self.parts {
            parts.rejoin(machine);
        }
    }

    /// Whether they have so much to do that more should wait.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.parts.as_ref().is_some_and(Parts::is_full)
    }

    /// Whether [`Executors::collect`] has anything to pass on.
    pub fn has_results(&self) -> bool {
        self.parts.as_ref().is_some_and(Parts::has_finished_job)
    }

    /// Whether a command whose result has not been passed on may bring the next deadline nearer.
    pub fn may_set_deadlines(&self) -> bool {
        self.parts.as_ref().is_some_and(Parts::may_set_deadlines)
    }

    /// That of the whole state, after the commands whose results have been passed on.
    pub fn next_deadline_us(&self, machine: &dyn Machine) -> Option<u64> {
        let of_parts = self.parts.as_ref().and_then(Parts::next_deadline_us);
        of_parts.into_iter().chain(machine.due_us()).min()
    }

    /// That of the whole state, after the commands whose results have been passed on.
    pub fn memory_bytes(&self, machine: &dyn Machine) -> u64 {
        machine.size_bytes() + self.parts.as_ref().map_or(0, Parts::memory_bytes)
    }

    /// The events of the commands whose results have been passed on.
    pub fn take_events(&mut self, machine: &mut dyn Machine, sink: &mut dyn FnMut(&[u8])) {
        if let Some(parts) = &mut self.parts {
            parts.take_events(sink);
        }
        machine.drain(sink);
    }
}

fn output<'a>(results: &'a mut Results, sink: &'a mut Sink<'a>) -> Output<'a> {
    Output { results, limit_bytes: OUTPUT_BYTES, sink: Some(sink) }
}
