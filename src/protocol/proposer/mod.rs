//! The proposer: gets vertices chosen by Paxos, and announces them to the replicas.
//!
//! Values are opaque bytes here. A proposer takes a column when its leader attaches, or when a
//! replica asks for it to be settled. Its ballots carry a random number for this life, so that it
//! needs no disk to keep them apart from those of earlier lives.

mod audience;
mod room;
mod seat;
mod voters;

use std::sync::Arc;

use audience::Audience;
use bpaxos_wire::ids::{Column, Instance, Role};
use bpaxos_wire::message::Message;
use seat::Seat;
use voters::Voters;

use super::support::fill::FillReport;
use super::support::peers::Peers;
use super::support::pool::Pool;
use super::support::random::Random;
use super::{Actor, Config, Delays, Micros, NEVER, Outbox};

/// What a proposer's seats share.
#[derive(Clone, Debug, Hash)]
struct Common {
    index: u8,
    life: u64,
    config: Arc<Config>,
    voters: Voters,
    leaders: Peers,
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
            seats: columns.map(|column| Seat::new(me, column, &config)).collect(),
            common: Common {
                index,
                life: random.draw() << 8 | u64::from(index),
                voters: Voters::new(me, &config),
                leaders: Peers::new(&config, me, Role::Leader, 1),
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
            Message::Offer(offer, offered) => {
                seats[column_of(from)].on_offer(offer, offered, common, out)
            }
            Message::Consulted(answer, vector) => {
                seats[answer.vertex.column.position()]
                    .on_consulted(from as u8, answer, vector, common, out);
            }
            Message::Orphaned(orphaned, ()) => {
                seats[orphaned.column.position()].on_orphaned(orphaned.end.get())
            }
            Message::Vacancy(vacancy, ()) => {
                seats[vacancy.column.position()].on_vacancy(from as u8, vacancy, common, out);
            }
            Message::Settle(settle, ()) => {
                seats[settle.column.position()].on_settle(settle.end.get());
            }
            Message::Promise(page, votes) => {
                seats[page.from.column.position()].on_promise(from as u8, page, votes, common, out);
            }
            Message::Accepted(vote, ()) => {
                common.voters.peers.heard(from as u8);
                seats[vote.vertex.column.position()]
                    .on_accepted(from as u8, vote, now, common, out);
            }
            Message::Preempted(refusal, ()) => {
                seats[refusal.column.position()].on_preempted(refusal.promised, now, common, out);
            }
            Message::LogUse(log, ()) => {
                common
                    .voters
                    .room
                    .on_report(from as u8, FillReport::new(log.fill, now, &common.config));
            }
            Message::Progress(progress, executed) => {
                common.audience.on_progress(from as u8, progress.serving != 0, executed);
            }
            _ => {}
        }
    }

    fn on_link(&mut self, peer: Instance, is_up: bool, _: Micros) {
        self.common.leaders.on_link(peer, is_up);
        if self.common.voters.peers.on_link(peer, is_up) {
            self.seats.iter_mut().for_each(Seat::hurry);
        } else if peer.role == Role::Replica {
            self.common.audience.on_link(peer.index, is_up);
            self.seats.iter_mut().for_each(Seat::announce_soon);
        }
    }

    fn on_delays(&mut self, delays: &Delays, now: Micros) {
        self.common.voters.on_delays(delays, now);
        self.common.leaders.on_delays(delays, now);
        self.common.audience.on_delays(delays, now);
        self.seats.iter_mut().for_each(|seat| seat.retry.set_wait(delays.timing.retry_us));
    }

    fn end_turn(&mut self, now: Micros, out: &mut Outbox) -> Micros {
        let common = &mut self.common;
        common.voters.review(now, &common.config);
        common.audience.review(now);
        self.seats.iter_mut().fold(NEVER, |due, seat| due.min(seat.end_turn(now, common, out)))
    }
}
