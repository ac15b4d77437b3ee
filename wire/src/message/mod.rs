//! The messages, and the one place where a frame is checked and becomes one.
//!
//! A message is a fixed layout and a tail. Once [`Message::decode`] accepts it, its columns are in
//! range, its vectors have one count per column, and its counters cannot overflow.

mod epaxos;
mod layouts;
mod short;
mod tail;

pub use epaxos::*;
pub use layouts::*;
pub use short::*;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::frame::{Frame, Header};
use crate::ids::Role;
use crate::limits::{MAX_COUNTER, MAX_FRAME_BYTES};
use crate::request::{Entries, Reply, Request, Vote};
use crate::{U64, WireError};
use tail::{Check, Tail};
pub use tail::{Hashes, Offered};

/// The fixed part of a message.
pub trait Fixed: IntoBytes + Immutable + Sized {
    /// The kind that its frames carry.
    const KIND: Kind;

    /// Appends a frame that holds this and then the parts of `tail` to `buffer`.
    ///
    /// # Panics
    /// If the frame would be over [`MAX_FRAME_BYTES`].
    #[inline]
    fn encode(&self, from: u8, to: u8, tail: &[&[u8]], buffer: &mut Vec<u8>) {
        self.encode_head(from, to, tail.iter().map(|part| part.len()).sum(), buffer);
        for part in tail {
            crate::bytes::append(buffer, part);
        }
    }

    /// Like [`Fixed::encode`], for a tail of `tail_bytes` that the caller sends after it.
    #[inline]
    fn encode_head(&self, from: u8, to: u8, tail_bytes: usize, buffer: &mut Vec<u8>) {
        let length = size_of::<Self>() + tail_bytes;
        assert!(length <= MAX_FRAME_BYTES);
        let kind = Self::KIND as u8;
        let header = Header { length: (length as u32).into(), kind, from, to, reserved: 0 };
        buffer.extend_from_slice(header.as_bytes());
        buffer.extend_from_slice(self.as_bytes());
    }
}

macro_rules! party {
    (Client) => {
        None
    };
    (Node) => {
        None
    };
    ($role:ident) => {
        Some(Role::$role)
    };
}

