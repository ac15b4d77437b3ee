//! Runs commands on a state that the calling thread holds, and lets [`StateMachine::deal`] lend parts of
//! it to several threads for one deal at a time.
//!
//! Each part gets its commands in order, and the replies are put back in order. A command that belongs to
//! no part waits for all before it, and runs alone. So nothing can tell how many threads there are.

use std::sync::{Arc, Mutex};

use super::buffers::{Commands, Output, Results, Span};
use super::threads::Threads;
use crate::machine::StateMachine;
use crate::util::locked;

/// The most commands in one deal, so that their list stays in the cache.
const MAX_DEALT: usize = 8192;

/// On one thread, this many commands are routed before the first of them runs.
const WINDOW: usize = 512;

/// While one block of commands runs, the next is prefetched. Only in a tight loop do the processor's
/// walks of the page tables overlap: a prefetch a fixed distance ahead of each command is slower.
const BLOCK: usize = 16;
/// How many commands ahead a part is asked to prefetch more.
const NEAR: usize = 4;

/// The replies that all parts together may hold before they stop for those to be passed on. Each may
/// go over by one reply.
pub(super) const HELD_BYTES: usize = 4 << 20;

/// A part of a [`StateMachine`]'s state, with the commands that touch nothing else.
pub trait Part: Send {
    /// Does just what [`StateMachine::apply`] would. `hash` is the one that the command was dealt with.
    fn apply(&mut self, command: &[u8], hash: u64, reply: &mut Vec<u8>);

    /// A hint that a command with `hash` will run soon.
    fn prefetch(&self, _hash: u64) {}

    /// A second hint, shortly before it runs, for memory that the first has fetched a pointer to.
    fn prefetch_more(&self, _hash: u64) {}
}

/// A command with the hash that its route has given.
#[derive(Clone, Copy, Default)]
struct Routed {
    span: Span,
    hash: u64,
}

/// Applies `commands` until `output` is full. Returns how many have run.
#[inline(always)]
fn apply_in_order(
    part: &mut impl Part,
    (bytes, commands): (&[u8], &[Routed]),
    reply: &mut Vec<u8>,
    output: &mut Output<'_>,
) -> usize {
    commands.iter().take(BLOCK).for_each(|first| part.prefetch(first.hash));
    for (at, command) in commands.iter().enumerate() {
        if at % BLOCK == 0 {
            commands[at..].iter().skip(BLOCK).take(BLOCK).for_each(|next| part.prefetch(next.hash));
        }
        if let Some(near) = commands.get(at + NEAR) {
            part.prefetch_more(near.hash);
        }
        reply.clear();
        part.apply(command.span.of(bytes), command.hash, reply);
        if !output.push(reply) {
            return at + 1;
        }
    }
    commands.len()
}

/// The commands of one part in a deal, and their results. It shares no cache line with another.
#[derive(Default)]
#[repr(align(128))]
struct Hand {
    commands: Vec<Routed>,
    applied: usize,
    reply: Vec<u8>,
    results: Results,
    /// How many of the results have been passed on.
    passed: usize,
}

impl Hand {
    /// Applies commands until they run out, or their results are over the limit.
    fn apply(&mut self, part: &mut impl Part, bytes: &[u8], limit_bytes: usize) {
        if self.passed == self.results.len() {
            self.passed = 0;
            self.results.clear();
        }
        let mut output = Output { results: &mut self.results, limit_bytes, sink: None };
        if output.has_room() {
            let commands = (bytes, &self.commands[self.applied..]);
            self.applied += apply_in_order(part, commands, &mut self.reply, &mut output);
        }
    }

    #[inline]
    fn next_result(&mut self) -> Option<&[u8]> {
        let position = self.passed;
        (position < self.results.len()).then(|| {
            self.passed += 1;
            self.results.get(position)
        })
    }
}

/// Runs commands on one machine, with the buffers that it keeps from one call to the next.
pub(crate) struct Runner {
    /// Those that a deal may use. Without any, all stays on the calling thread.
    threads: Option<Arc<dyn Threads>>,
    /// Fewer commands are not dealt, and fewer than eight times as many stay on one thread.
    least_commands: usize,
    window: Box<[Routed; WINDOW]>,
    hands: Vec<Hand>,
    /// For each command of a deal, its part.
    order: Vec<u32>,
    reply: Vec<u8>,
}

impl Runner {
    pub(super) fn new(threads: Option<Arc<dyn Threads>>, least_commands: usize) -> Runner {
        Runner {
            threads,
            least_commands,
            window: Box::new([Routed::default(); WINDOW]),
            hands: Vec::new(),
            order: Vec::new(),
            reply: Vec::new(),
        }
    }

    /// Runs `commands` in order, until `output` is full. Returns how many have run.
    pub(in crate::machine) fn run<'a, M: StateMachine>(
        &'a mut self,
        machine: &mut M,
        commands: Commands<'a>,
        output: Output<'a>,
    ) -> usize {
        let least = self.least_commands;
        let mut dealer = Dealer { runner: self, commands, output };
        while !dealer.commands.spans.is_empty() && dealer.output.has_room() {
            let before = dealer.commands.spans.len();
            if before >= least {
                machine.deal(&mut dealer);
            }
            // After a deal that was not worth its cost, several commands run alone before the next.
            let was_worth_it = before - dealer.commands.spans.len() >= least;
            dealer.apply_alone(machine, if was_worth_it { 1 } else { 4 * least });
        }
        commands.spans.len() - dealer.commands.spans.len()
    }
}

