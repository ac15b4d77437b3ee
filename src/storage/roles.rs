//! Makes the roles of a node's place in an epoch, each with what it has stored.

use std::io;
use std::sync::Arc;

use bpaxos_wire::ids::{Instance, Role};

use super::Folder;
use super::checkpoints::CheckpointFiles;
use super::log::{Log, Owner};
use crate::cluster::VOTING_ROLES;
use crate::protocol::membership::{Seat, log_slot};
use crate::protocol::{Actor, Config, Outbox, Silent};

pub(crate) struct StoredRole {
    pub instance: Instance,
    pub actor: Box<dyn Actor>,
    pub log: Option<Log>,
}

/// Where the roles of one place find their files.
pub(crate) struct Source<'a> {
    pub seat: &'a Seat,
    pub config: &'a Config,
    pub folder: &'a Arc<dyn Folder>,
    pub owner: Owner,
    pub checkpoints: &'a CheckpointFiles,
}

impl Source<'_> {
    /// Gives a new `actor` its log or its checkpoint. The logs of a muted place are never opened.
    pub fn load(
        &self,
        instance: Instance,
        mut actor: Box<dyn Actor>,
        out: &mut Outbox,
    ) -> io::Result<StoredRole> {
        let (is_voter, mut log) = (VOTING_ROLES.contains(&instance.role), None);
        if is_voter && self.seat.is_muted {
            actor = Box::new(Silent);
        } else if is_voter && self.config.is_durable {
            let replay = &mut |segment, records: &[u8]| actor.replay(segment, records);
            log = Some(Log::open(Arc::clone(self.folder), instance.role, self.owner, replay)?);
        } else if instance.role == Role::Replica {
            self.checkpoints.load()?.into_iter().for_each(|loaded| actor.on_done(loaded, 0, out));
        }
        Ok(StoredRole { instance, actor, log })
    }
}

/// Where the logs of `roles` end, as in a [`Position`](bpaxos_wire::message::Position).
pub(crate) fn log_ends<'a>(roles: impl Iterator<Item = &'a StoredRole>) -> [u64; 2] {
    let mut ends = [0; 2];
    for StoredRole { instance, log, .. } in roles {
        log.iter().for_each(|log| ends[log_slot(instance.role)] = log.end());
    }
    ends
}
