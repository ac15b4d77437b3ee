//! Turns the results of commands into replies: keeps them in their sessions, and sends them.

use std::collections::VecDeque;

use bpaxos_wire::bytes::append;
use bpaxos_wire::limits::MAX_KEPT_REPLY_BYTES;
use bpaxos_wire::message;
use bpaxos_wire::request::{Reply, Request, operation, status};

use super::sessions::Sessions;
use crate::machine::Results;
use crate::protocol::support::config::Limits;
use crate::protocol::{Destination, Event, Outbox};

/// A request whose commands have been given their numbers, and have no results yet.
#[derive(Clone, Copy)]
pub(super) struct Due {
    pub client: u64,
    pub session: u64,
    /// It moves on with each reply, to the first command without one.
    pub sequence: u64,
    /// The client has all replies below this.
    pub acknowledged: u64,
    /// The results that are still to come.
    pub count: u16,
    pub is_run: bool,
    /// The request's flags.
    pub flags: u8,
    /// Whether this replica sends the replies.
    pub answers: bool,
    /// Whether it is the last of its vertex. The replies of two vertices never share a frame, so that a
    /// command that is not batched has its own messages.
    pub ends_vertex: bool,
}

pub(super) struct Replies {
    /// In the order in which their results come.
    due: VecDeque<Due>,
    pub frames: Frames,
}

/// Gathers the replies to one client into a frame.
pub(super) struct Frames {
    replica: u8,
    limits: Limits,
    frame: Vec<u8>,
    client: u64,
}

impl Due {
    /// For the first command of `request`.
    #[inline(always)]
    pub fn new(client: u64, request: &Request, answers: bool) -> Due {
        let sequence = request.sequence.get();
        Due {
            client,
            session: request.session.get(),
            sequence,
            acknowledged: sequence.saturating_sub(request.unanswered.get().into()),
            count: 1,
            is_run: request.operation == operation::RUN,
            flags: request.flags,
            answers,
            ends_vertex: false,
        }
    }

    /// The header of its next reply.
    #[inline(always)]
    pub fn reply(&self, status: u8, body: &[u8]) -> Reply {
        let length = (body.len() as u32).into();
        Reply { session: self.session.into(), sequence: self.sequence.into(), length, status }
    }
}

impl Replies {
    pub fn new(replica: u8, limits: Limits) -> Replies {
        let frames = Frames { replica, limits, frame: Vec::new(), client: 0 };
        Replies { due: VecDeque::new(), frames }
    }

    #[inline]
    pub fn expect(&mut self, due: Due) {
        self.due.push_back(due);
    }

    /// The vertex's replies are sent as soon as the last is there.
    #[inline]
    pub fn end_vertex(&mut self, out: &mut Outbox) {
        match self.due.back_mut() {
            Some(last) => last.ends_vertex = true,
            None => self.frames.send(out),
        }
    }

    /// Takes the results of the next commands that are due.
    pub fn on_results(&mut self, results: &Results, sessions: &mut Sessions, out: &mut Outbox) {
        let (mut position, mut finished) = (0, 0);
        for due in &mut self.due {
            if position == results.len() {
                break;
            } else if due.is_run {
                position = self.frames.issue_runs(due, (results, position), sessions, out);
                if due.count > 0 {
                    break;
                }
            } else {
                self.frames.issue_single(due, results.get(position), sessions, out);
                position += 1;
            }
            finished += 1;
            if due.ends_vertex {
                self.frames.send(out);
            }
        }
        assert_eq!(position, results.len(), "every result is for a command that is due");
        self.due.drain(..finished);
    }
}

impl Frames {
    /// Answers as much of a run as `results` hold from `position` on. Returns the position after that.
    #[inline(never)]
    fn issue_runs(
        &mut self,
        due: &mut Due,
        (results, mut position): (&Results, usize),
        sessions: &mut Sessions,
        out: &mut Outbox,
    ) -> usize {
        let end = results.len().min(position + usize::from(due.count));
        while position < end {
            let (run, count) = results.run(position..end, self.limits.page_bytes);
            match count {
                0 => self.issue_single(due, results.get(position), sessions, out),
                _ => self.issue(due, (status::RUN, run), sessions, out),
            }
            let count = count.max(1);
            due.sequence = due.sequence.wrapping_add(count as u64);
            due.count -= count as u16;
            position += count;
        }
        position
    }

    #[inline(always)]
    pub fn issue_single(
        &mut self,
        due: &Due,
        result: &[u8],
        sessions: &mut Sessions,
        out: &mut Outbox,
    ) {
        let fits = result.len() <= Request { flags: due.flags, ..Request::default() }.limits().1;
        let reply = if fits { (status::OK, result) } else { (status::REPLY_TOO_LARGE, &[][..]) };
        self.issue(due, reply, sessions, out);
    }

    /// Sends and keeps the next reply to `due`.
    #[inline(always)]
    fn issue(
        &mut self,
        due: &Due,
        (status, body): (u8, &[u8]),
        sessions: &mut Sessions,
        out: &mut Outbox,
    ) {
        if due.answers {
            self.add(due.client, due.reply(status, body), body, out);
        }
        let (status, body) = if body.len() <= MAX_KEPT_REPLY_BYTES {
            (status, body)
        } else {
            (status::REPLY_LOST, &[][..])
        };
        sessions.keep(due.reply(status, body), body, due.acknowledged);
        if sessions.kept_bytes > self.limits.kept_bytes {
            out.count_many(Event::KeptRepliesDropped, sessions.trim_kept(self.limits.kept_bytes));
        }
    }

    #[inline(always)]
    pub fn add(&mut self, client: u64, reply: Reply, body: &[u8], out: &mut Outbox) {
        if client != self.client || self.frame.len() >= self.limits.page_bytes {
            self.send(out);
            self.client = client;
        }
        // Field by field: a header that was put together on the stack stalls the copy that reads it.
        self.frame.extend_from_slice(&reply.session.to_bytes());
        self.frame.extend_from_slice(&reply.sequence.to_bytes());
        self.frame.extend_from_slice(&reply.length.to_bytes());
        self.frame.push(reply.status);
        append(&mut self.frame, body);
    }

    /// Replies over the turn's limit are dropped. Their client asks again.
    #[inline]
    pub fn send(&mut self, out: &mut Outbox) {
        if !self.frame.is_empty() && out.bytes() < self.limits.reply_bytes {
            out.send_buffer(
                self.replica,
                (Destination::Client(self.client), 0),
                &message::Replies {},
                &mut self.frame,
            );
        }
        self.frame.clear();
    }
}
