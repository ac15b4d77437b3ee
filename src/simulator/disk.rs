//! A disk that can fail, and that loses or tears whatever is not synced when the power goes.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use crate::storage::{Blob, Folder};

const SECTOR_BYTES: usize = 32;

#[derive(Clone, Default)]
struct File {
    visible: Vec<u8>,
    durable: Vec<u8>,
    dirty: Vec<Range<usize>>,
    is_unreadable: bool,
}

pub struct State {
    random: fastrand::Rng,
    files: Vec<File>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    /// Changes to names since the last sync. Each is atomic, but any may be lost.
    changes: Vec<Vec<(String, Option<usize>)>>,
    /// The chance that a change fails.
    pub failure_rate: f32,
    /// No checkpoint can be started.
    pub refuses_checkpoints: bool,
    /// After this many more changes, the machine has crashed and nothing happens any more.
    pub fuse: Option<u32>,
}

#[derive(Clone)]
pub struct Disk(Arc<Mutex<State>>);

struct Handle(Disk, usize);

impl State {
    fn attempt(&mut self) -> io::Result<()> {
        self.fuse = self.fuse.map(|fuse| fuse.saturating_sub(1));
        match self.fuse == Some(0) || self.random.f32() < self.failure_rate {
            true => Err(io::Error::other("a simulated failure")),
            false => Ok(()),
        }
    }

    fn attempt_name(&mut self, name: &str) -> io::Result<()> {
        match self.refuses_checkpoints && name.ends_with("checkpoint.saving") {
            true => Err(io::Error::other("a simulated lack of room")),
            false => self.attempt(),
        }
    }

    fn change(&mut self, change: Vec<(String, Option<usize>)>) {
        apply(&mut self.names, &change);
        self.changes.push(change);
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or(io::ErrorKind::NotFound.into())
    }
}

fn apply(names: &mut BTreeMap<String, usize>, change: &[(String, Option<usize>)]) {
    for (name, file) in change {
        match file {
            Some(file) => names.insert(name.clone(), *file),
            None => names.remove(name),
        };
    }
}

