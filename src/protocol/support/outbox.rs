//! The frames that roles write in a turn. Each is encoded once, however many peers get it.

use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use bpaxos_wire::bytes::append;
use bpaxos_wire::frame::{Frame, HEADER_BYTES};
use bpaxos_wire::ids::{Instance, Role, members};
use bpaxos_wire::message::{Fixed, Kind, Replies};

use super::event::{Event, EventCounts};
use super::histogram::Histogram;
use super::pool::{Payload, SHARED_BYTES};
use crate::util::SharedBytes;

/// An envelope takes no more frames once it is this long.
const ENVELOPE_BYTES: usize = 16 << 10;

const MAX_SPARE_BUFFERS: usize = 32;
/// A buffer that a long reply has grown past this is not used again.
const MAX_SPARE_BYTES: usize = 4 << 20;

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

/// One long frame, or short ones of one kind that were written in a row for one destination.
#[derive(Clone, Debug)]
struct Envelope {
    to: Destination,
    kind: Kind,
    frames: u32,
    head: Range<usize>,
    tail: Option<SharedBytes>,
}

/// Frames of one kind on their way out.
pub(crate) struct Parcel<'a> {
    pub to: Destination,
    pub kind: Kind,
    pub frames: u32,
    /// Short frames end to end, or the start of one long frame, whose end has a buffer of its own.
    pub head: &'a [u8],
    pub tail: Option<&'a SharedBytes>,
}

impl<'a> Parcel<'a> {
    #[inline]
    pub fn parts(&self) -> [&'a [u8]; 2] {
        [self.head, self.tail.map_or(&[], |tail| tail)]
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Outbox {
    inline: Vec<u8>,
    envelopes: Vec<Envelope>,
    /// Shared buffers, each free again once this is its only reference.
    spare: Vec<Arc<Vec<u8>>>,
    bytes: usize,
    /// The tail of the frame that a role is being given, if it can keep that without a copy.
    pub delivered: Option<SharedBytes>,
    pub events: EventCounts,
    pub batch_sizes: Histogram,
    /// From the start of a vertex until its leader learns that it is chosen.
    pub commit_us: Histogram,
}

#[inline(always)]
fn total_bytes(parts: &[&[u8]]) -> usize {
    parts.iter().map(|part| part.len()).sum()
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
            delivered: None,
            events: [0; Event::ALL.len()],
        }
    }
}

impl Outbox {
    /// Sends a message from instance `from` to the instances in `mask` of the receiving role.
    #[inline]
    pub fn send_all<M: Fixed>(&mut self, from: u8, mask: u64, message: &M, tail: &[&[u8]]) {
        let shared = self.share(tail);
        self.push_all((from, mask), message, if shared.is_some() { &[] } else { tail }, shared);
    }

    /// Like [`Outbox::send_all`], where the tail is `prefix` and the first `length` bytes of `payload`.
    #[inline]
    pub fn send_payload<M: Fixed>(
        &mut self,
        (from, mask): (u8, u64),
        message: &M,
        prefix: &[u8],
        (payload, length): (&Payload, usize),
    ) {
        match payload.share(length) {
            None => self.push_all((from, mask), message, &[prefix, &payload[..length]], None),
            shared => self.push_all((from, mask), message, &[prefix], shared),
        }
    }

    /// Like [`Outbox::send_to`] for the instance `to`, where the tail is all of `buffer`. That is left
    /// empty.
    pub fn send_buffer<M: Fixed>(
        &mut self,
        from: u8,
        (target, to): (Destination, u8),
        message: &M,
        buffer: &mut Vec<u8>,
    ) {
        if buffer.len() < SHARED_BYTES {
            self.push((target, from, to), message, &[buffer], None);
        } else {
            let shared = self.fill_spare(|spare| std::mem::swap(spare, buffer));
            self.push((target, from, to), message, &[], Some(shared));
        }
        buffer.clear();
    }

    #[inline(always)]
    fn push_all<M: Fixed>(
        &mut self,
        (from, mask): (u8, u64),
        message: &M,
        inline: &[&[u8]],
        tail: Option<SharedBytes>,
    ) {
        let role = M::KIND.receiver().expect("a message for a client names its destination");
        if role.repeats() {
            for to in members(mask) {
                self.push(
                    (Destination::Instances(role, 1 << to), from, to),
                    message,
                    inline,
                    tail.clone(),
                );
            }
        } else if mask != 0 {
            self.push((Destination::Instances(role, mask), from, 0), message, inline, tail);
        }
    }