/// Deals a replica's next commands to its executors. See [`StateMachine::deal`].
pub struct Dealer<'a> {
    runner: &'a mut Runner,
    /// Those that have not run yet.
    commands: Commands<'a>,
    output: Output<'a>,
}

impl<'a> Dealer<'a> {
    /// For a machine that runs the next commands by itself, on this thread. It takes off those that it has
    /// run, adds their results, and stops when there is no room for more.
    pub(crate) fn take_over(&mut self) -> (&mut Commands<'a>, &mut Output<'a>) {
        (&mut self.commands, &mut self.output)
    }

    /// How many threads this replica has for commands. Other replicas may have another number.
    pub fn executors(&self) -> usize {
        self.runner.threads.as_ref().map_or(1, |threads| threads.count())
    }

    /// Runs the next commands on `parts`, which are shared out evenly among the executors.
    ///
    /// `route` is asked about each command in order. It returns the position of the one part that holds
    /// all that the command touches, and any hash of its key that the part would otherwise compute
    /// again. The deal ends at the first command for which it returns `None`, or no valid position.
    pub fn deal<P: Part>(
        &mut self,
        parts: &mut [P],
        mut route: impl FnMut(&[u8]) -> Option<(usize, u64)>,
    ) {
        if let [part] = parts {
            return self.apply_all(part, route);
        }
        let Runner { hands, order, .. } = &mut *self.runner;
        hands.resize_with(parts.len(), Hand::default);
        for hand in hands.iter_mut() {
            hand.commands.clear();
            hand.applied = 0;
        }
        order.clear();
        // An output without a sink may be full after any reply, and a deal cannot stop halfway.
        let most =
            if self.output.sink.is_some() { MAX_DEALT } else { self.output.has_room().into() };
        for &span in self.commands.spans.iter().take(most) {
            let routed =
                route(span.of(self.commands.bytes)).filter(|(part, _)| *part < hands.len());
            let Some((part, hash)) = routed else { break };
            hands[part].commands.push(Routed { span, hash });
            order.push(part as u32);
        }
        self.commands.split_off(order.len());
        self.apply_hands(parts);
    }

    /// Runs up to `most` commands on the whole `machine`.
    #[inline]
    fn apply_alone(&mut self, machine: &mut impl StateMachine, most: usize) {
        let Commands { bytes, spans } = self.commands;
        let alone = &spans[..most.min(spans.len())];
        if alone.len() > 1 {
            alone.iter().for_each(|span| machine.prefetch(span.of(bytes)));
        }
        for span in alone {
            if !self.output.has_room() {
                return;
            }
            self.runner.reply.clear();
            machine.apply(span.of(bytes), &mut self.runner.reply);
            self.output.push(&self.runner.reply);
            self.commands.split_off(1);
        }
    }

    /// With one part, no reply has to wait for another.
    #[inline]
    fn apply_all(
        &mut self,
        part: &mut impl Part,
        mut route: impl FnMut(&[u8]) -> Option<(usize, u64)>,
    ) {
        let Runner { window, reply, .. } = &mut *self.runner;
        let bytes = self.commands.bytes;
        while self.output.has_room() {
            let mut count = 0;
            for (place, &span) in window.iter_mut().zip(self.commands.spans) {
                let Some((0, hash)) = route(span.of(bytes)) else { break };
                *place = Routed { span, hash };
                count += 1;
            }
            let applied = apply_in_order(part, (bytes, &window[..count]), reply, &mut self.output);
            self.commands.split_off(applied);
            if applied < WINDOW {
                return;
            }
        }
    }

    fn apply_hands<P: Part>(&mut self, parts: &mut [P]) {
        let Runner { threads, least_commands, hands, order, .. } = &mut *self.runner;
        let (bytes, limit_bytes) = (self.commands.bytes, HELD_BYTES.div_ceil(parts.len().max(1)));
        let mut waiting = &order[..];
        while !waiting.is_empty() {
            let is_worth_threads = waiting.len() >= 8 * *least_commands;
            let threads = if is_worth_threads { threads.as_deref() } else { None };
            let each = parts.len().div_ceil(threads.map_or(1, Threads::count));
            let piles = parts.chunks_mut(each).zip(hands.chunks_mut(each)).map(Mutex::new);
            let piles: Vec<_> = piles.collect();
            let work = |executor: usize| {
                if let Some((parts, hands)) = piles.get(executor).map(locked).as_deref_mut() {
                    let pairs = parts.iter_mut().zip(hands.iter_mut());
                    pairs.for_each(|(part, hand)| hand.apply(part, bytes, limit_bytes));
                }
            };
            match threads {
                Some(threads) => threads.run(&work),
                None => work(0),
            }
            while let Some(result) =
                waiting.first().and_then(|&part| hands[part as usize].next_result())
            {
                self.output.push(result);
                waiting = &waiting[1..];
            }
        }
        for hand in hands.iter_mut().filter(|hand| hand.reply.capacity() > limit_bytes) {
            *hand = Hand::default();
        }
    }
}
