//! The roles that one shard drives, and the delivery of frames to them.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;

use bpaxos_wire::WireError;
use bpaxos_wire::frame::{Frame, HEADER_BYTES};
use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::message::{Kind, Message};

use super::jobs::{JobRunner, VoteRunner};
use super::log_writer::LogWriter;
use crate::net::links::Peer;
use crate::node::epoch_state::EpochState;
use crate::protocol::membership::log_slot;
use crate::protocol::support::histogram::Histogram;
use crate::protocol::{Actor, Micros, Outbox};
use crate::status::Traffic;
use crate::storage::roles::StoredRole;

/// A role with the helpers that it needs.
pub(crate) struct HostedRole {
    pub(super) instance: Instance,
    pub(super) actor: Box<dyn Actor>,
    pub(super) log: Option<LogWriter>,
    pub(super) jobs: Option<JobRunner>,
    pub(super) reads: Option<VoteRunner>,
}

impl HostedRole {
    /// `place` is its shard and its position there.
    pub(in crate::node) fn start(
        StoredRole { instance, actor, log }: StoredRole,
        place: (usize, usize),
        epoch: &Arc<EpochState>,
        threads: &mut Vec<JoinHandle<()>>,
    ) -> io::Result<HostedRole> {
        let mut role = HostedRole { instance, actor, log: None, jobs: None, reads: None };
        if let Some(log) = log {
            if instance.role == Role::Acceptor {
                role.reads = Some(VoteRunner::start(log.vote_reader(), place.0, epoch, threads)?);
            }
            role.log = Some(LogWriter::start(log, place, epoch, threads)?);
        } else if instance.role == Role::Replica {
            role.jobs = Some(JobRunner::start(place.0, epoch, threads)?);
        }
        Ok(role)
    }
}

pub(super) struct Roles {
    pub hosted: Vec<HostedRole>,
    pub columns: usize,
    pub congested_bytes: usize,
    pub out: Outbox,
    pub traffic: [Traffic; 5],
    pub sync_us: Histogram,
}

impl Roles {
    /// Hands a frame to its receiver. `peer` is whom it came from, if that is another process.
    #[inline]
    pub fn deliver(
        &mut self,
        frame: Frame<'_>,
        peer: Option<&Peer>,
        now: Micros,
    ) -> Result<(), WireError> {
        let (kind, header) = (Kind::from_number(frame.header.kind)?, frame.header);
        let from = match (peer, kind.sender()) {
            (Some(&Peer::Client(id)), None) => id,
            (Some(Peer::Shard(senders)), Some(role))
                if senders.contains(Instance { role, index: header.from }) =>
            {
                header.from.into()
            }
            (None, _) => header.from.into(),
            _ => return Err(WireError::Malformed("sender")),
        };
        let receiver = kind.receiver().ok_or(WireError::Malformed("receiver"))?;
        let is_receiver = |hosted: &&mut HostedRole| {
            let Instance { role, index } = hosted.instance;
            (role == receiver || hosted.actor.stands_in_for(receiver))
                && (!receiver.repeats() || index == header.to)
        };
        let role =
            self.hosted.iter_mut().find(is_receiver).ok_or(WireError::Malformed("receiver"))?;
        role.actor.on_message(from, Message::decode(frame, self.columns)?, now, &mut self.out);
        let bytes = (HEADER_BYTES + frame.body.len()) as u64;
        self.count(receiver, kind, bytes, 1).received_bytes +=
            if peer.is_some() { bytes } else { 0 };
        Ok(())
    }

    /// A frame from this node can be out of range too, if a faulty peer has driven a counter there.
    pub fn deliver_own(&mut self, frame: Frame<'_>, now: Micros) {
        if let Err(error) = self.deliver(frame, None, now) {
            tracing::debug!(%error, "dropping a frame between two roles of this node");
        }
    }

    /// Counts `copies` of a frame that `role` has sent or received.
    #[inline]
    pub fn count(&mut self, role: Role, kind: Kind, bytes: u64, copies: u64) -> &mut Traffic {
        use Kind::*;
        let traffic = &mut self.traffic[role as usize];
        traffic.bytes += bytes * copies;
        match kind {
            Requests | DependencyRequest | DependencyReply | Propose | Accept | Accepted
            | Chosen | Replies | PreAccept | PreAccepted | SlowAccept | SlowAccepted | Commit => {
                traffic.messages += copies;
            }
            _ => traffic.control_messages += copies,
        }
        traffic
    }

    /// The write of the role at `position` is on disk.
    pub fn on_synced(&mut self, position: usize, epoch: &EpochState) {
        let HostedRole { instance, actor, log, .. } = &mut self.hosted[position];
        let Some(log) = log.as_ref().filter(|log| log.has_records) else { return };
        self.sync_us.record(log.busy_since.elapsed().as_micros() as u64);
        let end = log.end().expect("the log is back");
        epoch.log_ends[log_slot(instance.role)].store(end, Ordering::Release);
        actor.on_synced(&mut self.out);
    }

    pub fn on_link(&mut self, peers: impl Iterator<Item = Instance>, is_up: bool, now: Micros) {
        for peer in peers {
            self.hosted.iter_mut().for_each(|role| role.actor.on_link(peer, is_up, now));
        }
    }

    pub fn is_congested(&self) -> bool {
        self.hosted.iter().any(|role| role.actor.queued_bytes() >= self.congested_bytes)
    }
}
