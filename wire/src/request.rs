//! What travels inside messages: requests, replies, the groups of a batch, and votes.
//!
//! Each is a header that gives the length of the bytes after it, laid end to end with others.

use std::marker::PhantomData;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::ids::Ballot;
use crate::limits::{LONG_COMMAND_BYTES, LONG_REPLY_BYTES, MAX_COMMAND_BYTES, MAX_REPLY_BYTES};
use crate::{U16, U32, U64, layout};

/// The values of [`Request::operation`].
pub mod operation {
    /// Applies the body to the state machine, as number `sequence` of `session`.
    pub const COMMAND: u8 = 0;
    /// Uses up `sequence`, unless the command that the client gave up on has done so already.
    pub const SKIP: u8 = 1;
    /// Ends `session`. It has no reply.
    pub const CLOSE: u8 = 2;
    /// Opens a session. The reply echoes `sequence`, and its body is the session's id.
    pub const OPEN: u8 = 3;
    /// Does nothing. The reply echoes `sequence`, and shows that the cluster can commit.
    pub const PING: u8 = 4;
    /// Makes its vertex a barrier. The reply echoes `sequence`; its body is the barrier's number.
    pub const BARRIER: u8 = 5;
    /// Makes its vertex a barrier if that would be barrier number `sequence`. It has no reply.
    pub const NUMBERED_BARRIER: u8 = 6;
    /// Makes its vertex the last barrier of the epoch, if the body is a charter that may follow. The
    /// reply echoes `sequence`; its body is 1 if it has, and else 0.
    pub const END_EPOCH: u8 = 7;
    /// Sets the memory alarm of replica `sequence / 2` to `sequence % 2`. Only a leader makes this
    /// one and those below, from level 2, and they have no reply.
    pub const ALARM: u8 = 8;
    /// Makes session ids start from `sequence`, unless some have been given out.
    pub const SEED: u8 = 9;
    /// Widens its vertex by the footprint of some reads, which the replica that holds ticket
    /// `sequence` runs there. The body is the scope in one byte, and then the keys' hashes.
    pub const RIDE: u8 = 10;
    /// The body is a [`Run`](super::Run) of commands, numbered from `sequence` on. A client may send it to
    /// a node that [offers](crate::handshake::offer::RUNS) that.
    pub const RUN: u8 = 11;
    /// Wakes the state machine if it has a deadline up to `sequence`, in microseconds since 1970. Only a
    /// leader makes this one and the next, and they have no reply.
    pub const TICK: u8 = 12;
    /// The body is a [`Stamp`](super::Stamp). It is the last group of its vertex, and takes effect first.
    pub const STAMP: u8 = 13;
}

/// The values of [`Reply::status`].
pub mod status {
    /// The body is the result.
    pub const OK: u8 = 0;
    /// The session is gone, and nothing more will run in it.
    pub const EXPIRED: u8 = 1;
    /// The command ran, but its reply is no longer kept.
    pub const REPLY_LOST: u8 = 2;
    /// The command ran, but its reply was over the limit.
    pub const REPLY_TOO_LARGE: u8 = 3;
    /// No session can be opened until some have expired.
    pub const TABLE_FULL: u8 = 4;
    /// From a leader, for no request in particular and with no body: the log is nearly full, so no
    /// more commands should be started. Clients of level 1 ignore it.
    pub const LOG_FULL: u8 = 5;
    /// This read and the rest of its run have to go through the log.
    pub const UNSERVED: u8 = 6;
    /// There was no room for the replies to this read and the rest of its run. Ask again.
    pub const AGAIN: u8 = 7;
    /// The body is a [`Run`](super::Run) of results, numbered from `sequence` on. It only answers a run.
    pub const RUN: u8 = 8;
}

/// In [`Request::flags`]: every replica answers. A client sets it when it has asked before, or
/// cannot reach every replica.
pub const ALL_ANSWER: u8 = 1;

/// In [`Request::flags`], from level 2: the command and its reply have the
/// [higher limits](crate::limits::LONG_COMMAND_BYTES).
pub const LONG: u8 = 2;

/// The low bits of a session id, which give its slot in the session table.
pub const SESSION_SLOT_BITS: u32 = 20;

/// The slot in the session table of the session with id `session`.
pub fn session_slot(session: u64) -> usize {
    (session & ((1 << SESSION_SLOT_BITS) - 1)) as usize
}

layout! {
    /// One request of a client. The command follows.
    pub struct Request {
        /// The session's id, or 0 for an operation outside sessions.
        session: U64,
        /// The request's number in its session, from 0.
        sequence: U64,
        /// The command's bytes.
        length: U32,
        /// The client holds every reply below `sequence - unanswered`.
        unanswered: U16,
        /// One of [`operation`].
        operation: u8,
        /// Any of [`ALL_ANSWER`] and [`LONG`].
        flags: u8,
    }

    /// The answer to a [`Request`]. The result follows.
    pub struct Reply {
        /// As in the request.
        session: U64,
        /// As in the request.
        sequence: U64,
        /// The result's bytes.
        length: U32,
        /// One of [`status`].
        status: u8,
    }

    /// A run of one client's requests in a batch. The requests follow.
    pub struct Group {
        /// The client's id from its handshake, or 0 if the cluster made the request.
        client: U64,
        /// The requests' bytes.
        length: U32,
    }

    /// The time at which a leader started a vertex, in microseconds since 1970.
    pub struct Stamp {
        /// The median of the voters' clocks was no earlier than this.
        earliest_us: U64,
        /// And no later than this.
        latest_us: U64,
        /// 1 if a [`TICK`](operation::TICK) for `earliest_us` precedes the vertex's requests.
        ticks: u8,
    }

    /// An acceptor's vote. The value follows.
    pub struct Vote {
        /// The vertex's number in the column that the message names.
        index: U64,
        /// The ballot of the vote.
        ballot: Ballot,
        /// The value's bytes.
        length: U32,
    }
}

