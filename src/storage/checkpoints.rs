//! Stores a replica's checkpoint, and does its [`Job`]s.
//!
//! A new checkpoint replaces the old one only when it is whole and synced, by one rename.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::sync::{Arc, Mutex, Weak};

use bpaxos_wire::message::{Chunk, ChunkRequest};

use super::{Blob, Folder};
use crate::machine::MachineType;
use crate::machine::records::is_damage;
use crate::protocol::Config;
use crate::protocol::replica::checkpoint::{Image, Opened, Summary};
use crate::protocol::replica::{Done, Job};

pub(crate) const CHECKPOINT: &str = "checkpoint";
const SAVING: &str = "checkpoint.saving";
const RECEIVING: &str = "checkpoint.receiving";
const SPARE: &str = "checkpoint.spare";
const DAMAGED: &str = "checkpoint.damaged";
const DIVERGED: &str = "checkpoint.diverged";
/// Empty. It is there while the state goes back to a copy that is not confirmed.
const COPIED: &str = "checkpoint.copied";

/// The name of every file that this module writes.
pub(super) const NAMES: [&str; 7] =
    [CHECKPOINT, SAVING, RECEIVING, SPARE, DAMAGED, DIVERGED, COPIED];

/// A large file is synced in steps of this size, so that the log's syncs never queue behind it all.
const STEP_BYTES: u64 = 2 << 20;

#[derive(Clone)]
struct Stored {
    barrier: u64,
    blob: Arc<dyn Blob>,
}

#[derive(Default)]
struct Shelf {
    current: Option<Stored>,
    /// What each peer is copying. It stays open, so a newer checkpoint does not undo the transfer.
    lent: BTreeMap<u8, Stored>,
    receiving: Option<Arc<dyn Blob>>,
    /// The file of the checkpoint before, which the next overwrites: freeing it would stall the disk.
    spare: Option<Arc<dyn Blob>>,
    /// A replacement has begun and is not known to be on disk.
    is_unsettled: bool,
    /// Whether the file [`COPIED`] is there.
    is_copy: bool,
    /// The barrier of the last copy that this process has received.
    copied_at: u64,
}

pub(crate) struct CheckpointFiles {
    folder: Arc<dyn Folder>,
    config: Arc<Config>,
    machine: MachineType,
    shelf: Mutex<Shelf>,
    /// That of the epoch before, while it runs on the same disk.
    elder: Weak<CheckpointFiles>,
}

struct Appender<'a>(&'a dyn Blob, u64);

impl Write for Appender<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let start = self.1;
        self.0.write_at(bytes, start)?;
        self.1 += bytes.len() as u64;
        if self.1 / STEP_BYTES != start / STEP_BYTES {
            self.0.sync()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.sync()
    }
}

impl CheckpointFiles {
    pub fn new(
        folder: Arc<dyn Folder>,
        config: Arc<Config>,
        machine: MachineType,
    ) -> CheckpointFiles {
        CheckpointFiles { folder, config, machine, shelf: Mutex::default(), elder: Weak::new() }
    }

    pub fn after(self, elder: Weak<CheckpointFiles>) -> CheckpointFiles {
        CheckpointFiles { elder, ..self }
    }

    /// Gives up the files that are kept only for speed, as the disk may be full.
    pub fn free_spares(&self) {
        self.shelf().spare = None;
        // A peer that has died in the middle of a copy would hold an old one for ever.
        self.shelf().lent.clear();
        // There may be none.
        let _ = self.folder.remove(SPARE);
        self.elder.upgrade().inspect(|elder| elder.free_spares());
    }

