//! The dependency node: tells a leader which earlier vertices a new one conflicts with.
//!
//! Of two conflicting vertices that it answers, the later answer covers the earlier vertex. That
//! holds across a restart, which loses the table: the node answers only for ids that it has reserved
//! on disk, and afterwards every answer covers all of those. A replica's query for a read is answered
//! from the same table, and leaves no trace in it.

mod backlog;
mod table;

use std::sync::Arc;

use backlog::Backlog;
use bpaxos_wire::U64;
use bpaxos_wire::ids::{Column, VertexId};
use bpaxos_wire::limits::MAX_COUNTER;
use bpaxos_wire::message::{
    Consulted, DependencyReply, DependencyRequest, Fixed, Hashes, Message, Writers,
};
pub(crate) use table::Table;
use zerocopy::IntoBytes;

use super::support::journal::{Journal, Record, kind};
use super::{Actor, Config, Event, Micros, NEVER, Outbox, Placement};

/// How many ids of a column are reserved: in the journal, in the write under way, and on disk.
#[derive(Clone, Copy, Debug, Default, Hash)]
struct Reservation {
    written: u64,
    syncing: u64,
    synced: u64,
}

#[derive(Clone, Debug, Hash)]
pub(crate) struct DependencyNode {
    index: u8,
    config: Arc<Config>,
    table: Table,
    reservations: Vec<Reservation>,
    journal: Journal,
    answer: Vec<U64>,
    backlog: Backlog,
}

impl DependencyNode {
    pub fn new(index: u8, config: Arc<Config>) -> DependencyNode {
        DependencyNode {
            index,
            table: Table::new(&config),
            reservations: vec![Reservation::default(); config.columns()],
            journal: Journal::new(&config),
            answer: vec![U64::ZERO; config.columns()],
            backlog: Backlog::default(),
            config,
        }
    }

    /// Reserves ahead of `index`, early enough that answers seldom wait for the disk. Returns
    /// whether `index` is reserved there already.
    fn reserve(&mut self, column: usize, index: u64) -> bool {
        let ahead = self.config.limits.reserved_ids;
        if index + ahead / 2 >= self.reservations[column].written {
            self.reservations[column].written = (index + ahead).min(MAX_COUNTER);
            self.write_reservation(column);
        }
        index < self.reservations[column].synced
    }

    /// Records `vertex`, and sends its dependencies to `asker` in the tail of `reply`.
    #[inline]
    fn answer(
        &mut self,
        vertex: VertexId,
        (scope, hashes): (u8, Hashes<'_>),
        asker: u8,
        reply: &impl Fixed,
        out: &mut Outbox,
    ) {
        if self.journal.is_full(&self.config) || vertex.index >= MAX_COUNTER {
            return;
        }
        // A repeat is answered afresh: the index may stand for another batch by now.
        let (column, index) = (vertex.column.position(), vertex.index.get());
        self.table.answer(column, index, scope, hashes, &mut self.answer);
        let out = if !self.config.is_durable || self.reserve(column, index) {
            out
        } else {
            out.count(Event::ReservationAwaited);
            self.journal.after_sync(out)
        };
        out.send(self.index, asker, reply, &[self.answer.as_bytes()]);
    }

    #[inline]
    fn on_request(
        &mut self,
        leader: u8,
        &DependencyRequest { stream, index, scope }: &DependencyRequest,
        hashes: Hashes<'_>,
        out: &mut Outbox,
    ) {
        let vertex = VertexId { column: Column::new(leader), index };
        self.answer(vertex, (scope, hashes), leader, &DependencyReply { stream, index }, out);
    }

    fn answer_backlog(&mut self, out: &mut Outbox) {
        let mut backlog = std::mem::take(&mut self.backlog);
        backlog.drain(|leader, request, hashes| self.on_request(leader, request, hashes, out));
        self.backlog = backlog;
    }

    fn write_reservation(&mut self, column: usize) {
        let vertex = VertexId::new(Column::new(column as u8), self.reservations[column].written);
        self.journal.write(Record { kind: kind::RESERVED, vertex, ..Record::default() }, &[]);
    }
}

impl Actor for DependencyNode {
    fn on_message(&mut self, from: u64, message: Message<'_>, _: Micros, out: &mut Outbox) {
        let from = from as u8;
        match message {
            Message::DependencyRequest(request, hashes) if self.backlog.is_burst() => {
                self.table.prefetch(hashes);
                if self.backlog.push(from, request, hashes) {
                    self.answer_backlog(out);
                }
            }
            Message::DependencyRequest(request, hashes) => {
                self.on_request(from, request, hashes, out)
            }
            Message::Consult(request, hashes) => {
                let reply = Consulted { stream: request.stream, vertex: request.vertex };
                self.answer(request.vertex, (request.scope, hashes), from, &reply, out);
            }
            Message::Query(query, hashes) => {
                self.table.writers(query.scope, hashes.reads, &mut self.answer);
                out.send(self.index, from, &Writers { id: query.id }, &[self.answer.as_bytes()]);
            }
            _ => {}
        }
    }

    fn end_turn(&mut self, _: Micros, out: &mut Outbox) -> Micros {
        self.answer_backlog(out);
        self.backlog.end_turn();
        NEVER
    }

    fn take_write(&mut self, buffer: &mut Vec<u8>) -> Option<Placement> {
        let placement = self.journal.take_write(buffer)?;
        for reservation in &mut self.reservations {
            reservation.syncing = reservation.written;
        }
        if self.journal.roll(&self.config) {
            (0..self.reservations.len()).for_each(|column| self.write_reservation(column));
            self.journal.placement.keep_from = self.journal.placement.segment;
        }
        Some(placement)
    }

    fn on_synced(&mut self, out: &mut Outbox) {
        for reservation in &mut self.reservations {
            reservation.synced = reservation.syncing;
        }
        self.journal.on_synced(out);
    }

    fn replay(&mut self, segment: u64, records: &[u8]) -> Result<(), &'static str> {
        for (record, _) in self.journal.replay(&self.config, segment, records)? {
            if record.kind != kind::RESERVED {
                return Err("a record is not a dependency node's");
            }
            let column = record.vertex.column.position();
            let count = record.vertex.index.get().max(self.reservations[column].synced);
            self.reservations[column] =
                Reservation { written: count, syncing: count, synced: count };
            self.table.raise_floor(column, count);
        }
        self.journal.placement.keep_from = segment;
        Ok(())
    }
}
