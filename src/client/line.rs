//! The client's side of one session: its commands in order, from submission to reply.
//!
//! A command gets its number when it is first sent. One that is given up after that is resent as a
//! skip, so the numbers have no gap, and it cannot run after the commands that follow it.

use bpaxos_wire::request::{Request, Run, operation};
use smallvec::SmallVec;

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

#[derive(Clone, Copy)]
struct Pending {
    tag: u64,
    deadline: Micros,
    /// When it was last sent.
    sent_at: Micros,
    length: u32,
    state: State,
    is_resent: bool,
}

/// A command that was the only one of its session.
pub(super) struct Lone {
    pub tag: u64,
    pub sent_at: Micros,
    pub load: Load,
}

#[derive(Default)]
pub(super) struct Line {
    /// The cluster's id for the session, or 0 until it has given one.
    pub id: u64,
    /// Tells this session from earlier ones at the same place.
    pub generation: u32,
    pub is_opening: bool,
    /// Whether it is in the client's backlog of commands, in that of reads, and among the lines that each
    /// sweep looks at.
    pub is_backlogged: bool,
    pub is_read_backlogged: bool,
    pub is_watched: bool,
    /// All outstanding commands go through one leader, which keeps them in order.
    pub leader: u8,
    pub tries: u8,
    /// When it last sent into an empty pipeline, or had its oldest command answered.
    pub waiting_since: Micros,
    /// When its oldest command last made [progress](super::progress).
    pub progress_at: Micros,
    /// The number of the oldest pending command.
    first: u64,
    /// The pending commands from `retired` on, of which the first `sent` are in flight. Most sessions have one
    /// at a time, which then costs no cache miss of its own.
    commands: SmallVec<[Pending; 1]>,
    retired: usize,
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
    #[inline]
    fn pending(&self) -> &[Pending] {
        &self.commands[self.retired..]
    }

    #[inline]
    fn sent_mut(&mut self) -> &mut [Pending] {
        &mut self.commands[self.retired..self.retired + self.sent]
    }

    #[inline]
    fn pending_count(&self) -> usize {
        self.commands.len() - self.retired
    }

    #[inline]
    pub fn held(&self) -> Load {
        Load { count: self.pending_count(), bytes: self.bytes.len() - self.start }
    }

    pub fn in_flight(&self) -> Load {
        Load { count: self.sent, bytes: self.unsent - self.start }
    }

    pub fn has_unsent(&self) -> bool {
        self.sent < self.pending_count()
    }

    #[inline]
    pub fn unsent(&self) -> Load {
        Load { count: self.pending_count() - self.sent, bytes: self.bytes.len() - self.unsent }
    }

    #[inline]
    pub fn held_reads(&self) -> Load {
        self.reads.as_ref().map_or(Load::default(), |reads| reads.held())
    }

    /// Makes the reads that were to skip the log the first of its pending commands.
    pub fn order_reads(&mut self) {
        let Some(reads) = self.reads.take().filter(|reads| !reads.is_empty()) else { return };
        assert_eq!(self.sent, 0, "no command is sent ahead of a read");
        let behind: Vec<Pending> = self.commands.drain(self.retired..).collect();
        let bytes = self.bytes.split_off(self.start);
        reads.iter().for_each(|(read, command)| self.push(command, read.tag, read.deadline));
        self.commands.extend(behind);
        self.bytes.extend(bytes);
        self.earliest = 0;
    }

    #[inline(always)]
    pub fn push(&mut self, command: &[u8], tag: u64, deadline: Micros) {
        self.earliest =
            if self.pending_count() == 0 { deadline } else { self.earliest.min(deadline) };
        let length = command.len() as u32;
        let state = State::Awaited;
        self.commands.push(Pending { tag, deadline, sent_at: 0, length, state, is_resent: false });
        bpaxos_wire::bytes::append(&mut self.bytes, command);
    }

