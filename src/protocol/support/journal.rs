//! A role's records on their way to the disk, and the answers that wait for them.
//!
//! An answer leaves only once every record written before it is synced. One write is under way at a
//! time, and all that gathers meanwhile goes into the next: that is the group commit.

use bpaxos_wire::ids::{Ballot, VertexId};
use bpaxos_wire::limits::{MAX_COUNTER, MAX_VALUE_BYTES};
use bpaxos_wire::request::{Entries, Entry};
use bpaxos_wire::{U32, U64, layout};

use super::config::Config;
use super::outbox::Outbox;

/// The values of [`Record::kind`].
pub(crate) mod kind {
    /// An acceptor promised `ballot` for the column.
    pub const PROMISE: u8 = 1;
    /// An acceptor voted for the value that follows.
    pub const VOTE: u8 = 2;
    /// An acceptor dropped the votes below the index.
    pub const COLLECTED: u8 = 3;
    /// A dependency node may answer for any index below this one.
    pub const RESERVED: u8 = 4;
}

layout! {
    /// Fields that a kind does not use are zero.
    pub(crate) struct Record {
        kind: u8,
        vertex: VertexId,
        ballot: Ballot,
        chosen: U64,
        length: U32,
    }
}

impl Entry for Record {
    fn length(&self) -> usize {
        self.length.get() as usize
    }
}

/// Where a write belongs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Placement {
    /// The segment to append to: that of the last write, or the next one.
    pub segment: u64,
    /// Once this write is synced, the segments below this one are not needed.
    pub keep_from: u64,
}

/// Asks the host for a page of a column's votes from the log, for a replica that fetches them.
#[derive(Clone, Debug, Hash)]
pub(crate) struct VoteRead {
    pub replica: u8,
    pub from: VertexId,
    pub end: u64,
    /// Those that may hold one, each with the least count of votes that its file must have.
    pub segments: Vec<(u64, u64)>,
    pub page_bytes: usize,
}

/// The highest vote for each index up to `end` that has any, in their wire layout.
pub(crate) struct VotePage {
    pub end: u64,
    pub votes: Vec<u8>,
}

#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Journal {
    is_durable: bool,
    /// Room for what the host puts before the records of a write, and then those of the next write.
    records: Vec<u8>,
    room_bytes: usize,
    /// The answers that wait for `records`.
    waiting: Outbox,
    /// The answers that wait for the write under way.
    syncing: Outbox,
    is_syncing: bool,
    segment_bytes: usize,
    pub placement: Placement,
}

impl Journal {
    pub fn new(config: &Config) -> Journal {
        Journal { is_durable: config.is_durable, ..Journal::default() }
    }

    #[inline]
    pub fn write(&mut self, record: Record, value: &[u8]) {
        if self.is_durable {
            Record { length: (value.len() as u32).into(), ..record }.put(value, &mut self.records);
        }
    }

    #[inline]
    fn record_bytes(&self) -> usize {
        self.records.len() - self.room_bytes
    }

    /// Where to put an answer that relies on the records so far.
    #[inline]
    pub fn after_sync<'a>(&'a mut self, out: &'a mut Outbox) -> &'a mut Outbox {
        match (self.record_bytes() == 0, self.is_syncing) {
            (false, _) => &mut self.waiting,
            (true, true) => &mut self.syncing,
            (true, false) => out,
        }
    }

    pub fn is_full(&self, config: &Config) -> bool {
        let held = self.record_bytes() + self.waiting.bytes() + self.syncing.bytes();
        held >= config.limits.unsynced_bytes
    }

    /// Appends the records to `buffer`. The log brings headers of the same length each time, so from its second
    /// write on the two buffers change places, and no value is copied.
    pub fn take_write(&mut self, buffer: &mut Vec<u8>) -> Option<Placement> {
        if self.is_syncing || self.record_bytes() == 0 {
            return None;
        }
        self.is_syncing = true;
        self.segment_bytes += self.record_bytes();
        let header_bytes = buffer.len();
        if header_bytes == self.room_bytes {
            self.records[..header_bytes].copy_from_slice(buffer);
            std::mem::swap(buffer, &mut self.records);
        } else {
            buffer.extend_from_slice(&self.records[self.room_bytes..]);
        }
        self.records.clear();
        self.records.resize(header_bytes, 0);
        self.room_bytes = header_bytes;
        std::mem::swap(&mut self.waiting, &mut self.syncing);
        Some(self.placement)
    }

    /// Call it right after a write is taken. If it starts a new segment, the role must write all of
    /// its state but the votes next, so that older segments can go.
    pub fn roll(&mut self, config: &Config) -> bool {
        let is_due = self.segment_bytes >= config.limits.segment_bytes;
        if is_due {
            self.placement.segment += 1;
            self.segment_bytes = 0;
        }
        is_due
    }

    pub fn on_synced(&mut self, out: &mut Outbox) {
        self.is_syncing = false;
        out.append(&mut self.syncing);
    }

    /// Checks the records of a write from an earlier life, and goes on from its segment.
    pub fn replay<'a>(
        &mut self,
        config: &Config,
        segment: u64,
        records: &'a [u8],
    ) -> Result<Entries<'a, Record>, &'static str> {
        let mut entries = Entries::<Record>::new(records);
        let is_valid = entries.all(|(record, value)| {
            let counters = [record.vertex.index, record.ballot.round, record.chosen];
            record.vertex.column.position() < config.columns()
                && counters.iter().all(|counter| counter.get() <= MAX_COUNTER)
                && value.len() <= MAX_VALUE_BYTES
        });
        if !is_valid || !entries.rest().is_empty() {
            return Err("a record is malformed");
        }
        if segment != self.placement.segment {
            self.placement.segment = segment;
            self.segment_bytes = 0;
        }
        self.segment_bytes += records.len();
        Ok(Entries::new(records))
    }
}

#[test]
fn a_write_is_appended_to_whatever_its_buffer_holds() {
    let mut journal = Journal { is_durable: true, ..Journal::default() };
    for (number, header_bytes) in (0..).zip([0, 64, 64, 64, 3, 0, 0]) {
        let record = Record { kind: kind::VOTE, length: 5.into(), ..Record::default() };
        let mut buffer = vec![number; header_bytes];
        let mut expected = buffer.clone();
        record.put(&[!number; 5], &mut expected);
        assert_eq!(journal.take_write(&mut buffer), None);
        journal.write(record, &[!number; 5]);
        assert!(journal.take_write(&mut buffer).is_some());
        assert_eq!(buffer, expected);
        journal.on_synced(&mut Outbox::default());
    }
}
