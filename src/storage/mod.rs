//! What a node keeps: its logs, its checkpoint and its identity; and backups.
//!
//! The log and the checkpoints see only a [`Folder`], so the same code runs on a disk, in memory, and on
//! the simulator's disk that loses what was not synced.

pub(crate) mod backup;
pub(crate) mod checkpoints;
pub(crate) mod directory;
mod epoch;
mod folder;
pub(crate) mod label;
pub(crate) mod lock;
pub(crate) mod log;
mod manifest;
mod memory;
pub(crate) mod roles;
pub(crate) mod watched;
pub(crate) mod witness;

pub(crate) use folder::{Blob, DiskFolder, Folder};
pub(crate) use manifest::cluster_of;
pub(crate) use memory::MemoryFolder;
