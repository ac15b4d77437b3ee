//! How an EPaxos node gets an instance committed: its own, or one that it recovers.

use bpaxos_wire::U64;
use bpaxos_wire::ids::{Ballot, Role, VertexId};
use bpaxos_wire::limits::MAX_COUNTER;
use bpaxos_wire::message::{Commit, PreAccept, Recover, Recovered, SlowAccept};
use bpaxos_wire::request::Value;

use super::Epaxos;
use super::inquiry::{Finding, Inquiry};
use super::log::{Phase, Round, Slot, Stage};
use crate::protocol::support::intake::add_dependencies;
use crate::protocol::{Event, Outbox};

impl Epaxos {
    pub(super) fn others(&self) -> u64 {
        self.peers.everyone() & !(1 << self.index)
    }

    fn begin(
        &mut self,
        vertex: VertexId,
        phase: Phase,
        nodes: u64,
        out: &mut Outbox,
    ) -> Option<()> {
        let slot = self.slot(vertex)?;
        let holders = slot.round.as_ref().map_or(0, |round| round.holders);
        slot.round = Some(Round { phase, asked: 0, answered: 0, holders, are_answers_equal: true });
        self.ask(vertex, nodes, out)
    }

    /// Sends the request of the round's phase to those of `nodes` that have not answered it.
    pub(super) fn ask(&mut self, vertex: VertexId, nodes: u64, out: &mut Outbox) -> Option<()> {
        let (me, vector_bytes) = (self.index, self.logs.len() * size_of::<U64>());
        let Slot { promised: ballot, fast_quorum, value, round, .. } = self.slot(vertex)?;
        let (ballot, round) = (*ballot, round.as_mut()?);
        let nodes = nodes & !round.answered & !(1 << me);
        let short = if value.is_empty() { 0 } else { nodes & round.holders & !round.asked };
        round.asked |= nodes;
        match round.phase {
            Phase::Inquiring(_) => out.send_all(me, nodes, &Recover { vertex, ballot }, &[]),
            Phase::PreAccepting(_) => {
                out.send_all(
                    me,
                    nodes,
                    &PreAccept { vertex, ballot, fast_quorum: (*fast_quorum).into() },
                    &[value],
                );
            }
            Phase::Accepting => {
                let vector = value.get(..vector_bytes).unwrap_or_default();
                out.send_all(me, short, &SlowAccept { vertex, ballot, is_short: 1 }, &[vector]);
                out.send_all(
                    me,
                    nodes & !short,
                    &SlowAccept { vertex, ballot, is_short: 0 },
                    &[value],
                );
            }
        }
        Some(())
    }

    pub(super) fn pre_accept(
        &mut self,
        vertex: VertexId,
        mut value: Vec<u8>,
        fast_quorum: u64,
        out: &mut Outbox,
    ) -> Option<()> {
        self.find_conflicts(vertex, &value);
        add_dependencies(&mut value, &self.answer);
        let slot = self.slot(vertex)?;
        (slot.value, slot.stage, slot.voted, slot.fast_quorum) =
            (value, Stage::PreAccepted, slot.promised, fast_quorum);
        let nodes =
            if fast_quorum != 0 && self.config.is_thrifty { fast_quorum } else { self.others() };
        self.begin(vertex, Phase::PreAccepting(fast_quorum), nodes, out)
    }

    pub(super) fn on_pre_accepted(
        &mut self,
        from: u8,
        vertex: VertexId,
        ballot: Ballot,
        vector: &[U64],
        out: &mut Outbox,
    ) -> Option<()> {
        let slot = self.slot(vertex).filter(|slot| slot.promised == ballot)?;
        let round = slot.round.as_mut()?;
        let Phase::PreAccepting(fast_quorum) = round.phase else { return None };
        round.holders |= 1 << from;
        if fast_quorum == 0 || fast_quorum >> from & 1 == 1 {
            // The value holds the union so far, and each answer covers the owner's own vector.
            round.are_answers_equal &= round.answered == 0
                || Value::read(&slot.value, vector.len()).dependencies == vector;
            round.answered |= 1 << from;
            add_dependencies(&mut slot.value, vector);
        }
        self.advance(vertex, out)
    }

