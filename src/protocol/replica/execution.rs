//! Runs the requests of a vertex against the sessions and the machine.
//!
//! The sessions decide first which commands are new. Those go to the executors together, and those of
//! small vertices wait for more. Whatever else needs the state or the kept replies first lets all of them
//! finish. A reply is written only after its request has run: being chosen is not enough for
//! linearizability.

use std::sync::Arc;

use bpaxos_wire::request::{
    ALL_ANSWER, Request, Run, Stamp, Value, operation, session_slot, status,
};
use zerocopy::FromBytes;

use super::kept;
use super::replies::{Due, Replies};
use super::sessions::Sessions;
use crate::cluster::Charter;
use crate::machine::{Commands, Conditions, Executors, Machine, Results, Span, Time};
use crate::protocol::support::config::{Limits, VERTEX_OVERHEAD_BYTES};
use crate::protocol::{Config, Event, Outbox};

/// A smaller vertex has too few commands to overlap their cache misses, or to be worth a job. It is copied,
/// and runs together with those that follow it in the same turn.
const SMALL_VERTEX_BYTES: usize = 1024;
/// Nothing looks at the room for replies between gathered vertices. That of a turn holds 1 MiB for each.
const GATHERED_VERTICES: usize = 24;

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

/// Whom a request is from, and whether this replica answers it.
#[derive(Clone, Copy)]
struct Sender {
    client: u64,
    answers: bool,
}

/// The batch of the vertex that is being run.
#[derive(Clone, Copy)]
struct Source<'a> {
    batch: &'a [u8],
    /// Where it starts in the buffer from which its commands are run.
    offset: usize,
}

impl Source<'_> {
    /// `command` is a slice of the batch.
    #[inline]
    fn span(self, command: &[u8]) -> Span {
        Span::new(
            self.offset + (command.as_ptr().addr() - self.batch.as_ptr().addr()),
            command.len(),
        )
    }
}