    #[inline]
    pub fn send<M: Fixed>(&mut self, from: u8, to: u8, message: &M, tail: &[&[u8]]) {
        self.send_all(from, 1 << to, message, tail);
    }

    pub fn reply(&mut self, from: u8, client: u64, replies: &[u8]) {
        self.send_to(from, Destination::Client(client), &Replies {}, &[replies]);
    }

    /// Sends a message that is for no role: for a client, or for the shard of some instance.
    pub fn send_to<M: Fixed>(&mut self, from: u8, to: Destination, message: &M, tail: &[&[u8]]) {
        let shared = self.share(tail);
        self.push((to, from, 0), message, if shared.is_some() { &[] } else { tail }, shared);
    }

    #[inline(always)]
    fn push<M: Fixed>(
        &mut self,
        (target, from, to): (Destination, u8, u8),
        fixed: &M,
        inline: &[&[u8]],
        tail: Option<SharedBytes>,
    ) {
        let tail_bytes = total_bytes(inline) + tail.as_ref().map_or(0, |tail| tail.length);
        let start = self.inline.len();
        fixed.encode_head(from, to, tail_bytes, &mut self.inline);
        inline.iter().for_each(|part| append(&mut self.inline, part));
        self.bytes += size_of::<M>() + tail_bytes;
        match self.envelopes.last_mut() {
            Some(last)
                if (last.to, last.kind) == (target, M::KIND)
                    && last.tail.is_none()
                    && tail.is_none()
                    && start - last.head.start < ENVELOPE_BYTES =>
            {
                last.head.end = self.inline.len();
                last.frames += 1;
            }
            _ => {
                let head = start..self.inline.len();
                self.envelopes.push(Envelope { to: target, kind: M::KIND, frames: 1, head, tail });
            }
        }
    }

    /// A copy of a long tail, which connections then share.
    #[inline(always)]
    fn share(&mut self, tail: &[&[u8]]) -> Option<SharedBytes> {
        let copy =
            |buffer: &mut Vec<u8>| tail.iter().for_each(|part| buffer.extend_from_slice(part));
        (total_bytes(tail) >= SHARED_BYTES).then(|| self.fill_spare(copy))
    }

    #[inline(never)]
    fn fill_spare(&mut self, fill: impl FnOnce(&mut Vec<u8>)) -> SharedBytes {
        let free = self.spare.iter().position(|buffer| Arc::strong_count(buffer) == 1);
        let at = free.unwrap_or_else(|| {
            self.spare.truncate(MAX_SPARE_BUFFERS - 1);
            self.spare.push(Arc::default());
            self.spare.len() - 1
        });
        let buffer = Arc::make_mut(&mut self.spare[at]);
        buffer.clear();
        fill(buffer);
        let (length, is_kept) = (buffer.len(), buffer.capacity() <= MAX_SPARE_BYTES);
        let buffer = if is_kept { Arc::clone(&self.spare[at]) } else { self.spare.swap_remove(at) };
        SharedBytes { length, buffer }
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

    /// All frames in order, with several in a parcel where that saves work.
    pub fn parcels(&self) -> impl Iterator<Item = Parcel<'_>> {
        self.envelopes.iter().map(|Envelope { to, kind, frames, head, tail }| Parcel {
            to: *to,
            kind: *kind,
            frames: *frames,
            head: &self.inline[head.clone()],
            tail: tail.as_ref(),
        })
    }

    /// All frames in order, each in a parcel of its own.
    pub fn frames(&self) -> impl Iterator<Item = Parcel<'_>> {
        self.parcels().flat_map(|parcel| {
            let mut rest = parcel.head;
            (0..parcel.frames).map(move |_| {
                let all = rest;
                let whole = Frame::take(&mut rest).ok().flatten();
                let length = whole.map_or(all.len(), |frame| HEADER_BYTES + frame.body.len());
                Parcel { frames: 1, head: &all[..length], ..parcel }
            })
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
        self.envelopes.extend(other.envelopes.drain(..).map(|envelope| Envelope {
            head: envelope.head.start + shift..envelope.head.end + shift,
            ..envelope
        }));
        other.clear();
    }
}

impl Hash for Outbox {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.frames().for_each(|parcel| (parcel.to, parcel.parts()).hash(hasher));
    }
}
