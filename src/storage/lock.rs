//! Claims a data directory on a real disk: for one process at a time, and to be filled only once.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::manifest::MANIFEST;
use super::{DiskFolder, Folder};

/// A killed process can keep its lock for a moment while the kernel takes its ring apart.
const LOCK_PATIENCE: Duration = Duration::from_millis(1500);

pub(crate) struct Lock {
    pub folder: Arc<dyn Folder>,
    _directory: File,
}

pub(crate) fn is_initialised(path: &Path) -> bool {
    path.join(MANIFEST).exists()
}

fn lock(path: &Path) -> io::Result<Lock> {
    let (_directory, start) = (File::open(path)?, Instant::now());
    loop {
        match _directory.try_lock() {
            Ok(()) => {
                return Ok(Lock { folder: Arc::new(DiskFolder(path.to_owned())), _directory });
            }
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) if start.elapsed() > LOCK_PATIENCE => {
                return Err(io::Error::other(
                    "it is in use by another process; stop that one, or give this node its own",
                ));
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
        }
    }
}

/// Locks a directory that has been initialised.
pub(crate) fn open(path: &Path) -> io::Result<Lock> {
    if !is_initialised(path) {
        return Err(io::Error::other(format!(
            "it is missing or not initialised. For a node that has never run, run `bpaxos init`. \
             Otherwise check the path and the mount; if the data is lost, {}",
            crate::protocol::membership::REPLACE_NODE
        )));
    }
    lock(path)
}

/// Has `fill` write into a missing or empty directory. If that fails, it is left empty.
pub(crate) fn initialise(
    path: &Path,
    fill: impl FnOnce(Arc<dyn Folder>) -> io::Result<()>,
) -> io::Result<()> {
    fs::create_dir_all(path)?;
    let lock = lock(path)?;
    let contents =
        || lock.folder.list().map(|names| names.into_iter().filter(|name| name != "lost+found"));
    if let Some(name) = contents()?.next() {
        return Err(io::Error::other(match is_initialised(path) {
            true => "it is initialised already; start its node with `bpaxos node`".to_owned(),
            false => format!(
                "it is not empty (it holds {name:?}); name an empty or new one, or if an \
                 interrupted `init` or `restore` has left these files, remove them"
            ),
        }));
    }
    if let Err(error) = fill(Arc::clone(&lock.folder)) {
        contents().into_iter().flatten().for_each(|name| drop(lock.folder.remove(&name)));
        return Err(error);
    }
    // The directory, and any that were made on the way to it, must outlive a power cut too. One
    // that cannot be opened was not made here.
    let parents = fs::canonicalize(path)?;
    let parents = parents.ancestors().skip(1).filter_map(|parent| File::open(parent).ok());
    parents.for_each(|parent| drop(parent.sync_all()));
    Ok(())
}
