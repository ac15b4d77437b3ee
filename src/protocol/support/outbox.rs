//! The frames that roles write in a turn. Each is encoded once, however many peers get it.

use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use bpaxos_wire::ids::{Instance, Role, members};
use bpaxos_wire::message::Fixed;

use super::event::{Event, EventCounts};
use super::histogram::Histogram;

/// From this size on, a frame gets a buffer that connections share instead of copying.
const SHARED_FRAME_BYTES: usize = 8 << 10;
const MAX_SPARE_BUFFERS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Destination {
    /// A mask of the instances of one role.
    Instances(Role, u64),
    Client(u64),
}

impl From<Instance> for Destination {
    fn from(Instance { role, index }: Instance) -> Destination {
        Destination::Instances(role, 1 << index)
    }
}

#[derive(Clone, Debug)]
enum Place {
    Inline(Range<usize>),
    Shared(Arc<Vec<u8>>),
}

/// One frame on its way out.
pub(crate) struct Parcel<'a> {
    pub to: Destination,
    pub frame: &'a [u8],
    /// The buffer that holds just `frame`, if it has one.
    pub shared: Option<&'a Arc<Vec<u8>>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Outbox {
    inline: Vec<u8>,
    envelopes: Vec<(Destination, Place)>,
    /// Shared buffers, each free again once this is its only reference.
    spare: Vec<Arc<Vec<u8>>>,
    bytes: usize,
    pub events: EventCounts,
    pub batch_sizes: Histogram,
    /// From the start of a vertex until its leader learns that it is chosen.
    pub commit_us: Histogram,
}

impl Default for Outbox {
    fn default() -> Outbox {
        let (inline, envelopes, spare, batch_sizes, commit_us) = Default::default();
        Outbox {
            inline,
            envelopes,
            spare,
            batch_sizes,
            commit_us,
            bytes: 0,
            events: [0; Event::ALL.len()],
        }
    }
}

impl Outbox {
    /// Sends a message from instance `from` to the instances in `mask` of the receiving role.
    #[inline]
    pub fn send_all<M: Fixed>(&mut self, from: u8, mask: u64, message: &M, tail: &[&[u8]]) {
        let role = M::KIND.receiver().expect("replies go through `reply`");
        if role.repeats() {
            for to in members(mask) {
                self.push(Destination::Instances(role, 1 << to), from, to, message, tail);
            }
        } else if mask != 0 {
            self.push(Destination::Instances(role, mask), from, 0, message, tail);
        }
    }

    #[inline]
    pub fn send<M: Fixed>(&mut self, from: u8, to: u8, message: &M, tail: &[&[u8]]) {
        self.send_all(from, 1 << to, message, tail);
    }

    pub fn reply(&mut self, from: u8, client: u64, replies: &[u8]) {
        let message = bpaxos_wire::message::Replies {};
        self.push(Destination::Client(client), from, 0, &message, &[replies]);
    }

    /// Sends a message that is for no role: for a client, or for the shard of some instance.
    pub fn send_to<M: Fixed>(&mut self, from: u8, to: Destination, message: &M, tail: &[&[u8]]) {
        self.push(to, from, 0, message, tail);
    }

    #[inline]
    fn push<M: Fixed>(&mut self, target: Destination, from: u8, to: u8, fixed: &M, tail: &[&[u8]]) {
        let tail_bytes: usize = tail.iter().map(|part| part.len()).sum();
        self.bytes += size_of::<M>() + tail_bytes;
        let place = if tail_bytes < SHARED_FRAME_BYTES {
            let start = self.inline.len();
            fixed.encode(from, to, tail, &mut self.inline);
            Place::Inline(start..self.inline.len())
        } else {
            Place::Shared(self.share(|buffer| fixed.encode(from, to, tail, buffer)))
        };
        self.envelopes.push((target, place));
    }

    fn share(&mut self, fill: impl FnOnce(&mut Vec<u8>)) -> Arc<Vec<u8>> {
        let free = self.spare.iter().position(|buffer| Arc::strong_count(buffer) == 1);
        let at = free.unwrap_or_else(|| {
            self.spare.truncate(MAX_SPARE_BUFFERS - 1);
            self.spare.push(Arc::default());
            self.spare.len() - 1
        });
        let buffer = Arc::make_mut(&mut self.spare[at]);
        buffer.clear();
        fill(buffer);
        Arc::clone(&self.spare[at])
    }

    #[inline]
    pub fn count(&mut self, event: Event) {
        self.count_many(event, 1);
    }

    #[inline]
    pub fn count_many(&mut self, event: Event, times: usize) {
        self.events[event as usize] += times as u64;
    }

    pub fn is_empty(&self) -> bool {
        self.envelopes.is_empty()
    }

    /// The bytes of the messages in it.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn parcels(&self) -> impl Iterator<Item = Parcel<'_>> {
        self.envelopes.iter().map(|&(to, ref place)| match place {
            Place::Inline(range) => Parcel { to, frame: &self.inline[range.clone()], shared: None },
            Place::Shared(buffer) => Parcel { to, frame: buffer, shared: Some(buffer) },
        })
    }

    /// Forgets the frames. The counts stay.
    pub fn clear(&mut self) {
        self.inline.clear();
        self.envelopes.clear();
        self.bytes = 0;
    }

    /// Trades frames with `other`. The counts and the spare buffers stay.
    pub fn swap_frames(&mut self, other: &mut Outbox) {
        std::mem::swap(&mut self.inline, &mut other.inline);
        std::mem::swap(&mut self.envelopes, &mut other.envelopes);
        std::mem::swap(&mut self.bytes, &mut other.bytes);
    }

    /// Moves the frames of `other` to the end of this one.
    pub fn append(&mut self, other: &mut Outbox) {
        let shift = self.inline.len();
        self.inline.extend_from_slice(&other.inline);
        self.bytes += other.bytes;
        self.envelopes.extend(other.envelopes.drain(..).map(|(to, place)| match place {
            Place::Inline(range) => (to, Place::Inline(range.start + shift..range.end + shift)),
            shared => (to, shared),
        }));
        other.clear();
    }
}

impl Hash for Outbox {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.parcels().for_each(|parcel| (parcel.to, parcel.frame).hash(hasher));
    }
}
