//! The part of a data directory that belongs to one epoch: the files with its prefix.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::{Blob, Folder, checkpoints, log, witness};
use crate::cluster::VOTING_ROLES;

/// The files of epoch 0 have none.
fn prefix(epoch: u64) -> String {
    if epoch == 0 { String::new() } else { format!("epoch-{epoch}.") }
}

/// The epoch that a log, a checkpoint or the witness file belongs to. Other files belong to none.
pub(super) fn epoch_of(name: &str) -> Option<u64> {
    let number = name.strip_prefix("epoch-").and_then(|rest| rest.split_once('.')?.0.parse().ok());
    let epoch = number.unwrap_or(0);
    let own = name.strip_prefix(&prefix(epoch))?;
    let is_log = VOTING_ROLES.iter().any(|&role| log::writes(role, own));
    (is_log || own == witness::NAME || checkpoints::NAMES.contains(&own)).then_some(epoch)
}

pub(super) struct EpochFolder {
    whole: Arc<dyn Folder>,
    prefix: String,
}

impl EpochFolder {
    pub fn new(whole: Arc<dyn Folder>, epoch: u64) -> EpochFolder {
        EpochFolder { whole, prefix: prefix(epoch) }
    }

    fn full(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }
}

impl Folder for EpochFolder {
    fn list(&self) -> io::Result<Vec<String>> {
        let own = |name: &String| name.strip_prefix(&self.prefix).map(str::to_owned);
        Ok(self.whole.list()?.iter().filter_map(own).collect())
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn Blob>> {
        self.whole.open(&self.full(name))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn Blob>> {
        self.whole.create(&self.full(name))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.whole.rename(&self.full(from), &self.full(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.whole.remove(&self.full(name))
    }

    fn exchange(&self, one: &str, other: &str) -> io::Result<()> {
        self.whole.exchange(&self.full(one), &self.full(other))
    }

    fn sync(&self) -> io::Result<()> {
        self.whole.sync()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.whole.path(&self.full(name))
    }
}

#[test]
fn only_logs_and_checkpoints_belong_to_an_epoch() {
    let names =
        ["acceptor-0000000001.closed.log", "epoch-12.checkpoint.spare", "epoch-3.dependency.new"];
    assert_eq!(names.map(epoch_of), [Some(0), Some(12), Some(3)]);
    let others = ["node.json", "lost+found", "checkpoints", "epoch-3.notes", "epoch-03.checkpoint"];
    assert_eq!(others.map(epoch_of), [None; 5]);
    let users = ["checkpoint.bak", "acceptor.log", "acceptor-1.log", "epoch-1.checkpoint-copy"];
    assert_eq!(users.map(epoch_of), [None; 4]);
}