    fn shelf(&self) -> std::sync::MutexGuard<'_, Shelf> {
        crate::util::locked(&self.shelf)
    }

    /// Reads the checkpoint of an earlier life. A damaged one is set aside: peers have another.
    pub fn load(&self) -> io::Result<Option<Done>> {
        let names = self.folder.list()?;
        for leftover in
            names.iter().filter(|name| [SAVING, RECEIVING, SPARE].contains(&name.as_str()))
        {
            self.folder.remove(leftover)?;
        }
        let is_copy = names.iter().any(|name| name == COPIED);
        self.shelf().is_copy = is_copy;
        if !names.iter().any(|name| name == CHECKPOINT) {
            return Ok(None);
        }
        // A process that was killed can leave a rename that is visible but not on disk.
        self.folder.sync()?;
        let (blob, path) = (self.folder.open(CHECKPOINT)?, self.folder.path(CHECKPOINT));
        match self.read(&blob, is_copy) {
            Ok((barrier, loaded)) => {
                self.shelf().current = Some(Stored { barrier, blob });
                Ok(Some(loaded))
            }
            Err(error) if is_damage(&error) => {
                tracing::warn!(?path, %error, "the checkpoint is damaged; fetching the state again");
                self.folder.rename(CHECKPOINT, DAMAGED).map(|()| None)
            }
            Err(error) => Err(io::Error::new(error.kind(), format!("{path:?}: {error}"))),
        }
    }

    fn read(&self, blob: &Arc<dyn Blob>, is_copy: bool) -> io::Result<(u64, Done)> {
        let (state, summary) =
            Opened::new(&mut blob.reader(0))?.load(&self.config, &self.machine)?;
        let summary = Summary { bytes: blob.length()?, is_copy, ..summary };
        Ok((summary.barrier, Done::Loaded(Box::new(state), summary)))
    }

    pub fn run(&self, job: Job) -> Option<Done> {
        let give_up = |name: &str, done: Done, error: io::Error| {
            let path = self.folder.path(name);
            tracing::error!(?path, %error, "cannot store a checkpoint; the last good one stays");
            // It may not exist. If it does and stays, the next attempt replaces it.
            let _ = self.folder.remove(name);
            self.free_spares();
            done
        };
        match job {
            Job::Save(image) => Some(
                self.save(image).unwrap_or_else(|error| give_up(SAVING, Done::SaveFailed, error)),
            ),
            Job::Receive { chunk, bytes } => Some(
                (self.receive(&chunk, &bytes))
                    .unwrap_or_else(|error| give_up(RECEIVING, Done::ReceiveFailed, error)),
            ),
            Job::Lend { replica, request } => {
                let piece = self.lend(replica, &request).unwrap_or_else(|error| {
                    tracing::error!(%error, "cannot read the checkpoint for a peer");
                    None
                });
                Some(Done::Lent { replica, piece })
            }
            // If it fails, the next save tries again.
            Job::Confirm(barrier) => {
                let is_latest = barrier >= self.shelf().copied_at;
                is_latest.then(|| self.set_copy(false)).and(None)
            }
            Job::Discard => {
                *self.shelf() = Shelf::default();
                let moved = self.folder.rename(CHECKPOINT, DIVERGED);
                if let Err(error) = moved.and_then(|()| self.folder.sync()) {
                    tracing::error!(%error, "cannot set the diverged checkpoint aside; remove it");
                }
                None
            }
        }
    }

    fn set_copy(&self, is_copy: bool) -> io::Result<()> {
        if self.shelf().is_copy != is_copy {
            match is_copy {
                true => self.folder.create(COPIED).and_then(|_| self.folder.sync())?,
                false => self.folder.remove_if_there(COPIED)?,
            }
            self.shelf().is_copy = is_copy;
        }
        Ok(())
    }

    pub fn save(&self, image: Image) -> io::Result<Done> {
        let is_copy = image.is_copy;
        let spare = self.shelf().spare.take().filter(|blob| Arc::strong_count(blob) == 1);
        let spare = spare.filter(|_| self.folder.rename(SPARE, SAVING).is_ok());
        let blob = spare.map_or_else(|| self.folder.create(SAVING), Ok)?;
        let mut appender = Appender(&*blob, 0);
        let (summary, bytes) = (image.write(&self.config, &mut appender)?, appender.1);
        blob.truncate(bytes)?;
        if is_copy {
            self.set_copy(true)?;
        }
        let barrier = summary.barrier;
        self.commit(SAVING, Stored { barrier, blob })?;
        // A copy may have been stored since this state was frozen.
        let is_own = !is_copy && barrier > self.shelf().copied_at;
        if is_own {
            self.set_copy(false)?;
        }
        Ok(Done::Saved(Summary { bytes, ..summary }))
    }

    fn receive(&self, chunk: &Chunk, bytes: &[u8]) -> io::Result<Done> {
        let started = self.shelf().receiving.take().filter(|_| chunk.offset != 0);
        let blob = started.map_or_else(|| self.folder.create(RECEIVING), Ok)?;
        Appender(&*blob, chunk.offset.get()).write_all(bytes)?;
        if chunk.offset + (bytes.len() as u64) < chunk.total_bytes {
            self.shelf().receiving = Some(blob);
            return Ok(Done::Received);
        }
        let (barrier, loaded) = self.read(&blob, true)?;
        self.shelf().copied_at = barrier;
        self.set_copy(true)?;
        self.commit(RECEIVING, Stored { barrier, blob }).map(|()| loaded)
    }

    /// Makes the file `name` the checkpoint, unless that would be a step back.
    fn commit(&self, name: &str, new: Stored) -> io::Result<()> {
        if self.shelf().current.as_ref().is_some_and(|current| current.barrier >= new.barrier) {
            return self.folder.remove(name);
        }
        new.blob.sync()?;
        let was_settled = !std::mem::replace(&mut self.shelf().is_unsettled, true);
        let is_exchanged = self.folder.exchange(name, CHECKPOINT).is_ok();
        if !is_exchanged {
            self.folder.rename(name, CHECKPOINT)?;
        }
        self.folder.sync()?;
        self.shelf().is_unsettled = false;
        let room_bytes = 2 * new.blob.length().unwrap_or(0) + STEP_BYTES;
        let old = self.shelf().current.replace(new);
        let is_oversized = |old: &Stored| old.blob.length().is_ok_and(|bytes| bytes > room_bytes);
        if is_exchanged && old.as_ref().is_some_and(is_oversized) {
            // The state has shrunk. If the file stays, the next save replaces it.
            let _ = self.folder.remove(name);
        } else if is_exchanged && self.folder.rename(name, SPARE).is_ok() {
            // After a failed sync, `current` may be another file than the one that was swapped out.
            self.shelf().spare = old.filter(|_| was_settled).map(|old| old.blob);
        }
        Ok(())
    }

    /// The checkpoint, if it is from `barrier` or later. Its bytes stay for as long as it is held.
    pub fn since(&self, barrier: u64) -> Option<Arc<dyn Blob>> {
        self.shelf()
            .current
            .clone()
            .filter(|stored| stored.barrier >= barrier)
            .map(|stored| stored.blob)
    }

    fn lend(&self, replica: u8, request: &ChunkRequest) -> io::Result<Option<(Chunk, Vec<u8>)>> {
        let (lent, current) = {
            let mut shelf = self.shelf();
            (shelf.lent.remove(&replica), shelf.current.clone())
        };
        let is_asked_for = |stored: &Stored| request.checkpoint == stored.barrier;
        let Some(stored) = lent.filter(is_asked_for).or(current) else { return Ok(None) };
        let offset = if is_asked_for(&stored) { request.offset.get() } else { 0 };
        let bytes = stored.blob.read(offset, 2 * self.config.limits.page_bytes as u64)?;
        let total_bytes = stored.blob.length()?.into();
        let chunk = Chunk { checkpoint: stored.barrier.into(), offset: offset.into(), total_bytes };
        if chunk.offset + (bytes.len() as u64) < total_bytes {
            self.shelf().lent.insert(replica, stored);
        }
        Ok(Some((chunk, bytes)))
    }
}

