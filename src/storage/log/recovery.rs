//! Reads a log back after a restart. A torn tail is trimmed. Anything else that is wrong is an
//! error that names the file and the offset, and leaves every file as it is.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bpaxos_wire::ids::Role;
use bpaxos_wire::limits::MAX_COUNTER;

use super::format::{BLOCK_HEADER_BYTES, SEGMENT_HEADER_BYTES};
use super::{Log, MARK_BYTES, Owner, file_name, read_segment, segment_of};
use crate::machine::records::damaged;
use crate::protocol::Placement;
use crate::storage::Folder;

/// Takes the segment's number and the records of each block.
type Replay<'a> = &'a mut dyn FnMut(u64, &[u8]) -> Result<(), &'static str>;

struct Segment {
    number: u64,
    is_closed: bool,
}

/// How far the sound blocks go.
#[derive(Default)]
struct Tail {
    segment: u64,
    path: PathBuf,
    /// The bytes before `offset` that may be readable without being on disk.
    last_write: Vec<u8>,
    offset: usize,
    sequence: Option<u64>,
    /// The sequence after the last block with records.
    end: u64,
    keep_from: u64,
}

struct Recovery<'a> {
    folder: &'a dyn Folder,
    role: Role,
    owner: Owner,
    tail: Tail,
}

fn damage(path: &Path, offset: usize, problem: &str) -> io::Error {
    damaged(format!("the log segment {path:?} is damaged at offset {offset}: {problem}"))
}

impl Log {
    pub fn open(
        folder: Arc<dyn Folder>,
        role: Role,
        owner: Owner,
        replay: Replay<'_>,
    ) -> io::Result<Log> {
        let mut recovery = Recovery { folder: &*folder, role, owner, tail: Tail::default() };
        let segments = recovery.list()?;
        // Removals can reach the disk in any order, so only the last unbroken run counts.
        let gap = segments.windows(2).rposition(|pair| pair[0].number + 1 != pair[1].number);
        let run = &segments[gap.map_or(0, |gap| gap + 1)..];
        let (Some(first), Some(last)) = (run.first(), run.last()) else {
            return Err(recovery.missing(0));
        };
        if last.is_closed {
            return Err(recovery.missing(last.number + 1));
        }
        for segment in run {
            recovery.read(segment, segment.number == last.number, replay)?;
        }
        if first.number > recovery.tail.keep_from {
            return Err(recovery.missing(first.number - 1));
        }
        let blob = recovery.tidy(&segments)?;
        let Tail { segment, offset, sequence, keep_from, end, .. } = recovery.tail;
        let mut log = Log {
            folder,
            role,
            owner,
            blob,
            segment,
            offset: offset as u64,
            first_segment: keep_from,
            file_bytes: offset as u64,
            keep_from,
            earlier_keep_from: keep_from,
            sequence: sequence.unwrap_or(0),
            is_marked: sequence == Some(end),
            end,
            block: Vec::new(),
            placement: Placement { segment, keep_from },
            is_dirty: false,
        };
        // A last block without a mark was never acknowledged, but its votes may be from now on.
        if log.gather_mark() {
            log.write()?.remove();
        }
        Ok(log)
    }
}

