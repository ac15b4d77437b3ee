//! The acceptor: promises, votes, and keeps its votes until replicas have checkpointed them.
//!
//! A promise or a vote is on disk before its answer leaves. A collected index is reported as chosen
//! or collected, never as empty, or a no-op could replace a chosen value.
//!
//! With a disk it holds only its recent votes in memory. The others are all chosen, so only a replica
//! that is behind asks for them, and they are read from the log.

mod ledger;
mod segments;

use std::collections::VecDeque;
use std::sync::Arc;

use bpaxos_wire::ids::{Ballot, Column, Instance, Role, VertexId, members};
use bpaxos_wire::message::{
    Accept, Accepted, Decided, Fetch, Fetched, Forwarded, LAST_PAGE, LogUse, Message, Preempted,
    Prepare, Promise, Relay, Vacancy, Voted, fill,
};
use bpaxos_wire::request::Vote;

use ledger::Ledger;
use segments::Segments;

use super::support::collection::Collection;
use super::support::journal::{Journal, Record, kind};
use super::support::pool::Pool;
use super::{Actor, Config, Delays, Event, Micros, NEVER, Outbox, Placement, VotePage, VoteRead};

/// The reads of old votes that may be under way. A replica whose fetch finds no room asks again.
const MAX_READS: usize = 16;

/// After this many idle beats without a vote, spare memory is given back.
const IDLE_BEATS: u64 = 3;

#[derive(Clone, Debug, Hash)]
pub(crate) struct Acceptor {
    index: u8,
    config: Arc<Config>,
    /// The mask of the replica on its node.
    own_replica: u64,
    ledgers: Vec<Ledger>,
    /// The votes in memory.
    cached_bytes: usize,
    collection: Collection,
    journal: Journal,
    segments: Segments,
    /// The segment of the write under way.
    writing: u64,
    /// The fetches that the host reads for, and those that it has yet to be given.
    reading: Vec<(u8, VertexId)>,
    reads: VecDeque<VoteRead>,
    /// How full the proposers were last told that the log is, and when they are told again.
    told_fill: u8,
    tell_at: Micros,
    voted_at: Micros,
    /// The mask of the proposers that it can reach.
    proposers: u64,
    silent_proposers: u64,
    /// For how long a new vote shows that its column is in use.
    busy_us: Micros,
    page: Vec<u8>,
    pool: Pool,
}

impl Acceptor {
    pub fn new(index: u8, config: Arc<Config>) -> Acceptor {
        let beside =
            config.membership.beside(Instance { role: Role::Acceptor, index }, Role::Replica);
        Acceptor {
            index,
            own_replica: beside.map_or(0, |replica| 1 << replica),
            ledgers: vec![Ledger::default(); config.columns()],
            cached_bytes: 0,
            collection: Collection::new(&config),
            journal: Journal::new(&config),
            segments: Segments::new(config.columns()),
            writing: 0,
            reading: Vec::new(),
            reads: VecDeque::new(),
            told_fill: fill::ROOMY,
            tell_at: 0,
            voted_at: 0,
            proposers: 0,
            silent_proposers: 0,
            busy_us: 2 * config.timing.retry_us,
            page: Vec::new(),
            pool: Pool::new(config.limits.checkpoint_interval_bytes(u64::MAX)),
            config,
        }
    }

    /// Changes the state as `record` says. Both new and replayed records come through here.
    #[inline(always)]
    fn apply(&mut self, record: &Record, value: &[u8]) {
        let (column, index) = (record.vertex.column.position(), record.vertex.index);
        let ledger = &mut self.ledgers[column];
        ledger.promised = ledger.promised.max(record.ballot);
        ledger.chosen = ledger.chosen.max(record.chosen.get());
        if record.kind == kind::COLLECTED {
            self.cached_bytes -= ledger.collect(index.get(), &mut self.pool);
        } else if record.kind == kind::VOTE {
            self.segments.add_vote(column, index.get(), size_of::<Record>() + value.len());
            if !ledger.has_vote(index.get(), record.ballot) {
                let length = (value.len() as u32).into();
                let vote = Vote { index, ballot: record.ballot, length };
                let block_bytes = 2 * self.config.limits.page_bytes;
                self.cached_bytes += ledger.vote(vote, value, block_bytes, &mut self.pool);
            }
        }
    }

    fn log_bytes(&self) -> usize {
        if self.config.is_durable { self.segments.bytes } else { self.cached_bytes }
    }

    fn fill(&self) -> u8 {
        let limit = self.config.limits.log_bytes;
        match self.log_bytes() {
            bytes if bytes >= limit => fill::FULL,
            bytes if bytes >= limit - limit / 8 => fill::TIGHT,
            _ => fill::ROOMY,
        }
    }

