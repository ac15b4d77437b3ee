//! The keys that a batch touches, hashed. It may cover more than they do, and never less.

use bpaxos_wire::U32;
use bpaxos_wire::hash::hash;
use bpaxos_wire::message::{READS_EVERYTHING, WRITES_EVERYTHING};
use zerocopy::IntoBytes;

/// Beyond this many keys in a list, a batch counts as touching them all. Two such batches nearly
/// always share a slot of the dependency table, so listing their keys would buy nothing.
const MAX_KEYS: usize = 192;

/// Collects the keys that commands read and write. A key is any bytes.
#[derive(Clone, Debug, Default, Hash)]
pub struct Footprint {
    scope: u8,
    reads: Vec<U32>,
    writes: Vec<U32>,
    sessions: Vec<U32>,
}

impl Footprint {
    /// The command may read `key`.
    #[inline]
    pub fn read(&mut self, key: &[u8]) {
        if self.reads.len() < MAX_KEYS {
            self.reads.push((hash(key) as u32).into());
        } else {
            self.read_everything();
        }
    }

    /// The command may write `key`, and read it too.
    #[inline]
    pub fn write(&mut self, key: &[u8]) {
        if self.writes.len() < MAX_KEYS {
            self.writes.push((hash(key) as u32).into());
        } else {
            self.write_everything();
        }
    }

    /// The command may read any key, as a scan does.
    pub fn read_everything(&mut self) {
        self.scope = self.scope.max(READS_EVERYTHING);
    }

    /// The command may read and write any key.
    pub fn write_everything(&mut self) {
        self.scope = WRITES_EVERYTHING;
    }

    /// The request belongs to the session in `slot`.
    #[inline]
    pub(crate) fn session(&mut self, slot: usize) {
        let slot = U32::new(slot as u32);
        if self.sessions.last() != Some(&slot) {
            self.sessions.push(slot);
        }
    }

    /// Whether nothing that is added can make a difference.
    #[inline]
    pub(crate) fn covers_everything(&self) -> bool {
        self.scope == WRITES_EVERYTHING
    }

    pub(crate) fn scope(&self) -> u8 {
        self.scope
    }

    /// Appends the tail of a `DependencyRequest`, without the lists that the scope covers.
    pub(crate) fn encode(&self, buffer: &mut Vec<u8>) {
        let lists: [&[U32]; 3] = match self.scope {
            WRITES_EVERYTHING => [&[], &[], &[]],
            READS_EVERYTHING => [&[], &self.writes, &self.sessions],
            _ => [&self.reads, &self.writes, &self.sessions],
        };
        for list in &lists[..2] {
            buffer.extend_from_slice(&(list.len() as u32).to_le_bytes());
        }
        for list in lists {
            buffer.extend_from_slice(list.as_bytes());
        }
    }

    pub(crate) fn clear(&mut self) {
        self.scope = 0;
        self.reads.clear();
        self.writes.clear();
        self.sessions.clear();
    }
}
