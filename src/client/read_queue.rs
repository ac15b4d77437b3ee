//! A session's reads that skip the log, from submission to reply.
//!
//! They come before all of the session's other pending commands, which wait for them. Those that are
//! sent together form a run, and one run is in flight at a time: so each read sees at least what the one
//! before it has seen.

use std::collections::VecDeque;

use bpaxos_wire::request::Request;

use super::load::Load;
use crate::protocol::{Micros, NEVER};

/// A buffer that has grown past this is given back once it is empty.
const SPARE_BYTES: usize = 16 << 10;

#[derive(Clone, Copy)]
pub(super) struct Read {
    pub tag: u64,
    pub deadline: Micros,
    length: usize,
}

/// The run in flight.
#[derive(Clone, Copy)]
pub(super) struct Attempt {
    pub token: u64,
    pub replica: u8,
    pub sent_at: Micros,
    /// When it last made [progress](super::progress).
    pub progress_at: Micros,
    /// What was sent, and how many of those are answered.
    pub load: Load,
    answered: usize,
}

#[derive(Default)]
pub(super) struct ReadQueue {
    reads: VecDeque<Read>,
    /// The commands end to end from `start`.
    bytes: Vec<u8>,
    start: usize,
    pub attempt: Option<Attempt>,
    /// How many runs in a row have brought no reply.
    pub tries: u8,
    /// When a replica first had no room for the reply to the oldest read.
    pub crowded_out_since: Option<Micros>,
    /// So many of the oldest reads have been counted as resent.
    resent: usize,
}

impl ReadQueue {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.reads.is_empty()
    }

    pub fn held(&self) -> Load {
        Load { count: self.reads.len(), bytes: self.bytes.len() - self.start }
    }

    #[inline]
    pub fn push(&mut self, command: &[u8], tag: u64, deadline: Micros) {
        self.reads.push_back(Read { tag, deadline, length: command.len() });
        bpaxos_wire::bytes::append(&mut self.bytes, command);
    }

    pub fn iter(&self) -> impl Iterator<Item = (Read, &[u8])> {
        let mut rest = &self.bytes[self.start..];
        self.reads.iter().filter_map(move |&read| Some((read, rest.split_off(..read.length)?)))
    }

    pub fn earliest_deadline(&self) -> Micros {
        self.reads.iter().map(|read| read.deadline).min().unwrap_or(NEVER)
    }

    /// The unanswered reads of the run are going to be sent again. Returns for how many that is the first time.
    pub fn on_resent(&mut self) -> u64 {
        let unanswered = self.attempt.map_or(0, |run| run.load.count - run.answered);
        let count = unanswered.saturating_sub(self.resent);
        self.resent += count;
        count as u64
    }

    /// Starts a run with the oldest reads. `send` takes each, and returns whether there is room for more.
    pub fn start_run(
        &mut self,
        (token, replica): (u64, u8),
        now: Micros,
        mut send: impl FnMut(Request, &[u8]) -> bool,
    ) {
        let mut load = Load::default();
        for (read, command) in self.iter() {
            let (sequence, length) = ((load.count as u64).into(), (read.length as u32).into());
            load = Load { count: load.count + 1, bytes: load.bytes + read.length };
            if !send(
                Request { session: token.into(), sequence, length, ..Request::default() },
                command,
            ) {
                break;
            }
        }
        self.attempt =
            Some(Attempt { token, replica, sent_at: now, progress_at: now, load, answered: 0 });
    }

    /// Whether a reply with these numbers is the one that the run awaits next.
    #[inline]
    pub fn awaits(&self, token: u64, position: u64) -> bool {
        self.attempt.is_some_and(|run| run.token == token && run.answered as u64 == position)
    }

    /// The oldest read has its reply. Returns its tag, its bytes, and whether it was the last of its run.
    #[inline]
    pub fn answer(&mut self) -> (u64, usize, bool) {
        let (read, run) = self.reads.pop_front().zip(self.attempt.as_mut()).expect("it is awaited");
        run.answered += 1;
        self.tries = 0;
        self.crowded_out_since = None;
        self.resent = self.resent.saturating_sub(1);
        self.start += read.length;
        if self.start > self.bytes.len() / 2 {
            self.bytes.drain(..std::mem::take(&mut self.start));
        }
        if self.reads.is_empty() && self.bytes.capacity() > SPARE_BYTES {
            self.bytes = Vec::new();
        }
        (read.tag, read.length, run.answered == run.load.count)
    }
}
