//! Basic EPaxos (Moraru, Andersen and Kaminsky, 2013): 2f+1 nodes that each lead, vote and execute.
//!
//! An instance commits after one round trip if a fast quorum of 2f nodes gives equal dependencies,
//! and otherwise after two. This one actor stands in for every role but the replica, which it feeds
//! with committed instances. The replica's head rule breaks cycles, so there are no sequence numbers.

mod coordinator;
mod inquiry;
mod log;
mod participant;
mod stage;

use std::collections::VecDeque;
use std::sync::Arc;

use bpaxos_wire::U64;
use bpaxos_wire::ids::{Column, Instance, Role, VertexId, members};
use bpaxos_wire::message::{Chosen, Fetch, Fetched, Message};
use log::{Log, MAX_SLOTS, Phase, Stage};

use crate::machine::{Declare, Footprint};
use crate::protocol::dependency::Table;
use crate::protocol::support::collection::Collection;
use crate::protocol::support::intake::Intake;
use crate::protocol::support::peers::Peers;
use crate::protocol::support::pool::Pool;
use crate::protocol::support::retry::Retry;
use crate::protocol::{Actor, Config, Event, Micros, NEVER, Outbox};

pub(super) struct Epaxos {
    index: u8,
    life: u64,
    config: Arc<Config>,
    intake: Intake,
    /// The index of its next instance, and the weights of the uncommitted ones before it.
    next: u64,
    in_flight: VecDeque<usize>,
    in_flight_bytes: usize,
    /// One for each owner.
    logs: Vec<Log>,
    peers: Peers,
    declare: Declare,
    footprint: Footprint,
    table: Table,
    answer: Vec<U64>,
    collection: Collection,
}

impl Epaxos {
    pub fn new(index: u8, config: Arc<Config>, declare: Declare, seed: u64) -> Epaxos {
        let (timing, nodes) = (config.timing, config.columns());
        // Nodes wait for different times, so that they seldom recover one instance at once.
        let patience_us = |owner| {
            if owner == index {
                timing.retry_us
            } else {
                timing.recovery_us + u64::from(index) * timing.progress_us / 2
            }
        };
        // The footprint is worked out from the value, as on every other node.
        let mut intake = Intake::new(Arc::clone(&config), super::total_order);
        intake.pool = Pool::new(2 * config.limits.checkpoint_log_bytes);
        Epaxos {
            index,
            life: seed << 8 | u64::from(index),
            intake,
            next: 0,
            in_flight: VecDeque::new(),
            in_flight_bytes: 0,
            logs: (0..nodes as u8).map(|owner| Log::new(Retry::new(patience_us(owner)))).collect(),
            peers: Peers::new(
                &config,
                Instance { role: Role::Leader, index },
                Role::Acceptor,
                nodes - 1,
            ),
            declare,
            footprint: Footprint::default(),
            table: Table::new(&config),
            answer: vec![U64::ZERO; nodes],
            collection: Collection::new(&config),
            config,
        }
    }

    fn start_batches(&mut self, out: &mut Outbox) {
        let own = usize::from(self.index);
        while self.next - (self.in_flight.len() as u64) < self.logs[own].committed
            && let Some(weight) = self.in_flight.pop_front()
        {
            self.in_flight_bytes -= weight;
        }
        let picked = self.peers.picked() & self.others();
        let fast_quorum =
            if members(picked).all(|node| self.peers.is_trusted(node)) { picked } else { 0 };
        while self.next < self.logs[own].base + MAX_SLOTS / 2
            && let Some(batch) = self.intake.next(self.in_flight.len(), self.in_flight_bytes, out)
        {
            self.in_flight.push_back(batch.weight());
            self.in_flight_bytes += batch.weight();
            self.pre_accept(
                VertexId::new(Column::new(self.index), self.next),
                batch.into_value(),
                fast_quorum,
                out,
            );
            self.next += 1;
            self.logs[own].needed = self.next;
        }
    }

    /// A log has not moved for a while: asks everyone again, and recovers what nobody drives.
    fn push(&mut self, column: Column, now: Micros, out: &mut Outbox) {
        let Log { committed, needed, .. } = self.logs[column.position()];
        out.count(Event::AcceptsWidened);
        for index in committed..needed.min(committed + self.config.limits.proposer_vertices()) {
            let vertex = VertexId::new(column, index);
            let Some(slot) = self.slot(vertex).filter(|slot| slot.stage != Stage::Committed) else {
                continue;
            };
            let Some(round) = &mut slot.round else {
                self.recover(vertex, out);
                continue;
            };
            if let Phase::PreAccepting(fast_quorum) = &mut round.phase {
                *fast_quorum = 0;
            }
            let silent = round.asked & !round.answered;
            if index == committed {
                self.peers.suspect(silent, now);
            }
            self.ask(vertex, self.others(), out);
            self.advance(vertex, out);
        }
    }

