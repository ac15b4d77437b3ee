//! A proposer's hold on one column: phase 1 once, and then one round trip for each vertex.
//!
//! Under one ballot each index gets one value: proposals only ever join the end of the window, and
//! a new window needs a new ballot.

mod election;
mod offers;
mod short_route;
mod taking;

use std::collections::VecDeque;

use bpaxos_wire::U64;
use bpaxos_wire::ids::{Ballot, Column, Instance, Role, VertexId};
use bpaxos_wire::message::{
    Accept, Accepted, Chosen, Decided, Detached, Heartbeat, LogRoom, Marks, Propose, fill,
};
use election::Election;
use offers::Offers;
use short_route::ShortRoute;

use super::Common;
use crate::protocol::support::pool::{PREFETCH_AHEAD, Payload};
use crate::protocol::support::retry::Retry;
use crate::protocol::{Config, Event, Micros, Outbox};

#[derive(Clone, Debug, Hash)]
enum Phase {
    Idle,
    /// With the mask of the acceptors that find the column vacant.
    Canvassing(u64),
    Preparing(Election),
    Leading,
}

#[derive(Clone, Debug, Hash)]
struct Proposal {
    value: Payload,
    asked: u64,
    voted: u64,
    /// Set if the leader tells the replica beside it. It names the same replier.
    shared_replier: Option<u8>,
}

/// The leader's stream. It has a base from the moment that it may propose.
#[derive(Clone, Copy, Debug, Hash)]
struct Stream {
    leader: u8,
    id: u64,
    base: Option<u64>,
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Seat {
    column: Column,
    phase: Phase,
    /// Its own ballot, or when idle the highest that it knows of.
    ballot: Ballot,
    /// Every index below this is chosen. The window starts here.
    chosen: u64,
    window: VecDeque<Proposal>,
    window_bytes: usize,
    stream: Option<Stream>,
    /// Set if the column's leader and this proposer take the short route.
    route: Option<ShortRoute>,
    offers: Offers,
    forwarders: Vec<(u8, u8)>,
    /// A replica waits for every index below this.
    settle_end: u64,
    /// The same, from a replica that misses the column's leader and has not waited long.
    orphaned_end: u64,
    /// The preemptions since it last got a vertex chosen.
    defeats: u32,
    back_off_until: Micros,
    pub retry: Retry,
    are_marks_due: bool,
    /// How full the log was when the leader last heard of it.
    told_fill: u8,
    heartbeat_at: Micros,
}

/// The acceptors of other nodes that have a replica beside them, each with that replica. One that has
/// voted passes the value on, so it crosses the link once. Where all acceptors are asked, the voters differ
/// from vertex to vertex, and the two ways would overtake each other.
fn forwarders(me: Instance, config: &Config) -> Vec<(u8, u8)> {
    let membership = &config.membership;
    let is_far = |one: &Instance| {
        one.role == Role::Acceptor && membership.node_of(*one) != membership.node_of(me)
    };
    let acceptors =
        membership.instances().filter(|one| config.has_runs() && config.is_thrifty && is_far(one));
    acceptors.filter_map(|one| Some((one.index, membership.beside(one, Role::Replica)?))).collect()
}

impl Seat {
    pub fn new(me: Instance, column: Column, config: &Config) -> Seat {
        Seat {
            column,
            phase: Phase::Idle,
            ballot: Ballot::default(),
            chosen: 0,
            window: VecDeque::new(),
            window_bytes: 0,
            stream: None,
            route: ShortRoute::between(me, column, config),
            offers: Offers::default(),
            forwarders: forwarders(me, config),
            settle_end: 0,
            orphaned_end: 0,
            defeats: 0,
            back_off_until: 0,
            retry: Retry::new(config.timing.retry_us),
            are_marks_due: false,
            told_fill: fill::ROOMY,
            heartbeat_at: 0,
        }
    }

    fn next(&self) -> u64 {
        self.chosen + self.window.len() as u64
    }

    fn has_room(&self, config: &Config) -> bool {
        ((self.window.len() + self.offers.len()) as u64) < config.limits.proposer_vertices()
            && self.window_bytes + self.offers.bytes < 2 * config.limits.window_bytes
    }

