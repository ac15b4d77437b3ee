//! Runs the requests of a vertex against the sessions and the machine.
//!
//! A reply is written only here, after its request has run: being chosen is not enough for
//! linearizability.

use std::cmp::Ordering;
use std::sync::Arc;

use bpaxos_wire::limits::MAX_REPLY_BYTES;
use bpaxos_wire::request::{
    ALL_ANSWER, Entry, Reply, Request, Value, operation, session_slot, status,
};

use super::sessions::Sessions;
use crate::cluster::Charter;
use crate::machine::{Conditions, Machine};
use crate::protocol::support::config::{Limits, VERTEX_OVERHEAD_BYTES};
use crate::protocol::{Config, Event, Outbox};

/// Commands are prefetched in runs of this many, so that their cache misses overlap.
const LOOK_AHEAD: usize = 32;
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

pub(super) struct Executor {
    replica: u8,
    limits: Limits,
    charter: Arc<Charter>,
    pub state: State,
    /// Set by the vertex that ends the epoch.
    pub successor: Option<Charter>,
    /// The vertices since the last barrier.
    pub log_bytes: usize,
    /// The commands that have run since the process started.
    pub commands: u64,
    /// Whether any request since the last barrier may have changed the state.
    pub is_changed: bool,
    /// Those of the rides in the last vertex.
    pub tickets: Vec<u64>,
    is_at_barrier: bool,
    result: Vec<u8>,
    replies: Vec<u8>,
}

#[inline]
fn reply_to(request: &Request, status: u8, body: &[u8]) -> Reply {
    let length = (body.len() as u32).into();
    Reply { session: request.session, sequence: request.sequence, length, status }
}

impl Executor {
    pub fn new(replica: u8, config: &Config, machine: Box<dyn Machine>) -> Executor {
        let mut executor = Executor {
            replica,
            limits: config.limits,
            charter: Arc::clone(&config.charter),
            state: State::new(machine, 0),
            successor: None,
            log_bytes: 0,
            commands: 0,
            is_changed: false,
            tickets: Vec::new(),
            is_at_barrier: false,
            result: Vec::new(),
            replies: Vec::new(),
        };
        executor.tell_conditions();
        executor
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
            .for_each(|(_, requests)| self.state.machine.look_ahead(requests, LOOK_AHEAD));
    }

    /// Returns whether the vertex was a barrier.
    pub fn run(&mut self, value: &Value<'_>, duty: Duty, out: &mut Outbox) -> bool {
        self.log_bytes += value.batch.len() + VERTEX_OVERHEAD_BYTES;
        for (client, mut requests) in value.groups() {
            for position in 0.. {
                if position % LOOK_AHEAD == 0 && !Executor::is_small(value) {
                    self.state.machine.look_ahead(requests.clone(), LOOK_AHEAD);
                }
                let Some((request, command)) = requests.next() else { break };
                let answers =
                    duty == Duty::All || (duty == Duty::Flagged && request.flags == ALL_ANSWER);
                match request.operation {
                    operation::COMMAND | operation::SKIP => {
                        self.is_changed = true;
                        self.run_in_session(client, request, command, answers, out);
                    }
                    operation::END_EPOCH => self.end_epoch(request, command, answers, out),
                    operation::RIDE => self.tickets.push(request.sequence.get()),
                    operation::ALARM => self.set_alarm(request.sequence.get(), out),
                    _ => self.run_outside_session(client, request, answers),
                }
                if self.replies.len() >= self.limits.page_bytes {
                    self.send_replies(client, out);
                }
            }
            self.send_replies(client, out);
        }
        if self.is_at_barrier {
            self.state.barriers += 1;
            (self.log_bytes, self.is_changed) = (0, false);
            out.count_many(Event::SessionExpired, self.state.sessions.expire(self.limits.sessions));
        }
        std::mem::take(&mut self.is_at_barrier)
    }

