//! The simulated clients, and the check of everything that they saw.

use bpaxos_wire::message::Message;
use zerocopy::IntoBytes;

use super::history::Access;
use super::machine::{Command, KEYS, START_US, TRACE};
use super::order::{Step, has_one_order, is_linearizable};
use crate::client::core::Core;
use crate::protocol::{Config, Micros, Outbox};
use crate::{ClientError, Completion, Outcome, Session};

pub struct Call {
    pub command: Command,
    pub session: (usize, Session),
    called: i64,
    returned: i64,
    pub result: Option<Result<Vec<u8>, ClientError>>,
    /// Its session was closed, so it will have no result.
    is_dropped: bool,
}

#[derive(Default)]
pub struct Journal {
    /// A command's id is its position here, plus one.
    pub calls: Vec<Call>,
    /// The numbers that requests outside sessions were answered with, by tag.
    pub orders: Vec<Option<u64>>,
    /// Orders calls and returns more finely than the time does.
    clock: i64,
}

pub struct Users {
    pub cores: Vec<Core>,
    /// The one that each client is in.
    pub epochs: Vec<u64>,
    sessions: Vec<(usize, Session)>,
    pub journal: Journal,
    /// For the commands that are submitted from now on.
    pub life_ms: u8,
}

impl Journal {
    pub fn are_orders_done(&self) -> bool {
        self.orders.iter().all(Option::is_some)
    }

    fn complete(&mut self, completion: Completion<'_>) {
        if completion.session == Session::NONE {
            let number = completion.result.map(|body| u64::from_le_bytes(body.try_into().unwrap()));
            return self.orders[completion.tag as usize] = number.ok();
        }
        self.clock += 1;
        let call = &mut self.calls[completion.tag as usize - 1];
        assert!(
            call.result.is_none() && !call.is_dropped,
            "command {} completed twice",
            completion.tag
        );
        (call.result, call.returned) = (Some(completion.result.map(<[u8]>::to_vec)), self.clock);
    }
}

impl Users {
    pub fn new(count: usize, config: &Config, seed: u64) -> Users {
        let cores = (0..count as u64)
            .map(|client| Core::new(config, None, seed.wrapping_add(client)))
            .collect();
        Users {
            cores,
            epochs: vec![0; count],
            sessions: Vec::new(),
            journal: Journal::default(),
            life_ms: 0,
        }
    }

    pub fn move_to(&mut self, client: usize, config: &Config, now: Micros) {
        self.epochs[client] = config.charter.epoch.number;
        self.cores[client].move_to(config, None, client as u64, now);
    }

    /// Returns the session's number.
    pub fn open(&mut self, client: usize) -> usize {
        self.sessions.push((client, self.cores[client].open()));
        self.sessions.len() - 1
    }

    pub fn client_of(&self, session: usize) -> usize {
        self.sessions[session].0
    }

    pub fn close(&mut self, session: usize) {
        let session = self.sessions[session];
        self.cores[session.0].close(session.1);
        let open_calls = self
            .journal
            .calls
            .iter_mut()
            .filter(|call| call.session == session && call.result.is_none());
        open_calls.for_each(|call| call.is_dropped = true);
    }

    /// Submits a command that touches the keys in `[reads, writes]`, and returns its id.
    pub fn submit(
        &mut self,
        session: usize,
        [reads, writes]: [u8; 2],
        (padding, is_peek): (usize, bool),
        times: (Micros, Micros),
    ) -> u32 {
        let id = self.journal.calls.len() as u32 + 1;
        let command = Command {
            id: id.into(),
            session: (session as u32).into(),
            reads,
            writes,
            is_peek: is_peek.into(),
            life_ms: if writes == 0 { 0 } else { self.life_ms },
        };
        let (bytes, session) =
            ([command.as_bytes(), &vec![0; padding]].concat(), self.sessions[session]);
        let (now, timeout) = times;
        TRACE.with_borrow_mut(|trace| trace.submitted_us.insert(id, START_US + now));
        let submit = if is_peek { Core::submit_read } else { Core::submit };
        submit(&mut self.cores[session.0], session.1, &bytes, id.into(), now + timeout, now)
            .unwrap();
        self.journal.clock += 1;
        let called = self.journal.clock;
        self.journal.calls.push(Call {
            command,
            session,
            called,
            returned: 0,
            result: None,
            is_dropped: false,
        });
        id
    }