    /// Whether it is open on the cluster, and has neither commands nor reads.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.id != 0 && self.pending_count() == 0 && self.held_reads().count == 0
    }

    /// Gives an idle line a command, and numbers it. That is [`Line::push`] and [`Line::send_next`] in one.
    #[inline(always)]
    pub fn send_lone(
        &mut self,
        command: &[u8],
        tag: u64,
        deadline: Micros,
        now: Micros,
    ) -> Request {
        let (length, state) = (command.len() as u32, State::Awaited);
        self.commands.push(Pending {
            tag,
            deadline,
            sent_at: now,
            length,
            state,
            is_resent: false,
        });
        bpaxos_wire::bytes::append(&mut self.bytes, command);
        self.earliest = deadline;
        self.sent = 1;
        self.unsent = self.bytes.len();
        self.request(0, operation::COMMAND, length)
    }

    /// If `sequence` is its only command, and awaited, answers and retires that.
    #[inline(always)]
    pub fn answer_lone(&mut self, sequence: u64) -> Option<Lone> {
        let [Pending { tag, sent_at, length, state: State::Awaited, .. }] = *self.pending() else {
            return None;
        };
        if sequence != self.first || self.sent == 0 {
            return None;
        }
        self.first += 1;
        self.clear();
        Some(Lone { tag, sent_at, load: Load { count: 1, bytes: length as usize } })
    }

    #[inline(always)]
    fn clear(&mut self) {
        self.commands.clear();
        self.bytes.clear();
        (self.retired, self.sent) = (0, 0);
        (self.start, self.unsent) = (0, 0);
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
    pub fn send_next(&mut self, now: Micros) -> (Request, &[u8]) {
        let pending = &mut self.commands[self.retired + self.sent];
        pending.sent_at = now;
        let (length, start) = (pending.length, self.unsent);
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
        now: Micros,
    ) -> Option<(Request, Load, impl Iterator<Item = &[u8]>)> {
        let mut load = Load::default();
        for pending in self.commands[self.retired + self.sent..].iter_mut().take(most) {
            let length = pending.length as usize;
            pending.sent_at = now;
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
        let commands = self.commands[self.retired + self.sent..][..load.count].iter();
        (self.sent, self.unsent) = (self.sent + load.count, self.unsent + load.bytes);
        Some((
            request,
            load,
            commands.map_while(move |pending| rest.split_off(..pending.length as usize)),
        ))
    }

    /// When the oldest command in flight was last sent.
    pub fn oldest_sent_at(&self) -> Option<Micros> {
        (self.sent > 0).then(|| self.pending()[0].sent_at)
    }

    /// When the command with this number was last sent, if it is in flight.
    #[inline]
    pub fn sent_at(&self, sequence: u64) -> Option<Micros> {
        let position = sequence.wrapping_sub(self.first) as usize;
        let pending = self.pending()[..self.sent].get(position)?;
        (pending.state != State::Answered).then_some(pending.sent_at)
    }

    /// Notes that the [`Line::unanswered`] are sent again. Returns for how many that is the first time.
    pub fn on_resent(&mut self, now: Micros) -> u64 {
        let mut count = 0;
        for pending in self.sent_mut() {
            pending.sent_at = now;
            count += u64::from(pending.state == State::Awaited && !pending.is_resent);
            pending.is_resent = true;
        }
        self.progress_at = now;
        count
    }

    /// No command that the caller waits for has an earlier deadline.
    pub fn earliest_deadline(&self) -> Micros {
        let commands = if self.pending_count() == 0 { NEVER } else { self.earliest };
        commands.min(self.reads.as_ref().map_or(NEVER, |reads| reads.earliest_deadline()))
    }

    /// The sent requests that have no reply yet.
    pub fn unanswered(&self) -> impl Iterator<Item = (Request, &[u8])> {
        let mut rest = &self.bytes[self.start..];
        self.pending()[..self.sent].iter().enumerate().filter_map(move |(position, pending)| {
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

    /// Gives `results` to the commands from number `first` on. Those that the caller still waits for go to
    /// `complete`, with their tags.
    #[inline]
    pub fn answer<T>(
        &mut self,
        first: u64,
        results: impl IntoIterator<Item = T>,
        mut complete: impl FnMut(u64, T),
    ) {
        let position = first.wrapping_sub(self.first) as i64;
        // A repeated run can start with results that are retired already.
        let results = results.into_iter().skip(position.min(0).unsigned_abs() as usize);
        let commands = self.sent_mut().get_mut(position.max(0) as usize..).unwrap_or_default();
        for (pending, result) in commands.iter_mut().zip(results) {
            if std::mem::replace(&mut pending.state, State::Answered) == State::Awaited {
                complete(pending.tag, result);
            }
        }
    }

    /// Drops the answered commands at the front, and returns what they came to.
    #[inline]
    pub fn retire(&mut self) -> Load {
        let mut load = Load::default();
        for done in self.pending().iter().take_while(|pending| pending.state == State::Answered) {
            load.count += 1;
            load.bytes += done.length as usize;
        }
        self.first += load.count as u64;
        self.retired += load.count;
        self.sent -= load.count;
        self.start += load.bytes;
        if self.pending_count() == 0 {
            self.clear();
            return load;
        }
        if self.retired > self.commands.len() / 2 {
            self.commands.drain(..std::mem::take(&mut self.retired));
        }
        if self.start > self.bytes.len() / 2 {
            self.bytes.drain(..self.start);
            self.unsent -= std::mem::take(&mut self.start);
        }
        load
    }

    /// Fails the commands whose deadline has passed. Returns the unsent ones among them, now gone.
    ///
    /// It is called at least once a second, which is also seldom enough to give back spare memory.
    pub fn expire(&mut self, now: Micros, mut fail: impl FnMut(u64, ClientError)) -> Load {
        if self.bytes.capacity() > SPARE_BYTES.max(4 * self.bytes.len()) {
            self.bytes = self.bytes.to_vec();
        }
        let mut gone = Load::default();
        if now < self.earliest {
            return gone;
        }
        self.commands.drain(..std::mem::take(&mut self.retired));
        self.earliest = NEVER;
        let (mut position, mut offset) = (0, self.start);
        self.commands.retain_mut(|pending| {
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
        self.commands.drain(self.retired + self.sent..).map(|pending| pending.tag).for_each(fail);
        self.bytes.truncate(self.unsent);
        gone
    }

    /// The cluster has dropped the session: fails what was sent, and starts over with the rest.
    pub fn lose_session(&mut self, mut fail: impl FnMut(u64, ClientError)) -> Load {
        self.answer(self.first, std::iter::repeat(ClientError::SessionExpired), &mut fail);
        let load = self.retire();
        (self.id, self.first) = (0, 0);
        load
    }
}

#[test]
fn a_session_does_not_keep_the_memory_of_a_large_command() {
    let mut line = Line::default();
    line.push(&vec![0; 1 << 20], 0, NEVER);
    line.send_next(0);
    line.answer(0, [()], |_, ()| {});
    line.retire();
    line.push(b"small", 1, NEVER);
    line.expire(0, |_, _| {});
    assert!(line.bytes.capacity() <= SPARE_BYTES);
    assert_eq!(line.send_next(0).1, b"small");
}