    /// Replies over the turn's limit are dropped. Their client asks again.
    fn send_replies(&mut self, client: u64, out: &mut Outbox) {
        if !self.replies.is_empty() && out.bytes() < self.limits.reply_bytes {
            out.reply(self.replica, client, &self.replies);
        }
        self.replies.clear();
    }

    #[inline]
    fn run_in_session(
        &mut self,
        client: u64,
        request: &Request,
        command: &[u8],
        answers: bool,
        out: &mut Outbox,
    ) {
        let State { machine, sessions, barriers, .. } = &mut self.state;
        let mut answer = |reply: &Reply, body: &[u8]| {
            if answers {
                reply.put(body, &mut self.replies);
            }
        };
        let Some(session) = sessions.get(request.session.get(), client) else {
            return answer(&reply_to(request, status::EXPIRED, &[]), &[]);
        };
        session.state.used_at = (*barriers).into();
        let sequence = request.sequence.get();
        match sequence.cmp(&session.state.next.get()) {
            Ordering::Greater => out.count(Event::EarlyRequestSkipped),
            Ordering::Less if !answers => {}
            Ordering::Less => {
                out.count(Event::RepeatAnswered);
                match session.kept.replies().find(|(reply, _)| reply.sequence == sequence) {
                    Some((reply, body)) => answer(reply, body),
                    None => answer(&reply_to(request, status::REPLY_LOST, &[]), &[]),
                }
            }
            Ordering::Equal => {
                session.state.next = sequence.wrapping_add(1).into();
                self.result.clear();
                if request.operation == operation::COMMAND {
                    machine.run(command, &mut self.result);
                    self.commands += 1;
                }
                let (status, body) = match self.result.len() <= MAX_REPLY_BYTES {
                    true => (status::OK, &self.result[..]),
                    false => (status::REPLY_TOO_LARGE, &[][..]),
                };
                let reply = reply_to(request, status, body);
                answer(&reply, body);
                let before = session.kept.capacity_bytes();
                session.kept.acknowledge(sequence.saturating_sub(request.unanswered.get().into()));
                session.kept.push(&reply, body);
                let growth = session.kept.capacity_bytes() - before;
                sessions.kept_bytes += growth;
                if sessions.kept_bytes > self.limits.kept_bytes {
                    let losers = sessions.trim_kept(self.limits.kept_bytes);
                    out.count_many(Event::KeptRepliesDropped, losers);
                }
            }
        }
    }

    fn run_outside_session(&mut self, client: u64, request: &Request, answers: bool) {
        let State { sessions, barriers, .. } = &mut self.state;
        self.is_changed |=
            matches!(request.operation, operation::OPEN | operation::CLOSE | operation::SEED);
        let (status, number) = match request.operation {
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
        if answers {
            self.answer_with_number(request, status, number);
        }
    }

    /// Like any barrier, it takes effect after the rest of its vertex.
    #[cold]
    fn end_epoch(&mut self, request: &Request, charter: &[u8], answers: bool, out: &mut Outbox) {
        let is_valid = |next: &Charter| self.successor.is_none() && self.charter.may_lead_to(next);
        let mut successor = Charter::decode(charter).ok();
        // The `reconfigure` of an older program knows nothing of the level, and must not lower it.
        if let Some(Charter { epoch, .. }) = &mut successor {
            epoch.level = epoch.level.max(self.charter.epoch.level);
        }
        let successor = successor.filter(|next| is_valid(next) && next.check().is_ok());
        if answers {
            self.answer_with_number(request, status::OK, successor.is_some().into());
        }
        match successor {
            Some(_) => (self.successor, self.is_at_barrier) = (successor, true),
            None => out.count(Event::CharterRefused),
        }
    }

    fn answer_with_number(&mut self, request: &Request, status: u8, number: u64) {
        let body = number.to_le_bytes();
        reply_to(request, status, &body).put(&body, &mut self.replies);
    }
}