    pub fn on_message(&mut self, client: usize, message: Message<'_>, now: Micros) {
        let (core, sink) =
            (&mut self.cores[client], &mut |done: Completion<'_>| self.journal.complete(done));
        match message {
            Message::Replies(_, replies) => core.on_replies(replies, now, sink),
            Message::Results(_, replies) => core.on_results(replies, now, sink),
            Message::Pong(pong, ()) => core.on_pong(pong, now),
            other => panic!("a client has got {other:?}"),
        }
    }

    pub fn end_turn(&mut self, client: usize, now: Micros, out: &mut Outbox) -> Micros {
        let due =
            self.cores[client].end_turn(now, &mut |completion| self.journal.complete(completion));
        out.append(self.cores[client].outbox());
        due
    }

    pub fn result(&self, id: u32) -> Option<&Result<Vec<u8>, ClientError>> {
        self.journal.calls[id as usize - 1].result.as_ref()
    }

    pub fn are_done(&self) -> bool {
        self.journal.calls.iter().all(|call| call.result.is_some() || call.is_dropped)
    }

    /// Checks that errors told the truth, and that the replies are linearizable.
    pub fn check(&self) {
        let (mut history, mut steps) = (Vec::new(), Vec::new());
        for call in &self.journal.calls {
            let id = call.command.id.get();
            let is_traceless = call.command.is_traceless();
            let traced = match &call.result {
                Some(Ok(reply)) if is_traceless => Some(reply.clone()),
                _ if is_traceless => continue,
                _ => TRACE.with_borrow(|trace| trace.replies.get(&id).cloned()),
            };
            let first_access = history.len();
            let has_run = traced.is_some();
            let outcome = match &call.result {
                Some(result) => {
                    result.as_ref().map_or_else(ClientError::outcome, |_| Outcome::Executed)
                }
                None => Outcome::Unknown,
            };
            let is_true = outcome == Outcome::Unknown || has_run == (outcome == Outcome::Executed);
            assert!(
                is_true,
                "outcomes: command {id} ended as {:?}, but has_run is {has_run}",
                call.result
            );
            // What a command without a reply has found is taken from the trace. That only narrows the
            // orders that are allowed.
            let reply =
                call.result.as_ref().and_then(|result| result.as_ref().ok()).or(traced.as_ref());
            let mut found = reply
                .into_iter()
                .flat_map(|reply| reply.as_chunks().0)
                .map(|word| u32::from_le_bytes(*word));
            for key in call.command.keys().filter(|_| has_run) {
                let wrote = (call.command.writes >> key & 1 == 1).then_some(id.into());
                let returned = if outcome == Outcome::Executed { call.returned } else { i64::MAX };
                let found = found.next().map(u64::from);
                assert_eq!(
                    found.is_some(),
                    reply.is_some(),
                    "linearizability: command {id} has a short reply"
                );
                if found.is_some() || wrote.is_some() {
                    history.push(Access {
                        key: key as u64,
                        found,
                        wrote,
                        called: call.called,
                        returned,
                    });
                }
            }
            let accesses = history[first_access..].to_vec();
            steps.extend(has_run.then_some(Step { session: call.command.session.get(), accesses }));
        }
        for key in 0..KEYS as u64 {
            let accesses: Vec<&Access> =
                history.iter().filter(|access| access.key == key).collect();
            assert!(
                is_linearizable(&accesses),
                "linearizability: the accesses to key {key} have no order"
            );
        }
        assert!(has_one_order(&steps), "linearizability: the keys together have no order");
    }
}