impl Recovery<'_> {
    fn name(&self, segment: &Segment) -> String {
        file_name(self.role, segment.number, segment.is_closed)
    }

    fn missing(&self, segment: u64) -> io::Error {
        let path = self.folder.path(&file_name(self.role, segment, false));
        damaged(format!("the log segment {path:?} is missing"))
    }

    fn list(&self) -> io::Result<Vec<Segment>> {
        let parse = |name: &String| {
            segment_of(self.role, name).map(|(number, is_closed)| Segment { number, is_closed })
        };
        let mut segments: Vec<Segment> = self.folder.list()?.iter().filter_map(parse).collect();
        segments.sort_by_key(|segment| segment.number);
        Ok(segments)
    }

    fn read(&mut self, segment: &Segment, is_last: bool, replay: Replay<'_>) -> io::Result<()> {
        let (name, number) = (self.name(segment), segment.number);
        let path = self.folder.path(&name);
        let damage = |offset: usize, problem: &str| damage(&path, offset, problem);
        let bytes = read_segment(self.folder, &name)?;
        self.owner.check_segment_header(number, &bytes).map_err(|problem| damage(0, &problem))?;
        // The first block of the run has nothing to be in sequence with, so it must be there.
        if !is_last && self.owner.block_at(number, &bytes, SEGMENT_HEADER_BYTES).is_none() {
            return Err(damage(SEGMENT_HEADER_BYTES, "its first block fails its checksum"));
        }
        let (mut offset, mut last_start) = (SEGMENT_HEADER_BYTES, SEGMENT_HEADER_BYTES);
        let mut follows_mark = false;
        while let Some((header, records)) = self.owner.block_at(number, &bytes, offset) {
            let sequence = header.sequence.get();
            if sequence > MAX_COUNTER || self.tail.sequence.is_some_and(|next| next != sequence) {
                return Err(self::damage(
                    &self.tail.path,
                    self.tail.offset,
                    "blocks are damaged or missing from there on",
                ));
            }
            replay(number, records).map_err(|problem| damage(offset, problem))?;
            self.tail.sequence = Some(sequence + 1);
            self.tail.end = if records.is_empty() { self.tail.end } else { sequence + 1 };
            self.tail.keep_from = header.keep_from.get().min(number);
            last_start = offset - if follows_mark { MARK_BYTES } else { 0 };
            follows_mark = records.is_empty();
            offset += BLOCK_HEADER_BYTES + records.len();
        }
        // A mark is synced with the block after it, so a tear can spare that block and not the mark.
        let is_header = |later| {
            later != offset + MARK_BYTES && self.owner.header_at(number, &bytes, later).is_some()
        };
        if (offset + 1..bytes.len()).any(is_header) {
            return Err(damage(offset, "a block fails its checksum, and it is not the last"));
        }
        // What follows the blocks of an earlier segment is left from the file's last use, or else
        // the next segment's first block will be out of sequence.
        if is_last && bytes[offset..].iter().any(|&byte| byte != 0) {
            tracing::info!(?path, offset, "trimming the torn tail of the log");
        }
        // A last segment with no block in it was never in use.
        if offset > last_start || number == 0 {
            self.tail.path = path.clone();
            (self.tail.segment, self.tail.offset) = (number, offset);
            self.tail.last_write = bytes[last_start..offset].to_vec();
        }
        Ok(())
    }

    /// Leaves just the needed segments, all of them on disk, and returns the open one.
    fn tidy(&self, segments: &[Segment]) -> io::Result<Arc<dyn crate::storage::Blob>> {
        let tail = &self.tail;
        let blob = segments.iter().find(|segment| segment.number == tail.segment);
        let blob = self.folder.open(&self.name(blob.ok_or_else(|| self.missing(tail.segment))?))?;
        // After a kill or a failed sync, the last block can be readable without being on disk.
        blob.truncate(tail.offset as u64)?;
        blob.write_at(&tail.last_write, (tail.offset - tail.last_write.len()) as u64)?;
        blob.sync()?;
        let is_needed =
            |segment: &&Segment| (tail.keep_from..=tail.segment).contains(&segment.number);
        for segment in segments.iter().filter(is_needed) {
            let proper = file_name(self.role, segment.number, segment.number < tail.segment);
            if proper != self.name(segment) {
                self.folder.rename(&self.name(segment), &proper)?;
            }
        }
        self.folder.sync()?;
        for segment in segments.iter().filter(|segment| !is_needed(segment)) {
            self.folder.remove(&self.name(segment))?;
        }
        self.folder.sync().map(|()| blob)
    }
}
