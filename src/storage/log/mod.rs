//! The checksummed, segmented log of an acceptor or a dependency node.
//!
//! One block is written at a time, and synced before the next. So only the last block can be torn,
//! and a bad block with another after it is damage.
//!
//! Between a block's sync and its answers, an empty block is written after it: the *mark*. So a block
//! that was acknowledged is never the last, and damage to it cannot pass for a tear. The mark is synced
//! with the next block, or by itself once the log is idle.

mod format;
mod recovery;
#[cfg(test)]
mod tests;
mod votes;

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bpaxos_wire::ids::Role;
pub(crate) use format::Owner;
use format::{BLOCK_HEADER_BYTES, SEGMENT_HEADER_BYTES};
pub(crate) use votes::VoteReader;

use super::{Blob, Folder};
use crate::machine::records::damaged;
use crate::protocol::{Actor, Micros, Placement};

/// The log is a ring of this many files, and grows beyond it only while more is needed. Twice what a
/// busy log needs, so that a late checkpoint finds files to overwrite, and the disk's use is steady.
const RING_SEGMENTS: u64 = 6;
const MAX_SPARE_SEGMENTS: u64 = 32;

/// A mark is synced by itself once the log has been idle for this long.
pub(crate) const MARK_SYNC_US: Micros = 100_000;

/// Ahead of small blocks a file grows by zeros, doubling up to this much at a time. Their syncs then
/// overwrite, and need not store a new length.
const GROWTH_BYTES: u64 = 256 << 10;
const SMALL_BLOCK_BYTES: usize = 32 << 10;
/// Zeros are written a page at a time, or the kernel would cache them in larger units, each of which a
/// later sync has to go through.
static ZEROS: [u8; 4096] = [0; 4096];

const MARK_BYTES: usize = BLOCK_HEADER_BYTES;

/// Far above what a role writes: a full segment, and then one largest block.
const MAX_SEGMENT_BYTES: u64 = 1 << 30;

/// A closed segment's name differs from the open one's, so that the loss of the newest one shows.
fn file_name(role: Role, segment: u64, is_closed: bool) -> String {
    format!("{role}-{segment:010}{}.log", if is_closed { ".closed" } else { "" })
}

fn draft_name(role: Role) -> String {
    format!("{role}.new")
}

/// The number of the segment of `role` that has this file `name`, and whether it is closed.
fn segment_of(role: Role, name: &str) -> Option<(u64, bool)> {
    let number = name.split(['-', '.']).nth(1)?.parse::<u64>().ok()?;
    let is_closed = name.contains(".closed");
    (name == file_name(role, number, is_closed) && number < u64::MAX).then_some((number, is_closed))
}

/// Whether the log of `role` writes a file of this `name`.
pub(super) fn writes(role: Role, name: &str) -> bool {
    name == draft_name(role) || segment_of(role, name).is_some()
}

/// A bad sector, or a flipped bit on a file system with checksums, shows as an error that stays.
fn read_segment(folder: &dyn Folder, name: &str) -> io::Result<Vec<u8>> {
    let blob = folder.open(name)?;
    let read = || blob.read(0, MAX_SEGMENT_BYTES);
    read().or_else(|_| read()).map_err(|error| match error.raw_os_error() {
        Some(libc::EIO) => {
            damaged(format!("the log segment {:?} cannot be read: {error}", folder.path(name)))
        }
        _ => error,
    })
}

pub(crate) struct Log {
    folder: Arc<dyn Folder>,
    role: Role,
    owner: Owner,
    /// The open segment, where its synced blocks end, and the oldest segment that is still there.
    blob: Arc<dyn Blob>,
    segment: u64,
    offset: u64,
    first_segment: u64,
    /// The open segment's file is at least this long.
    file_bytes: u64,
    /// As of the last synced block. The segments below it are obsolete.
    keep_from: u64,
    /// What that was before it last rose.
    earlier_keep_from: u64,
    /// That of the block at `offset`.
    sequence: u64,
    /// That block is a mark, which is written and not synced.
    is_marked: bool,
    /// The sequence after the last block with records. Only lost votes can make it fall.
    end: u64,
    /// What is being written: the last mark and, unless that is all, a block and its own mark.
    block: Vec<u8>,
    placement: Placement,
    /// A write failed, and may have left bytes after `offset`.
    is_dirty: bool,
}