    pub fn hurry(&mut self) {
        self.retry.hurry();
    }

    pub fn announce_soon(&mut self) {
        self.heartbeat_at = 0;
    }

    pub fn on_attach(&mut self, leader: u8, id: u64) {
        if self.stream.is_none_or(|stream| stream.id != id) {
            self.stream = Some(Stream { leader, id, base: None });
            self.offers = Offers::default();
        }
        self.are_marks_due = true;
    }

    pub fn on_settle(&mut self, end: u64) {
        self.settle_end = self.settle_end.max(end);
        self.announce_soon();
    }

    pub fn on_orphaned(&mut self, end: u64) {
        self.orphaned_end = self.orphaned_end.max(end);
    }

    /// Whether `stream` may propose. If not, its leader is told.
    #[inline]
    fn admits(&self, leader: u8, stream: U64, me: &Common, out: &mut Outbox) -> bool {
        let is_open = self.stream.is_some_and(|own| stream == own.id && own.base.is_some());
        if !is_open {
            out.send(me.index, leader, &Detached { stream }, &[]);
        }
        is_open
    }

    pub fn on_propose(
        &mut self,
        leader: u8,
        propose: &Propose,
        value: &[u8],
        me: &mut Common,
        out: &mut Outbox,
    ) {
        if self.route.is_none()
            && self.admits(leader, propose.stream, me, out)
            && propose.index.get() == self.next()
            && self.has_room(&me.config)
        {
            self.propose(me.pool.hold(value, out.delivered.as_ref()), me, out);
        }
    }

    fn propose(&mut self, value: Payload, me: &mut Common, out: &mut Outbox) {
        let asked = me.voters.ask(me.voters.peers.picked(), out);
        self.add_proposal(
            Proposal { value, asked, voted: 0, shared_replier: None },
            asked,
            me,
            out,
        );
    }

    #[inline]
    fn add_proposal(&mut self, proposal: Proposal, acceptors: u64, me: &Common, out: &mut Outbox) {
        self.window_bytes += proposal.value.len();
        self.window.push_back(proposal);
        self.send_accept(self.window.len() - 1, acceptors, me, out);
    }

    fn send_accept(&mut self, position: usize, acceptors: u64, me: &Common, out: &mut Outbox) {
        let proposal = &mut self.window[position];
        proposal.asked |= acceptors;
        let vertex = VertexId::new(self.column, self.chosen + position as u64);
        let accept = Accept { vertex, ballot: self.ballot, chosen: self.chosen.into() };
        let value = (&proposal.value, proposal.value.len());
        out.send_payload((me.index, acceptors & !proposal.voted), &accept, &[], value);
    }

    /// Counts a vote. Vertices are announced in order, as replicas execute a column in order.
    pub fn on_accepted(
        &mut self,
        acceptor: u8,
        vote: &Accepted,
        now: Micros,
        me: &mut Common,
        out: &mut Outbox,
    ) {
        let position = vote.vertex.index.get().wrapping_sub(self.chosen) as usize;
        match self.window.get_mut(position) {
            Some(proposal) if vote.ballot == self.ballot => proposal.voted |= 1 << acceptor,
            _ => return,
        }
        let membership = &me.config.membership;
        let quorum = membership.quorum(Role::Acceptor) as u32;
        while let Some(done) = self.window.pop_front_if(|first| first.voted.count_ones() >= quorum)
        {
            if let Some(later) = self.window.get(PREFETCH_AHEAD) {
                later.value.prefetch();
            }
            let (mut replicas, turn) =
                (membership.all(Role::Replica), self.chosen + u64::from(self.column.leader));
            let replier = done.shared_replier.unwrap_or_else(|| me.audience.replier(turn));
            if let Some(route) = &mut self.route {
                let is_shared = done.shared_replier.is_some();
                replicas &= !(u64::from(is_shared) << route.leaders_replica);
                route.has_news |= !is_shared || done.voted >> route.leaders_acceptor & 1 == 0;
            } else {
                self.are_marks_due = true;
            }
            let vertex = VertexId::new(self.column, self.chosen);
            for &(acceptor, replica) in &self.forwarders {
                if (done.voted >> acceptor) & (replicas >> replica) & 1 == 1 {
                    replicas &= !(1 << replica);
                    out.send(
                        me.index,
                        acceptor,
                        &Decided { vertex, ballot: self.ballot, replier },
                        &[],
                    );
                }
            }
            let value = (&done.value, done.value.len());
            out.send_payload((me.index, replicas), &Chosen { vertex, replier }, &[], value);
            me.audience.on_announced(now);
            self.chosen += 1;
            self.window_bytes -= done.value.len();
            me.pool.recycle(done.value);
            self.retry.reset();
            self.defeats = 0;
        }
    }

