//! A [`Folder`] that knows how long its oldest unfinished call has taken, so that a disk which hangs
//! shows, whichever thread has met it.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::{Blob, Folder};
use crate::util::locked;

/// The start of each call under way: at most one for each thread.
#[derive(Clone, Default)]
pub(crate) struct Calls(Arc<Mutex<Vec<Instant>>>);

impl Calls {
    pub fn longest(&self) -> Duration {
        locked(&self.0).iter().map(Instant::elapsed).max().unwrap_or_default()
    }

    fn watch<T>(&self, call: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        locked(&self.0).push(start);
        let outcome = call();
        let mut starts = locked(&self.0);
        if let Some(position) = starts.iter().position(|&other| other == start) {
            starts.swap_remove(position);
        }
        outcome
    }
}

pub(crate) struct Watched<T: ?Sized> {
    pub inner: Arc<T>,
    pub calls: Calls,
}

impl Watched<dyn Folder> {
    fn blob(&self, open: impl FnOnce() -> io::Result<Arc<dyn Blob>>) -> io::Result<Arc<dyn Blob>> {
        Ok(Arc::new(Watched { inner: self.calls.watch(open)?, calls: self.calls.clone() }))
    }
}

impl Folder for Watched<dyn Folder> {
    fn list(&self) -> io::Result<Vec<String>> {
        self.calls.watch(|| self.inner.list())
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn Blob>> {
        self.blob(|| self.inner.open(name))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn Blob>> {
        self.blob(|| self.inner.create(name))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.calls.watch(|| self.inner.rename(from, to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.calls.watch(|| self.inner.remove(name))
    }

    fn exchange(&self, one: &str, other: &str) -> io::Result<()> {
        self.calls.watch(|| self.inner.exchange(one, other))
    }

    fn sync(&self) -> io::Result<()> {
        self.calls.watch(|| self.inner.sync())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.inner.path(name)
    }
}

impl Blob for Watched<dyn Blob> {
    fn length(&self) -> io::Result<u64> {
        self.calls.watch(|| self.inner.length())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.calls.watch(|| self.inner.read_at(buffer, offset))
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.calls.watch(|| self.inner.write_at(bytes, offset))
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.calls.watch(|| self.inner.truncate(length))
    }

    fn sync(&self) -> io::Result<()> {
        self.calls.watch(|| self.inner.sync())
    }
}
