//! The proposer: gets vertices chosen by Paxos, and announces them to the replicas.
//!
//! Values are opaque bytes here. A proposer takes a column when its leader attaches, or when a
//! replica asks for it to be settled. Its ballots carry a random number for this life, so that it
//! needs no disk to keep them apart from those of earlier lives.

mod audience;
mod election;
mod room;
mod seat;

use std::sync::Arc;

use audience::Audience;
use bpaxos_wire::ids::{Column, Instance, Role};
use bpaxos_wire::message::Message;
use room::Room;
use seat::Seat;

use super::support::fill::FillReport;
use super::support::peers::Peers;
use super::support::pool::Pool;
use super::support::random::Random;
use super::{Actor, Config, Micros, NEVER, Outbox};

/// What a proposer's seats share.
#[derive(Clone, Debug, Hash)]
struct Common {
    index: u8,
    life: u64,
    config: Arc<Config>,
    acceptors: Peers,
    room: Room,
    audience: Audience,
    random: Random,
    pool: Pool,
}

#[derive(Clone, Debug, Hash)]
pub(crate) struct Proposer {
    common: Common,
    /// One for each column.
    seats: Vec<Seat>,
}

impl Proposer {
    pub fn new(index: u8, config: Arc<Config>, seed: u64) -> Proposer {
        let mut random = Random::new(seed);
        let me = Instance { role: Role::Proposer, index };
        let columns = (0..config.columns() as u8).map(Column::new);
        Proposer {
            seats: columns.map(|column| Seat::new(column, &config)).collect(),
            common: Common {
                index,
                life: random.draw() << 8 | u64::from(index),
                acceptors: Peers::quorum(&config, me, Role::Acceptor),
                room: Room::new(&config),
                audience: Audience::new(me, &config),
                random,
                pool: Pool::new(4 * config.limits.window_bytes),
                config,
            },
        }
    }
}

impl Actor for Proposer {
    fn on_message(&mut self, from: u64, message: Message<'_>, now: Micros, out: &mut Outbox) {
        let (common, seats) = (&mut self.common, &mut self.seats);
        let columns = seats.len();
        let column_of = |leader: u64| if columns == 1 { 0 } else { leader as usize };
        match message {
            Message::Attach(attach, ()) => {
                seats[column_of(from)].on_attach(from as u8, attach.stream.get())
            }
            Message::Propose(propose, value) => {
                seats[column_of(from)].on_propose(from as u8, propose, value, common, out);
            }
            Message::Settle(settle, ()) => {
                seats[settle.column.position()].on_settle(settle.end.get());
            }
            Message::Promise(page, votes) => {
                seats[page.from.column.position()].on_promise(from as u8, page, votes, common, out);
            }
            Message::Accepted(vote, ()) => {
                common.acceptors.heard(from as u8);
                seats[vote.vertex.column.position()]
                    .on_accepted(from as u8, vote, now, common, out);
            }
            Message::Preempted(refusal, ()) => {
                seats[refusal.column.position()].on_preempted(refusal.promised, now, common, out);
            }
            Message::LogUse(log, ()) => {
                common.room.on_report(from as u8, FillReport::new(log.fill, now, &common.config));
            }
            Message::Progress(progress, executed) => {
                common.audience.on_progress(from as u8, progress.serving != 0, executed);
            }
            _ => {}
        }
    }

    fn on_link(&mut self, peer: Instance, is_up: bool, _: Micros) {
        if self.common.acceptors.on_link(peer, is_up) {
            self.seats.iter_mut().for_each(Seat::hurry);
        } else if peer.role == Role::Replica {
            self.common.audience.on_link(peer.index, is_up);
            self.seats.iter_mut().for_each(Seat::announce_soon);
        }
    }

    fn end_turn(&mut self, now: Micros, out: &mut Outbox) -> Micros {
        let common = &mut self.common;
        common.acceptors.pardon(now);
        common.room.review(&common.acceptors, now, &common.config);
        common.audience.review(now, &common.config);
        self.seats.iter_mut().fold(NEVER, |due, seat| due.min(seat.end_turn(now, common, out)))
    }
}
