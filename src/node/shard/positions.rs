//! Tells a shard's peers how far the node's logs have come, and records what they tell of theirs.
//!
//! A position goes ahead of the first frame to a peer after each sync. So whoever has learnt anything
//! from a vote knows of a log that holds it, and no peer is woken just for that.

use std::sync::atomic::Ordering;

use bpaxos_wire::WireError;
use bpaxos_wire::frame::Frame;
use bpaxos_wire::ids::InstanceSet;
use bpaxos_wire::message::{Fixed, Message, Position};
use crossbeam_channel::Sender;

use crate::net::links::PEER_QUEUE_BYTES;
use crate::net::{SendQueue, Token};
use crate::node::epoch_state::EpochState;
use crate::util::locked;

#[derive(Clone)]
pub(crate) struct Positions {
    /// Its own, if it has any to tell.
    own: Option<Position>,
    frame: Vec<u8>,
    /// Counts the changes of `frame`, and for each connection gives the count that it was last told.
    version: u64,
    told: Vec<u64>,
    /// Wakes the thread that writes the witness file.
    on_sighting: Sender<()>,
}

impl Positions {
    pub fn new(own: Option<Position>, on_sighting: Sender<()>) -> Positions {
        Positions { own, frame: Vec::new(), version: 0, told: Vec::new(), on_sighting }
    }

    /// Call it before frames are queued. The logs may be another shard's.
    #[inline]
    pub fn refresh(&mut self, epoch: &EpochState) {
        let Some(own) = &mut self.own else { return };
        let end = epoch.log_ends.each_ref().map(|end| end.load(Ordering::Acquire).into());
        if own.end != end || self.version == 0 {
            (own.end, self.version) = (end, self.version + 1);
            self.frame.clear();
            own.encode(0, 0, &[], &mut self.frame);
        }
    }

    /// Queues the position if the connection lacks it. A queue without room takes no other frame either.
    #[inline]
    pub fn precede(&mut self, token: Token, queue: &mut SendQueue) {
        if self.told.get(token).copied().unwrap_or(0) != self.version
            && queue.bytes() < PEER_QUEUE_BYTES
        {
            self.told.resize(self.told.len().max(token + 1), 0);
            self.told[token] = self.version;
            queue.push(&self.frame);
        }
    }

    pub fn forget(&mut self, token: Token) {
        self.told.get_mut(token).into_iter().for_each(|told| *told = 0);
    }

    /// Takes a position from the shard that has the instances `from`.
    pub fn observe(
        &self,
        frame: Frame<'_>,
        from: InstanceSet,
        epoch: &EpochState,
    ) -> Result<(), WireError> {
        let (Message::Position(position, ()), Some(sender)) =
            (Message::decode(frame, 0)?, from.iter().next())
        else {
            return Err(WireError::Malformed("sender"));
        };
        if !locked(&epoch.witness).observe(epoch.cluster.membership.node_of(sender), position) {
            return Err(WireError::Malformed("position: the peer's log has gone back in time"));
        }
        // If there is no room, the thread has been woken already.
        let _ = self.on_sighting.try_send(());
        Ok(())
    }
}
