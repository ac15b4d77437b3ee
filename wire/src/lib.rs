//! The wire format of bpaxos: fixed little-endian layouts that are read in place.
//!
//! A connection opens with a [`handshake`] and then carries [`frame`]s. Each frame holds one
//! [`message`]. This crate does no I/O, and no input can make it panic.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod bytes;
pub mod frame;
pub mod handshake;
pub mod hash;
pub mod ids;
pub mod level;
pub mod limits;
pub mod message;
pub mod request;

pub use zerocopy::little_endian::{U16, U32, U64};

/// Why some bytes are not a valid frame or message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    /// The header announces more than [`limits::MAX_FRAME_BYTES`].
    #[error("a frame of {0} bytes is over the limit of {max}", max = limits::MAX_FRAME_BYTES)]
    FrameTooLarge(usize),
    /// The header's kind is not a message of this version.
    #[error("{0} is not a message kind")]
    UnknownKind(u8),
    /// The named part is cut short or out of range.
    #[error("malformed {0}")]
    Malformed(&'static str),
    /// A request holds more than [`limits::MAX_COMMAND_BYTES`].
    #[error("a command of {0} bytes is over the limit of {max}", max = limits::MAX_COMMAND_BYTES)]
    CommandTooLarge(usize),
}

/// Declares structs that have no padding and no alignment, so that any bytes of the right length
/// are a value. Their fields are public.
#[macro_export]
macro_rules! layout {
    ($($(#[$meta:meta])* $visibility:vis struct $name:ident {
        $($(#[$field_meta:meta])* $field:ident: $type:ty,)*
    })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable)]
        #[derive(zerocopy::KnownLayout, zerocopy::Unaligned)]
        #[repr(C)]
        $visibility struct $name {
            $($(#[$field_meta])* pub $field: $type,)*
        }
    )*};
}
