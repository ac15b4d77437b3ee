//! The format of a checkpoint: a replica's whole state at a barrier.
//!
//! After the magic and the version come five sections of records: the head and the executed vector,
//! the sessions, their kept replies, the machine, and the digest.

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
const VERSION: u32 = 1;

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
}

/// A frozen [`State`], ready to be written on another thread.
pub(crate) struct Image {
    pub barrier: u64,
    executed: Vec<u64>,
    sessions: [Snapshot; 2],
    machine: Snapshot,
}

impl Image {
    pub(super) fn new(state: &mut State, executed: &[u64]) -> Image {
        Image {
            barrier: state.barriers,
            executed: executed.to_vec(),
            sessions: state.sessions.snapshot(),
            machine: state.machine.freeze(),
        }
    }

    /// The summary's `bytes` are left for the caller to fill in.
    pub fn write(self, config: &Config, sink: &mut dyn Write) -> io::Result<Summary> {
        sink.write_all(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
        let mut records = RecordWriter::new(sink);
        let head = Head { identity: config.identity, barrier: self.barrier.into() };
        let executed: Vec<U64> = self.executed.iter().map(|&count| count.into()).collect();
        records.write_parts(&[head.as_bytes(), executed.as_bytes()])?;
        records.end_section()?;
        let mut section = |snapshot: Snapshot| {
            snapshot.write(&mut records)?;
            records.end_section()
        };
        // Replicas may differ in their kept replies and, by no-ops, in their executed vectors.
        let [sessions, kept] = self.sessions;
        let (sessions, _, machine) = (section(sessions)?, section(kept)?, section(self.machine)?);
        let digest = hash([sessions.to_le_bytes(), machine.to_le_bytes()].as_flattened());
        records.write(&digest.to_le_bytes())?;
        records.end_section()?;
        Ok(Summary { barrier: self.barrier, executed: self.executed, digest, bytes: 0 })
    }
}

/// Reads and checks a whole checkpoint.
pub(crate) fn read(
    source: &mut dyn Read,
    config: &Config,
    machine: MachineType,
) -> io::Result<(State, Summary)> {
    let mut start = Vec::new();
    source.take(16).read_to_end(&mut start)?;
    let version = (start.strip_prefix(&MAGIC).and_then(|rest| rest.try_into().ok()))
        .map(u32::from_le_bytes)
        .ok_or_else(|| damaged("it does not start like a checkpoint"))?;
    if version != VERSION {
        return Err(damaged(format!("it has format {version}, and this program reads {VERSION}")));
    }
    let mut records = RecordReader::new(source, start.len() as u64);
    let malformed = || damaged("its head or its digest is malformed");
    let (head, executed) =
        Head::read_from_prefix(records.read()?.ok_or_else(malformed)?).map_err(|_| malformed())?;
    if head.identity != config.identity {
        return Err(damaged("it belongs to another cluster"));
    }
    let executed: Vec<u64> = (<[U64]>::ref_from_bytes_with_elems(executed, config.columns()).ok())
        .filter(|vector| vector.iter().chain([&head.barrier]).all(|count| *count <= MAX_COUNTER))
        .map(|vector| vector.iter().map(|count| count.get()).collect())
        .ok_or_else(malformed)?;
    records.end_section()?;
    let sessions = Sessions::restore(&mut records)?;
    let machine = (machine.restore)(&mut records)?;
    records.end_section()?;
    let digest = records.read()?.and_then(|record| U64::read_from_bytes(record).ok());
    let digest = digest.ok_or_else(malformed)?.get();
    records.end_section()?;
    let barrier = head.barrier.get();
    Ok((
        State { machine, sessions, barriers: barrier },
        Summary { barrier, executed, digest, bytes: 0 },
    ))
}
