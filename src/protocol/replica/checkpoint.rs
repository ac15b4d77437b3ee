//! The format of a checkpoint: a replica's whole state at a barrier.
//!
//! After the magic and the version come five sections of records: the head and the executed vector,
//! the sessions, their kept replies, the machine, and the digest.
//!
//! Version 2 adds the memory alarms to the first section. It is written only while one is raised, so
//! that older programs can read every other checkpoint.

use std::io::{self, Read, Write};

use bpaxos_wire::handshake::Identity;
use bpaxos_wire::hash::hash;
use bpaxos_wire::limits::MAX_COUNTER;
use bpaxos_wire::{U64, layout};
use zerocopy::{FromBytes, IntoBytes};

use super::execution::State;
use super::sessions::Sessions;
use crate::machine::records::damaged;
use crate::machine::{MachineType, RecordReader, RecordWriter, Snapshot};
use crate::protocol::Config;

const MAGIC: [u8; 12] = *b"BPAXOS-CHKPT";
const VERSION: u32 = 2;

layout! {
    struct Head {
        identity: Identity,
        barrier: U64,
    }
}

/// What other roles need to know of a checkpoint. The default stands for none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Summary {
    pub barrier: u64,
    pub executed: Vec<u64>,
    pub digest: u64,
    pub bytes: u64,
    /// Its state goes back to a copy from a peer that others have not confirmed.
    pub is_copy: bool,
}

/// A frozen [`State`], ready to be written on another thread.
pub(crate) struct Image {
    pub barrier: u64,
    pub is_copy: bool,
    executed: Vec<u64>,
    alarms: u64,
    sessions: [Snapshot; 2],
    machine: Snapshot,
}

impl Image {
    pub(super) fn new(state: &mut State, executed: &[u64]) -> Image {
        Image {
            barrier: state.barriers,
            is_copy: false,
            executed: executed.to_vec(),
            alarms: state.alarms,
            sessions: state.sessions.snapshot(),
            machine: state.machine.freeze(),
        }
    }

    /// The first checkpoint of a restored cluster.
    pub fn without_sessions(machine: Snapshot, config: &Config) -> Image {
        let (executed, sessions) = (vec![0; config.columns()], Sessions::default().snapshot());
        Image { barrier: 1, is_copy: false, executed, alarms: 0, sessions, machine }
    }

    /// The summary's `bytes` are left for the caller to fill in.
    pub fn write(self, config: &Config, sink: &mut dyn Write) -> io::Result<Summary> {
        let version = if self.alarms == 0 { 1 } else { VERSION };
        sink.write_all(&[&MAGIC[..], &version.to_le_bytes()].concat())?;
        let mut records = RecordWriter::new(sink);
        let head = Head { identity: config.identity, barrier: self.barrier.into() };
        let executed: Vec<U64> = self.executed.iter().map(|&count| count.into()).collect();
        records.write_parts(&[head.as_bytes(), executed.as_bytes()])?;
        if self.alarms != 0 {
            records.write(&self.alarms.to_le_bytes())?;
        }
        records.end_section()?;
        let mut section = |snapshot: Snapshot| {
            snapshot.write(&mut records)?;
            records.end_section()
        };
        // Replicas may differ in their kept replies and, by no-ops, in their executed vectors.
        let [sessions, kept] = self.sessions;
        let (sessions, _, machine) = (section(sessions)?, section(kept)?, section(self.machine)?);
        let sessions = sessions.wrapping_add(self.alarms);
        let digest = hash([sessions.to_le_bytes(), machine.to_le_bytes()].as_flattened());
        records.write(&digest.to_le_bytes())?;
        records.end_section()?;
        let Image { barrier, executed, is_copy, .. } = self;
        Ok(Summary { barrier, executed, digest, bytes: 0, is_copy })
    }
}

/// A checkpoint whose head has been read.
pub(crate) struct Opened<'a> {
    records: RecordReader<'a>,
    identity: Identity,
    pub barrier: u64,
    executed: Vec<u64>,
    alarms: u64,
}

fn malformed() -> io::Error {
    damaged("its head or its digest is malformed")
}

impl<'a> Opened<'a> {
    pub fn new(source: &'a mut dyn Read) -> io::Result<Opened<'a>> {
        let mut records = RecordReader::after_magic(source, "checkpoint", MAGIC, VERSION)?;
        let (head, executed) = Head::read_from_prefix(records.read()?.ok_or_else(malformed)?)
            .map_err(|_| malformed())?;
        let executed: Vec<u64> = (<[U64]>::ref_from_bytes(executed).ok())
            .filter(|vector| {
                vector.iter().chain([&head.barrier]).all(|count| *count <= MAX_COUNTER)
            })
            .map(|vector| vector.iter().map(|count| count.get()).collect())
            .ok_or_else(malformed)?;
        let alarms =
            records.read()?.map_or(Some(U64::ZERO), |mask| U64::read_from_bytes(mask).ok());
        let (barrier, alarms) = (head.barrier.get(), alarms.ok_or_else(malformed)?.get());
        records.end_section()?;
        Ok(Opened { records, identity: head.identity, barrier, executed, alarms })
    }

    /// Reads and checks the rest.
    pub fn load(mut self, config: &Config, machine: &MachineType) -> io::Result<(State, Summary)> {
        if self.identity != config.identity || self.executed.len() != config.columns() {
            return Err(damaged("it belongs to another cluster"));
        }
        let sessions = Sessions::restore(&mut self.records)?;
        let machine = (machine.restore)(&mut self.records)?;
        self.records.end_section()?;
        let (digest, Opened { barrier, executed, alarms, .. }) = (self.read_digest()?, self);
        Ok((
            State { machine, sessions, barriers: barrier, alarms },
            Summary { barrier, executed, digest, ..Summary::default() },
        ))
    }

    /// Checks the rest, and writes the machine's records to `sink`.
    pub fn copy_machine(mut self, sink: &mut RecordWriter<'_>) -> io::Result<()> {
        Sessions::restore(&mut self.records)?;
        self.records.drain_section(|record| sink.write(record))?;
        self.read_digest().map(drop)
    }

    fn read_digest(&mut self) -> io::Result<u64> {
        let digest = self.records.read()?.and_then(|record| U64::read_from_bytes(record).ok());
        let digest = digest.ok_or_else(malformed)?.get();
        self.records.end_section().map(|()| digest)
    }
}
