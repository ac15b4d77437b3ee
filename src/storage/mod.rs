//! What a node keeps: its log, its checkpoint and its identity.
//!
//! The log and the vault see only a [`Folder`], so the same code runs on a disk, in memory, and on
//! the simulator's disk that loses what was not synced.

pub(crate) mod directory;
mod folder;
pub(crate) mod log;
mod memory;
pub(crate) mod vault;

pub(crate) use folder::{Blob, DiskFolder, Folder};
pub(crate) use memory::MemoryFolder;
