//! Sends what a shard's roles have written to clients, to peers, to other shards and to each other.

use std::sync::atomic::Ordering;

use bpaxos_wire::ids::{Instance, members};
use bpaxos_wire::message::Kind;

use super::Shard;
use crate::net::Reactor;
use crate::net::links::PEER_QUEUE_BYTES;
use crate::node::epoch_state::Mail;
use crate::node::shard::clients::CLIENT_BYTES;
use crate::protocol::Destination;

impl Shard {
    /// Sends the outbox on its way. Returns whether any frame was for a role of this shard.
    pub(super) fn route(&mut self, reactor: &mut dyn Reactor) -> bool {
        self.roles.out.swap_frames(&mut self.routing);
        self.positions.refresh(&self.epoch);
        let mut has_delivered = false;
        for parcel in self.routing.parcels() {
            let bytes = parcel.parts().iter().map(|part| part.len()).sum();
            let (mut copies, mut local) = (1, 0);
            match parcel.to {
                Destination::Client(id) => {
                    if let Some((_, pipe)) = self.pipes.iter().find(|(client, _)| *client == id) {
                        pipe.offer(&parcel.parts(), 2 * CLIENT_BYTES);
                    } else if let Some(token) = self.links.client(id) {
                        self.clients.on_reply(token, bytes);
                        reactor.queue(token).offer(parcel.head, parcel.tail, 2 * CLIENT_BYTES);
                    }
                }
                Destination::Instances(role, mask) => {
                    copies = mask.count_ones().into();
                    for instance in members(mask).map(|index| Instance { role, index }) {
                        if let Some(token) = self.links.route(instance) {
                            if parcel.kind == Kind::Accepted {
                                let start = self.vote_frames.len();
                                self.vote_frames.extend_from_slice(parcel.head);
                                self.votes.push((instance, start..self.vote_frames.len()));
                                continue;
                            }
                            let queue = reactor.queue(token);
                            self.positions.precede(token, queue);
                            queue.offer(parcel.head, parcel.tail, PEER_QUEUE_BYTES);
                        } else if let Some(shard) = self.epoch.shard_of(instance) {
                            local += 1;
                            if shard == self.number {
                                self.roles.deliver_parcel(&parcel, self.now);
                                has_delivered = true;
                            } else {
                                parcel.parts().iter().for_each(|part| {
                                    self.for_siblings[shard].extend_from_slice(part)
                                });
                            }
                        }
                    }
                }
            }
            if let Some(sender) = parcel.kind.sender() {
                let (frames, bytes) = (u64::from(parcel.frames), bytes as u64);
                self.roles
                    .count(sender, parcel.kind, (frames * copies, bytes * copies))
                    .sent_bytes += bytes * (copies - local);
            }
        }
        self.routing.clear();
        has_delivered
    }

    pub(super) fn send_votes(&mut self, reactor: &mut dyn Reactor) {
        for (proposer, frames) in self.votes.drain(..) {
            if let Some(token) = self.links.route(proposer) {
                let queue = reactor.queue(token);
                self.positions.precede(token, queue);
                queue.offer(&self.vote_frames[frames], None, PEER_QUEUE_BYTES);
            }
        }
        self.vote_frames.clear();
    }

    /// A shard that is too far behind loses frames, just as a peer does.
    pub(super) fn post_to_siblings(&mut self) {
        for (frames, address) in self.for_siblings.iter_mut().zip(&self.epoch.shards) {
            let bytes = frames.len();
            if bytes > 0 && address.frame_bytes.load(Ordering::Relaxed) < PEER_QUEUE_BYTES {
                let frames = std::mem::replace(frames, address.spare.pop().unwrap_or_default());
                address.frame_bytes.fetch_add(bytes, Ordering::Relaxed);
                if address.mailbox.post(Mail::Frames(frames)).is_err() {
                    address.frame_bytes.fetch_sub(bytes, Ordering::Relaxed);
                }
            }
            frames.clear();
        }
    }
}