    /// Over the limit, drops from memory the chosen votes that can be read from the disk.
    fn evict(&mut self) {
        if self.cached_bytes > self.config.limits.cached_log_bytes {
            for (column, ledger) in self.ledgers.iter_mut().enumerate() {
                let mark = ledger.chosen.min(self.segments.stored_mark(column));
                self.cached_bytes -= ledger.evict(mark, &mut self.pool);
            }
        }
    }

    #[inline(always)]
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

    /// Returns whether it has the vote.
    #[inline]
    fn on_accept(
        &mut self,
        proposer: u8,
        accept: &Accept,
        value: &[u8],
        now: Micros,
        out: &mut Outbox,
    ) -> bool {
        let Accept { vertex, ballot, chosen } = *accept;
        (self.tell_at, self.voted_at) = (0, now);
        let limits = &self.config.limits;
        if !self.admits(vertex.column, ballot, proposer, out)
            || vertex.index >= chosen + limits.proposer_vertices()
        {
            return false;
        }
        // Leaders of the first level do not hold back, so there the limit has to be kept here.
        let is_overfull = !self.config.has_guards() && self.log_bytes() / 2 >= limits.log_bytes;
        if is_overfull || self.journal.is_full(&self.config) {
            out.count(Event::VoteRefused);
            return false;
        }
        let ledger = &mut self.ledgers[vertex.column.position()];
        if !ledger.has_vote(vertex.index.get(), ballot) {
            ledger.busy_until = now + self.busy_us;
            self.record(
                Record { kind: kind::VOTE, vertex, ballot, chosen, length: 0.into() },
                value,
            );
        }
        self.journal.after_sync(out).send(self.index, proposer, &Accepted { vertex, ballot }, &[]);
        true
    }

    /// The proposer hears of the vote as of any other, and so does the leader.
    fn on_relay(&mut self, leader: u8, relay: &Relay, value: &[u8], now: Micros, out: &mut Outbox) {
        let (Relay { vertex, ballot, chosen }, proposer) = (*relay, relay.ballot.proposer());
        if usize::from(proposer) < self.config.membership.count(Role::Proposer)
            && self.on_accept(proposer, &Accept { vertex, ballot, chosen }, value, now, out)
        {
            self.journal.after_sync(out).send(self.index, leader, &Voted { vertex, ballot }, &[]);
        }
    }

    /// A ballot has one value for each index, so a vote in it is the chosen one. Without that vote, the
    /// replica finds a gap and fetches the value.
    fn on_decided(&self, &Decided { vertex, ballot, replier }: &Decided, out: &mut Outbox) {
        if let Some(value) =
            self.ledgers[vertex.column.position()].value(vertex.index.get(), ballot)
        {
            out.count(Event::ValueForwarded);
            out.send_all(self.index, self.own_replica, &Forwarded { vertex, replier }, &[value]);
        }
    }

    fn on_canvass(&self, proposer: u8, column: Column, now: Micros, out: &mut Outbox) {
        let Ledger { promised, chosen, busy_until, .. } = self.ledgers[column.position()];
        let rivals = self.proposers & !self.silent_proposers & !(1 << proposer);
        let is_held = now < busy_until && members(rivals).any(|rival| rival == promised.proposer());
        let vacancy =
            Vacancy { column, promised, chosen: chosen.into(), is_vacant: (!is_held).into() };
        out.send(self.index, proposer, &vacancy, &[]);
    }

    fn on_fetch(&mut self, replica: u8, fetch: &Fetch, out: &mut Outbox) {
        let ledger = &self.ledgers[fetch.from.column.position()];
        let (start, mut end) = (fetch.from.index.get(), fetch.from.index.get());
        self.page.clear();
        if (ledger.collected..ledger.evicted).contains(&start) {
            return self.start_read(replica, fetch);
        } else if start >= ledger.collected {
            end =
                ledger.page(start, fetch.end.get(), self.config.limits.page_bytes, &mut self.page);
        }
        let page =
            Fetched { from: fetch.from, end: end.into(), collected: ledger.collected.into() };
        out.send(self.index, replica, &page, &[&self.page]);
    }

    fn start_read(&mut self, replica: u8, fetch: &Fetch) {
        let (from, column) = (fetch.from, fetch.from.column.position());
        if self.reading.len() < MAX_READS && !self.reading.contains(&(replica, from)) {
            let wanted = from.index.get()..fetch.end.get().min(self.ledgers[column].evicted);
            let (end, segments) = self.segments.locate(column, wanted);
            let page_bytes = self.config.limits.page_bytes;
            self.reading.push((replica, from));
            self.reads.push_back(VoteRead { replica, from, end, segments, page_bytes });
        }
    }

    fn collect(&mut self, now: Micros, out: &mut Outbox) {
        let log_bytes = self.log_bytes();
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
        if now > self.voted_at + IDLE_BEATS * self.config.timing.idle_us {
            self.pool.clear();
            self.ledgers.iter_mut().for_each(Ledger::shrink);
        }
    }