impl Disk {
    pub fn new(seed: u64) -> Disk {
        let (files, names, durable_names, changes) = Default::default();
        let random = fastrand::Rng::with_seed(seed);
        Disk(Arc::new(Mutex::new(State {
            random,
            files,
            names,
            durable_names,
            changes,
            failure_rate: 0.0,
            refuses_checkpoints: false,
            fuse: None,
        })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// Returns whether any file came out torn: neither as it was synced, nor as it was written.
    pub fn cut_power(&self) -> bool {
        let state = &mut *self.state();
        let random = &mut state.random;
        for change in state.changes.drain(..).filter(|_| random.bool()) {
            apply(&mut state.durable_names, &change);
        }
        state.names = state.durable_names.clone();
        let mut is_torn = false;
        for file in &mut state.files {
            let mut left = file.durable.clone();
            let (old, new) = (left.len(), file.visible.len());
            left.resize(
                [old, new, random.usize(old.min(new)..=old.max(new))][random.usize(..3)],
                0,
            );
            let survival = [0.0, 0.7, 1.0][random.usize(..3)];
            for range in file.dirty.drain(..) {
                for start in range.clone().step_by(SECTOR_BYTES).filter(|_| random.f32() < survival)
                {
                    let end = (start + SECTOR_BYTES).min(range.end).min(left.len()).min(new);
                    (start..end).for_each(|at| left[at] = file.visible[at]);
                }
            }
            is_torn |= left != file.durable && left != file.visible;
            (file.durable, file.visible) = (left.clone(), left);
        }
        is_torn
    }

    /// Another disk with all that can be read from this one, synced.
    pub fn copy(&self) -> Disk {
        let copy = Disk::new(self.state().random.u64(..));
        for name in self.list().unwrap() {
            copy.put(&name, self.get(&name).unwrap());
        }
        copy
    }

    pub fn get(&self, name: &str) -> Option<Vec<u8>> {
        let state = self.state();
        state.find(name).ok().map(|file| state.files[file].visible.clone())
    }

    /// Replaces a file behind the node's back.
    pub fn put(&self, name: &str, bytes: Vec<u8>) {
        let state = &mut *self.state();
        state.names.insert(name.to_owned(), state.files.len());
        state.durable_names.insert(name.to_owned(), state.files.len());
        state.files.push(File { visible: bytes.clone(), durable: bytes, ..File::default() });
    }

    /// Gives a file a bad sector.
    pub fn make_unreadable(&self, name: &str) {
        let mut state = self.state();
        let file = state.find(name).unwrap();
        state.files[file].is_unreadable = true;
    }

    /// Flips one bit among the last `span` bytes of a file before any zeros, if it is there.
    pub fn rot(&self, name: &str, span: usize) -> bool {
        let state = &mut *self.state();
        let Ok(file) = state.find(name).map(|file| &mut state.files[file]) else { return false };
        let used = file.visible.iter().rposition(|&byte| byte != 0).map_or(1, |last| last + 1);
        let length = file.durable.len().min(used);
        let (at, bit) =
            (state.random.usize(length.saturating_sub(span)..length), 1 << state.random.u8(..8));
        file.visible[at] ^= bit;
        file.durable[at] ^= bit;
        true
    }
}

impl Blob for Handle {
    fn length(&self) -> io::Result<u64> {
        Ok(self.0.state().files[self.1].visible.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        if self.0.state().files[self.1].is_unreadable {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        io::Read::read(
            &mut self.0.state().files[self.1].visible.get(offset as usize..).unwrap_or(&[]),
            buffer,
        )
    }

    /// A write that fails may have written a part.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let state = &mut *self.0.state();
        if state.fuse == Some(0) {
            return state.attempt();
        }
        let outcome = state.attempt();
        let count = if outcome.is_ok() { bytes.len() } else { state.random.usize(..=bytes.len()) };
        let (file, range) = (&mut state.files[self.1], offset as usize..offset as usize + count);
        file.visible.resize(file.visible.len().max(range.end), 0);
        file.visible[range.clone()].copy_from_slice(&bytes[..count]);
        file.dirty.push(range);
        outcome
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        let mut state = self.0.state();
        state.attempt().map(|()| state.files[self.1].visible.truncate(length as usize))
    }

    /// As on Linux, a sync that fails forgets what was dirty, so the next one saves none of it.
    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.0.state();
        let outcome = state.attempt();
        let file = &mut state.files[self.1];
        if outcome.is_ok() {
            file.durable.resize(file.visible.len(), 0);
            for range in &file.dirty {
                let range = range.start.min(file.visible.len())..range.end.min(file.visible.len());
                file.durable[range.clone()].copy_from_slice(&file.visible[range]);
            }
        }
        if state.fuse != Some(0) {
            file.dirty.clear();
        }
        outcome
    }
}

impl Folder for Disk {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.state().names.keys().cloned().collect())
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn Blob>> {
        Ok(Arc::new(Handle(self.clone(), self.state().find(name)?)))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn Blob>> {
        let mut state = self.state();
        state.attempt_name(name)?;
        let file = state.files.len();
        state.files.push(File::default());
        state.change(vec![(name.to_owned(), Some(file))]);
        Ok(Arc::new(Handle(self.clone(), file)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.state();
        let file = state.attempt_name(to).and_then(|()| state.find(from))?;
        state.change(vec![(from.to_owned(), None), (to.to_owned(), Some(file))]);
        Ok(())
    }

    fn exchange(&self, one: &str, other: &str) -> io::Result<()> {
        let mut state = self.state();
        let (first, second) = (state.attempt().and_then(|()| state.find(one))?, state.find(other)?);
        state.change(vec![(one.to_owned(), Some(second)), (other.to_owned(), Some(first))]);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.state();
        state.attempt().and_then(|()| state.find(name))?;
        state.change(vec![(name.to_owned(), None)]);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.state();
        state.attempt()?;
        state.changes.clear();
        state.durable_names = state.names.clone();
        Ok(())
    }
}