macro_rules! messages {
    ($($number:literal $name:ident: $from:ident -> $to:ident, [$($checked:ident),*], $tail:ty;)*) => {
        /// Tells which message a frame holds.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[repr(u8)]
        #[non_exhaustive]
        pub enum Kind {
            $(#[doc = concat!("See [`", stringify!($name), "`].")] $name = $number,)*
        }

        /// A checked message: its fixed part and its tail, both read in place.
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Message<'a> {
            $(#[doc = concat!("See [`", stringify!($name), "`].")] $name(&'a $name, $tail),)*
        }

        $(impl Fixed for $name {
            const KIND: Kind = Kind::$name;
        })*

        impl Kind {
            /// The kind that has `number` on the wire.
            #[inline(always)]
            pub fn from_number(number: u8) -> Result<Kind, WireError> {
                match number {
                    $($number => Ok(Kind::$name),)*
                    _ => Err(WireError::UnknownKind(number)),
                }
            }

            /// The role that sends this kind, or `None` for a client or a whole node.
            #[inline]
            pub fn sender(self) -> Option<Role> {
                match self {
                    $(Kind::$name => party!($from),)*
                }
            }

            /// The role that receives this kind, or `None` for a client or a whole node.
            #[inline]
            pub fn receiver(self) -> Option<Role> {
                match self {
                    $(Kind::$name => party!($to),)*
                }
            }
        }

        impl<'a> Message<'a> {
            /// Checks and reads a frame of a cluster with `columns` leaders.
            pub fn decode(frame: Frame<'a>, columns: usize) -> Result<Self, WireError> {
                Message::decode_parts(frame, &[], columns)
            }

            /// Like [`Message::decode`], where a body that ends with the fixed part goes on in `rest`.
            // A message that is returned through memory is written in words and read in vectors, which
            // stalls the processor for longer than all the checks take.
            #[inline(always)]
            pub fn decode_parts(frame: Frame<'a>, rest: &'a [u8], columns: usize) -> Result<Self, WireError> {
                match Kind::from_number(frame.header.kind)? {
                    $(Kind::$name => {
                        let malformed = WireError::Malformed(stringify!($name));
                        let (fixed, tail) =
                            $name::ref_from_prefix(frame.body).map_err(|_| malformed)?;
                        if frame.header.reserved != 0 $(|| !fixed.$checked.is_valid(columns))* {
                            return Err(malformed);
                        }
                        debug_assert!(tail.is_empty() || rest.is_empty());
                        let tail = if tail.is_empty() { rest } else { tail };
                        Ok(Message::$name(fixed, Tail::read(tail, columns)?))
                    })*
                }
            }
        }
    };
}

// Number, name, sender, receiver, the fields that have a range, and the tail.
messages! {
    1 Requests: Client -> Leader, [], Entries<'a, Request>;
    2 Replies: Replica -> Client, [], Entries<'a, Reply>;
    3 DependencyRequest: Leader -> Dependency, [index], Hashes<'a>;
    4 DependencyReply: Dependency -> Leader, [index], &'a [U64];
    5 Attach: Leader -> Proposer, [], ();
    6 Propose: Leader -> Proposer, [index], &'a [u8];
    7 Marks: Proposer -> Leader, [base, next, chosen, executed], ();
    8 Detached: Proposer -> Leader, [], ();
    9 Prepare: Proposer -> Acceptor, [from, ballot], ();
    10 Promise: Acceptor -> Proposer, [from, ballot, end, chosen], Entries<'a, Vote>;
    11 Accept: Proposer -> Acceptor, [vertex, ballot, chosen], &'a [u8];
    12 Accepted: Acceptor -> Proposer, [vertex, ballot], ();
    13 Preempted: Acceptor -> Proposer, [column, promised], ();
    14 Chosen: Proposer -> Replica, [vertex], &'a [u8];
    15 Heartbeat: Proposer -> Replica, [column, ballot, chosen], ();
    16 Settle: Replica -> Proposer, [column, end], ();
    17 Progress: Replica -> Proposer, [], &'a [U64];
    18 Fetch: Replica -> Acceptor, [from, end], ();
    19 Fetched: Acceptor -> Replica, [from, end, collected], Entries<'a, Vote>;
    20 Holdings: Replica -> Acceptor, [checkpoint_bytes], [&'a [U64]; 2];
    21 BarrierRequest: Replica -> Leader, [number], ();
    22 Gossip: Replica -> Replica, [checkpoint], [&'a [U64]; 2];
    23 ChunkRequest: Replica -> Replica, [checkpoint, offset], ();
    24 Chunk: Replica -> Replica, [checkpoint, offset, total_bytes], &'a [u8];
    25 Moved: Leader -> Client, [], &'a [u8];
    26 Position: Node -> Node, [], ();
    27 LogUse: Acceptor -> Proposer, [], ();
    28 LogRoom: Proposer -> Leader, [], ();
    29 AlarmRequest: Replica -> Leader, [], ();
    30 Ping: Node -> Node, [], ();
    31 Pong: Node -> Node, [sync_us, stall_us, timeout_us, clock_us], ();
    32 Offer: Leader -> Proposer, [index], Offered<'a>;
    33 Consult: Proposer -> Dependency, [vertex], Hashes<'a>;
    34 Consulted: Dependency -> Proposer, [vertex], &'a [U64];
    35 Proposed: Proposer -> Leader, [index, ballot, chosen], &'a [U64];
    36 Relay: Leader -> Acceptor, [vertex, ballot, chosen], &'a [u8];
    37 Voted: Acceptor -> Leader, [vertex, ballot], ();
    38 Tally: Proposer -> Leader, [base, ballot, voted, chosen, executed], ();
    39 Learned: Leader -> Replica, [vertex], &'a [u8];
    40 Canvass: Proposer -> Acceptor, [column], ();
    41 Vacancy: Acceptor -> Proposer, [column, promised, chosen], ();
    42 Orphaned: Replica -> Proposer, [column, end], ();
    43 Reads: Client -> Replica, [], Entries<'a, Request>;
    44 Results: Replica -> Client, [], Entries<'a, Reply>;
    45 Query: Replica -> Dependency, [], Hashes<'a>;
    46 Writers: Dependency -> Replica, [], &'a [U64];
    47 Ride: Replica -> Leader, [], Hashes<'a>;
    48 Decided: Proposer -> Acceptor, [vertex, ballot], ();
    49 Forwarded: Acceptor -> Replica, [vertex], &'a [u8];
    50 TickRequest: Replica -> Leader, [time_us], ();
    51 Schedule: Replica -> Leader, [ticked_us, due_us], ();
    64 PreAccept: Acceptor -> Acceptor, [vertex, ballot], &'a [u8];
    65 PreAccepted: Acceptor -> Acceptor, [vertex, ballot], &'a [U64];
    66 SlowAccept: Acceptor -> Acceptor, [vertex, ballot], &'a [u8];
    67 SlowAccepted: Acceptor -> Acceptor, [vertex, ballot], ();
    68 Commit: Acceptor -> Acceptor, [vertex], &'a [u8];
    69 Recover: Acceptor -> Acceptor, [vertex, ballot], ();
    70 Recovered: Acceptor -> Acceptor, [vertex, promised, voted], &'a [u8];
}

/// In [`Promise::end`]: no page follows this one.
pub const LAST_PAGE: u64 = MAX_COUNTER;

impl Kind {
    /// Whether it lies on the path of a command, as the paper counts messages.
    #[inline]
    pub fn carries_work(self) -> bool {
        use Kind::*;
        matches!(self, Requests | Replies | DependencyRequest | DependencyReply | Propose | Chosen)
            || matches!(self, Accept | Accepted | Relay | Voted | Tally | Learned)
            || matches!(self, Offer | Consult | Consulted | Proposed | Decided | Forwarded)
            || matches!(self, Reads | Results | Query | Writers | Ride)
            || matches!(self, PreAccept | PreAccepted | SlowAccept | SlowAccepted | Commit)
    }
}