    fn drop_segments(&mut self) -> usize {
        let count = self.segments.drop_collected(|column| self.ledgers[column].collected);
        self.journal.placement.keep_from = self.segments.first();
        count
    }
}

impl Actor for Acceptor {
    fn on_message(&mut self, from: u64, message: Message<'_>, now: Micros, out: &mut Outbox) {
        match message {
            Message::Prepare(prepare, ()) => {
                self.tell_at = 0;
                self.on_prepare(from as u8, prepare, out);
            }
            Message::Accept(accept, value) => {
                self.on_accept(from as u8, accept, value, now, out);
            }
            Message::Relay(relay, value) => self.on_relay(from as u8, relay, value, now, out),
            Message::Decided(decided, ()) => self.on_decided(decided, out),
            Message::Canvass(canvass, ()) => self.on_canvass(from as u8, canvass.column, now, out),
            Message::Fetch(fetch, ()) => self.on_fetch(from as u8, fetch, out),
            Message::Holdings(holdings, vectors) => {
                self.collection.report(from as usize, holdings, vectors, now);
                self.collect(now, out);
            }
            _ => {}
        }
    }

    fn on_link(&mut self, Instance { role, index }: Instance, is_up: bool, _: Micros) {
        if role == Role::Proposer {
            self.proposers = self.proposers & !(1 << index) | u64::from(is_up) << index;
        }
    }

    fn on_delays(&mut self, delays: &Delays, _: Micros) {
        (self.silent_proposers, self.busy_us) =
            (delays.silent(Role::Proposer), 2 * delays.timing.retry_us);
    }

    fn end_turn(&mut self, now: Micros, out: &mut Outbox) -> Micros {
        let fill = if self.config.has_guards() { self.fill() } else { fill::ROOMY };
        if fill != self.told_fill || (fill != fill::ROOMY && now >= self.tell_at) {
            (self.told_fill, self.tell_at) = (fill, now + self.config.timing.idle_us);
            let proposers = self.config.membership.all(Role::Proposer);
            out.send_all(self.index, proposers, &LogUse { fill }, &[]);
        }
        if fill == fill::ROOMY { NEVER } else { self.tell_at }
    }

    fn take_write(&mut self, buffer: &mut Vec<u8>) -> Option<Placement> {
        let placement = self.journal.take_write(buffer)?;
        self.writing = placement.segment;
        if self.journal.roll(&self.config) {
            self.segments.open(self.journal.placement.segment);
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
        self.segments.on_synced(self.writing);
        self.evict();
    }

    fn take_read(&mut self) -> Option<VoteRead> {
        self.reads.pop_front()
    }

    fn on_read(&mut self, read: &VoteRead, page: Option<VotePage>, out: &mut Outbox) -> bool {
        self.reading.retain(|&other| other != (read.replica, read.from));
        if let Some(VotePage { end, votes }) = page {
            out.count(Event::VotesRead);
            let collected = self.ledgers[read.from.column.position()].collected.into();
            let page = Fetched { from: read.from, end: end.into(), collected };
            out.send(self.index, read.replica, &page, &[&votes]);
        }
        read.segments.iter().all(|&(number, _)| number >= self.segments.first())
    }

    fn log_status(&self, _: Micros) -> Option<(usize, u8)> {
        Some((self.log_bytes(), self.fill()))
    }

    fn replay(&mut self, segment: u64, records: &[u8]) -> Result<(), &'static str> {
        let records = self.journal.replay(&self.config, segment, records)?;
        self.segments.open(segment);
        self.writing = segment;
        for (record, value) in records {
            if ![kind::PROMISE, kind::VOTE, kind::COLLECTED].contains(&record.kind) {
                return Err("a record is not an acceptor's");
            }
            self.apply(record, value);
        }
        self.segments.on_replayed();
        self.drop_segments();
        self.evict();
        // The room that old votes took says nothing of the load to come.
        self.pool.clear();
        Ok(())
    }
}

#[test]
fn replay_keeps_no_room_for_votes_that_it_has_collected() {
    let config = Config::for_tests(1, &vec![Role::ALL.to_vec(); 3], true);
    let mut journal = Journal::new(&config);
    let mut acceptor = Acceptor::new(0, Arc::new(config));
    let record = |kind, index| {
        let vertex = VertexId::new(Column::new(0), index);
        Record { kind, vertex, ..Record::default() }
    };
    journal.write(record(kind::VOTE, 0), b"value");
    journal.write(record(kind::COLLECTED, 1), &[]);
    let mut records = Vec::new();
    journal.take_write(&mut records);
    acceptor.replay(0, &records).unwrap();
    assert!(acceptor.log_bytes() > 0);
    assert_eq!((acceptor.cached_bytes, acceptor.pool.take().capacity()), (0, 0));
}
