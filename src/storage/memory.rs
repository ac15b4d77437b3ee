//! A [`Folder`] in memory, where a cluster without disks keeps its checkpoints.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

use super::{Blob, Folder};
use crate::util::locked;

#[derive(Default)]
pub(crate) struct MemoryFolder(Mutex<BTreeMap<String, MemoryBlob>>);

/// Each `open` makes a handle of its own, as on a disk. So a handle's count of references tells its users.
#[derive(Clone, Default)]
struct MemoryBlob(Arc<Mutex<Vec<u8>>>);

impl Blob for MemoryBlob {
    fn length(&self) -> io::Result<u64> {
        Ok(locked(&self.0).len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        io::Read::read(&mut locked(&self.0).get(offset as usize..).unwrap_or(&[]), buffer)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut contents = locked(&self.0);
        let mut cursor = io::Cursor::new(&mut *contents);
        cursor.set_position(offset);
        io::Write::write_all(&mut cursor, bytes)
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        let mut contents = locked(&self.0);
        contents.truncate(length as usize);
        contents.shrink_to(length as usize * 9 / 8);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

impl Folder for MemoryFolder {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(locked(&self.0).keys().cloned().collect())
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn Blob>> {
        let blob = locked(&self.0).get(name).cloned().ok_or(io::ErrorKind::NotFound)?;
        Ok(Arc::new(blob))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn Blob>> {
        locked(&self.0).insert(name.to_owned(), MemoryBlob::default());
        self.open(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut files = locked(&self.0);
        let blob = files.remove(from).ok_or(io::ErrorKind::NotFound)?;
        files.insert(to.to_owned(), blob);
        Ok(())
    }

    fn exchange(&self, one: &str, other: &str) -> io::Result<()> {
        let mut files = locked(&self.0);
        let blobs = files.get(one).cloned().zip(files.get(other).cloned());
        let (first, second) = blobs.ok_or(io::ErrorKind::NotFound)?;
        files.extend([(one.to_owned(), second), (other.to_owned(), first)]);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        locked(&self.0).remove(name).map(drop).ok_or(io::ErrorKind::NotFound.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
