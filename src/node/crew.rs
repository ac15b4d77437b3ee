//! The roles that one shard drives, and the delivery of frames to them.

use bpaxos_wire::WireError;
use bpaxos_wire::frame::{Frame, HEADER_BYTES};
use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::message::{Kind, Message};

use super::helpers::{JobRunner, LogWriter};
use crate::net::links::Peer;
use crate::protocol::support::histogram::Histogram;
use crate::protocol::{Actor, Micros, Outbox};
use crate::status::Traffic;

pub(super) struct Hand {
    pub instance: Instance,
    pub actor: Box<dyn Actor>,
    pub log: Option<LogWriter>,
    pub jobs: Option<JobRunner>,
}

pub(super) struct Crew {
    pub hands: Vec<Hand>,
    pub columns: usize,
    pub congested_bytes: usize,
    pub out: Outbox,
    pub traffic: [Traffic; 5],
    pub sync_us: Histogram,
}

impl Crew {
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
        let is_receiver = |hand: &&mut Hand| {
            let Instance { role, index } = hand.instance;
            (role == receiver || hand.actor.stands_in_for(receiver))
                && (!receiver.repeats() || index == header.to)
        };
        let hand =
            self.hands.iter_mut().find(is_receiver).ok_or(WireError::Malformed("receiver"))?;
        hand.actor.on_message(from, Message::decode(frame, self.columns)?, now, &mut self.out);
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
    pub fn on_synced(&mut self, position: usize) {
        let Hand { actor, log, .. } = &mut self.hands[position];
        log.iter().for_each(|log| self.sync_us.record(log.busy_since.elapsed().as_micros() as u64));
        actor.on_synced(&mut self.out);
    }

    pub fn on_link(&mut self, peers: impl Iterator<Item = Instance>, is_up: bool, now: Micros) {
        for peer in peers {
            self.hands.iter_mut().for_each(|hand| hand.actor.on_link(peer, is_up, now));
        }
    }

    pub fn is_congested(&self) -> bool {
        self.hands.iter().any(|hand| hand.actor.queued_bytes() >= self.congested_bytes)
    }
}
