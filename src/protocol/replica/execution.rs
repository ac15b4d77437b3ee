//! Runs the requests of a vertex against the sessions and the machine.
//!
//! The sessions decide first which commands are new. Those run together, before anything else does. A
//! reply is written only after its request has run: being chosen is not enough for linearizability.

use std::sync::Arc;

use bpaxos_wire::request::{ALL_ANSWER, Run, Stamp, Value, operation, session_slot, status};
use zerocopy::FromBytes;

use super::kept;
use super::replies::{Due, Replies, reply_to};
use super::sessions::Sessions;
use crate::cluster::Charter;
use crate::machine::{Conditions, Executors, InTurn, Machine, Span, Time};
use crate::protocol::support::config::{Limits, VERTEX_OVERHEAD_BYTES};
use crate::protocol::{Config, Event, Outbox};

const SMALL_VERTEX_BYTES: usize = 128;

/// Everything that is equal on all replicas at a barrier.
pub(crate) struct State {
    pub(super) machine: Box<dyn Machine>,
    pub(super) sessions: Sessions,
    /// How many barriers have passed.
    pub(super) barriers: u64,
    /// The mask of the replicas that have raised their memory alarm.
    pub(super) alarms: u64,
}

impl State {
    pub(super) fn new(machine: Box<dyn Machine>, barriers: u64) -> State {
        State { machine, sessions: Sessions::default(), barriers, alarms: 0 }
    }
}

/// Which of a vertex's requests this replica answers.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Duty {
    All,
    /// Only those that ask every replica to answer.
    Flagged,
    Silent,
}

pub(super) struct Execution {
    limits: Limits,
    charter: Arc<Charter>,
    pub state: State,
    /// Set by the vertex that ends the epoch.
    pub successor: Option<Charter>,
    /// The bytes of the vertices since the last barrier.
    pub log_bytes: usize,
    /// The commands that have run since the process started.
    pub commands: u64,
    /// Whether any request since the last barrier may have changed the state.
    pub is_changed: bool,
    /// The tickets of the reads that [ride](super::reader) on the last vertex.
    pub tickets: Vec<u64>,
    has_time: bool,
    /// The latest tick that has run here. It is no part of the state.
    pub ticked_us: u64,
    is_at_barrier: bool,
    pub executors: Executors,
    /// The commands of this vertex that have their numbers, and have yet to run.
    due: Vec<Span>,
    replies: Replies,
}

impl Execution {
    pub fn new(replica: u8, config: &Config, machine: Box<dyn Machine>) -> Execution {
        let mut execution = Execution {
            limits: config.limits,
            charter: Arc::clone(&config.charter),
            state: State::new(machine, 0),
            successor: None,
            log_bytes: 0,
            commands: 0,
            is_changed: false,
            tickets: Vec::new(),
            has_time: config.has_time(),
            ticked_us: 0,
            is_at_barrier: false,
            executors: Executors::new(Arc::new(InTurn(1))),
            due: Vec::new(),
            replies: Replies::new(replica, config.limits),
        };
        execution.tell_conditions();
        execution
    }

    /// Goes on from a state at a barrier.
    pub fn install(&mut self, state: State) {
        (self.state, self.log_bytes, self.is_changed) = (state, 0, false);
        self.tell_conditions();
    }

    fn tell_conditions(&mut self) {
        let (level, is_out_of_memory) = (self.charter.epoch.level, self.state.alarms != 0);
        self.state.machine.agree(Conditions { level, is_out_of_memory });
    }

    #[cold]
    fn set_alarm(&mut self, change: u64, out: &mut Outbox) {
        let (bit, is_raised) = (1 << (change / 2 % 64), change % 2 == 1);
        if (self.state.alarms & bit != 0) != is_raised {
            out.count(if is_raised { Event::AlarmRaised } else { Event::AlarmCleared });
            (self.state.alarms, self.is_changed) = (self.state.alarms ^ bit, true);
            self.tell_conditions();
        }
    }

    /// A small vertex has too few commands to overlap their cache misses. It is prefetched when it
    /// arrives instead, and runs at the end of the turn.
    #[inline]
    pub fn is_small(value: &Value<'_>) -> bool {
        value.batch.len() < SMALL_VERTEX_BYTES
    }