pub(super) struct Execution {
    limits: Limits,
    charter: Arc<Charter>,
    /// Its machine may be split, and its kept replies behind, unless [`Execution::cut`] has just been called.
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
    /// The commands that have their numbers, and have yet to go to the executors. They lie in `gathered`
    /// unless that is empty, and else in the vertex that is being run.
    due: Vec<Span>,
    gathered: Vec<u8>,
    gathered_vertices: usize,
    /// The time that those commands see.
    time: Time,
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
            executors: Executors::default(),
            due: Vec::new(),
            gathered: Vec::new(),
            gathered_vertices: 0,
            time: Time::default(),
            replies: Replies::new(replica, config.limits),
        };
        execution.tell_conditions();
        execution
    }

    /// Goes on from a state at a barrier.
    pub fn install(&mut self, state: State, out: &mut Outbox) {
        self.cut(out);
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
            self.cut(out);
            out.count(if is_raised { Event::AlarmRaised } else { Event::AlarmCleared });
            (self.state.alarms, self.is_changed) = (self.state.alarms ^ bit, true);
            self.tell_conditions();
        }
    }

    /// That of the state, as far as the executors have reported it.
    pub fn memory_bytes(&self) -> u64 {
        self.executors.memory_bytes(&*self.state.machine)
    }

    /// That of the state, after the commands that have had their replies.
    pub fn next_deadline_us(&self) -> Option<u64> {
        self.executors.next_deadline_us(&*self.state.machine)
    }

    /// A tick conflicts with everything, so all replicas find the same deadline. Under load every vertex
    /// carries one, so it waits for the executors only if something may be due.
    fn tick(&mut self, now_us: u64, out: &mut Outbox) {
        self.submit(&[], out);
        if self.executors.may_set_deadlines() {
            self.finish(&[], out);
        }
        self.ticked_us = self.ticked_us.max(now_us);
        let is_due = |due_us: Option<u64>| due_us.is_some_and(|due_us| due_us <= now_us);
        if is_due(self.next_deadline_us()) && is_due(self.cut(out).machine.due_us()) {
            out.count(Event::Woken);
            self.is_changed = true;
            self.state.machine.stamp(self.time);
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
        let time = Time { earliest_us: stamp.earliest_us.get(), latest_us: stamp.latest_us.get() };
        if time != self.time {
            self.submit(&[], out);
            self.time = time;
        }
        if stamp.ticks != 0 {
            self.tick(time.earliest_us, out);
        }
    }

    /// Returns whether the vertex was a barrier. The state is then whole.
    #[inline]
    pub fn run(&mut self, value: &Value<'_>, duty: Duty, out: &mut Outbox) -> bool {
        self.log_bytes += value.batch.len() + VERTEX_OVERHEAD_BYTES;
        if self.has_time {
            self.read_stamp(value, out);
        }
        let source = self.locate(value.batch, out);
        for (client, requests) in value.groups() {
            for (request, body) in requests {
                let answers =
                    duty == Duty::All || (duty == Duty::Flagged && request.flags & ALL_ANSWER != 0);
                let sender = Sender { client, answers };
                match request.operation {
                    operation::COMMAND | operation::RUN | operation::SKIP => {
                        self.take_in_session(sender, (request, body), source, out)
                    }
                    operation::RIDE => self.tickets.push(request.sequence.get()),
                    operation::STAMP => {}
                    _ => {
                        self.finish(source.batch, out);
                        self.run_outside_session(sender, (request, body), out);
                    }
                }
            }
        }
        self.replies.end_vertex(out);
        if self.gathered.is_empty() || self.gathered_vertices == GATHERED_VERTICES {
            self.submit(source.batch, out);
        }
        if self.is_at_barrier {
            self.cut(out);
            self.state.barriers += 1;
            (self.log_bytes, self.is_changed) = (0, false);
            out.count_many(Event::SessionExpired, self.state.sessions.expire(self.limits.sessions));
        }
        std::mem::take(&mut self.is_at_barrier)
    }

    /// Decides from where the commands of `batch` are run: from a copy if it is small, and else in place.
    #[inline]
    fn locate<'a>(&mut self, batch: &'a [u8], out: &mut Outbox) -> Source<'a> {
        let is_small = batch.len() < SMALL_VERTEX_BYTES;
        if !is_small || self.due.is_empty() {
            self.submit(&[], out);
            self.gathered.clear();
            self.gathered_vertices = 0;
        }
        let offset = self.gathered.len();
        if is_small {
            bpaxos_wire::bytes::append(&mut self.gathered, batch);
            self.gathered_vertices += 1;
        }
        Source { batch, offset }
    }

    /// Gives the commands that are due to the executors. `batch` is that of the vertex that is being run, if
    /// any of them can be of that.
    #[inline]
    fn submit(&mut self, batch: &[u8], out: &mut Outbox) {
        if !self.due.is_empty() {
            let State { machine, sessions, .. } = &mut self.state;
            let bytes = if self.gathered.is_empty() { batch } else { &self.gathered };
            let commands = Commands { bytes, spans: &self.due };
            let sink = &mut |results: &Results| self.replies.on_results(results, sessions, out);
            self.executors.submit(&mut **machine, (commands, self.time), sink);
            self.commands += self.due.len() as u64;
            self.due.clear();
        }
    }

    /// Waits until every command so far has had its reply. `batch` is as for [`Execution::submit`].
    fn finish(&mut self, batch: &[u8], out: &mut Outbox) {
        self.submit(batch, out);
        let State { machine, sessions, .. } = &mut self.state;
        let sink = &mut |results: &Results| self.replies.on_results(results, sessions, out);
        self.executors.finish(&**machine, sink);
    }

    /// The whole state, after every vertex so far.
    pub fn cut(&mut self, out: &mut Outbox) -> &mut State {
        self.submit(&[], out);
        let State { machine, sessions, .. } = &mut self.state;
        let sink = &mut |results: &Results| self.replies.on_results(results, sessions, out);
        self.executors.cut(&mut **machine, sink);
        &mut self.state
    }

    /// Writes the replies that the executors have ready, as far as the turn has room for them.
    #[inline]
    pub fn collect(&mut self, out: &mut Outbox) {
        while self.executors.has_results() && self.has_room_for_replies(out) {
            let State { machine, sessions, .. } = &mut self.state;
            let sink = &mut |results: &Results| self.replies.on_results(results, sessions, out);
            self.executors.collect(&**machine, sink);
        }
    }

    #[inline]
    pub fn has_room_for_replies(&self, out: &Outbox) -> bool {
        out.bytes() < self.limits.reply_bytes / 4
    }

    /// Whether the next turn has work at once. Executors that have enough to do call for one themselves.
    pub fn wants_turn(&self, has_ready_vertices: bool) -> bool {
        self.executors.has_results() || (has_ready_vertices && !self.executors.is_full())
    }

    /// Starts the commands that have been gathered, and sends all replies that are ready.
    pub fn end_turn(&mut self, out: &mut Outbox) {
        self.submit(&[], out);
        self.collect(out);
        self.replies.frames.send(out);
    }

    /// Gives numbers to those commands of a request that are next in their session.
    #[inline(always)]
    fn take_in_session(
        &mut self,
        sender @ Sender { client, answers }: Sender,
        (request, body): (&Request, &[u8]),
        source: Source<'_>,
        out: &mut Outbox,
    ) {
        self.is_changed = true;
        let Some(session) = self.state.sessions.get(request.session.get(), client) else {
            return self.answer(sender, request, (status::EXPIRED, &[]), out);
        };
        session.state.used_at = self.state.barriers.into();
        let next = session.state.next.get();
        if request.sequence == next && request.operation == operation::COMMAND {
            session.state.next = next.wrapping_add(1).into();
            self.due.push(source.span(body));
            self.replies.expect(Due::new(client, request, answers));
        } else {
            self.take_other((sender, next), (request, body), source, out);
        }
    }

    /// The same for a run, a skip, or a request whose number is not the session's `next`.
    #[inline(never)]
    fn take_other(
        &mut self,
        (sender, next): (Sender, u64),
        (request, mut body): (&Request, &[u8]),
        source: Source<'_>,
        out: &mut Outbox,
    ) {
        let mut due = Due::new(sender.client, request, sender.answers);
        if due.sequence > next {
            return out.count(Event::EarlyRequestSkipped);
        } else if due.sequence < next {
            self.finish(source.batch, out);
            let Some(rest) = self.answer_repeats(&mut due, body, next, out) else { return };
            body = rest;
        }
        if request.operation == operation::SKIP {
            self.finish(source.batch, out);
            self.replies.frames.issue_single(&due, &[], &mut self.state.sessions, out);
        } else {
            let before = self.due.len();
            let commands = Run::new(body).take(bpaxos_wire::limits::MAX_PIPELINE);
            self.due.extend(commands.map(|command| source.span(command)));
            due.count = (self.due.len() - before) as u16;
            if due.count > 0 {
                self.replies.expect(due);
            }
        }
        if let Some(session) = self.state.sessions.get(due.session, due.client) {
            session.state.next = next.wrapping_add(due.count.into()).into();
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
        let (first, mut run) = (due.sequence, Run::new(body));
        let count = if due.is_run { run.by_ref().take((next - first) as usize).count() } else { 1 };
        let session = self.state.sessions.get(due.session, due.client)?;
        let mut scratch = Vec::new();
        let kept = kept::unpack(session.kept.entries(due.session, &mut scratch));
        let mut kept = kept.skip_while(|(reply, _)| reply.sequence < first).peekable();
        for _ in 0..count {
            if due.answers {
                out.count(Event::RepeatAnswered);
                let found = kept.next_if(|(reply, _)| reply.sequence == due.sequence);
                let (reply, body) = found.unwrap_or((due.reply(status::REPLY_LOST, &[]), &[]));
                self.replies.frames.add(due.client, reply, body, out);
            }
            due.sequence += 1;
        }
        let rest = Some(run.rest()).filter(|rest| due.is_run && !rest.is_empty());
        rest.inspect(|_| out.count(Event::RunResumed))
    }

    fn run_outside_session(
        &mut self,
        sender @ Sender { client, .. }: Sender,
        (request, body): (&Request, &[u8]),
        out: &mut Outbox,
    ) {
        let State { sessions, barriers, .. } = &mut self.state;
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
        self.answer(sender, request, (status, &number.to_le_bytes()), out);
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

    #[inline(never)]
    fn answer(
        &mut self,
        Sender { client, answers }: Sender,
        request: &Request,
        (status, body): (u8, &[u8]),
        out: &mut Outbox,
    ) {
        if answers {
            let reply = Due::new(client, request, answers).reply(status, body);
            self.replies.frames.add(client, reply, body, out);
        }
    }
}
