//! The client's side of one session: its commands in order, from submission to reply.
//!
//! A command gets its number when it is first sent. One that is given up after that is resent as a
//! skip, so the numbers have no gap, and it cannot run after the commands that follow it.

use std::collections::VecDeque;

use bpaxos_wire::request::{Request, Run, operation};

use super::ClientError;
use super::load::Load;
use super::read_queue::ReadQueue;
use crate::protocol::{Micros, NEVER};

/// A buffer that has grown past this shrinks again once most of it is unused.
const SPARE_BYTES: usize = 16 << 10;

/// A run takes no more commands once it is this long.
const RUN_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Awaited,
    GivenUp,
    Answered,
}

struct Pending {
    tag: u64,
    deadline: Micros,
    length: u32,
    state: State,
}

#[derive(Default)]
pub(super) struct Line {
    /// The cluster's id for the session, or 0 until it has given one.
    pub id: u64,
    /// Tells this session from earlier ones at the same place.
    pub generation: u32,
    pub is_opening: bool,
    pub is_backlogged: bool,
    /// All outstanding commands go through one leader, which keeps them in order.
    pub leader: u8,
    pub tries: u8,
    /// When it last sent into an empty pipeline, or had its oldest command answered.
    pub waiting_since: Micros,
    pub resent_at: Micros,
    /// The number of the oldest pending command.
    first: u64,
    pending: VecDeque<Pending>,
    sent: usize,
    /// The commands end to end from `start`. The unsent ones begin at `unsent`.
    bytes: Vec<u8>,
    start: usize,
    unsent: usize,
    /// No deadline is earlier.
    earliest: Micros,
    /// The reads that skip the log. No pending command is sent while there are any.
    pub reads: Option<Box<ReadQueue>>,
}

impl Line {
    pub fn held(&self) -> Load {
        Load { count: self.pending.len(), bytes: self.bytes.len() - self.start }
    }

    pub fn in_flight(&self) -> Load {
        Load { count: self.sent, bytes: self.unsent - self.start }
    }

    pub fn has_unsent(&self) -> bool {
        self.sent < self.pending.len()
    }

    #[inline]
    pub fn unsent(&self) -> Load {
        Load { count: self.pending.len() - self.sent, bytes: self.bytes.len() - self.unsent }
    }

    #[inline]
    pub fn held_reads(&self) -> Load {
        self.reads.as_ref().map_or(Load::default(), |reads| reads.held())
    }

    /// Makes the reads that were to skip the log the first of its pending commands.
    pub fn order_reads(&mut self) {
        let Some(reads) = self.reads.take().filter(|reads| !reads.is_empty()) else { return };
        assert_eq!(self.sent, 0, "no command is sent ahead of a read");
        let (behind, bytes) = (std::mem::take(&mut self.pending), self.bytes.split_off(self.start));
        reads.iter().for_each(|(read, command)| self.push(command, read.tag, read.deadline));
        self.pending.extend(behind);
        self.bytes.extend(bytes);
        self.earliest = 0;
    }

    #[inline(always)]
    pub fn push(&mut self, command: &[u8], tag: u64, deadline: Micros) {
        self.earliest =
            if self.pending.is_empty() { deadline } else { self.earliest.min(deadline) };
        let length = command.len() as u32;
        self.pending.push_back(Pending { tag, deadline, length, state: State::Awaited });
        bpaxos_wire::bytes::append(&mut self.bytes, command);
    }

    #[inline]
    fn request(&self, position: usize, operation: u8, length: u32) -> Request {
        Request {
            session: self.id.into(),
            sequence: (self.first + position as u64).into(),
            length: length.into(),
            unanswered: (position as u16).into(),
            operation,
            flags: 0,
        }
    }

    /// Numbers the oldest unsent command.
    #[inline]
    pub fn send_next(&mut self) -> (Request, &[u8]) {
        let (length, start) = (self.pending[self.sent].length, self.unsent);
        let request = self.request(self.sent, operation::COMMAND, length);
        self.sent += 1;
        self.unsent += length as usize;
        (request, &self.bytes[start..self.unsent])
    }

    /// Numbers up to `most` of the oldest unsent commands, if at least two can form a run. The header's
    /// length is left to fill in.
    #[inline]
    pub fn send_run(
        &mut self,
        most: usize,
    ) -> Option<(Request, Load, impl Iterator<Item = &[u8]>)> {
        let mut load = Load::default();
        for length in
            self.pending.range(self.sent..).take(most).map(|pending| pending.length as usize)
        {
            if length > Run::MAX_ITEM_BYTES || load.bytes >= RUN_BYTES {
                break;
            }
            load = Load { count: load.count + 1, bytes: load.bytes + length };
        }
        if load.count < 2 {
            return None;
        }
        let (request, mut rest) =
            (self.request(self.sent, operation::RUN, 0), &self.bytes[self.unsent..]);
        let commands = self.pending.range(self.sent..self.sent + load.count);
        (self.sent, self.unsent) = (self.sent + load.count, self.unsent + load.bytes);
        Some((
            request,
            load,
            commands.map_while(move |pending| rest.split_off(..pending.length as usize)),
        ))
    }

