//! The checks on fields and tails.

use zerocopy::FromBytes;

use crate::ids::{Ballot, Column, VertexId};
use crate::limits::{MAX_COUNTER, MAX_PIPELINE, MAX_VALUE_BYTES};
use crate::request::{ALL_ANSWER, Entries, Entry, LONG, Reply, Request, Run, Vote, operation};
use crate::{U32, U64, WireError};

/// A field that has a range.
pub(super) trait Check {
    fn is_valid(&self, columns: usize) -> bool;
}

impl Check for U64 {
    #[inline]
    fn is_valid(&self, _: usize) -> bool {
        self.get() <= MAX_COUNTER
    }
}

impl Check for Column {
    #[inline]
    fn is_valid(&self, columns: usize) -> bool {
        self.position() < columns
    }
}

impl Check for VertexId {
    #[inline]
    fn is_valid(&self, columns: usize) -> bool {
        self.column.is_valid(columns) && self.index.is_valid(columns)
    }
}

impl Check for Ballot {
    #[inline]
    fn is_valid(&self, columns: usize) -> bool {
        self.round.is_valid(columns)
    }
}

/// What may follow the fixed part of a message.
pub(super) trait Tail<'a>: Sized {
    fn read(bytes: &'a [u8], columns: usize) -> Result<Self, WireError>;
}

fn require(condition: bool, part: &'static str) -> Result<(), WireError> {
    if condition { Ok(()) } else { Err(WireError::Malformed(part)) }
}

impl Tail<'_> for () {
    #[inline]
    fn read(bytes: &[u8], _: usize) -> Result<Self, WireError> {
        require(bytes.is_empty(), "end of message")
    }
}

impl<'a> Tail<'a> for &'a [u8] {
    #[inline]
    fn read(bytes: &'a [u8], _: usize) -> Result<Self, WireError> {
        require(bytes.len() <= MAX_VALUE_BYTES, "value").map(|()| bytes)
    }
}

impl<'a> Tail<'a> for &'a [U64] {
    #[inline]
    fn read(bytes: &'a [u8], columns: usize) -> Result<Self, WireError> {
        (<[U64]>::ref_from_bytes_with_elems(bytes, columns).ok())
            .filter(|vector| vector.iter().all(|count| count.is_valid(columns)))
            .ok_or(WireError::Malformed("vector"))
    }
}

impl<'a> Tail<'a> for [&'a [U64]; 2] {
    fn read(bytes: &'a [u8], columns: usize) -> Result<Self, WireError> {
        let (left, right) = bytes.split_at(bytes.len() / 2);
        Ok([Tail::read(left, columns)?, Tail::read(right, columns)?])
    }
}

#[inline]
fn checked_entries<E: Entry>(
    bytes: &[u8],
    check: impl Fn(&E, &[u8]) -> Result<(), WireError>,
) -> Result<Entries<'_, E>, WireError> {
    let mut entries = Entries::new(bytes);
    entries.try_for_each(|(entry, body)| check(entry, body))?;
    require(entries.rest().is_empty(), "entry length").map(|()| Entries::new(bytes))
}

impl<'a> Tail<'a> for Entries<'a, Request> {
    fn read(bytes: &'a [u8], _: usize) -> Result<Self, WireError> {
        checked_entries(bytes, |request: &Request, body| {
            if request.length() > request.limits().0 {
                return Err(WireError::CommandTooLarge(request.length()));
            }
            let mut count = 1;
            if request.operation == operation::RUN {
                let mut run = Run::new(body);
                count = run.by_ref().count();
                require(count > 0 && run.rest().is_empty(), "run")?;
            } else {
                require(request.operation <= operation::END_EPOCH, "request")?;
            }
            let pipeline = usize::from(request.unanswered.get()) + count;
            require(request.flags <= ALL_ANSWER | LONG && pipeline <= MAX_PIPELINE, "request")
        })
    }
}

impl<'a> Tail<'a> for Entries<'a, Reply> {
    fn read(bytes: &'a [u8], _: usize) -> Result<Self, WireError> {
        checked_entries(bytes, |_, _| Ok(()))
    }
}

impl<'a> Tail<'a> for Entries<'a, Vote> {
    fn read(bytes: &'a [u8], columns: usize) -> Result<Self, WireError> {
        checked_entries(bytes, |vote: &Vote, _| {
            let in_range = vote.index.is_valid(columns) && vote.ballot.is_valid(columns);
            require(in_range && vote.length() <= MAX_VALUE_BYTES, "vote")
        })
    }
}

/// A footprint. On the wire: the counts of reads and of writes, and then the three lists.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hashes<'a> {
    /// The low halves of the hashes of the keys that the batch reads.
    pub reads: &'a [U32],
    /// The same for the keys that it writes.
    pub writes: &'a [U32],
    /// The slots of its sessions.
    pub sessions: &'a [U32],
}

impl<'a> Tail<'a> for Hashes<'a> {
    #[inline]
    fn read(bytes: &'a [u8], _: usize) -> Result<Self, WireError> {
        let split = || {
            let ([reads, writes], lists) =
                <[U32]>::ref_from_bytes(bytes).ok()?.split_first_chunk()?;
            let (reads, lists) = lists.split_at_checked(reads.get() as usize)?;
            let (writes, sessions) = lists.split_at_checked(writes.get() as usize)?;
            Some(Hashes { reads, writes, sessions })
        };
        split().ok_or(WireError::Malformed("footprint"))
    }
}

/// The tail of an [`Offer`](super::Offer). On the wire: the value's length, and then both parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offered<'a> {
    /// It starts with a whole vector.
    pub value: &'a [u8],
    /// The bytes of a [`Hashes`].
    pub footprint: &'a [u8],
}

impl<'a> Tail<'a> for Offered<'a> {
    fn read(bytes: &'a [u8], columns: usize) -> Result<Self, WireError> {
        let split = || {
            let (length, rest) = U32::ref_from_prefix(bytes).ok()?;
            let (value, footprint) = rest.split_at_checked(length.get() as usize)?;
            Some((value.get(..columns * size_of::<U64>())?, value, footprint))
        };
        let (vector, value, footprint) = split().ok_or(WireError::Malformed("offer"))?;
        <&[U64]>::read(vector, columns)?;
        Hashes::read(footprint, columns)?;
        Ok(Offered { value: Tail::read(value, columns)?, footprint })
    }
}
