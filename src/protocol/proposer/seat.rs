//! A proposer's hold on one column: phase 1 once, and then one round trip for each vertex.
//!
//! Under one ballot each index gets one value: proposals only ever join the end of the window, and
//! a new window needs a new ballot.

use std::collections::VecDeque;

use bpaxos_wire::ids::{Ballot, Column, Role, VertexId};
use bpaxos_wire::limits::MAX_COUNTER;
use bpaxos_wire::message::{
    Accept, Accepted, Chosen, Detached, Heartbeat, LAST_PAGE, LogRoom, Marks, Prepare, Promise,
    Propose, fill,
};
use bpaxos_wire::request::{Entries, Vote};

use super::Common;
use super::election::Election;
use crate::protocol::support::retry::Retry;
use crate::protocol::{Config, Event, Micros, NEVER, Outbox};

const MAX_BACK_OFF_DOUBLINGS: u32 = 4;

#[derive(Clone, Debug, Hash)]
enum Phase {
    Idle,
    Preparing(Election),
    Leading,
}

#[derive(Clone, Debug, Hash)]
struct Proposal {
    value: Vec<u8>,
    asked: u64,
    voted: u64,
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
    /// A replica waits for every index below this.
    settle_end: u64,
    /// The preemptions since it last got a vertex chosen.
    defeats: u32,
    back_off_until: Micros,
    retry: Retry,
    are_marks_due: bool,
    /// How full the log was when the leader last heard of it.
    told_fill: u8,
    heartbeat_at: Micros,
}

impl Seat {
    pub fn new(column: Column, config: &Config) -> Seat {
        Seat {
            column,
            phase: Phase::Idle,
            ballot: Ballot::default(),
            chosen: 0,
            window: VecDeque::new(),
            window_bytes: 0,
            stream: None,
            settle_end: 0,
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
        (self.window.len() as u64) < config.limits.proposer_vertices()
            && self.window_bytes < 2 * config.limits.window_bytes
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
        }
        self.are_marks_due = true;
    }

    pub fn on_settle(&mut self, end: u64) {
        self.settle_end = self.settle_end.max(end);
        self.announce_soon();
    }

    pub fn on_propose(
        &mut self,
        leader: u8,
        propose: &Propose,
        value: &[u8],
        me: &mut Common,
        out: &mut Outbox,
    ) {
        if self
            .stream
            .is_none_or(|stream| stream.id != propose.stream.get() || stream.base.is_none())
        {
            out.send(me.index, leader, &Detached { stream: propose.stream }, &[]);
        } else if propose.index.get() == self.next() && self.has_room(&me.config) {
            self.propose(me.pool.copy_of(value), me, out);
        }
    }

    fn propose(&mut self, value: Vec<u8>, me: &Common, out: &mut Outbox) {
        self.window_bytes += value.len();
        self.window.push_back(Proposal { value, asked: 0, voted: 0 });
        let acceptors = me.room.voters.unwrap_or(me.acceptors.picked());
        self.send_accept(self.window.len() - 1, acceptors, me, out);
    }

    fn send_accept(&mut self, position: usize, acceptors: u64, me: &Common, out: &mut Outbox) {
        let proposal = &mut self.window[position];
        proposal.asked |= acceptors;
        let vertex = VertexId::new(self.column, self.chosen + position as u64);
        let accept = Accept { vertex, ballot: self.ballot, chosen: self.chosen.into() };
        out.send_all(me.index, acceptors & !proposal.voted, &accept, &[&proposal.value]);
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
            let replier = me.audience.replier(self.chosen + u64::from(self.column.leader), now);
            let chosen = Chosen { vertex: VertexId::new(self.column, self.chosen), replier };
            out.send_all(me.index, membership.all(Role::Replica), &chosen, &[&done.value]);
            self.chosen += 1;
            self.window_bytes -= done.value.len();
            me.pool.give(done.value);
            self.retry.reset();
            self.defeats = 0;
            self.are_marks_due = true;
        }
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
            self.retry.reset();
            self.announce_soon();
            for value in election.into_values() {
                out.count(if value.is_some() {
                    Event::ValueRecovered
                } else {
                    Event::NoopProposed
                });
                self.propose(value.unwrap_or_default(), me, out);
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
            let range = me.config.timing.progress_us << self.defeats.min(MAX_BACK_OFF_DOUBLINGS);
            self.back_off_until = now + me.random.draw() % (range / 2 + 1);
        }
        self.defeats = self.defeats.saturating_add(1);
        self.retry.reset();
    }

    fn detach(&mut self, me: &Common, out: &mut Outbox) {
        if let Some(stream) = self.stream.take() {
            out.send(me.index, stream.leader, &Detached { stream: stream.id.into() }, &[]);
        }
    }

    pub fn end_turn(&mut self, now: Micros, me: &mut Common, out: &mut Outbox) -> Micros {
        if matches!(self.phase, Phase::Idle) {
            if self.stream.is_none() && self.settle_end == 0 {
                return NEVER;
            } else if now < self.back_off_until {
                return self.back_off_until;
            }
            self.prepare(me, out);
        }
        if matches!(self.phase, Phase::Leading) {
            return self.lead(now, me, out);
        }
        if self.retry.poll(true, now) {
            self.send_prepares(u64::MAX, me, out);
        }
        self.retry.due()
    }

    fn prepare(&mut self, me: &Common, out: &mut Outbox) {
        let round = (self.ballot.round.get() + 1).min(MAX_COUNTER);
        self.ballot = Ballot { round: round.into(), life: me.life.into() };
        let acceptors = me.config.membership.count(Role::Acceptor);
        self.phase = Phase::Preparing(Election::new(acceptors, self.chosen));
        self.send_prepares(u64::MAX, me, out);
    }

    /// It goes ahead of the marks that let the leader start more vertices.
    fn tell_room(&mut self, now: Micros, me: &Common, out: &mut Outbox) {
        let fill = me.room.fill;
        let sends_marks = self.are_marks_due && self.next() >= self.settle_end;
        let is_repeat_due = fill != fill::ROOMY && (sends_marks || now >= self.heartbeat_at);
        if let Some(stream) = self.stream.filter(|_| fill != self.told_fill || is_repeat_due) {
            self.told_fill = fill;
            out.send(me.index, stream.leader, &LogRoom { fill }, &[]);
        }
    }

    fn lead(&mut self, now: Micros, me: &mut Common, out: &mut Outbox) -> Micros {
        while self.next() < self.settle_end && self.has_room(&me.config) {
            if self.stream.is_some_and(|stream| stream.base.is_some()) {
                self.detach(me, out);
            }
            out.count(Event::NoopProposed);
            self.propose(Vec::new(), me, out);
        }
        self.tell_room(now, me, out);
        let next = self.next();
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
                executed: me.audience.executed[self.column.position()].into(),
            };
            out.send(me.index, stream.leader, &marks, &[]);
        }
        if self.retry.poll(!self.window.is_empty(), now) {
            out.count(Event::AcceptsWidened);
            me.acceptors.suspect(self.window[0].asked & !self.window[0].voted, now);
            for position in 0..self.window.len() {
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