    fn detach(&mut self, me: &Common, out: &mut Outbox) {
        self.offers = Offers::default();
        if let Some(stream) = self.stream.take() {
            out.send(me.index, stream.leader, &Detached { stream: stream.id.into() }, &[]);
        }
    }

    pub fn end_turn(&mut self, now: Micros, me: &mut Common, out: &mut Outbox) -> Micros {
        if self.orphaned_end > self.next() && me.leaders.missing() >> self.column.leader & 1 == 1 {
            out.count(Event::ColumnOrphaned);
            let end = std::mem::take(&mut self.orphaned_end);
            self.on_settle(end);
        }
        match self.phase {
            Phase::Leading => self.lead(now, me, out),
            _ => {
                self.orphaned_end = 0;
                self.take(now, me, out)
            }
        }
    }

    /// Tells the leader how full the log is, ahead of the marks that let it start more vertices.
    fn tell_room(&mut self, now: Micros, me: &Common, out: &mut Outbox) {
        let fill = me.voters.room.fill;
        let has_tally = self.route.is_some_and(|route| route.has_news);
        let sends_marks = has_tally || (self.are_marks_due && self.next() >= self.settle_end);
        let is_repeat_due = fill != fill::ROOMY && (sends_marks || now >= self.heartbeat_at);
        if let Some(stream) = self.stream.filter(|_| fill != self.told_fill || is_repeat_due) {
            self.told_fill = fill;
            out.send(me.index, stream.leader, &LogRoom { fill }, &[]);
        }
    }

    fn lead(&mut self, now: Micros, me: &mut Common, out: &mut Outbox) -> Micros {
        // Offers may never get their answer, so they keep no room from the no-ops.
        if self.next() < self.settle_end && self.offers.len() > 0 {
            self.detach(me, out);
        }
        while self.next() < self.settle_end && self.has_room(&me.config) {
            if self.stream.is_some_and(|stream| stream.base.is_some()) {
                self.detach(me, out);
            }
            out.count(Event::NoopProposed);
            self.propose(Payload::new(Vec::new()), me, out);
        }
        self.count_own_votes();
        self.tell_room(now, me, out);
        let (next, executed) = (self.next(), me.audience.executed[self.column.position()]);
        if let Some(stream) = &mut self.stream
            && self.are_marks_due
            && next >= self.settle_end
        {
            self.are_marks_due = false;
            let marks = Marks {
                stream: stream.id.into(),
                base: (*stream.base.get_or_insert(next)).into(),
                next: next.into(),
                chosen: self.chosen.into(),
                executed: executed.into(),
            };
            out.send(me.index, stream.leader, &marks, &[]);
            self.route.iter_mut().for_each(|route| route.has_news = true);
        }
        self.send_tally(executed, me, out);
        if self.retry.poll(!self.window.is_empty(), now) {
            out.count(Event::AcceptsWidened);
            me.voters.peers.suspect(self.window[0].asked & !self.window[0].voted, now);
            for position in 0..self.window.len() {
                // The leader may be gone, or may have missed the vector.
                self.window[position].shared_replier = None;
                self.send_accept(position, me.config.membership.all(Role::Acceptor), me, out);
            }
        }
        if now >= self.heartbeat_at {
            self.heartbeat_at = now + me.config.timing.idle_us;
            let (column, ballot) = (self.column, self.ballot);
            let heartbeat = Heartbeat { column, ballot, chosen: self.chosen.into() };
            out.send_all(me.index, me.config.membership.all(Role::Replica), &heartbeat, &[]);
        }
        self.retry.due().min(self.heartbeat_at)
    }
}
