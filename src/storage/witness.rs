//! The file in which a node keeps how far it has seen its peers' logs come.
//!
//! It has a fixed size and is overwritten in place, so that it can follow every sync of a peer. If it
//! is lost or torn, the node has only forgotten.

use std::io;
use std::sync::Arc;

use bpaxos_wire::message::Position;
use zerocopy::{FromBytes, IntoBytes};

use super::{Blob, Folder};
use crate::machine::{RecordReader, RecordWriter};
use crate::protocol::membership::Witness;

pub(super) const NAME: &str = "witness";
const MAGIC: [u8; 12] = *b"BPAXOS-PEERS";
const VERSION: u32 = 1;

pub(crate) struct WitnessFile {
    folder: Arc<dyn Folder>,
    blob: Option<Arc<dyn Blob>>,
}

fn read(blob: &Arc<dyn Blob>, nodes: usize) -> Option<Vec<Position>> {
    let source = &mut blob.reader(0);
    let mut records = RecordReader::after_magic(source, "witness file", MAGIC, VERSION).ok()?;
    <[Position]>::ref_from_bytes_with_elems(records.read().ok()??, nodes).ok().map(<[_]>::to_vec)
}

impl WitnessFile {
    /// For an epoch with this many `nodes`.
    pub fn open(folder: Arc<dyn Folder>, nodes: usize) -> (WitnessFile, Witness) {
        let blob = folder.open(NAME).ok();
        let positions = blob.as_ref().and_then(|blob| read(blob, nodes));
        let witness =
            positions.map_or_else(|| Witness::new(nodes), |positions| Witness { positions });
        (WitnessFile { folder, blob }, witness)
    }

    /// From then on it outlives the process, and after a [`WitnessFile::sync`] a power cut.
    pub fn write(&mut self, witness: &Witness) -> io::Result<()> {
        let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
        let mut records = RecordWriter::new(&mut bytes);
        records.write(witness.positions.as_bytes())?;
        records.end_section()?;
        let Some(blob) = &self.blob else {
            let blob = self.folder.create(NAME)?;
            blob.write_at(&bytes, 0).and_then(|()| self.folder.sync())?;
            self.blob = Some(blob);
            return Ok(());
        };
        blob.write_at(&bytes, 0)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.blob.as_ref().map_or(Ok(()), |blob| blob.sync())
    }
}
