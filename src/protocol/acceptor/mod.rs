//! The acceptor: promises, votes, and keeps its votes until replicas have checkpointed them.
//!
//! A promise or a vote is on disk before its answer leaves. A collected index is reported as chosen
//! or collected, never as empty, or a no-op could replace a chosen value.

mod ledger;

use std::collections::VecDeque;
use std::sync::Arc;

use bpaxos_wire::ids::{Ballot, Column, VertexId};
use bpaxos_wire::message::{
    Accept, Accepted, Fetch, Fetched, LAST_PAGE, Message, Preempted, Prepare, Promise,
};
use bpaxos_wire::request::Vote;

use ledger::Ledger;

use super::support::collection::Collection;
use super::support::journal::{Journal, Record, kind};
use super::support::pool::Pool;
use super::{Actor, Config, Event, Micros, Outbox, Placement};

#[derive(Clone, Debug, Hash)]
pub(crate) struct Acceptor {
    index: u8,
    config: Arc<Config>,
    ledgers: Vec<Ledger>,
    log_bytes: usize,
    collection: Collection,
    journal: Journal,
    /// For each segment on disk, its number and a vector that covers the votes in it.
    segments: VecDeque<(u64, Vec<u64>)>,
    page: Vec<u8>,
    pool: Pool,
}

impl Acceptor {
    pub fn new(index: u8, config: Arc<Config>) -> Acceptor {
        Acceptor {
            index,
            ledgers: vec![Ledger::default(); config.columns()],
            log_bytes: 0,
            collection: Collection::new(&config),
            journal: Journal::new(&config),
            segments: VecDeque::from([(0, vec![0; config.columns()])]),
            page: Vec::new(),
            pool: Pool::new(2 * config.limits.checkpoint_log_bytes),
            config,
        }
    }

    /// Changes the state as `record` says. Both new and replayed records come through here.
    fn apply(&mut self, record: &Record, value: &[u8]) {
        let (column, index) = (record.vertex.column.position(), record.vertex.index);
        let ledger = &mut self.ledgers[column];
        ledger.promised = ledger.promised.max(record.ballot);
        ledger.chosen = ledger.chosen.max(record.chosen.get());
        if record.kind == kind::COLLECTED {
            self.log_bytes -= ledger.collect(index.get(), &mut self.pool);
        } else if record.kind == kind::VOTE && !ledger.has_vote(index.get(), record.ballot) {
            let vote = Vote { index, ballot: record.ballot, length: (value.len() as u32).into() };
            let block_bytes = 2 * self.config.limits.page_bytes;
            self.log_bytes += ledger.vote(vote, value, block_bytes, &mut self.pool);
            let (_, ends) = self.segments.back_mut().expect("a segment is open");
            ends[column] = ends[column].max(index.get() + 1);
        }
    }

    fn record(&mut self, record: Record, value: &[u8]) {
        self.apply(&record, value);
        self.journal.write(record, value);
    }

    /// Whether `ballot` is as high as the promise. If not, its proposer is told.
    fn admits(&self, column: Column, ballot: Ballot, proposer: u8, out: &mut Outbox) -> bool {
        let promised = self.ledgers[column.position()].promised;
        if ballot < promised {
            out.send(self.index, proposer, &Preempted { column, promised }, &[]);
        }
        ballot >= promised
    }

    fn on_prepare(&mut self, proposer: u8, prepare: &Prepare, out: &mut Outbox) {
        let Prepare { from, ballot } = *prepare;
        if !self.admits(from.column, ballot, proposer, out) || self.journal.is_full(&self.config) {
            return;
        }
        if ballot > self.ledgers[from.column.position()].promised {
            let vertex = VertexId::new(from.column, 0);
            self.record(Record { kind: kind::PROMISE, vertex, ballot, ..Record::default() }, &[]);
        }
        let ledger = &self.ledgers[from.column.position()];
        let start = from.index.get().max(ledger.chosen);
        self.page.clear();
        let end = ledger.page(start, LAST_PAGE, self.config.limits.page_bytes, &mut self.page);
        let promise = Promise { from, ballot, end: end.into(), chosen: ledger.chosen.into() };
        self.journal.after_sync(out).send(self.index, proposer, &promise, &[&self.page]);
    }

