//! Runs a vertex's commands on several threads, each with its own parts of the state.
//!
//! Each part gets its commands in order, and the replies are put back in order. A command that belongs to
//! no part waits for all before it, and runs alone. So nothing can tell how many threads there are.

use std::sync::{Arc, Mutex};

use bpaxos_wire::bytes::append;

use super::StateMachine;
use crate::util::locked;

/// The most commands in one deal, so that their list stays in the cache.
const MAX_DEALT: usize = 8192;

/// Commands are prefetched in blocks of this many. Only in a tight loop do the processor's walks of the
/// page tables overlap: a prefetch a fixed distance ahead of each command is slower.
const BLOCK: usize = 32;
/// How many commands ahead a part is asked to prefetch more.
const NEAR: usize = 4;

/// The replies that all parts together may hold before they stop for those to be passed on. Each may
/// go over by one reply.
const HELD_BYTES: usize = 4 << 20;

/// A part of a [`StateMachine`]'s state, with the commands that touch nothing else.
pub trait Part: Send {
    /// Does just what [`StateMachine::apply`] would. `hash` is the one that the command was dealt with.
    fn apply(&mut self, command: &[u8], hash: u64, reply: &mut Vec<u8>);

    /// A hint that a command with `hash` will run soon.
    fn prefetch(&self, _hash: u64) {}

    /// A second hint, shortly before it runs, for memory that the first has fetched a pointer to.
    fn prefetch_more(&self, _hash: u64) {}
}

/// The threads of a replica's executors.
pub(crate) trait Threads: Send + Sync {
    fn count(&self) -> usize;

    /// Calls `work` once with each number below the count, and returns when all calls have.
    fn run(&self, work: &(dyn Fn(usize) + Sync));
}

/// Takes the executors' turns on the calling thread, the last one first.
pub(crate) struct InTurn(pub usize);

impl Threads for InTurn {
    fn count(&self) -> usize {
        self.0
    }

    fn run(&self, work: &(dyn Fn(usize) + Sync)) {
        (0..self.0).rev().for_each(work);
    }
}

/// Where a command lies in its batch.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    /// `command` is a slice of `batch`.
    #[inline]
    pub fn within(batch: &[u8], command: &[u8]) -> Span {
        let start = command.as_ptr().addr() - batch.as_ptr().addr();
        Span { start: start as u32, end: (start + command.len()) as u32 }
    }

    #[inline]
    fn of(self, batch: &[u8]) -> &[u8] {
        &batch[self.start as usize..self.end as usize]
    }
}

/// The commands of one part, and their replies. It shares no cache line with another.
#[derive(Default)]
#[repr(align(128))]
struct Share {
    commands: Vec<(Span, u64)>,
    applied: usize,
    reply: Vec<u8>,
    /// Replies end to end, where each ends, and how many of them have been passed on.
    replies: Vec<u8>,
    ends: Vec<usize>,
    passed: usize,
}

/// Applies the commands of `block` until `take` returns false.
#[inline(always)]
fn apply_block(
    part: &mut impl Part,
    (batch, block): (&[u8], &[(Span, u64)]),
    reply: &mut Vec<u8>,
    mut take: impl FnMut(&[u8]) -> bool,
) {
    block.iter().for_each(|&(_, hash)| part.prefetch(hash));
    block.iter().take(NEAR).for_each(|&(_, hash)| part.prefetch_more(hash));
    for (at, &(span, hash)) in block.iter().enumerate() {
        block.get(at + NEAR).into_iter().for_each(|&(_, hash)| part.prefetch_more(hash));
        reply.clear();
        part.apply(span.of(batch), hash, reply);
        if !take(reply) {
            return;
        }
    }
}

impl Share {
    /// Applies commands until they run out, or their replies are over the limit.
    fn apply(&mut self, part: &mut impl Part, batch: &[u8], limit_bytes: usize) {
        let Share { commands, applied, reply, replies, ends, passed } = self;
        if *passed == ends.len() {
            *passed = 0;
            ends.clear();
            replies.clear();
        }
        while let Some(block) =
            commands[*applied..].chunks(BLOCK).next().filter(|_| replies.len() < limit_bytes)
        {
            apply_block(part, (batch, block), reply, |reply| {
                append(replies, reply);
                ends.push(replies.len());
                *applied += 1;
                replies.len() < limit_bytes
            });
        }
    }

    #[inline]
    fn next_reply(&mut self) -> Option<&[u8]> {
        let end = *self.ends.get(self.passed)?;
        let start = self.passed.checked_sub(1).map_or(0, |before| self.ends[before]);
        self.passed += 1;
        Some(&self.replies[start..end])
    }
}

/// A replica's executors, with the buffers that they keep from one vertex to the next.
pub(crate) struct Executors {
    threads: Arc<dyn Threads>,
    /// Fewer commands are not dealt, and fewer than eight times as many stay on one thread.
    least_commands: usize,
    shares: Vec<Share>,
    /// For each command of a deal, its part.
    order: Vec<u32>,
    reply: Vec<u8>,
}