/// Segments that nothing needs any more.
#[must_use]
pub(crate) struct Obsolete {
    folder: Arc<dyn Folder>,
    role: Role,
    segments: Range<u64>,
}

impl Obsolete {
    pub fn remove(self) {
        for segment in self.segments {
            let name = file_name(self.role, segment, true);
            if let Err(error) = self.folder.remove(&name) {
                tracing::warn!(path = ?self.folder.path(&name), %error, "cannot remove a segment");
            }
        }
    }
}

/// Starts a segment, in the file of the `obsolete` one if there is any: a sync that overwrites is
/// quicker than one that grows a file, and removing a file stalls the disk. Its old blocks fail
/// their checksums in the new segment.
fn create_segment(
    folder: &dyn Folder,
    role: Role,
    owner: &Owner,
    segment: u64,
    obsolete: Option<u64>,
) -> io::Result<Arc<dyn Blob>> {
    let draft = draft_name(role);
    let blob = match obsolete.map(|old| folder.rename(&file_name(role, old, true), &draft)) {
        Some(Ok(())) => folder.sync().and_then(|()| folder.open(&draft))?,
        _ => folder.create(&draft)?,
    };
    blob.write_at(&owner.segment_header(segment), 0)?;
    blob.sync()?;
    folder.rename(&draft, &file_name(role, segment, false))?;
    folder.sync().map(|()| blob)
}

impl Log {
    /// Makes an empty log, unless an attempt that was cut short has done so.
    pub fn create(folder: &dyn Folder, role: Role, owner: &Owner) -> io::Result<()> {
        match Log::exists(folder, role)? {
            true => folder.sync(),
            false => create_segment(folder, role, owner, 0, None).map(drop),
        }
    }

    /// Whether it has an open segment.
    pub fn exists(folder: &dyn Folder, role: Role) -> io::Result<bool> {
        Ok(folder.list()?.iter().any(|name| matches!(segment_of(role, name), Some((_, false)))))
    }

    pub fn path(&self) -> std::path::PathBuf {
        self.folder.path(&file_name(self.role, self.placement.segment, false))
    }

