//! A node's data: whose it is, and the epochs in which that node has a place.
//!
//! An epoch's logs exist before the manifest names it, so a missing log always shows. Its files go
//! only once the manifest is past it.

use std::io;
use std::sync::Arc;

use bpaxos_wire::level;

use super::Folder;
use super::epoch::{EpochFolder, epoch_of};
use super::log::{Log, Owner};
use super::manifest::{MANIFEST, Manifest};
use crate::cluster::{Charter, KnownEpochs, Storage, VOTING_ROLES};
use crate::protocol::membership::{Record, Seat};

#[derive(Clone)]
pub(crate) struct Directory(pub Arc<dyn Folder>);

pub(crate) fn other_members() -> io::Error {
    io::Error::other(
        "it was made for other nodes, roles or faults than the cluster file has; start it with the \
         file that `bpaxos init` was given, and change members with `bpaxos reconfigure`",
    )
}

impl Directory {
    /// Fills an empty folder.
    pub fn create(&self, record: &Record) -> io::Result<()> {
        self.save(&Record::default(), record)
    }

    /// Checks that it is that of the node called `name` in the cluster of `file`.
    pub fn open(&self, file: &Charter, name: &str) -> io::Result<Record> {
        let mut record = Manifest::read(&*self.0)?.into_record();
        let foreign = |whose: String| {
            io::Error::other(format!(
                "it belongs to {whose}; use the directory, name and cluster file that `bpaxos init` \
                 was given"
            ))
        };
        if record.cluster != file.cluster {
            return Err(foreign(format!("cluster {:?}, not {:?}", record.cluster, file.cluster)));
        } else if record.name != name {
            return Err(foreign(format!("node {:?}, not {name:?}", record.name)));
        }
        if record.incarnation == 0 && record.is_made_for(file) {
            let own = file.position(name).and_then(|node| record.roster.incarnations.get(node));
            let mut first = file.clone();
            first.epoch.level = level::FIRST;
            record.incarnation = own.copied().unwrap_or(0);
            record.known = Some(KnownEpochs::settled(first));
        }
        let fits = |charter: &Charter| {
            !record.is_made_for(charter) || record.roster.incarnations.len() == charter.nodes.len()
        };
        if record.incarnation == 0 || !record.charters().all(fits) {
            return Err(other_members());
        }
        // A process that was killed can leave a manifest that is visible but not on disk.
        self.0.sync().map(|()| record)
    }

    pub fn folder_of(&self, charter: &Charter) -> Arc<dyn Folder> {
        Arc::new(EpochFolder::new(Arc::clone(&self.0), charter.epoch.number))
    }

    /// Replaces the record `before` with `next`.
    pub fn save(&self, before: &Record, next: &Record) -> io::Result<()> {
        let reached = before.current().map(|current| current.epoch.number);
        for seat in next.seats().filter(|seat| Some(seat.epoch()) > reached && seat.votes()) {
            let owner = Owner { identity: seat.charter.identity(), incarnation: next.incarnation };
            let roles = seat.member().roles.iter().filter(|role| VOTING_ROLES.contains(role));
            for &role in roles.filter(|_| seat.charter.storage == Storage::Disk) {
                Log::create(&*self.folder_of(&seat.charter), role, &owner)?;
            }
        }
        Manifest::write(next, &*self.0)
    }

    /// Shows that the manifest and the latest logs are still there, and that the disk answers. It
    /// writes nothing.
    pub fn probe(&self, record: &Record) -> io::Result<()> {
        self.0.open(MANIFEST)?.sync()?;
        let seat = record.current().and_then(|current| record.seat(current));
        let Some(seat) = seat.filter(Seat::votes) else { return Ok(()) };
        for &role in seat.member().roles.iter().filter(|role| VOTING_ROLES.contains(role)) {
            if !Log::exists(&*self.folder_of(&seat.charter), role)? {
                return Err(io::Error::other(format!("the log of role {role} is gone")));
            }
        }
        Ok(())
    }

    /// Removes the files of the epochs that no longer run, and returns whether all are gone. A replica
    /// keeps its last checkpoint until it has another, as a lost quorum may leave nothing else.
    pub fn sweep(&self, record: &Record) -> io::Result<bool> {
        let (Some(oldest), Some(current)) = (record.charters().next(), record.current()) else {
            return Ok(true);
        };
        let is_over =
            |name: &String| epoch_of(name).is_some_and(|epoch| epoch < oldest.epoch.number);
        let is_replica = record.seat(current).is_some_and(|seat| seat.member().is_replica());
        let kept = newest_checkpoint(&*self.0)?.filter(|name| is_replica && is_over(name));
        let mut names = self.0.list()?;
        names.retain(|name| is_over(name) && kept.as_ref() != Some(name));
        if !names.is_empty() {
            // The name of the newer checkpoint may not be on disk yet.
            self.0.sync()?;
        }
        // Another sweep may have come first.
        names.iter().try_for_each(|name| self.0.remove_if_there(name)).map(|()| kept.is_none())
    }
}

/// The name of the checkpoint of the latest epoch that has one.
pub(crate) fn newest_checkpoint(folder: &dyn Folder) -> io::Result<Option<String>> {
    let is_checkpoint = |name: &String| name.ends_with(super::checkpoints::CHECKPOINT);
    let names = folder.list()?.into_iter().filter(is_checkpoint);
    Ok(names.filter_map(|name| Some((epoch_of(&name)?, name))).max().map(|(_, name)| name))
}