impl Executors {
    pub fn new(threads: Arc<dyn Threads>) -> Executors {
        let (shares, order, reply) = Default::default();
        Executors { threads, least_commands: 8, shares, order, reply }
    }

    /// Executors without threads that deal even a single command, for tests of a machine.
    pub fn in_turn(count: usize) -> Executors {
        Executors { least_commands: 1, ..Executors::new(Arc::new(InTurn(count))) }
    }

    /// Runs the `commands` of `batch`, and passes each reply to `sink`, in order.
    pub fn run<M: StateMachine>(
        &mut self,
        machine: &mut M,
        (batch, commands): (&[u8], &[Span]),
        sink: &mut dyn FnMut(&[u8]),
    ) {
        let least = self.least_commands;
        let mut dealer = Dealer { executors: self, batch, commands, sink };
        while !dealer.commands.is_empty() {
            let before = dealer.commands.len();
            if before >= least {
                machine.deal(&mut dealer);
            }
            // After a deal that was not worth its cost, several commands run alone before the next.
            let count = if before - dealer.commands.len() >= least { 1 } else { 4 * least };
            let (alone, rest) = dealer.commands.split_at(count.min(dealer.commands.len()));
            if alone.len() > 1 {
                alone.iter().for_each(|span| machine.prefetch(span.of(batch)));
            }
            for span in alone {
                dealer.executors.reply.clear();
                machine.apply(span.of(batch), &mut dealer.executors.reply);
                (dealer.sink)(&dealer.executors.reply);
            }
            dealer.commands = rest;
        }
    }
}

/// Deals a replica's next commands to its executors. See [`StateMachine::deal`].
pub struct Dealer<'a> {
    executors: &'a mut Executors,
    batch: &'a [u8],
    /// Those that have not run yet.
    commands: &'a [Span],
    sink: &'a mut dyn FnMut(&[u8]),
}

impl Dealer<'_> {
    /// How many threads this replica has for commands. Other replicas may have another number.
    pub fn executors(&self) -> usize {
        self.executors.threads.count()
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
            return self.apply_all(part, |command| route(command).filter(|(part, _)| *part == 0));
        }
        let Executors { shares, order, .. } = &mut *self.executors;
        shares.resize_with(parts.len(), Share::default);
        for share in shares.iter_mut() {
            share.commands.clear();
            share.applied = 0;
        }
        order.clear();
        for &span in self.commands.iter().take(MAX_DEALT) {
            let routed = route(span.of(self.batch)).filter(|(part, _)| *part < shares.len());
            let Some((part, hash)) = routed else { break };
            shares[part].commands.push((span, hash));
            order.push(part as u32);
        }
        self.commands = &self.commands[order.len()..];
        self.apply_shares(parts);
    }

    /// With one part, no reply has to wait for another.
    #[inline]
    fn apply_all(
        &mut self,
        part: &mut impl Part,
        mut route: impl FnMut(&[u8]) -> Option<(usize, u64)>,
    ) {
        let Dealer { executors, batch, commands, sink } = self;
        let mut block = [(Span { start: 0, end: 0 }, 0); BLOCK];
        for _ in 0..MAX_DEALT / BLOCK {
            let mut count = 0;
            for (place, &span) in block.iter_mut().zip(*commands) {
                let Some((_, hash)) = route(span.of(batch)) else { break };
                (*place, count) = ((span, hash), count + 1);
            }
            apply_block(part, (batch, &block[..count]), &mut executors.reply, |reply| {
                sink(reply);
                true
            });
            *commands = &commands[count..];
            if count < BLOCK {
                return;
            }
        }
    }

    fn apply_shares<P: Part>(&mut self, parts: &mut [P]) {
        let Executors { threads, least_commands, shares, order, .. } = &mut *self.executors;
        let (batch, limit_bytes) = (self.batch, HELD_BYTES.div_ceil(parts.len().max(1)));
        let mut waiting = &order[..];
        while !waiting.is_empty() {
            let count = if waiting.len() >= 8 * *least_commands { threads.count() } else { 1 };
            let each = parts.len().div_ceil(count);
            let piles = parts.chunks_mut(each).zip(shares.chunks_mut(each)).map(Mutex::new);
            let piles: Vec<_> = piles.collect();
            let work = |executor: usize| {
                if let Some((parts, shares)) = piles.get(executor).map(locked).as_deref_mut() {
                    let pairs = parts.iter_mut().zip(shares.iter_mut());
                    pairs.for_each(|(part, share)| share.apply(part, batch, limit_bytes));
                }
            };
            if count > 1 {
                threads.run(&work)
            } else {
                work(0)
            }
            while let Some(reply) =
                waiting.first().and_then(|&part| shares[part as usize].next_reply())
            {
                (self.sink)(reply);
                waiting = &waiting[1..];
            }
        }
        for share in shares.iter_mut().filter(|share| share.reply.capacity() > limit_bytes) {
            *share = Share::default();
        }
    }
}
