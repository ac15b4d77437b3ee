//! Reads votes that an acceptor no longer holds in memory back from its segments.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;

use bpaxos_wire::ids::Role;
use bpaxos_wire::request::{Entries, Entry, Vote};

use super::format::{BLOCK_HEADER_BYTES, SEGMENT_HEADER_BYTES};
use super::{Owner, file_name, read_segment};
use crate::machine::records::damaged;
use crate::protocol::support::journal::{Record, kind};
use crate::protocol::{VotePage, VoteRead};
use crate::storage::Folder;

/// A replica fetches a segment in many pages, and its columns at about the same place.
const CACHED_SEGMENTS: usize = 3;

struct Segment {
    number: u64,
    records: Vec<u8>,
    votes: u64,
}

pub(crate) struct VoteReader {
    folder: Arc<dyn Folder>,
    owner: Owner,
    cache: VecDeque<Segment>,
}

fn votes_in(records: &[u8]) -> impl Iterator<Item = (&Record, &[u8])> {
    Entries::<Record>::new(records).filter(|(record, _)| record.kind == kind::VOTE)
}

impl VoteReader {
    pub fn new(folder: Arc<dyn Folder>, owner: Owner) -> VoteReader {
        VoteReader { folder, owner, cache: VecDeque::new() }
    }

    pub fn clear_cache(&mut self) {
        self.cache.clear();
    }

    /// A page with a vote missing could make a replica execute a value that was not chosen. So a
    /// segment with fewer than `votes` in its sound blocks is an error.
    fn load(&self, number: u64, votes: u64) -> io::Result<Segment> {
        // The segment may be closed at any moment, which renames it.
        let [open, closed] = [false, true].map(|state| file_name(Role::Acceptor, number, state));
        let read = |name: &str| match read_segment(&*self.folder, name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            outcome => outcome.map(Some),
        };
        let path = self.folder.path(&closed);
        let missing = || damaged(format!("the log segment {path:?} is missing"));
        let bytes = read(&open)?.map_or_else(|| read(&closed)?.ok_or_else(missing), Ok)?;
        let mut offset = SEGMENT_HEADER_BYTES;
        let mut records = Vec::with_capacity(bytes.len());
        while let Some((_, block)) = self.owner.block_at(number, &bytes, offset) {
            records.extend_from_slice(block);
            offset += BLOCK_HEADER_BYTES + block.len();
        }
        let found = votes_in(&records).count() as u64;
        if found < votes {
            return Err(damaged(format!("the log segment {path:?} is damaged at offset {offset}")));
        }
        Ok(Segment { number, records, votes: found })
    }

    fn records(&mut self, number: u64, votes: u64) -> io::Result<&[u8]> {
        let fits = |segment: &Segment| segment.number == number && segment.votes >= votes;
        let cached = self.cache.iter().position(fits).and_then(|at| self.cache.remove(at));
        self.cache.truncate(CACHED_SEGMENTS - 1);
        self.cache.push_front(cached.map_or_else(|| self.load(number, votes), Ok)?);
        Ok(&self.cache[0].records)
    }

    pub fn read(&mut self, read: &VoteRead) -> io::Result<VotePage> {
        let (mut page, mut end) = (BTreeMap::<u64, (Vote, Vec<u8>)>::new(), read.end);
        let mut page_bytes = 0;
        for &(number, votes) in &read.segments {
            for (record, value) in votes_in(self.records(number, votes)?) {
                let Record { vertex, ballot, length, .. } = *record;
                let index = vertex.index.get();
                if vertex.column != read.from.column
                    || !(read.from.index.get()..end).contains(&index)
                    || page.get(&index).is_some_and(|(other, _)| other.ballot >= ballot)
                {
                    continue;
                }
                let weight = |value: &[u8]| size_of::<Vote>() + value.len();
                let vote = Vote { index: vertex.index, ballot, length };
                page_bytes += weight(value);
                page_bytes -=
                    page.insert(index, (vote, value.to_vec())).map_or(0, |old| weight(&old.1));
                // As in a page from memory, only the last vote goes beyond the size.
                while let Some(last) = page.last_entry()
                    && page_bytes - weight(&last.get().1) >= read.page_bytes
                {
                    end = *last.key();
                    page_bytes -= weight(&last.remove().1);
                }
            }
        }
        let mut votes = Vec::with_capacity(page_bytes);
        page.values().for_each(|(vote, value)| vote.put(value, &mut votes));
        Ok(VotePage { end, votes })
    }
}