#[test]
fn freeing_spares_lets_go_of_a_checkpoint_that_a_peer_has_stopped_copying() {
    let mut config = Config::for_tests(1, &vec![bpaxos_wire::ids::Role::ALL.to_vec(); 3], true);
    config.limits.page_bytes = 1;
    let folder = Arc::new(super::MemoryFolder::default());
    let checkpoints = CheckpointFiles::new(
        folder.clone(),
        Arc::new(config),
        MachineType::of::<crate::store::Store>(),
    );
    let commit = |barrier| {
        let blob = folder.create(SAVING).unwrap();
        blob.write_at(b"several pages", 0).unwrap();
        let held = Arc::downgrade(&blob);
        checkpoints.commit(SAVING, Stored { barrier, blob }).map(|()| held).unwrap()
    };
    let first = commit(1);
    checkpoints.lend(1, &ChunkRequest::default()).unwrap();
    let second = commit(2);
    assert!(first.upgrade().is_some());
    checkpoints.free_spares();
    assert!(first.upgrade().is_none() && second.upgrade().is_some());
}

#[test]
fn a_save_in_memory_reuses_the_spare_unless_that_is_still_being_read() {
    let config = Config::for_tests(1, &vec![bpaxos_wire::ids::Role::ALL.to_vec(); 3], false);
    let (folder, machine) =
        (super::MemoryFolder::default(), MachineType::of::<crate::store::Store>());
    let checkpoints = CheckpointFiles::new(Arc::new(folder), Arc::new(config.clone()), machine);
    let save = |barrier| {
        let mut image = Image::without_sessions(crate::Snapshot::new(|_| Ok(())), &config);
        image.barrier = barrier;
        checkpoints.save(image).unwrap();
        Arc::downgrade(&checkpoints.since(barrier).unwrap())
    };
    let [first, second, third] = [1, 2, 3].map(save);
    assert!(first.ptr_eq(&third));
    let _reader = second.upgrade().unwrap();
    assert!(!second.ptr_eq(&save(4)));
}
