//! How an EPaxos node answers the coordinator of an instance.

use bpaxos_wire::ids::{Ballot, VertexId};
use bpaxos_wire::message::{
    Chosen, Commit, PreAccept, PreAccepted, Recovered, SlowAccept, SlowAccepted,
};
use bpaxos_wire::request::Value;
use zerocopy::IntoBytes;

use super::Epaxos;
use super::log::{Slot, Stage};
use crate::protocol::Outbox;
use crate::protocol::support::intake::add_dependencies;

impl Slot {
    pub fn state(&self, vertex: VertexId) -> Recovered {
        let Slot { promised, voted, stage, fast_quorum, .. } = *self;
        Recovered { vertex, promised, voted, stage: stage as u8, fast_quorum: fast_quorum.into() }
    }

    pub fn promise(&mut self, ballot: Ballot) {
        if ballot > self.promised {
            (self.promised, self.round) = (ballot, None);
        }
    }
}

impl Epaxos {
    #[inline]
    pub(super) fn slot(&mut self, vertex: VertexId) -> Option<&mut Slot> {
        self.logs[vertex.column.position()].slot(vertex.index.get())
    }

    /// Promises `ballot`. If the instance is committed or promised higher, tells `asker` so instead.
    pub(super) fn admit(
        &mut self,
        asker: u8,
        vertex: VertexId,
        ballot: Ballot,
        out: &mut Outbox,
    ) -> Option<&mut Slot> {
        let me = self.index;
        let slot = self.slot(vertex)?;
        if slot.stage == Stage::Committed {
            out.send(me, asker, &Commit { vertex, is_short: 0 }, &[&slot.value]);
            return None;
        } else if ballot < slot.promised {
            out.send(me, asker, &slot.state(vertex), &[&slot.value]);
            return None;
        }
        slot.promise(ballot);
        Some(slot)
    }

    /// Records the batch in the table of conflicts, and leaves its dependencies in `self.answer`.
    pub(super) fn find_conflicts(&mut self, vertex: VertexId, value: &[u8]) {
        self.footprint.clear();
        for (request, command) in
            Value::read(value, self.logs.len()).groups().flat_map(|(_, requests)| requests)
        {
            self.footprint.request(request, command, self.declare);
        }
        let (scope, hashes) = (self.footprint.scope(), self.footprint.hashes());
        self.table.answer(
            vertex.column.position(),
            vertex.index.get(),
            scope,
            hashes,
            &mut self.answer,
        );
    }

    /// Stores `value`, or just its vector if it `is_short`. Returns false if that takes a batch
    /// which this node lacks.
    fn store(&mut self, vertex: VertexId, value: &[u8], is_short: bool) -> bool {
        let Some(slot) = self.logs[vertex.column.position()].slot(vertex.index.get()) else {
            return false;
        };
        if is_short {
            return slot
                .value
                .get_mut(..value.len())
                .map(|vector| vector.copy_from_slice(value))
                .is_some();
        }
        let old = std::mem::replace(&mut slot.value, self.intake.pool.copy_of(value));
        self.intake.pool.give(old);
        true
    }

    pub(super) fn on_pre_accept(
        &mut self,
        from: u8,
        request: &PreAccept,
        value: &[u8],
        out: &mut Outbox,
    ) -> Option<()> {
        let PreAccept { vertex, ballot, fast_quorum } = *request;
        let (me, columns) = (self.index, self.logs.len());
        let slot = self
            .admit(from, vertex, ballot, out)
            .filter(|_| value.len() >= columns * size_of::<u64>())?;
        let (stage, is_repeat) = (slot.stage, slot.stage != Stage::Empty && slot.voted == ballot);
        // A repeat gets the stored answer, as a fast commit must be one that recovery can find.
        if is_repeat && stage == Stage::PreAccepted {
            let vector = Value::read(&slot.value, columns).dependencies;
            out.send(me, from, &PreAccepted { vertex, ballot }, &[vector.as_bytes()]);
        } else if !is_repeat {
            self.find_conflicts(vertex, value);
            add_dependencies(self.answer.as_mut_bytes(), Value::read(value, columns).dependencies);
            out.send(me, from, &PreAccepted { vertex, ballot }, &[self.answer.as_bytes()]);
            // A vote from a lower ballot stays, as in Paxos.
            if stage != Stage::Accepted && self.store(vertex, value, false) {
                let slot = self.logs[vertex.column.position()].slot(vertex.index.get())?;
                add_dependencies(&mut slot.value, &self.answer);
                (slot.stage, slot.voted, slot.fast_quorum) =
                    (Stage::PreAccepted, ballot, fast_quorum.get());
            }
        }
        Some(())
    }

    /// Takes a value from the slow path or a commit. Its conflicts are recorded if they are new,
    /// which safety does not need, but which makes later answers equal more often.
    fn adopt(&mut self, vertex: VertexId, value: &[u8], is_short: bool) -> Option<&mut Slot> {
        if !is_short && !value.is_empty() && self.slot(vertex)?.stage == Stage::Empty {
            self.find_conflicts(vertex, value);
        }
        self.store(vertex, value, is_short).then(|| self.slot(vertex))?
    }

    pub(super) fn on_slow_accept(
        &mut self,
        from: u8,
        request: &SlowAccept,
        value: &[u8],
        out: &mut Outbox,
    ) -> Option<()> {
        let SlowAccept { vertex, ballot, is_short } = *request;
        self.admit(from, vertex, ballot, out)?;
        let slot = self.adopt(vertex, value, is_short != 0)?;
        (slot.stage, slot.voted) = (Stage::Accepted, ballot);
        out.send(self.index, from, &SlowAccepted { vertex, ballot }, &[]);
        Some(())
    }

    pub(super) fn on_commit(
        &mut self,
        commit: &Commit,
        value: &[u8],
        out: &mut Outbox,
    ) -> Option<()> {
        let log = &mut self.logs[commit.vertex.column.position()];
        log.needed = log.needed.max(commit.vertex.index.get() + 1);
        self.slot(commit.vertex).filter(|slot| slot.stage != Stage::Committed)?;
        self.adopt(commit.vertex, value, commit.is_short != 0)?;
        self.learn(commit.vertex, out)
    }

    /// The stored value is chosen. The owner's replica answers its clients.
    pub(super) fn learn(&mut self, vertex: VertexId, out: &mut Outbox) -> Option<()> {
        let slot = self.slot(vertex)?;
        (slot.stage, slot.round) = (Stage::Committed, None);
        let value = std::mem::take(&mut slot.value);
        let dependencies = Value::read(&value, self.logs.len()).dependencies;
        for (log, count) in self.logs.iter_mut().zip(dependencies) {
            log.needed = log.needed.max(count.get());
        }
        self.slot(vertex)?.value = value;
        self.deliver(vertex.column, out);
        Some(())
    }

    pub(super) fn deliver(&mut self, column: bpaxos_wire::ids::Column, out: &mut Outbox) {
        while let Some((index, value)) = self.logs[column.position()].deliver() {
            let chosen = Chosen { vertex: VertexId::new(column, index), replier: column.leader };
            out.send(self.index, self.index, &chosen, &[value]);
        }
    }
}