    pub(super) fn on_slow_accepted(
        &mut self,
        from: u8,
        vertex: VertexId,
        ballot: Ballot,
        out: &mut Outbox,
    ) -> Option<()> {
        let round = self.slot(vertex).filter(|slot| slot.promised == ballot)?.round.as_mut()?;
        if matches!(round.phase, Phase::Accepting) {
            round.answered |= 1 << from;
            round.holders |= 1 << from;
        }
        self.advance(vertex, out)
    }

    pub(super) fn recover(&mut self, vertex: VertexId, out: &mut Outbox) -> Option<()> {
        let (me, life) = (self.index, self.life.into());
        let slot = self.slot(vertex)?;
        slot.promise(Ballot {
            round: (slot.promised.round.get() + 1).min(MAX_COUNTER).into(),
            life,
        });
        let mut inquiry = Box::<Inquiry>::default();
        inquiry.add(me, slot.state(vertex), &slot.value);
        self.begin(vertex, Phase::Inquiring(inquiry), self.others(), out)
    }

    pub(super) fn on_recovered(
        &mut self,
        from: u8,
        answer: &Recovered,
        value: &[u8],
        out: &mut Outbox,
    ) -> Option<()> {
        let slot = self.slot(answer.vertex)?;
        slot.promise(answer.promised);
        let round = slot
            .round
            .as_mut()
            .filter(|round| answer.promised == slot.promised && round.answered >> from & 1 == 0)?;
        if let Phase::Inquiring(inquiry) = &mut round.phase {
            round.answered |= 1 << from;
            inquiry.add(from, *answer, value);
        }
        self.advance(answer.vertex, out)
    }

    /// Moves a round on to its next phase, if it has the answers for that.
    pub(super) fn advance(&mut self, vertex: VertexId, out: &mut Outbox) -> Option<()> {
        let majority = self.config.membership.quorum(Role::Acceptor);
        let slot = self.slot(vertex)?;
        let round = slot.round.as_ref()?;
        let (answered, has_majority) =
            (round.answered, round.answered.count_ones() as usize + 1 >= majority);
        match &round.phase {
            Phase::PreAccepting(fast_quorum) if answered & fast_quorum != *fast_quorum => None,
            _ if !has_majority => None,
            Phase::PreAccepting(1..) if round.are_answers_equal => {
                out.count(Event::FastCommit);
                self.commit(vertex, out)
            }
            Phase::PreAccepting(_) => self.accept(vertex, answered, out),
            Phase::Accepting => {
                out.count(Event::SlowCommit);
                self.commit(vertex, out)
            }
            Phase::Inquiring(inquiry) => match inquiry.conclude(vertex.column.leader) {
                Finding::PreAccept(value) => {
                    out.count(Event::BatchRenumbered);
                    self.pre_accept(vertex, value, 0, out)
                }
                Finding::Accept(value) => {
                    out.count(if value.is_empty() {
                        Event::NoopProposed
                    } else {
                        Event::ValueRecovered
                    });
                    slot.value = value;
                    self.accept(vertex, answered, out)
                }
            },
        }
    }

    /// A thrifty node asks just enough of those that have shown to be `alive`.
    fn accept(&mut self, vertex: VertexId, alive: u64, out: &mut Outbox) -> Option<()> {
        let slot = self.slot(vertex)?;
        (slot.stage, slot.voted) = (Stage::Accepted, slot.promised);
        let enough = bpaxos_wire::ids::members(alive)
            .take(self.config.membership.quorum(Role::Acceptor) - 1);
        let nodes = if self.config.is_thrifty {
            enough.fold(0, |mask, node| mask | 1 << node)
        } else {
            self.others()
        };
        self.begin(vertex, Phase::Accepting, nodes, out)
    }

    fn commit(&mut self, vertex: VertexId, out: &mut Outbox) -> Option<()> {
        let (me, others, vector_bytes) =
            (self.index, self.others(), self.logs.len() * size_of::<U64>());
        let slot = self.slot(vertex)?;
        let vector = slot.value.get(..vector_bytes);
        let short = vector.map_or(0, |_| slot.round.as_ref().map_or(0, |round| round.holders));
        out.send_all(me, short, &Commit { vertex, is_short: 1 }, &[vector.unwrap_or_default()]);
        out.send_all(me, others & !short, &Commit { vertex, is_short: 0 }, &[&slot.value]);
        self.learn(vertex, out)
    }
}