    fn on_accept(&mut self, proposer: u8, accept: &Accept, value: &[u8], out: &mut Outbox) {
        let Accept { vertex, ballot, chosen } = *accept;
        let limits = &self.config.limits;
        if !self.admits(vertex.column, ballot, proposer, out)
            || vertex.index >= chosen + limits.proposer_vertices()
        {
            return;
        }
        if self.log_bytes >= limits.log_bytes || self.journal.is_full(&self.config) {
            return out.count(Event::VoteRefused);
        }
        if !self.ledgers[vertex.column.position()].has_vote(vertex.index.get(), ballot) {
            self.record(
                Record { kind: kind::VOTE, vertex, ballot, chosen, length: 0.into() },
                value,
            );
        }
        self.journal.after_sync(out).send(self.index, proposer, &Accepted { vertex, ballot }, &[]);
    }

    fn on_fetch(&mut self, replica: u8, fetch: &Fetch, out: &mut Outbox) {
        let ledger = &self.ledgers[fetch.from.column.position()];
        let (start, mut end) = (fetch.from.index.get(), fetch.from.index.get());
        self.page.clear();
        if start >= ledger.collected {
            end =
                ledger.page(start, fetch.end.get(), self.config.limits.page_bytes, &mut self.page);
        }
        let page =
            Fetched { from: fetch.from, end: end.into(), collected: ledger.collected.into() };
        out.send(self.index, replica, &page, &[&self.page]);
    }

    fn collect(&mut self, now: Micros, out: &mut Outbox) {
        let log_bytes = self.log_bytes;
        for column in 0..self.ledgers.len() {
            let safe = self.collection.safe_mark(column, &self.config);
            let mark = safe.min(self.collection.needed_mark(column, log_bytes, now, &self.config));
            if mark > self.ledgers[column].collected {
                out.count(Event::Collected);
                let vertex = VertexId::new(Column::new(column as u8), mark);
                self.record(Record { kind: kind::COLLECTED, vertex, ..Record::default() }, &[]);
            } else if safe > self.ledgers[column].collected {
                out.count(Event::CollectionHeld);
            }
        }
        out.count_many(Event::SegmentDropped, self.drop_segments());
    }

    /// Lets go of the oldest segments while all their votes are collected. Returns how many.
    fn drop_segments(&mut self) -> usize {
        let is_collected = |(_, ends): &&(u64, Vec<u64>)| {
            ends.iter().zip(&self.ledgers).all(|(&end, ledger)| end <= ledger.collected)
        };
        let closed = self.segments.range(..self.segments.len() - 1);
        let count = closed.take_while(is_collected).count();
        self.segments.drain(..count);
        self.journal.placement.keep_from = self.segments[0].0;
        count
    }

    fn open_segment(&mut self) {
        self.segments.push_back((self.journal.placement.segment, vec![0; self.ledgers.len()]));
    }
}

impl Actor for Acceptor {
    fn on_message(&mut self, from: u64, message: Message<'_>, now: Micros, out: &mut Outbox) {
        match message {
            Message::Prepare(prepare, ()) => self.on_prepare(from as u8, prepare, out),
            Message::Accept(accept, value) => self.on_accept(from as u8, accept, value, out),
            Message::Fetch(fetch, ()) => self.on_fetch(from as u8, fetch, out),
            Message::Holdings(holdings, vectors) => {
                self.collection.report(from as usize, holdings, vectors, now);
                self.collect(now, out);
            }
            _ => {}
        }
    }

    fn take_write(&mut self, buffer: &mut Vec<u8>) -> Option<Placement> {
        let placement = self.journal.take_write(buffer)?;
        if self.journal.roll(&self.config) {
            self.open_segment();
            for (column, ledger) in self.ledgers.iter().enumerate() {
                let state = Record {
                    kind: kind::COLLECTED,
                    vertex: VertexId::new(Column::new(column as u8), ledger.collected),
                    ballot: ledger.promised,
                    chosen: ledger.chosen.into(),
                    length: 0.into(),
                };
                self.journal.write(state, &[]);
            }
        }
        Some(placement)
    }

    fn on_synced(&mut self, out: &mut Outbox) {
        self.journal.on_synced(out);
    }

    fn replay(&mut self, segment: u64, records: &[u8]) -> Result<(), &'static str> {
        let records = self.journal.replay(&self.config, segment, records)?;
        if self.segments.back().is_some_and(|&(open, _)| open != segment) {
            self.open_segment();
        }
        for (record, value) in records {
            if ![kind::PROMISE, kind::VOTE, kind::COLLECTED].contains(&record.kind) {
                return Err("a record is not an acceptor's");
            }
            self.apply(record, value);
        }
        self.drop_segments();
        Ok(())
    }
}
