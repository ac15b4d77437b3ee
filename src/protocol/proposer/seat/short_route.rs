//! The proposer's part in the short route.
//!
//! It adds its own node's answer to each offer. The leader has the batch, so it gets only the vector, and
//! passes the value to the acceptor and the replica beside it. It learns of the other vote from a tally.

use bpaxos_wire::U64;
use bpaxos_wire::ids::{Column, Instance, Role, VertexId};
use bpaxos_wire::message::{Consult, Consulted, Offer, Offered, Proposed, Tally};

use super::{Proposal, Seat};
use crate::protocol::proposer::Common;
use crate::protocol::support::pool::Payload;
use crate::protocol::{Config, Outbox};

#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct ShortRoute {
    own_dependency_node: u8,
    own_acceptor: u8,
    pub leaders_acceptor: u8,
    pub leaders_replica: u8,
    /// Its own acceptor has voted for all of the window below this.
    voted: u64,
    /// There is something that the leader cannot work out from the last tally.
    pub has_news: bool,
}

impl ShortRoute {
    pub fn between(me: Instance, column: Column, config: &Config) -> Option<ShortRoute> {
        (config.short_route_proposers(column.leader) >> me.index & 1 == 1).then_some(())?;
        let (membership, leader) =
            (&config.membership, Instance { role: Role::Leader, index: column.leader });
        Some(ShortRoute {
            own_dependency_node: membership.beside(me, Role::Dependency)?,
            own_acceptor: membership.beside(me, Role::Acceptor)?,
            leaders_acceptor: membership.beside(leader, Role::Acceptor)?,
            leaders_replica: membership.beside(leader, Role::Replica)?,
            voted: 0,
            has_news: false,
        })
    }

    /// A new window starts at `chosen`, without any votes.
    pub fn restart(&mut self, chosen: u64) {
        self.voted = chosen;
    }
}

impl Seat {
    pub fn on_offer(
        &mut self,
        offer: &Offer,
        offered: Offered<'_>,
        me: &mut Common,
        out: &mut Outbox,
    ) {
        let Some(route) = self.route else { return };
        if !self.admits(self.column.leader, offer.stream, me, out) {
            return;
        }
        let position = offer.index.get().wrapping_sub(self.next()) as usize;
        if position == self.offers.len() && self.has_room(&me.config) {
            let answered = offer.answered.get() & me.config.membership.all(Role::Dependency);
            self.offers.push(me.pool.copy_of(offered.value), answered);
        }
        if position < self.offers.len() {
            let vertex = VertexId { column: self.column, index: offer.index };
            let consult = Consult { stream: offer.stream, vertex, scope: offer.scope };
            out.send(me.index, route.own_dependency_node, &consult, &[offered.footprint]);
            self.propose_offers(route, offer.stream, me, out);
        }
    }

    pub fn on_consulted(
        &mut self,
        node: u8,
        answer: &Consulted,
        vector: &[U64],
        me: &mut Common,
        out: &mut Outbox,
    ) {
        if let Some(route) = self.route
            && self.stream.is_some_and(|stream| answer.stream == stream.id)
        {
            let position = answer.vertex.index.get().wrapping_sub(self.next()) as usize;
            self.offers.add_answer(position, node, vector);
            self.propose_offers(route, answer.stream, me, out);
        }
    }

    fn propose_offers(
        &mut self,
        route: ShortRoute,
        stream: U64,
        me: &mut Common,
        out: &mut Outbox,
    ) {
        while let Some(value) =
            self.offers.take_ready(me.config.membership.quorum(Role::Dependency))
        {
            let wanted =
                me.voters.for_short_route([route.own_acceptor, route.leaders_acceptor], &me.config);
            let (asked, relayed) = (me.voters.ask(wanted, out), 1 << route.leaders_acceptor);
            let replier = match me.audience.is_fit(route.leaders_replica) {
                true => route.leaders_replica,
                false => me.audience.replier(self.next()),
            };
            // The leader may reach a replica that this node does not.
            let unheard = me.config.membership.all(Role::Replica) & !me.audience.heard();
            let proposed = Proposed {
                stream,
                index: self.next().into(),
                ballot: self.ballot,
                chosen: self.chosen.into(),
                replicas: (1 << route.leaders_replica | unheard).into(),
                replier,
                wants_vote: (asked & relayed != 0).into(),
            };
            let vector = &value[..me.config.columns() * size_of::<U64>()];
            out.send(me.index, self.column.leader, &proposed, &[vector]);
            let proposal = Proposal {
                value: Payload::new(value),
                asked,
                voted: 0,
                shared_replier: Some(replier),
            };
            self.add_proposal(proposal, asked & !relayed, me, out);
        }
    }

    pub(super) fn count_own_votes(&mut self) {
        let Some(route) = &mut self.route else { return };
        let has_own_vote = |proposal: &&Proposal| proposal.voted >> route.own_acceptor & 1 == 1;
        let from = route.voted.max(self.chosen);
        let rest = self.window.range((from - self.chosen) as usize..);
        let voted = from + rest.take_while(has_own_vote).count() as u64;
        route.has_news |= std::mem::replace(&mut route.voted, voted) < voted;
    }

    /// `executed` is how much of the column some replica has executed.
    pub(super) fn send_tally(&mut self, executed: u64, me: &Common, out: &mut Outbox) {
        if let Some(route) = &mut self.route
            && std::mem::take(&mut route.has_news)
            && let Some(stream) = self.stream
            && let Some(base) = stream.base
        {
            let tally = Tally {
                stream: stream.id.into(),
                base: base.into(),
                ballot: self.ballot,
                voted: route.voted.into(),
                chosen: self.chosen.into(),
                executed: executed.into(),
            };
            out.send(me.index, stream.leader, &tally, &[]);
        }
    }
}