    pub fn vote_reader(&self) -> VoteReader {
        VoteReader::new(Arc::clone(&self.folder), self.owner)
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn has_unsynced_mark(&self) -> bool {
        self.is_marked
    }

    /// Makes a block of the records that `actor` wants synced. Returns whether it has any.
    pub fn gather(&mut self, actor: &mut dyn Actor) -> bool {
        self.block.resize(MARK_BYTES + BLOCK_HEADER_BYTES, 0);
        actor.take_write(&mut self.block).map(|placement| self.seal(placement)).is_some()
    }

    /// Makes the next write one of just the last mark. Returns whether that needs a sync.
    pub fn gather_mark(&mut self) -> bool {
        self.block.resize(MARK_BYTES, 0);
        self.seal_last_mark();
        self.is_marked
    }

    fn seal_last_mark(&mut self) {
        let place = (self.segment, self.offset);
        self.owner.seal(&mut self.block[..MARK_BYTES], place, self.sequence, self.keep_from);
    }

    fn seal(&mut self, placement: Placement) {
        self.seal_last_mark();
        let Placement { segment, keep_from } = placement;
        let offset = match segment == self.segment {
            true => self.written_bytes(),
            false => SEGMENT_HEADER_BYTES as u64,
        };
        let (sequence, end) = (self.sequence + u64::from(self.is_marked), self.block.len());
        self.block.resize(end + MARK_BYTES, 0);
        let (block, mark) = self.block[MARK_BYTES..].split_at_mut(end - MARK_BYTES);
        self.owner.seal(block, (segment, offset), sequence, keep_from);
        self.owner.seal(mark, (segment, offset + block.len() as u64), sequence + 1, keep_from);
        self.placement = placement;
    }

    /// Where the open segment ends, with its mark.
    fn written_bytes(&self) -> u64 {
        self.offset + if self.is_marked { MARK_BYTES as u64 } else { 0 }
    }

    /// The part of the block that goes to `offset` before the sync. The rest follows the sync.
    fn synced_part(&self) -> Range<usize> {
        let start = if self.is_marked { 0 } else { MARK_BYTES };
        start..MARK_BYTES.max(self.block.len() - MARK_BYTES)
    }

    /// Where zeros go with this block.
    fn growth(&self) -> Range<u64> {
        let end = self.offset + (self.block.len() - self.synced_part().start) as u64;
        let is_due = end > self.file_bytes
            && (MARK_BYTES + 1..SMALL_BLOCK_BYTES).contains(&self.block.len());
        end..end + if is_due && !self.is_dirty { end.min(GROWTH_BYTES) } else { 0 }
    }

    /// It is only for speed, so a disk without room for it is no error.
    fn grow(&mut self) {
        let Range { mut start, end } = self.growth();
        while start < end {
            let length = (end - start).min(ZEROS.len() as u64 - start % ZEROS.len() as u64);
            if self.blob.write_at(&ZEROS[..length as usize], start).is_err() {
                return;
            }
            start += length;
            self.file_bytes = start;
        }
    }

    /// The obsolete segments beyond those that are kept for reuse. A busy log keeps all that it is likely
    /// to fill before the next collection.
    fn surplus(&self) -> Range<u64> {
        let (keep_from, is_idle) = (self.placement.keep_from, self.block.len() == MARK_BYTES);
        let unused = self.earlier_keep_from.max(keep_from.saturating_sub(MAX_SPARE_SEGMENTS));
        let end = if is_idle { keep_from } else { unused.min(keep_from) };
        self.first_segment..end.min((self.segment + 1).saturating_sub(RING_SEGMENTS))
    }

    fn on_written(&mut self, is_synced: bool) {
        self.is_dirty = !is_synced;
        if is_synced {
            let has_records = self.block.len() > MARK_BYTES;
            self.offset += self.synced_part().len() as u64;
            self.sequence += u64::from(self.is_marked) + u64::from(has_records);
            self.is_marked = has_records;
            self.end = if has_records { self.sequence } else { self.end };
            if self.placement.keep_from != self.keep_from {
                self.earlier_keep_from =
                    std::mem::replace(&mut self.keep_from, self.placement.keep_from);
            }
        }
    }

    /// Writes and syncs the block. After an error it can be called again: the block is then written
    /// afresh, because a sync that failed once may report success without having saved anything.
    pub fn write(&mut self) -> io::Result<Obsolete> {
        if self.placement.segment != self.segment {
            if self.is_marked {
                self.blob.write_at(&self.block[..MARK_BYTES], self.offset)?;
                self.blob.sync()?;
                self.offset = self.written_bytes();
                (self.sequence, self.is_marked) = (self.sequence + 1, false);
            }
            let next = self.placement.segment;
            let is_ring_full = next - self.first_segment >= RING_SEGMENTS;
            let obsolete =
                (is_ring_full && self.first_segment < self.keep_from).then_some(self.first_segment);
            self.first_segment += u64::from(obsolete.is_some());
            let blob = create_segment(&*self.folder, self.role, &self.owner, next, obsolete)?;
            let [open, closed] =
                [false, true].map(|state| file_name(self.role, self.segment, state));
            self.folder.rename(&open, &closed)?;
            self.file_bytes = blob.length().unwrap_or(0);
            (self.blob, self.segment, self.offset) = (blob, next, SEGMENT_HEADER_BYTES as u64);
        }
        let cut = if self.is_dirty { self.blob.truncate(self.written_bytes()) } else { Ok(()) };
        self.file_bytes = if self.is_dirty { 0 } else { self.file_bytes };
        let part = self.synced_part();
        let written = cut.and_then(|()| self.blob.write_at(&self.block[part.clone()], self.offset));
        let written = written.map(|()| self.grow());
        let (mark, mark_offset) = (&self.block[part.end..], self.offset + part.len() as u64);
        let result = (written.and_then(|()| self.blob.sync()))
            .and_then(|()| self.blob.write_at(mark, mark_offset));
        self.on_written(result.is_ok());
        result?;
        let segments = self.surplus();
        self.first_segment = self.first_segment.max(segments.end);
        Ok(Obsolete { folder: Arc::clone(&self.folder), role: self.role, segments })
    }

    /// Syncs the last mark, and cuts off what is left from the file's earlier use.
    pub fn close(mut self) -> io::Result<()> {
        if self.gather_mark() {
            self.write()?.remove();
        }
        self.blob.truncate(self.offset).and_then(|()| self.blob.sync())
    }
}
