//! The bytes of the store's commands and replies.

use bpaxos_wire::bytes::append;

use super::entry::{Entry, Kind};

/// The longest key.
pub const MAX_KEY_BYTES: usize = u16::MAX as usize;

/// The longest value of a [`Command`]. The Redis port takes longer ones.
pub const MAX_VALUE_BYTES: usize = 1 << 20;

const GET: u8 = 1;
const SET: u8 = 2;
const DELETE: u8 = 3;
/// The code and the key's length.
const HEAD_BYTES: usize = 3;

/// A key or a value is over its limit.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a {part} of {bytes} bytes is over the limit of {limit}; store it in smaller pieces")]
pub struct TooLarge {
    part: &'static str,
    bytes: usize,
    limit: usize,
}

/// A command of the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Command<'a> {
    /// Reads a key: [`Reply::Value`], [`Reply::Missing`] or [`Reply::WrongType`].
    Get(&'a [u8]),
    /// Sets a key to a value: [`Reply::Done`] or [`Reply::OutOfMemory`].
    Set(&'a [u8], &'a [u8]),
    /// Removes a key: [`Reply::Done`] or [`Reply::Missing`].
    Delete(&'a [u8]),
}

impl<'a> Command<'a> {
    /// Appends the command to `buffer`: its code, the key's length in two bytes, key and value.
    #[inline(always)]
    pub fn encode(&self, buffer: &mut Vec<u8>) -> Result<(), TooLarge> {
        let (code, key, value) = match *self {
            Command::Get(key) => (GET, key, &[][..]),
            Command::Set(key, value) => (SET, key, value),
            Command::Delete(key) => (DELETE, key, &[][..]),
        };
        for (part, bytes, limit) in
            [("key", key.len(), MAX_KEY_BYTES), ("value", value.len(), MAX_VALUE_BYTES)]
        {
            if bytes > limit {
                return Err(TooLarge { part, bytes, limit });
            }
        }
        let [low, high] = (key.len() as u16).to_le_bytes();
        buffer.extend_from_slice(&[code, low, high]);
        append(buffer, key);
        append(buffer, value);
        Ok(())
    }

    /// The command's bytes, in a new buffer.
    #[inline]
    pub fn to_bytes(&self) -> Result<Vec<u8>, TooLarge> {
        let (Command::Get(key) | Command::Set(key, _) | Command::Delete(key)) = self;
        let value_bytes = if let Command::Set(_, value) = self { value.len() } else { 0 };
        // One that is over a limit is refused, and needs no room.
        let room = key.len().min(MAX_KEY_BYTES) + value_bytes.min(MAX_VALUE_BYTES);
        let mut bytes = Vec::with_capacity(HEAD_BYTES + room);
        self.encode(&mut bytes).map(|()| bytes)
    }

    #[inline]
    pub(crate) fn decode(bytes: &'a [u8]) -> Option<Command<'a>> {
        let (&code, rest) = bytes.split_first()?;
        match (code, split_key(rest).filter(|(_, value)| value.len() <= MAX_VALUE_BYTES)?) {
            (GET, (key, [])) => Some(Command::Get(key)),
            (SET, (key, value)) => Some(Command::Set(key, value)),
            (DELETE, (key, [])) => Some(Command::Delete(key)),
            _ => None,
        }
    }
}

/// Splits a key, after its length, from the value that fills the rest.
#[inline]
pub(super) fn split_key(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u16::from_le_bytes(*length).into())
}

/// A reply of the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply<'a> {
    /// The key was set or removed.
    Done,
    /// The key has no value.
    Missing,
    /// The key's value.
    Value(&'a [u8]),
    /// The command was malformed or over a limit, and changed nothing.
    Invalid,
    /// A replica is over its `max_memory`, so the set changed nothing. Gets and deletes still work.
    OutOfMemory,
    /// The key holds a collection, which only the Redis port can read.
    WrongType,
}

impl<'a> Reply<'a> {
    /// The bytes of [`Reply::Done`].
    pub(super) const DONE: &'static [u8] = &[0];

    #[inline(always)]
    pub(super) fn of(entry: Option<Entry<'a>>) -> Reply<'a> {
        match entry {
            Some(Entry { head, body }) if head.kind == Kind::String => Reply::Value(body),
            Some(_) => Reply::WrongType,
            None => Reply::Missing,
        }
    }

    #[inline(always)]
    pub(super) fn encode(&self, buffer: &mut Vec<u8>) {
        match self {
            Reply::Done => buffer.extend_from_slice(Reply::DONE),
            Reply::Missing => buffer.push(1),
            Reply::Value(value) => {
                buffer.push(2);
                append(buffer, value);
            }
            Reply::Invalid => buffer.push(3),
            Reply::OutOfMemory => buffer.push(4),
            Reply::WrongType => buffer.push(5),
        }
    }

    /// Reads a reply. `None` means that these bytes did not come from the store.
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Option<Reply<'a>> {
        match bytes {
            [0] => Some(Reply::Done),
            [1] => Some(Reply::Missing),
            [2, value @ ..] => Some(Reply::Value(value)),
            [3] => Some(Reply::Invalid),
            [4] => Some(Reply::OutOfMemory),
            [5] => Some(Reply::WrongType),
            _ => None,
        }
    }
}
