//! The bytes of a log segment: a header, and then one block for each group commit.
//!
//! A block's header is checksummed together with the directory's incarnation and the block's own
//! place. So neither a stale block nor bytes inside a user's value can pass for a block.

use bpaxos_wire::handshake::Identity;
use bpaxos_wire::{U32, U64, layout};
use zerocopy::{FromBytes, IntoBytes};

use crate::machine::records::checksums_match;

const SEGMENT_MAGIC: [u8; 12] = *b"BPAXOS-VOTES";
const BLOCK_MAGIC: [u8; 4] = *b"BLK1";
const VERSION: u32 = 1;

layout! {
    struct SegmentHeader {
        magic: [u8; 12],
        version: U32,
        identity: Identity,
        incarnation: U64,
        segment: U64,
    }

    pub(super) struct BlockHeader {
        magic: [u8; 4],
        length: U32,
        // Counts the blocks of all segments, so that a lost one shows.
        sequence: U64,
        // The first segment that is still needed.
        keep_from: U64,
        records_checksum: U32,
        checksum: U32,
    }
}

pub(super) const SEGMENT_HEADER_BYTES: usize = size_of::<SegmentHeader>();
pub(super) const BLOCK_HEADER_BYTES: usize = size_of::<BlockHeader>();

/// Whose log it is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Owner {
    pub identity: Identity,
    pub incarnation: u64,
}

impl Owner {
    pub fn segment_header(&self, segment: u64) -> Vec<u8> {
        let header = SegmentHeader {
            magic: SEGMENT_MAGIC,
            version: VERSION.into(),
            identity: self.identity,
            incarnation: self.incarnation.into(),
            segment: segment.into(),
        };
        header.as_bytes().to_vec()
    }

    pub(super) fn check_segment_header(&self, segment: u64, bytes: &[u8]) -> Result<(), String> {
        match SegmentHeader::ref_from_prefix(bytes) {
            Ok((header, _)) if header.as_bytes() == self.segment_header(segment) => Ok(()),
            Ok((header, _)) if header.magic == SEGMENT_MAGIC && header.version != VERSION => {
                Err(format!("it has format {}, and this program reads {VERSION}", header.version))
            }
            _ => Err("its header is damaged, or it comes from another data directory".to_owned()),
        }
    }

    fn checksum(&self, header: &BlockHeader, segment: u64, offset: u64) -> u32 {
        let place = [self.incarnation, segment, offset].map(u64::to_le_bytes);
        let fields = &header.as_bytes()[..BLOCK_HEADER_BYTES - size_of::<U32>()];
        crc32c::crc32c_append(crc32c::crc32c(place.as_flattened()), fields)
    }

    /// Fills in the header that `block` has room for before its records.
    pub(super) fn seal(&self, block: &mut [u8], place: (u64, u64), sequence: u64, keep_from: u64) {
        let (room, records) = block.split_at_mut(BLOCK_HEADER_BYTES);
        let mut header = BlockHeader {
            magic: BLOCK_MAGIC,
            length: (records.len() as u32).into(),
            sequence: sequence.into(),
            keep_from: keep_from.into(),
            records_checksum: crc32c::crc32c(records).into(),
            checksum: 0.into(),
        };
        header.checksum = self.checksum(&header, place.0, place.1).into();
        room.copy_from_slice(header.as_bytes());
    }

    /// The header at `offset` of a segment's `bytes`, if it is sound.
    pub(super) fn header_at<'a>(
        &self,
        segment: u64,
        bytes: &'a [u8],
        offset: usize,
    ) -> Option<&'a BlockHeader> {
        let (header, _) = BlockHeader::ref_from_prefix(bytes.get(offset..)?).ok()?;
        let is_sound = header.magic == BLOCK_MAGIC
            && checksums_match(
                header.checksum.get(),
                self.checksum(header, segment, offset as u64),
            );
        is_sound.then_some(header)
    }

    /// The block at `offset`, if all of it is sound.
    pub(super) fn block_at<'a>(
        &self,
        segment: u64,
        bytes: &'a [u8],
        offset: usize,
    ) -> Option<(&'a BlockHeader, &'a [u8])> {
        let header = self.header_at(segment, bytes, offset)?;
        let records = bytes[offset + BLOCK_HEADER_BYTES..].get(..header.length.get() as usize)?;
        checksums_match(header.records_checksum.get(), crc32c::crc32c(records))
            .then_some((header, records))
    }
}