    pub fn prefetch(&self, value: &Value<'_>) {
        value
            .groups()
            .for_each(|(_, requests)| self.state.machine.look_ahead(requests, usize::MAX));
    }

    /// A tick conflicts with everything, so all replicas find the same deadline.
    fn tick(&mut self, now_us: u64, out: &mut Outbox) {
        self.ticked_us = self.ticked_us.max(now_us);
        if self.state.machine.due_us().is_some_and(|due_us| due_us <= now_us) {
            out.count(Event::Woken);
            self.is_changed = true;
            self.state.machine.tick(now_us);
        }
    }

    /// A vertex without a stamp gets time 0, and not that of whichever ran before it here.
    #[inline]
    fn read_stamp(&mut self, value: &Value<'_>, out: &mut Outbox) {
        let last = value
            .groups()
            .last()
            .filter(|(client, _)| *client == 0)
            .and_then(|(_, mut requests)| requests.next());
        let body =
            last.filter(|(request, _)| request.operation == operation::STAMP).map(|(_, body)| body);
        let stamp = body.and_then(|body| Stamp::read_from_bytes(body).ok()).unwrap_or_default();
        self.state
            .machine
            .stamp(Time { earliest_us: stamp.earliest_us.get(), latest_us: stamp.latest_us.get() });
        if stamp.ticks != 0 {
            self.tick(stamp.earliest_us.get(), out);
        }
    }

    /// Returns whether the vertex was a barrier.
    pub fn run(&mut self, value: &Value<'_>, duty: Duty, out: &mut Outbox) -> bool {
        self.log_bytes += value.batch.len() + VERTEX_OVERHEAD_BYTES;
        if self.has_time {
            self.read_stamp(value, out);
        }
        for (client, requests) in value.groups() {
            for (&request, body) in requests {
                let answers =
                    duty == Duty::All || (duty == Duty::Flagged && request.flags & ALL_ANSWER != 0);
                let due = Due { client, request, count: 1, answers };
                match request.operation {
                    operation::COMMAND | operation::RUN | operation::SKIP => {
                        self.take_in_session(due, body, value.batch, out)
                    }
                    operation::RIDE => self.tickets.push(request.sequence.get()),
                    _ => {
                        self.run_due(value.batch, out);
                        self.run_outside_session(&due, body, out);
                    }
                }
            }
        }
        self.run_due(value.batch, out);
        self.replies.send(out);
        if self.is_at_barrier {
            self.state.barriers += 1;
            (self.log_bytes, self.is_changed) = (0, false);
            out.count_many(Event::SessionExpired, self.state.sessions.expire(self.limits.sessions));
        }
        std::mem::take(&mut self.is_at_barrier)
    }

    #[inline]
    fn run_due(&mut self, batch: &[u8], out: &mut Outbox) {
        if !self.due.is_empty() {
            let State { machine, sessions, .. } = &mut self.state;
            let sink = &mut |result: &[u8]| self.replies.on_result(result, sessions, out);
            machine.run_all(&mut self.executors, (batch, &self.due), sink);
            self.commands += self.due.len() as u64;
            self.due.clear();
        }
    }

    /// Gives numbers to those commands of a request that are next in their session.
    #[inline(always)]
    fn take_in_session(&mut self, mut due: Due, mut body: &[u8], batch: &[u8], out: &mut Outbox) {
        self.is_changed = true;
        let (id, sequence) = (due.request.session.get(), due.request.sequence.get());
        let Some(session) = self.state.sessions.get(id, due.client) else {
            return self.answer(&due, status::EXPIRED, &[], out);
        };
        session.state.used_at = self.state.barriers.into();
        let next = session.state.next.get();
        if sequence == next && due.request.operation == operation::COMMAND {
            session.state.next = next.wrapping_add(1).into();
            self.due.push(Span::within(batch, body));
            return self.replies.expect(due);
        } else if sequence > next {
            return out.count(Event::EarlyRequestSkipped);
        } else if sequence < next {
            self.run_due(batch, out);
            let Some(rest) = self.answer_repeats(&mut due, body, next, out) else { return };
            body = rest;
        }
        let before = self.due.len();
        match due.request.operation {
            operation::RUN => {
                let commands = Run::new(body).take(bpaxos_wire::limits::MAX_PIPELINE);
                self.due.extend(commands.map(|command| Span::within(batch, command)));
                due.count = (self.due.len() - before) as u16;
            }
            _ => self.run_due(batch, out),
        }
        if let Some(session) = self.state.sessions.get(id, due.client).filter(|_| due.count > 0) {
            session.state.next = next.wrapping_add(due.count.into()).into();
            self.replies.expect(due);
        }
        if due.request.operation == operation::SKIP {
            self.replies.on_result(&[], &mut self.state.sessions, out);
        }
    }

