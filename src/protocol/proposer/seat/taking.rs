//! How a proposer takes a column, and how it loses one.
//!
//! For a leader it runs phase 1 at once. For a replica it first asks the acceptors whether the column is
//! in use: a replica behind a bad link finds every vertex overdue, and must not unseat a proposer that
//! works.

use bpaxos_wire::ids::{Ballot, Role, VertexId};
use bpaxos_wire::limits::MAX_COUNTER;
use bpaxos_wire::message::{Canvass, Heartbeat, LAST_PAGE, Prepare, Promise, Vacancy};
use bpaxos_wire::request::{Entries, Vote};

use super::election::Election;
use super::{Phase, Seat};
use crate::protocol::proposer::Common;
use crate::protocol::support::pool::Payload;
use crate::protocol::{Event, Micros, NEVER, Outbox};

const MAX_BACK_OFF_DOUBLINGS: u32 = 4;

impl Seat {
    /// The turn of a seat that does not lead.
    pub(super) fn take(&mut self, now: Micros, me: &Common, out: &mut Outbox) -> Micros {
        match self.phase {
            Phase::Idle if self.stream.is_none() && self.settle_end == 0 => return NEVER,
            Phase::Idle if now < self.back_off_until => return self.back_off_until,
            Phase::Idle if self.stream.is_none() && me.config.has_short_paths() => {
                self.phase = Phase::Canvassing(0);
                self.canvass(me, out);
            }
            Phase::Canvassing(_) if self.stream.is_none() => {}
            Phase::Idle | Phase::Canvassing(_) => self.prepare(me, out),
            Phase::Preparing(_) | Phase::Leading => {}
        }
        if self.retry.poll(true, now) {
            self.canvass(me, out);
            self.send_prepares(u64::MAX, me, out);
        }
        self.retry.due()
    }

    fn canvass(&self, me: &Common, out: &mut Outbox) {
        if let Phase::Canvassing(vacant) = self.phase {
            let acceptors = me.config.membership.all(Role::Acceptor) & !vacant;
            out.send_all(me.index, acceptors, &Canvass { column: self.column }, &[]);
        }
    }

    pub fn on_vacancy(&mut self, acceptor: u8, vacancy: &Vacancy, me: &Common, out: &mut Outbox) {
        let Phase::Canvassing(vacant) = &mut self.phase else { return };
        let (Vacancy { column, promised, chosen, .. }, membership) =
            (*vacancy, &me.config.membership);
        self.ballot = self.ballot.max(promised);
        *vacant |= 1 << acceptor;
        if vacancy.is_vacant == 0 {
            out.count(Event::ColumnFoundHeld);
            (self.phase, self.settle_end) = (Phase::Idle, 0);
            self.retry.reset();
            // The replica may only have missed that its vertex is chosen. If not, it asks again.
            let heartbeat = Heartbeat { column, ballot: promised, chosen };
            out.send_all(me.index, membership.all(Role::Replica), &heartbeat, &[]);
        } else if vacant.count_ones() as usize >= membership.quorum(Role::Acceptor) {
            self.prepare(me, out);
        }
    }

    fn prepare(&mut self, me: &Common, out: &mut Outbox) {
        let round = (self.ballot.round.get() + 1).min(MAX_COUNTER);
        self.ballot = Ballot { round: round.into(), life: me.life.into() };
        let acceptors = me.config.membership.count(Role::Acceptor);
        self.phase = Phase::Preparing(Election::new(acceptors, self.chosen));
        self.retry.reset();
        self.send_prepares(u64::MAX, me, out);
    }

    pub fn on_promise(
        &mut self,
        acceptor: u8,
        page: &Promise,
        votes: Entries<'_, Vote>,
        me: &mut Common,
        out: &mut Outbox,
    ) {
        let Phase::Preparing(election) = &mut self.phase else { return };
        let window = me.config.limits.proposer_vertices();
        if page.ballot != self.ballot || !election.add_page(acceptor, page, votes, window) {
            return;
        }
        if page.end.get() != LAST_PAGE {
            out.count(Event::PromisePaged);
            self.send_prepares(1 << acceptor, me, out);
        } else if election.promises() >= me.config.membership.quorum(Role::Acceptor)
            && let Phase::Preparing(election) = std::mem::replace(&mut self.phase, Phase::Leading)
        {
            out.count(Event::ColumnTaken);
            self.chosen = election.chosen;
            self.route.iter_mut().for_each(|route| route.restart(election.chosen));
            self.retry.reset();
            self.announce_soon();
            for value in election.into_values() {
                out.count(if value.is_some() {
                    Event::ValueRecovered
                } else {
                    Event::NoopProposed
                });
                self.propose(Payload::new(value.unwrap_or_default()), me, out);
            }
        }
    }

    /// Asks each of `acceptors` for the page that it still owes.
    fn send_prepares(&self, acceptors: u64, me: &Common, out: &mut Outbox) {
        let Phase::Preparing(election) = &self.phase else { return };
        for (acceptor, &cursor) in election.cursors.iter().enumerate() {
            if acceptors >> acceptor & 1 == 1 && cursor != LAST_PAGE {
                let prepare =
                    Prepare { from: VertexId::new(self.column, cursor), ballot: self.ballot };
                out.send(me.index, acceptor as u8, &prepare, &[]);
            }
        }
    }

    pub fn on_preempted(
        &mut self,
        promised: Ballot,
        now: Micros,
        me: &mut Common,
        out: &mut Outbox,
    ) {
        if promised <= self.ballot {
            return;
        }
        self.ballot = promised;
        match std::mem::replace(&mut self.phase, Phase::Idle) {
            Phase::Idle => return,
            Phase::Canvassing(_) => return,
            Phase::Preparing(_) => {}
            // Someone else wanted the column. It is not fought for until it is asked for again.
            Phase::Leading => {
                self.detach(me, out);
                self.settle_end = 0;
                self.window.clear();
                self.window_bytes = 0;
                self.defeats += 1;
            }
        }
        out.count(Event::Preempted);
        // The first refusal only teaches a newcomer the round, so it tries again at once.
        if self.defeats > 0 {
            let range_us = me.config.timing.progress_us << self.defeats.min(MAX_BACK_OFF_DOUBLINGS);
            self.back_off_until = now + me.random.draw() % (range_us / 2 + 1);
        }
        self.defeats = self.defeats.saturating_add(1);
        self.retry.reset();
    }
}
