//! A stream of records in checksummed blocks: the body of a checkpoint.
//!
//! A block is its length, a CRC-32C and its records, each after its own length. An empty block ends
//! a section. Each CRC continues the one before, so a lost or moved block shows as well as a
//! changed one, and no record is handed out before its block has been checked.

use std::io::{self, Read, Write};

use bpaxos_wire::bytes::append;
use bpaxos_wire::hash::{hash, hash_each};

const BLOCK_BYTES: usize = 256 << 10;
/// Records of this length are hashed several at a time.
const LONG_RECORD_BYTES: usize = 128;
const MAX_RECORD_BYTES: usize = 16 << 20;
const MAX_BLOCK_BYTES: usize = BLOCK_BYTES + 4 + MAX_RECORD_BYTES;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Damage(String);

pub(crate) fn damaged(problem: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, Damage(problem.into()))
}

/// Whether the bytes are at fault, and not the disk or a state machine's `restore`.
pub(crate) fn is_damage(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<Damage>())
}

/// A fuzzer cannot forge a checksum, so in its builds any but 0 passes.
pub(crate) fn checksums_match(stored: u32, computed: u32) -> bool {
    if cfg!(fuzzing) { stored != 0 } else { stored == computed }
}

fn checksum(previous: u32, block: &[u8]) -> u32 {
    let length = (block.len() as u32).to_le_bytes();
    crc32c::crc32c_append(crc32c::crc32c_append(previous, &length), block)
}

#[cold]
fn too_long(length: usize) -> io::Error {
    io::Error::other(format!(
        "a snapshot record of {length} bytes is over the limit of 16 MiB; split it"
    ))
}

/// The sum of the hashes of a block's records, which does not depend on their order.
fn digest_of(mut block: &[u8]) -> u64 {
    let (mut sum, mut long, mut long_count) = (0u64, [&[][..]; 4], 0);
    while let Some((length, rest)) = block.split_first_chunk() {
        let record;
        (record, block) = rest.split_at(u32::from_le_bytes(*length) as usize);
        if record.len() < LONG_RECORD_BYTES {
            sum = sum.wrapping_add(hash(record));
            continue;
        }
        long[long_count] = record;
        long_count = (long_count + 1) % long.len();
        if long_count == 0 {
            sum = hash_each(long).into_iter().fold(sum, u64::wrapping_add);
        }
    }
    long[..long_count].iter().map(|record| hash(record)).fold(sum, u64::wrapping_add)
}

/// Takes the records of a [`Snapshot`](crate::Snapshot).
pub struct RecordWriter<'a> {
    sink: &'a mut dyn Write,
    block: Vec<u8>,
    checksum: u32,
    digest: u64,
}

impl<'a> RecordWriter<'a> {
    pub(crate) fn new(sink: &'a mut dyn Write) -> Self {
        RecordWriter { sink, block: Vec::new(), checksum: 0, digest: 0 }
    }

    /// Writes one record of at most 16 MiB.
    pub fn write(&mut self, record: &[u8]) -> io::Result<()> {
        self.write_parts(&[record])
    }

    /// Writes one record that is `parts` joined together.
    #[inline(always)]
    pub fn write_parts(&mut self, parts: &[&[u8]]) -> io::Result<()> {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        if length > MAX_RECORD_BYTES {
            return Err(too_long(length));
        }
        self.block.extend_from_slice(&(length as u32).to_le_bytes());
        for part in parts {
            append(&mut self.block, part);
        }
        if self.block.len() >= BLOCK_BYTES { self.write_block() } else { Ok(()) }
    }

    /// Ends the section and returns the digest of its records.
    pub(crate) fn end_section(&mut self) -> io::Result<u64> {
        if !self.block.is_empty() {
            self.write_block()?;
        }
        self.write_block()?;
        Ok(std::mem::take(&mut self.digest))
    }

    fn write_block(&mut self) -> io::Result<()> {
        self.digest = self.digest.wrapping_add(digest_of(&self.block));
        self.checksum = checksum(self.checksum, &self.block);
        let header = [(self.block.len() as u32).to_le_bytes(), self.checksum.to_le_bytes()];
        self.sink.write_all(header.as_flattened())?;
        self.sink.write_all(&self.block)?;
        self.block.clear();
        Ok(())
    }
}

/// Gives back the records of a [`Snapshot`](crate::Snapshot).
pub struct RecordReader<'a> {
    source: &'a mut dyn Read,
    block: Vec<u8>,
    position: usize,
    checksum: u32,
    /// The bytes taken from `source`.
    offset: u64,
    at_section_end: bool,
}

impl<'a> RecordReader<'a> {
    /// `offset` is where `source` stands in its file, for error messages.
    pub(crate) fn new(source: &'a mut dyn Read, offset: u64) -> Self {
        let block = Vec::new();
        RecordReader { source, block, position: 0, checksum: 0, offset, at_section_end: false }
    }

