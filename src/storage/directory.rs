//! A node's data: whose it is, and the epochs in which that node has a place.
//!
//! Each directory has a random *incarnation*. Peers remember it, so that a node which comes back
//! without its promises is refused. An epoch's logs exist before the manifest names it, so a missing
//! log always shows. Its files go only once the manifest is past it.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use super::Folder;
use super::epoch::{EpochFolder, epoch_of};
use super::log::{Log, Owner};
use super::manifest::{Manifest, Roster};
use crate::cluster::{Charter, KnownEpochs, Member, Profile, Storage, VOTING_ROLES};

pub(crate) struct Directory {
    folder: Arc<dyn Folder>,
    pub incarnation: u64,
    manifest: Mutex<Manifest>,
}

fn position(charter: &Charter, name: &str) -> Option<usize> {
    charter.nodes.iter().position(|node| node.name == name)
}

fn is_made_for(manifest: &Manifest, charter: &Charter) -> bool {
    let identity = charter.identity();
    (identity.membership.get(), identity.epoch.get()) == (manifest.membership, manifest.epoch)
}

pub(crate) fn other_members() -> io::Error {
    io::Error::other(
        "it was made for other nodes, roles or faults than the cluster file has; start it with the \
         file that `bpaxos init` was given, and change members with `bpaxos reconfigure`",
    )
}

impl Directory {
    /// Fills an empty `folder` for the node called `name`, which founds the epoch of `charter` unless
    /// it `is_joiner`.
    pub fn create(
        folder: Arc<dyn Folder>,
        charter: &Charter,
        name: &str,
        is_joiner: bool,
        incarnation: u64,
    ) -> io::Result<Directory> {
        let (cluster, node) = (charter.cluster.clone(), name.to_owned());
        let mut manifest =
            Manifest { cluster, node, incarnation: Some(incarnation), ..Manifest::default() };
        let directory = Directory { folder, incarnation, manifest: Mutex::default() };
        if !is_joiner {
            directory.found(&mut manifest, charter);
            manifest.outlook = Some(KnownEpochs::settled(charter.clone()));
        }
        directory.commit(&mut directory.manifest(), manifest)?;
        Ok(directory)
    }

    /// Checks that `folder` is that of the node called `name` in the cluster of `file`.
    pub fn open(folder: Arc<dyn Folder>, file: &Charter, name: &str) -> io::Result<Directory> {
        let mut manifest = Manifest::read(&*folder)?;
        let foreign = |whose: String| {
            io::Error::other(format!(
                "it belongs to {whose}; use the directory, name and cluster file that `bpaxos init` \
                 was given"
            ))
        };
        if manifest.cluster != file.cluster {
            return Err(foreign(format!("cluster {:?}, not {:?}", manifest.cluster, file.cluster)));
        } else if manifest.node != name {
            return Err(foreign(format!("node {:?}, not {name:?}", manifest.node)));
        }
        if manifest.incarnation.is_none() && is_made_for(&manifest, file) {
            let own = position(file, name).and_then(|node| manifest.roster.incarnations.get(node));
            manifest.incarnation = own.copied();
            manifest.outlook = Some(KnownEpochs::settled(file.clone()));
        }
        let fits = |charter: &Charter| {
            !is_made_for(&manifest, charter)
                || manifest.roster.incarnations.len() == charter.nodes.len()
        };
        let is_sound = manifest.outlook.iter().flat_map(KnownEpochs::charters).all(fits);
        let incarnation = manifest.incarnation.filter(|_| is_sound).ok_or_else(other_members)?;
        // A process that was killed can leave a manifest that is visible but not on disk.
        folder.sync()?;
        Ok(Directory { folder, incarnation, manifest: Mutex::new(manifest) })
    }