    /// The replica of this node is sent again what it had no room for. Others hear only of collection.
    fn on_fetch(&mut self, replica: u8, fetch: &Fetch, out: &mut Outbox) {
        let (column, from) = (fetch.from.column, fetch.from.index);
        let log = &mut self.logs[column.position()];
        log.needed = log.needed.max(fetch.end.get());
        if from < log.base {
            out.send(
                self.index,
                replica,
                &Fetched { from: fetch.from, end: from, collected: log.base.into() },
                &[],
            );
        } else if replica == self.index {
            let limit_bytes = out.bytes() + self.config.limits.page_bytes;
            for index in from.get()..log.committed {
                let Some(slot) = log.slot(index).filter(|_| out.bytes() < limit_bytes) else {
                    break;
                };
                let chosen =
                    Chosen { vertex: VertexId::new(column, index), replier: column.leader };
                out.send(self.index, self.index, &chosen, &[&slot.value]);
            }
        }
    }

    /// Takes what clients and replicas send.
    fn on_other(&mut self, from: u64, message: Message<'_>, now: Micros, out: &mut Outbox) {
        match message {
            Message::Fetch(fetch, ()) => self.on_fetch(from as u8, fetch, out),
            Message::Holdings(holdings, vectors) => {
                self.collection.report(from as usize, holdings, vectors, now);
                self.collect(now, out);
            }
            requests => self.intake.on_message(from, requests, out),
        }
    }

    fn collect(&mut self, now: Micros, out: &mut Outbox) {
        let bytes = self.logs.iter().map(|log| log.committed_bytes).sum();
        for column in 0..self.logs.len() {
            let safe = self.collection.safe_mark(column, &self.config);
            let mark = safe.min(self.collection.needed_mark(column, bytes, now, &self.config));
            if mark > self.logs[column].base {
                out.count(Event::Collected);
                self.logs[column].collect(mark, &mut self.intake.pool);
                self.deliver(Column::new(column as u8), out);
            }
        }
    }
}

impl Actor for Epaxos {
    fn stands_in_for(&self, role: Role) -> bool {
        role != Role::Replica
    }

    fn on_message(&mut self, sender: u64, message: Message<'_>, now: Micros, out: &mut Outbox) {
        let (me, from) = (self.index, sender as u8);
        // Each handler returns `None` where the message turns out to be stale.
        match message {
            Message::PreAccept(request, value) => self.on_pre_accept(from, request, value, out),
            Message::PreAccepted(answer, vector) => {
                self.peers.heard(from);
                self.on_pre_accepted(from, answer.vertex, answer.ballot, vector, out)
            }
            Message::SlowAccept(request, value) => self.on_slow_accept(from, request, value, out),
            Message::SlowAccepted(vote, ()) => {
                self.on_slow_accepted(from, vote.vertex, vote.ballot, out)
            }
            Message::Commit(commit, value) => self.on_commit(commit, value, out),
            Message::Recover(request, ()) => {
                (self.admit(from, request.vertex, request.ballot, out))
                    .map(|slot| out.send(me, from, &slot.state(request.vertex), &[&slot.value]))
            }
            Message::Recovered(answer, value) => self.on_recovered(from, answer, value, out),
            other => {
                self.on_other(sender, other, now, out);
                None
            }
        };
    }

    fn on_link(&mut self, peer: Instance, is_up: bool, _: Micros) {
        if self.peers.on_link(peer, is_up) {
            self.logs[usize::from(self.index)].retry.hurry();
        }
    }

    fn end_turn(&mut self, now: Micros, out: &mut Outbox) -> Micros {
        self.peers.pardon(now);
        self.start_batches(out);
        let mut due = NEVER;
        for column in 0..self.logs.len() {
            let log = &mut self.logs[column];
            if log.retry.poll(log.committed < log.needed, now) {
                self.push(Column::new(column as u8), now, out);
            }
            due = due.min(self.logs[column].retry.due());
        }
        due
    }

    fn queued_bytes(&self) -> usize {
        self.intake.waiting_bytes()
    }
}
