//! The keys that a batch touches, hashed. It may cover more than they do, and never less.

use bpaxos_wire::U32;
use bpaxos_wire::hash::hash;
use bpaxos_wire::message::{Hashes, READS_EVERYTHING, WRITES_EVERYTHING};
use bpaxos_wire::request::{Request, Run, operation, session_slot};
use zerocopy::{FromBytes, IntoBytes};

use super::Declare;

/// Beyond this many keys in a list, a batch counts as touching them all. Two such batches nearly
/// always share a slot of the dependency table, so listing their keys would buy nothing.
pub(crate) const MAX_KEYS: usize = 192;

/// Collects the keys that commands read and write. A key is any bytes.
#[derive(Clone, Debug, Default, Hash)]
pub struct Footprint {
    scope: u8,
    reads_time: bool,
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

    /// The command uses the time that [`StateMachine::set_time`](super::StateMachine::set_time) gives. That
    /// makes it conflict with nothing more.
    pub fn read_time(&mut self) {
        self.reads_time = true;
    }

    /// The commands after one that writes everything are not asked, so any of them may read the time.
    pub(crate) fn may_read_time(&self) -> bool {
        self.reads_time || self.scope == WRITES_EVERYTHING
    }

    /// Adds a request: its session, and the keys that `declare` finds in its command.
    #[inline]
    pub(crate) fn request(&mut self, request: &Request, command: &[u8], declare: Declare) {
        match request.operation {
            _ if self.scope == WRITES_EVERYTHING => {}
            operation::PING => {}
            operation::RIDE => match command.split_first() {
                Some((0, hashes)) => self.add_reads(<[U32]>::ref_from_bytes(hashes).unwrap_or(&[])),
                _ => self.read_everything(),
            },
            operation::COMMAND | operation::SKIP | operation::CLOSE | operation::RUN => {
                let slot = U32::new(session_slot(request.session.get()) as u32);
                if self.sessions.last() != Some(&slot) {
                    self.sessions.push(slot);
                }
                match request.operation {
                    operation::COMMAND => declare(command, self),
                    operation::RUN => {
                        let mut run = Run::new(command);
                        while let Some(command) =
                            run.next().filter(|_| self.scope != WRITES_EVERYTHING)
                        {
                            declare(command, self);
                        }
                    }
                    _ => {}
                }
            }
            // A barrier conflicts with everything by definition. So does an open: it has to come
            // before the first request of a session whose slot is not known yet.
            _ => self.write_everything(),
        }
    }

    fn add_reads(&mut self, hashes: &[U32]) {
        match self.reads.len() + hashes.len() <= MAX_KEYS {
            true => self.reads.extend_from_slice(hashes),
            false => self.read_everything(),
        }
    }

    /// Adds what `other` reads.
    #[inline]
    pub(crate) fn absorb_reads(&mut self, other: &Footprint) {
        if other.scope == 0 { self.add_reads(&other.reads) } else { self.read_everything() }
    }

    pub(crate) fn has_writes(&self) -> bool {
        self.scope == WRITES_EVERYTHING || !self.writes.is_empty()
    }

    /// Keys are counted as they were declared, since two of them can share a hash.
    pub(crate) fn reads_several_keys(&self) -> bool {
        self.scope != 0 || self.reads.len() > 1
    }

    /// Whether one of the two writes a key that the other touches.
    pub(crate) fn conflicts_with(&self, other: &Footprint) -> bool {
        let disturbs = |writer: &Footprint, other: &Footprint| {
            let is_touched = |key: &U32| {
                other.scope != 0 || other.reads.contains(key) || other.writes.contains(key)
            };
            writer.scope == WRITES_EVERYTHING || writer.writes.iter().any(is_touched)
        };
        disturbs(self, other) || disturbs(other, self)
    }

    pub(crate) fn scope(&self) -> u8 {
        self.scope
    }

    /// The lists, without those that the scope covers.
    pub(crate) fn hashes(&self) -> Hashes<'_> {
        let all = Hashes { reads: &self.reads, writes: &self.writes, sessions: &self.sessions };
        match self.scope {
            WRITES_EVERYTHING => Hashes::default(),
            READS_EVERYTHING => Hashes { reads: &[], ..all },
            _ => all,
        }
    }

    /// Appends the tail of a `DependencyRequest`.
    pub(crate) fn encode(&self, buffer: &mut Vec<u8>) {
        let Hashes { reads, writes, sessions } = self.hashes();
        let lists = [reads, writes, sessions];
        for list in &lists[..2] {
            buffer.extend_from_slice(&(list.len() as u32).to_le_bytes());
        }
        for list in lists {
            buffer.extend_from_slice(list.as_bytes());
        }
    }

    pub(crate) fn clear(&mut self) {
        (self.scope, self.reads_time) = (0, false);
        self.reads.clear();
        self.writes.clear();
        self.sessions.clear();
    }
}