    /// Checks the start of a file of the `kind` that has this `magic`, and a version up to `newest`.
    pub(crate) fn after_magic(
        source: &'a mut dyn Read,
        kind: &str,
        magic: [u8; 12],
        newest: u32,
    ) -> io::Result<Self> {
        let mut start = Vec::new();
        source.take(16).read_to_end(&mut start)?;
        match start
            .strip_prefix(&magic)
            .and_then(|rest| rest.try_into().ok())
            .map(u32::from_le_bytes)
        {
            None => Err(damaged(format!("it does not start like a {kind}"))),
            Some(found) if (1..=newest).contains(&found) => Ok(RecordReader::new(source, 16)),
            Some(found) => Err(damaged(format!(
                "it has format {found}, and this program reads up to {newest}"
            ))),
        }
    }

    /// Hands the rest of the section to `take`, and moves on to the next.
    pub(crate) fn drain_section(
        &mut self,
        mut take: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        while let Some(record) = self.read()? {
            take(record)?;
        }
        self.end_section()
    }

    /// The next record, or `None` after the last.
    #[inline]
    pub fn read(&mut self) -> io::Result<Option<&[u8]>> {
        if self.position == self.block.len() && !self.at_section_end {
            self.read_block()?;
        }
        if self.at_section_end {
            return Ok(None);
        }
        let record = (self.block[self.position..].split_first_chunk())
            .and_then(|(length, rest)| rest.get(..u32::from_le_bytes(*length) as usize))
            .ok_or_else(|| damaged(format!("a record before offset {} is cut", self.offset)))?;
        self.position += 4 + record.len();
        Ok(Some(record))
    }

    /// Moves on to the next section. All records of this one must have been read.
    pub(crate) fn end_section(&mut self) -> io::Result<()> {
        if self.read()?.is_some() {
            return Err(io::Error::other("the state machine's restore left records unread"));
        }
        self.at_section_end = false;
        Ok(())
    }

    fn read_block(&mut self) -> io::Result<()> {
        let offset = self.offset;
        let wrong = || damaged(format!("the block at offset {offset} is damaged or cut"));
        let mut header = [[0; 4]; 2];
        self.source.read_exact(header.as_flattened_mut()).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => wrong(),
            _ => error,
        })?;
        let [length, expected] = header.map(u32::from_le_bytes);
        self.block.clear();
        self.position = 0;
        if length as usize <= MAX_BLOCK_BYTES {
            self.source.take(length.into()).read_to_end(&mut self.block)?;
        }
        if self.block.len() != length as usize
            || !checksums_match(expected, checksum(self.checksum, &self.block))
        {
            self.block.clear();
            return Err(wrong());
        }
        self.checksum = expected;
        self.offset += 8 + u64::from(length);
        self.at_section_end = length == 0;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encode(records: &[&[u8]]) -> (Vec<u8>, u64) {
        let mut bytes = Vec::new();
        let mut writer = RecordWriter::new(&mut bytes);
        records.iter().for_each(|record| writer.write(record).unwrap());
        let digest = writer.end_section().unwrap();
        (bytes, digest)
    }

    fn decode(mut bytes: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        let mut reader = RecordReader::new(&mut bytes, 0);
        std::iter::from_fn(|| reader.read().map(|record| record.map(<[u8]>::to_vec)).transpose())
            .collect()
    }

    #[test]
    fn records_come_back_across_blocks() {
        let large = vec![7; BLOCK_BYTES + 1];
        let records: [&[u8]; 4] = [b"", &large, b"x", b""];
        assert_eq!(decode(&encode(&records).0).unwrap(), records);
    }

    #[test]
    fn the_digest_ignores_order_and_nothing_else() {
        let digest = encode(&[b"ab", b"c"]).1;
        assert_eq!(encode(&[b"c", b"ab"]).1, digest);
        assert_ne!(encode(&[b"a", b"bc"]).1, digest);
        assert_ne!(encode(&[b"ab", b"c", b""]).1, digest);
        let long: Vec<Vec<u8>> =
            (0..11).map(|number| vec![number; 100 + 9000 * usize::from(number)]).collect();
        let long: Vec<&[u8]> = long.iter().map(Vec::as_slice).collect();
        assert_eq!(
            encode(&long).1,
            long.iter().map(|record| hash(record)).fold(0, u64::wrapping_add)
        );
    }

    #[test]
    fn every_flipped_bit_and_every_cut_is_found() {
        let (bytes, _) = encode(&[b"one", b"two"]);
        for at in 0..bytes.len() {
            assert!(decode(&bytes[..at]).is_err());
            for bit in 0..8 {
                let mut flipped = bytes.clone();
                flipped[at] ^= 1 << bit;
                assert!(decode(&flipped).is_err());
            }
        }
        assert!(decode(&[0; 64]).is_err());
    }
}
