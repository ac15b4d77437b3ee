//! Disks that flip bits, lose synced writes, or go back in time.
//!
//! A flipped bit has to be found by the node itself. A log that has gone back is whole, so only a peer
//! can tell: it is brought about only if one has seen further, and that one is sure to be heard.

use std::sync::Arc;

use bpaxos_wire::ids::Role;

use super::disk::Disk;
use super::epochs::host_of;
use super::host::Testimony;
use super::world::World;
use crate::cluster::{Profile, Sighting, VOTING_ROLES};
use crate::protocol::membership::{Record, log_slot};
use crate::storage::Folder;
use crate::storage::directory::Directory;
use crate::storage::log::{Log, Owner};

/// Where the logs of `epoch` on a copy of `disk` end, unless they are damaged.
fn log_ends(disk: &Disk, record: &Record, epoch: u64) -> Option<[u64; 2]> {
    let mut ends = [0; 2];
    for seat in record.seats().filter(|seat| seat.epoch() == epoch && seat.votes()) {
        let folder = Directory(Arc::new(disk.copy())).folder_of(&seat.charter);
        let owner = Owner { identity: seat.charter.identity(), incarnation: record.incarnation };
        for role in VOTING_ROLES.into_iter().filter(|role| seat.member().roles.contains(role)) {
            let log = Log::open(Arc::clone(&folder), role, owner, &mut |_, _| Ok(()));
            ends[log_slot(role)] = log.ok()?.end();
        }
    }
    Some(ends)
}

impl World {
    /// In a running node, only a closed segment is hit. In one that was killed, any may be.
    pub fn flip_log_bit(&mut self, node: usize) {
        let host = &mut self.hosts[node];
        let suffix = if host.process.is_some() { ".closed.log" } else { ".log" };
        let names = host.disk.list().unwrap().into_iter().filter(|name| name.ends_with(suffix));
        let Some(name) = self.random.choice(names.collect::<Vec<_>>()) else { return };
        if host.process.is_none() {
            if !std::mem::take(&mut host.was_killed) {
                return;
            }
            host.disk = host.disk.copy();
        }
        host.is_tampered |= host.disk.rot(&name, if self.random.bool() { 150 } else { usize::MAX });
        self.note("flipped bit");
    }

    /// The open segment of a stopped node's acceptor is again as it was on the `older` disk.
    pub fn lose_writes(&mut self, node: usize, older: &Disk) {
        let (disk, role) = (self.hosts[node].disk.copy(), Role::Acceptor.name());
        let is_open = |name: &String| {
            name.contains(role) && name.ends_with(".log") && !name.contains("closed")
        };
        for name in disk.list().unwrap().into_iter().filter(is_open) {
            older.get(&name).into_iter().for_each(|bytes| disk.put(&name, bytes));
        }
        if self.turn_back(node, disk) {
            self.note("lost writes");
        }
    }

    /// Gives a stopped node the `older` disk, if a peer can tell. Returns whether it has.
    pub fn turn_back(&mut self, node: usize, older: Disk) -> bool {
        let Some(testimony) = self.find_testimony(node, &older) else { return false };
        let host = &mut self.hosts[node];
        (host.disk, host.is_tampered, host.was_killed) = (older, true, false);
        host.testimony = Some(testimony);
        true
    }

    fn find_testimony(&self, node: usize, older: &Disk) -> Option<Testimony> {
        let host = Some(&self.hosts[node]).filter(|host| host.testimony.is_none())?;
        let record =
            Directory(Arc::new(older.copy())).open(&self.config.charter, &host.name).ok()?;
        let (incarnation, epoch) = (record.incarnation, *host.voted_in.get(&record.incarnation)?);
        let ends = log_ends(older, &record, epoch)?;
        let is_further = |seen: &Sighting| {
            (seen.incarnation, seen.epoch) == (incarnation, epoch)
                && (seen.end[0] > ends[0] || seen.end[1] > ends[1])
        };
        let is_past = |peer: &Profile| {
            let oldest = peer.known.iter().flat_map(|known| known.charters()).next();
            incarnation != host.incarnation && oldest.is_some_and(|own| own.epoch.number > epoch)
        };
        let peers = record.charters().chain([&*self.config.charter]).flat_map(|own| &own.nodes);
        let peers = peers.filter_map(|peer| self.hosts[host_of(&peer.name)].process.as_ref());
        let mut profiles = peers.map(|process| process.profile());
        let profile =
            profiles.find(|peer| peer.sightings.iter().any(is_further) || is_past(peer))?;
        record.charters().next().filter(|oldest| oldest.epoch.number <= epoch)?;
        Some(Testimony { profile, incarnation, epoch })
    }
}
