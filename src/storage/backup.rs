//! A backup: the state machine's records from a checkpoint, without what ties them to a cluster.
//!
//! After the magic and the version come three sections of records: a head in JSON, the machine's
//! records, and their digest. Sessions are left out, as their clients have seen later states.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use bpaxos_wire::hash::hash;
use serde::{Deserialize, Serialize};

use crate::machine::records::damaged;
use crate::machine::{RecordReader, RecordWriter, Snapshot};
use crate::protocol::replica::checkpoint::Opened;

const MAGIC: [u8; 12] = *b"BPAXOS-BCKUP";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(crate) struct Head {
    pub cluster: String,
    pub barrier: u64,
}

/// A file that has been read to its end and found whole.
pub(crate) struct Backup {
    path: PathBuf,
    pub head: Head,
    /// Tells it from a backup of any other state. It is never 0.
    pub id: u64,
}

fn directory(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}

/// Only its owner can read it.
fn draft(path: &Path) -> io::Result<tempfile::NamedTempFile> {
    tempfile::Builder::new().prefix(".bpaxos-backup").tempfile_in(directory(path))
}

/// Only another backup, or an empty file, may be replaced.
pub(crate) fn check_target(path: &Path) -> io::Result<()> {
    let mut start = Vec::new();
    match path.metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return draft(path).map(drop),
        Ok(found) if !found.is_file() => start.push(0),
        _ => drop(File::open(path)?.take(MAGIC.len() as u64).read_to_end(&mut start)?),
    }
    match start.is_empty() || start == MAGIC {
        true => Ok(()),
        false => Err(io::Error::other("it exists and is not a backup; name another file")),
    }
}

/// Makes a backup of `checkpoint` at `path`. The file appears only once it is whole and on disk.
pub(crate) fn save(checkpoint: &mut dyn Read, cluster: &str, path: &Path) -> io::Result<Head> {
    let draft = draft(path)?;
    let mut sink = BufWriter::new(draft.as_file());
    let head = write(checkpoint, cluster, &mut sink)?;
    sink.into_inner()?.sync_all()?;
    draft.persist(path)?;
    File::open(directory(path))?.sync_all().map(|()| head)
}

pub(crate) fn write(
    checkpoint: &mut dyn Read,
    cluster: &str,
    sink: &mut dyn Write,
) -> io::Result<Head> {
    let checkpoint = Opened::new(checkpoint)?;
    let head = Head { cluster: cluster.to_owned(), barrier: checkpoint.barrier };
    sink.write_all(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
    let mut records = RecordWriter::new(sink);
    records.write(&serde_json::to_vec(&head)?)?;
    records.end_section()?;
    checkpoint.copy_machine(&mut records)?;
    let digest = records.end_section()?;
    records.write(&digest.to_le_bytes())?;
    records.end_section().map(|_| head)
}

/// Hands each of the machine's records to `take`, and returns the head and the id.
pub(crate) fn read(
    source: &mut dyn Read,
    mut take: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<(Head, u64)> {
    let mut records = RecordReader::after_magic(source, "backup", MAGIC, VERSION)?;
    let malformed = || damaged("its head or its digest is malformed");
    let head = records.read()?.and_then(|record| serde_json::from_slice::<Head>(record).ok());
    let head = head.ok_or_else(malformed)?;
    records.end_section()?;
    records.drain_section(&mut take)?;
    let id = hash(records.read()?.ok_or_else(malformed)?).max(1);
    records.end_section()?;
    match source.read(&mut [0])? {
        0 => Ok((head, id)),
        _ => Err(damaged("more bytes follow its end")),
    }
}

impl Backup {
    pub fn open(path: &Path) -> io::Result<Backup> {
        let (head, id) = read(&mut BufReader::new(File::open(path)?), |_| Ok(()))?;
        Ok(Backup { path: path.to_owned(), head, id })
    }

    /// The machine's records, which are read and checked once more as they are written.
    pub fn snapshot(&self) -> Snapshot {
        let (path, id) = (self.path.clone(), self.id);
        Snapshot::new(move |records| {
            match read(&mut BufReader::new(File::open(path)?), |record| records.write(record))? {
                (_, found) if found == id => Ok(()),
                _ => Err(io::Error::other("the backup has changed while it was read")),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_format_is_written_and_read_and_every_flip_and_cut_is_refused() {
        let golden = include_bytes!("../../tests/golden/format-1/backup");
        let mut bytes = Vec::new();
        let mut checkpoint = &include_bytes!("../../tests/golden/format-1/n0/checkpoint")[..];
        write(&mut checkpoint, "test", &mut bytes).unwrap();
        assert_eq!(bytes, golden);
        let is_whole = |mut bytes: &[u8]| read(&mut bytes, |_| Ok(())).is_ok();
        assert!(is_whole(&bytes) && !is_whole(&[&bytes[..], &[0]].concat()));
        for at in 0..bytes.len() {
            assert!(!is_whole(&bytes[..at]));
            for bit in 0..8 {
                bytes[at] ^= 1 << bit;
                assert!(!is_whole(&bytes));
                bytes[at] ^= 1 << bit;
            }
        }
    }
}
