//! Turns the results of commands into replies: keeps them in their sessions, and sends them.

use bpaxos_wire::limits::MAX_KEPT_REPLY_BYTES;
use bpaxos_wire::message;
use bpaxos_wire::request::{Entry, Reply, Request, Run, operation, status};

use super::sessions::Sessions;
use crate::protocol::support::config::Limits;
use crate::protocol::{Destination, Event, Outbox};

/// A request whose commands have been given their numbers, and have yet to run.
#[derive(Clone, Copy)]
pub(super) struct Due {
    pub client: u64,
    /// It moves on with each reply, to the first command without one.
    pub request: Request,
    /// The results that are still to come.
    pub count: u16,
    /// Whether this replica sends the replies.
    pub answers: bool,
}

pub(super) struct Replies {
    replica: u8,
    limits: Limits,
    /// In the order in which their results come. Those before `current` have had all.
    due: Vec<Due>,
    current: usize,
    /// The results of a run that are in no reply yet, and their count.
    run: Vec<u8>,
    run_count: usize,
    /// The next frame, and its client.
    frame: Vec<u8>,
    client: u64,
}

#[inline]
pub(super) fn reply_to(request: &Request, status: u8, body: &[u8]) -> Reply {
    let length = (body.len() as u32).into();
    Reply { session: request.session, sequence: request.sequence, length, status }
}

impl Replies {
    pub fn new(replica: u8, limits: Limits) -> Replies {
        let (due, run, frame) = Default::default();
        Replies { replica, limits, due, current: 0, run, run_count: 0, frame, client: 0 }
    }

    #[inline]
    pub fn expect(&mut self, due: Due) {
        if self.current == self.due.len() {
            self.due.clear();
            self.current = 0;
        }
        self.due.push(due);
    }

    /// Takes the result of the next command that is due.
    #[inline(always)]
    pub fn on_result(&mut self, result: &[u8], sessions: &mut Sessions, out: &mut Outbox) {
        let due = &mut self.due[self.current];
        due.count -= 1;
        let is_last = due.count == 0;
        if due.request.operation == operation::RUN && result.len() <= Run::MAX_ITEM_BYTES {
            Run::put(result, &mut self.run);
            self.run_count += 1;
            if is_last || self.run.len() >= self.limits.page_bytes {
                self.end_run(sessions, out);
            }
        } else {
            if self.run_count > 0 {
                self.end_run(sessions, out);
            }
            match result.len() <= self.due[self.current].request.limits().1 {
                true => self.issue((status::OK, result, 1), sessions, out),
                false => self.issue((status::REPLY_TOO_LARGE, &[], 1), sessions, out),
            }
        }
        self.current += usize::from(is_last);
    }

    #[inline(never)]
    fn end_run(&mut self, sessions: &mut Sessions, out: &mut Outbox) {
        let (mut run, count) = (std::mem::take(&mut self.run), std::mem::take(&mut self.run_count));
        self.issue((status::RUN, &run, count), sessions, out);
        run.clear();
        self.run = run;
    }

    /// One reply for the next `count` commands of the current request.
    #[inline(always)]
    fn issue(
        &mut self,
        (status, body, count): (u8, &[u8], usize),
        sessions: &mut Sessions,
        out: &mut Outbox,
    ) {
        let due = &mut self.due[self.current];
        let Due { client, request, answers, .. } = *due;
        due.request = request.skip(count);
        let reply = reply_to(&request, status, body);
        if answers {
            self.add(client, &reply, body, out);
        }
        let acknowledged = request.sequence.get().saturating_sub(request.unanswered.get().into());
        match body.len() <= MAX_KEPT_REPLY_BYTES {
            true => sessions.keep(&reply, body, acknowledged),
            false => sessions.keep(&reply_to(&request, status::REPLY_LOST, &[]), &[], acknowledged),
        }
        if sessions.kept_bytes > self.limits.kept_bytes {
            out.count_many(Event::KeptRepliesDropped, sessions.trim_kept(self.limits.kept_bytes));
        }
    }

    #[inline(always)]
    pub fn add(&mut self, client: u64, reply: &Reply, body: &[u8], out: &mut Outbox) {
        if client != self.client || self.frame.len() >= self.limits.page_bytes {
            self.send(out);
            self.client = client;
        }
        reply.put(body, &mut self.frame);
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