    /// Answers the commands of a request that lie below `next`. Returns what is left of a run.
    #[cold]
    fn answer_repeats<'a>(
        &mut self,
        due: &mut Due,
        body: &'a [u8],
        next: u64,
        out: &mut Outbox,
    ) -> Option<&'a [u8]> {
        let (request, mut run) = (due.request, Run::new(body));
        let (is_run, first) = (request.operation == operation::RUN, request.sequence.get());
        let count = if is_run { run.by_ref().take((next - first) as usize).count() } else { 1 };
        let session = self.state.sessions.get(request.session.get(), due.client)?;
        let kept = kept::unpack(session.kept.entries());
        let mut kept = kept.skip_while(|(reply, _)| reply.sequence < first).peekable();
        for repeat in (0..count).filter(|_| due.answers).map(|count| request.skip(count)) {
            out.count(Event::RepeatAnswered);
            let found = kept.next_if(|(reply, _)| reply.sequence == repeat.sequence);
            let (reply, body) = found.unwrap_or((reply_to(&repeat, status::REPLY_LOST, &[]), &[]));
            self.replies.add(due.client, &reply, body, out);
        }
        due.request = request.skip(count);
        let rest = Some(run.rest()).filter(|rest| is_run && !rest.is_empty());
        rest.inspect(|_| out.count(Event::RunResumed))
    }

    fn run_outside_session(&mut self, due: &Due, body: &[u8], out: &mut Outbox) {
        let (State { sessions, barriers, .. }, Due { client, request, .. }) =
            (&mut self.state, *due);
        self.is_changed |=
            matches!(request.operation, operation::OPEN | operation::CLOSE | operation::SEED);
        let (status, number) = match request.operation {
            operation::END_EPOCH => (status::OK, self.end_epoch(body, out).into()),
            operation::ALARM => return self.set_alarm(request.sequence.get(), out),
            operation::TICK => return self.tick(request.sequence.get(), out),
            operation::SEED => return sessions.seed(request.sequence.get()),
            operation::OPEN if sessions.count() >= 2 * self.limits.sessions => {
                (status::TABLE_FULL, 0)
            }
            operation::OPEN => (status::OK, sessions.open(client, *barriers)),
            operation::PING => (status::OK, 0),
            operation::BARRIER => {
                self.is_at_barrier = true;
                (status::OK, *barriers + 1)
            }
            // Every replica asks for the same barrier, and the number makes the first one count.
            operation::NUMBERED_BARRIER => {
                return self.is_at_barrier |= request.sequence == *barriers + 1;
            }
            operation::CLOSE if sessions.get(request.session.get(), client).is_some() => {
                return sessions.close(session_slot(request.session.get()));
            }
            _ => return,
        };
        self.answer(due, status, &number.to_le_bytes(), out);
    }

    /// Like any barrier, it takes effect after the rest of its vertex. Returns whether it will.
    #[cold]
    fn end_epoch(&mut self, charter: &[u8], out: &mut Outbox) -> bool {
        let is_valid = |next: &Charter| self.successor.is_none() && self.charter.may_lead_to(next);
        let mut successor = Charter::decode(charter).ok();
        // The `reconfigure` of an older program knows nothing of the level, and must not lower it.
        if let Some(Charter { epoch, .. }) = &mut successor {
            epoch.level = epoch.level.max(self.charter.epoch.level);
        }
        let successor = successor.filter(|next| is_valid(next) && next.check().is_ok());
        let is_accepted = successor.is_some();
        match successor {
            Some(_) => (self.successor, self.is_at_barrier) = (successor, true),
            None => out.count(Event::CharterRefused),
        }
        is_accepted
    }

    fn answer(&mut self, due: &Due, status: u8, body: &[u8], out: &mut Outbox) {
        if due.answers {
            self.replies.add(due.client, &reply_to(&due.request, status, body), body, out);
        }
    }
}