/// A header that gives the length of the body after it.
pub trait Entry: FromBytes + IntoBytes + KnownLayout + Immutable {
    /// The body's bytes.
    fn length(&self) -> usize;

    /// Appends the header and `body`, whose length it must give, to `buffer`.
    #[inline(always)]
    fn put(&self, body: &[u8], buffer: &mut Vec<u8>) {
        debug_assert_eq!(self.length(), body.len());
        buffer.extend_from_slice(self.as_bytes());
        crate::bytes::append(buffer, body);
    }
}

macro_rules! entries {
    ($($name:ident),*) => {$(
        impl Entry for $name {
            #[inline]
            fn length(&self) -> usize {
                self.length.get() as usize
            }
        }
    )*};
}
entries!(Request, Reply, Group, Vote);

/// Entries laid end to end. Iteration stops at the first that is cut short.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entries<'a, E> {
    rest: &'a [u8],
    entry: PhantomData<&'a E>,
}

impl<'a, E> Entries<'a, E> {
    /// Reads `bytes` as entries.
    pub fn new(bytes: &'a [u8]) -> Self {
        Entries { rest: bytes, entry: PhantomData }
    }

    /// The bytes that have not been iterated over.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }
}

impl<'a, E: Entry> Iterator for Entries<'a, E> {
    type Item = (&'a E, &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let (entry, rest) = E::ref_from_prefix(self.rest).ok()?;
        let (body, rest) = rest.split_at_checked(entry.length())?;
        self.rest = rest;
        Some((entry, body))
    }
}

/// Consecutive commands of one session, or their results, each after its length in two bytes. Iteration
/// stops at the first that is cut short.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run<'a>(&'a [u8]);

impl<'a> Run<'a> {
    /// Anything longer travels by itself.
    pub const MAX_ITEM_BYTES: usize = u16::MAX as usize;

    /// Reads `bytes` as a run.
    pub fn new(bytes: &'a [u8]) -> Self {
        Run(bytes)
    }

    /// The bytes that have not been iterated over.
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    /// Appends `item`, of at most [`Run::MAX_ITEM_BYTES`], to the run in `buffer`.
    #[inline(always)]
    pub fn put(item: &[u8], buffer: &mut Vec<u8>) {
        debug_assert!(item.len() <= Run::MAX_ITEM_BYTES);
        buffer.extend_from_slice(&(item.len() as u16).to_le_bytes());
        crate::bytes::append(buffer, item);
    }
}

impl<'a> Iterator for Run<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (length, rest) = self.0.split_first_chunk()?;
        let (item, rest) = rest.split_at_checked(u16::from_le_bytes(*length).into())?;
        self.0 = rest;
        Some(item)
    }
}

impl Request {
    /// The longest command and the longest reply that its flags allow.
    #[inline]
    pub fn limits(&self) -> (usize, usize) {
        match self.flags & LONG {
            0 => (MAX_COMMAND_BYTES, MAX_REPLY_BYTES),
            _ => (LONG_COMMAND_BYTES, LONG_REPLY_BYTES),
        }
    }

    /// The header of the request that comes `count` numbers later in the same run.
    #[inline]
    pub fn skip(&self, count: usize) -> Request {
        Request {
            sequence: self.sequence.get().wrapping_add(count as u64).into(),
            unanswered: self.unanswered.get().wrapping_add(count as u16).into(),
            ..*self
        }
    }
}

/// What consensus chooses for a vertex. A no-op is the empty value.
#[derive(Clone, Debug, Default)]
pub struct Value<'a> {
    /// For each column, how many of its vertices this one depends on. Empty for a no-op.
    pub dependencies: &'a [U64],
    /// The batch: [`Group`]s laid end to end.
    pub batch: &'a [u8],
}

impl<'a> Value<'a> {
    /// Reads a value of a cluster with `columns` leaders. One too short for its vector is a no-op.
    pub fn read(bytes: &'a [u8], columns: usize) -> Self {
        <[U64]>::ref_from_prefix_with_elems(bytes, columns).map_or_else(
            |_| Value::default(),
            |(dependencies, batch)| Value { dependencies, batch },
        )
    }

    /// Each client's id with its requests, in order.
    pub fn groups(&self) -> impl Iterator<Item = (u64, Entries<'a, Request>)> + use<'a> {
        Entries::<Group>::new(self.batch)
            .map(|(group, body)| (group.client.get(), Entries::new(body)))
    }
}