    /// The sent requests that have no reply yet.
    pub fn unanswered(&self) -> impl Iterator<Item = (Request, &[u8])> {
        let mut rest = &self.bytes[self.start..];
        self.pending.range(..self.sent).enumerate().filter_map(move |(position, pending)| {
            let command = rest.split_off(..pending.length as usize)?;
            match pending.state {
                State::Awaited => {
                    Some((self.request(position, operation::COMMAND, pending.length), command))
                }
                State::GivenUp => Some((self.request(position, operation::SKIP, 0), &[][..])),
                State::Answered => None,
            }
        })
    }

    /// Marks `sequence` as answered. Returns its tag if the caller still waits for it.
    #[inline]
    pub fn answer(&mut self, sequence: u64) -> Option<u64> {
        let position = sequence.wrapping_sub(self.first) as usize;
        let pending = self.pending.get_mut(position).filter(|_| position < self.sent)?;
        let state = std::mem::replace(&mut pending.state, State::Answered);
        (state == State::Awaited).then_some(pending.tag)
    }

    /// Drops the answered commands at the front, and returns what they came to.
    #[inline]
    pub fn retire(&mut self) -> Load {
        let mut load = Load::default();
        while let Some(done) = self.pending.pop_front_if(|first| first.state == State::Answered) {
            load.count += 1;
            load.bytes += done.length as usize;
        }
        self.first += load.count as u64;
        self.sent -= load.count;
        self.start += load.bytes;
        if self.pending.is_empty() {
            self.bytes.clear();
            (self.start, self.unsent) = (0, 0);
        } else if self.start > self.bytes.len() / 2 {
            self.bytes.drain(..self.start);
            self.unsent -= std::mem::take(&mut self.start);
        }
        load
    }

    /// Fails the commands whose deadline has passed. Returns the unsent ones among them, now gone.
    ///
    /// It is called at every sweep, which is also seldom enough to give back spare memory.
    pub fn expire(&mut self, now: Micros, mut fail: impl FnMut(u64, ClientError)) -> Load {
        if self.bytes.capacity() > SPARE_BYTES.max(4 * self.bytes.len()) {
            self.bytes = self.bytes.to_vec();
        }
        let mut gone = Load::default();
        if now < self.earliest {
            return gone;
        }
        self.earliest = NEVER;
        let (mut position, mut offset) = (0, self.start);
        self.pending.retain_mut(|pending| {
            let (is_sent, length) = (position < self.sent, pending.length as usize);
            position += 1;
            offset += length;
            if pending.state == State::Awaited && now < pending.deadline {
                self.earliest = self.earliest.min(pending.deadline);
            } else if pending.state == State::Awaited {
                pending.state = State::GivenUp;
                fail(
                    pending.tag,
                    if is_sent { ClientError::TimedOut } else { ClientError::NotSent },
                );
            }
            let stays = is_sent || pending.state == State::Awaited;
            if !stays {
                gone = Load { count: gone.count + 1, bytes: gone.bytes + length };
            } else if gone.bytes > 0 {
                self.bytes.copy_within(offset - length..offset, offset - length - gone.bytes);
            }
            stays
        });
        self.bytes.truncate(self.bytes.len() - gone.bytes);
        gone
    }

    /// Fails every command that has not been sent, and returns what they came to.
    pub fn drop_unsent(&mut self, fail: impl FnMut(u64)) -> Load {
        let gone = self.unsent();
        self.pending.drain(self.sent..).map(|pending| pending.tag).for_each(fail);
        self.bytes.truncate(self.unsent);
        gone
    }

    /// The cluster has dropped the session: fails what was sent, and starts over with the rest.
    pub fn lose_session(&mut self, mut fail: impl FnMut(u64, ClientError)) -> Load {
        for position in 0..self.sent {
            if let Some(tag) = self.answer(self.first + position as u64) {
                fail(tag, ClientError::SessionExpired);
            }
        }
        let load = self.retire();
        (self.id, self.first) = (0, 0);
        load
    }
}

#[test]
fn a_session_does_not_keep_the_memory_of_a_large_command() {
    let mut line = Line::default();
    line.push(&vec![0; 1 << 20], 0, NEVER);
    line.send_next();
    line.answer(0);
    line.retire();
    line.push(b"small", 1, NEVER);
    line.expire(0, |_, _| {});
    assert!(line.bytes.capacity() <= SPARE_BYTES);
    assert_eq!(line.send_next().1, b"small");
}
