//! A flat directory of files, and its implementation on a real disk.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::{CWD, RenameFlags, renameat_with};

/// An open file. It stays readable after it is replaced or removed.
pub(crate) trait Blob: Send + Sync {
    fn length(&self) -> io::Result<u64>;
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn truncate(&self, length: u64) -> io::Result<()>;

    /// Makes the bytes and the length outlive a power cut.
    fn sync(&self) -> io::Result<()>;
}

pub(crate) trait Folder: Send + Sync {
    fn list(&self) -> io::Result<Vec<String>>;
    fn open(&self, name: &str) -> io::Result<Arc<dyn Blob>>;

    /// Makes an empty file, in place of any with that name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn Blob>>;

    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;

    /// Swaps two files in one step. Not every file system can.
    fn exchange(&self, _one: &str, _other: &str) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Makes the changes to names outlive a power cut.
    fn sync(&self) -> io::Result<()>;

    /// The path to show in messages.
    fn path(&self, name: &str) -> PathBuf {
        name.into()
    }
}

struct Reader<'a>(&'a dyn Blob, u64);

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buffer, self.1).inspect(|&count| self.1 += count as u64)
    }
}

impl dyn Blob {
    pub fn reader(&self, offset: u64) -> impl Read + '_ {
        Reader(self, offset)
    }

    /// Up to `limit` bytes from `offset` on.
    pub fn read(&self, offset: u64, limit: u64) -> io::Result<Vec<u8>> {
        let length = self.length()?.saturating_sub(offset).min(limit);
        let mut bytes = vec![0; length as usize];
        self.reader(offset).read_exact(&mut bytes).map(|()| bytes)
    }
}

impl dyn Folder + '_ {
    pub fn remove_if_there(&self, name: &str) -> io::Result<()> {
        match self.remove(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    /// Writes `bytes` to the file `draft` and renames it, so that a power cut leaves the file `name`
    /// either as it was or whole.
    pub fn replace(&self, name: &str, draft: &str, bytes: &[u8]) -> io::Result<()> {
        let blob = self.create(draft)?;
        blob.write_at(bytes, 0)?;
        blob.sync()?;
        self.rename(draft, name)?;
        self.sync()
    }
}

pub(crate) struct DiskFolder(pub PathBuf);

impl Blob for File {
    fn length(&self) -> io::Result<u64> {
        self.metadata().map(|metadata| metadata.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        FileExt::read_at(self, buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

impl Folder for DiskFolder {
    fn list(&self) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(&self.0)?.map(|entry| entry.map(name)).collect()
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn Blob>> {
        Ok(Arc::new(File::options().read(true).write(true).open(self.path(name))?))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn Blob>> {
        // Whoever has the old file open keeps its bytes.
        let _ = self.remove(name);
        let mut options = File::options();
        Ok(Arc::new(options.read(true).write(true).create_new(true).open(self.path(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path(from), self.path(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path(name))
    }

    fn exchange(&self, one: &str, other: &str) -> io::Result<()> {
        Ok(renameat_with(CWD, self.path(one), CWD, self.path(other), RenameFlags::EXCHANGE)?)
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.0)?.sync_all()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }
}
