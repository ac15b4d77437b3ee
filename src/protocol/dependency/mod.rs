//! The dependency node: tells a leader which earlier vertices a new one conflicts with.
//!
//! Of two conflicting vertices that it answers, the later answer covers the earlier vertex. That
//! holds across a restart, which loses the table: the node answers only for ids that it has reserved
//! on disk, and afterwards every answer covers all of those.

mod table;

use std::sync::Arc;

use bpaxos_wire::U64;
use bpaxos_wire::ids::{Column, VertexId};
use bpaxos_wire::limits::MAX_COUNTER;
use bpaxos_wire::message::{DependencyReply, Message};
pub(crate) use table::Table;
use zerocopy::IntoBytes;

use super::support::journal::{Journal, Record, kind};
use super::{Actor, Config, Event, Micros, Outbox, Placement};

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
}

impl DependencyNode {
    pub fn new(index: u8, config: Arc<Config>) -> DependencyNode {
        DependencyNode {
            index,
            table: Table::new(&config),
            reservations: vec![Reservation::default(); config.columns()],
            journal: Journal::new(&config),
            answer: vec![U64::ZERO; config.columns()],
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

    fn write_reservation(&mut self, column: usize) {
        let vertex = VertexId::new(Column::new(column as u8), self.reservations[column].written);
        self.journal.write(Record { kind: kind::RESERVED, vertex, ..Record::default() }, &[]);
    }
}

impl Actor for DependencyNode {
    fn on_message(&mut self, from: u64, message: Message<'_>, _: Micros, out: &mut Outbox) {
        let Message::DependencyRequest(request, hashes) = message else { return };
        if self.journal.is_full(&self.config) || request.index >= MAX_COUNTER {
            return;
        }
        // A repeat is answered afresh: the index may stand for another batch by now.
        let (column, index) = (from as usize, request.index.get());
        self.table.answer(column, index, request.scope, hashes, &mut self.answer);

        let out = if !self.config.is_durable || self.reserve(column, index) {
            out
        } else {
            out.count(Event::ReservationAwaited);
            self.journal.after_sync(out)
        };
        let reply = DependencyReply { stream: request.stream, index: request.index };
        out.send(self.index, from as u8, &reply, &[self.answer.as_bytes()]);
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