    fn manifest(&self) -> MutexGuard<'_, Manifest> {
        crate::util::locked(&self.manifest)
    }

    fn found(&self, manifest: &mut Manifest, charter: &Charter) {
        if let Some(node) = position(charter, &manifest.node) {
            let identity = charter.identity();
            (manifest.membership, manifest.epoch) =
                (identity.membership.get(), identity.epoch.get());
            manifest.roster = Roster::new(charter.nodes.len(), node, self.incarnation);
        }
    }

    pub fn profile(&self) -> Profile {
        let manifest = self.manifest();
        let current = manifest.outlook.iter().map(|outlook| &outlook.current);
        let founders = current.filter(|own| own.is_founding()).flat_map(|own| &own.nodes);
        let known = |(node, &known): (&Member, &u64)| if node.votes() { known } else { 0 };
        Profile {
            name: manifest.node.clone(),
            incarnation: self.incarnation,
            voters: founders.zip(&manifest.roster.incarnations).map(known).collect(),
            is_admitted: manifest.roster.is_admitted,
            is_joiner: manifest.membership == 0,
            outlook: manifest.outlook.clone(),
        }
    }

    /// This node's position in `charter`, if that place is its own and no other incarnation's.
    pub fn place_in(&self, charter: &Charter) -> Option<usize> {
        self.place(&self.manifest(), charter)
    }

    fn place(&self, manifest: &Manifest, charter: &Charter) -> Option<usize> {
        position(charter, &manifest.node).filter(|&node| match &charter.nodes[node] {
            _ if charter.is_founding() => is_made_for(manifest, charter),
            member => !member.votes() || member.incarnation == self.incarnation,
        })
    }

    pub fn folder_of(&self, charter: &Charter) -> Arc<dyn Folder> {
        folder_of(&self.folder, charter)
    }

    pub fn owner(&self, charter: &Charter) -> Owner {
        Owner { identity: charter.identity(), incarnation: self.incarnation }
    }

    pub fn roster(&self) -> Roster {
        self.manifest().roster.clone()
    }

    pub fn save_roster(&self, roster: &Roster) -> io::Result<()> {
        let mut manifest = self.manifest();
        let next = Manifest { roster: roster.clone(), ..manifest.clone() };
        self.commit(&mut manifest, next)
    }

    /// Records later news of this node's cluster.
    pub fn adopt(&self, outlook: &KnownEpochs) -> io::Result<()> {
        let mut manifest = self.manifest();
        let mut next = Manifest { outlook: Some(outlook.clone()), ..manifest.clone() };
        // A node without promises may have taken another first epoch from its file than the true one.
        for first in outlook.charters().filter(|charter| charter.is_founding()) {
            let is_free = first.member(&next.node).is_some_and(|member| !member.votes());
            if is_free && next.membership != 0 && !is_made_for(&next, first) {
                self.found(&mut next, first);
            }
        }
        self.commit(&mut manifest, next)
    }

    fn commit(&self, manifest: &mut Manifest, next: Manifest) -> io::Result<()> {
        let reached = manifest.outlook.as_ref().map(|outlook| outlook.current.epoch.number);
        let is_new = |charter: &&Charter| Some(charter.epoch.number) > reached;
        for charter in next.outlook.iter().flat_map(KnownEpochs::charters).filter(is_new) {
            let place = self.place(&next, charter).filter(|_| charter.storage == Storage::Disk);
            let roles = place.iter().flat_map(|&node| &charter.nodes[node].roles);
            for &role in roles.filter(|role| VOTING_ROLES.contains(role)) {
                Log::create(&*self.folder_of(charter), role, &self.owner(charter))?;
            }
        }
        next.write(&*self.folder).map(|()| *manifest = next)
    }

    /// Removes the files of the epochs that no longer run, and returns whether all are gone. A replica
    /// keeps its last checkpoint until it has another, as a lost quorum may leave nothing else.
    pub fn sweep(&self) -> io::Result<bool> {
        let Some(outlook) = self.manifest().outlook.clone() else { return Ok(true) };
        let oldest = outlook.previous.as_ref().unwrap_or(&outlook.current).epoch.number;
        let is_over = |name: &String| epoch_of(name).is_some_and(|epoch| epoch < oldest);
        let place = self.place_in(&outlook.current);
        let is_replica = place.is_some_and(|node| outlook.current.nodes[node].is_replica());
        let kept = newest_checkpoint(&*self.folder)?.filter(|name| is_replica && is_over(name));
        let mut names = self.folder.list()?;
        names.retain(|name| is_over(name) && kept.as_ref() != Some(name));
        if !names.is_empty() {
            // The name of the newer checkpoint may not be on disk yet.
            self.folder.sync()?;
        }
        for name in names {
            // Another sweep may have come first.
            if let Err(error) = self.folder.remove(&name)
                && error.kind() != io::ErrorKind::NotFound
            {
                return Err(error);
            }
        }
        Ok(kept.is_none())
    }
}

pub(crate) fn folder_of(whole: &Arc<dyn Folder>, charter: &Charter) -> Arc<dyn Folder> {
    Arc::new(EpochFolder::new(Arc::clone(whole), charter.epoch.number))
}

/// The name of the checkpoint of the latest epoch that has one.
pub(crate) fn newest_checkpoint(folder: &dyn Folder) -> io::Result<Option<String>> {
    let names =
        folder.list()?.into_iter().filter(|name| name.ends_with(super::checkpoints::CHECKPOINT));
    Ok(names.filter_map(|name| Some((epoch_of(&name)?, name))).max().map(|(_, name)| name))
}
