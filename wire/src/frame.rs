//! Cuts a byte stream into frames.
//!
//! A frame that arrives whole is never copied, and feeding grows memory only by bytes that did arrive.

use zerocopy::FromBytes;

use crate::limits::MAX_FRAME_BYTES;
use crate::{U32, WireError, layout};

layout! {
    /// What every frame starts with.
    pub struct Header {
        /// The bytes that follow the header.
        length: U32,
        /// A [`Kind`](crate::message::Kind). It implies the roles of sender and receiver.
        kind: u8,
        /// The sender's index in its role; 0 for a client.
        from: u8,
        /// The receiver's index if its role [repeats](crate::ids::Role::repeats), otherwise 0.
        to: u8,
        /// Zero.
        reserved: u8,
    }
}

/// The size of a [`Header`].
pub const HEADER_BYTES: usize = size_of::<Header>();

/// A frame, borrowed from wherever it arrived.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// Its header.
    pub header: &'a Header,
    /// What follows the header.
    pub body: &'a [u8],
}

impl<'a> Frame<'a> {
    /// Takes the first frame off `bytes`, if all of it is there.
    #[inline]
    pub fn take(bytes: &mut &'a [u8]) -> Result<Option<Self>, WireError> {
        let Ok((header, rest)) = Header::ref_from_prefix(bytes) else { return Ok(None) };
        let length = header.length.get() as usize;
        if length > MAX_FRAME_BYTES {
            return Err(WireError::FrameTooLarge(length));
        }
        let Some((body, rest)) = rest.split_at_checked(length) else { return Ok(None) };
        *bytes = rest;
        Ok(Some(Frame { header, body }))
    }
}

/// Holds the start of a frame until the rest arrives.
#[derive(Debug, Default)]
pub struct Deframer {
    partial: Vec<u8>,
}

impl Deframer {
    /// Calls `on_frame` for each frame that `bytes` completes. After an error the stream is lost.
    #[inline]
    pub fn feed<E: From<WireError>>(
        &mut self,
        mut bytes: &[u8],
        mut on_frame: impl FnMut(Frame<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        while !self.partial.is_empty() && !bytes.is_empty() {
            let wanted = Header::ref_from_prefix(&self.partial)
                .map_or(HEADER_BYTES, |(header, _)| HEADER_BYTES + header.length.get() as usize);
            let (now, later) = bytes.split_at(bytes.len().min(wanted - self.partial.len()));
            self.partial.extend_from_slice(now);
            bytes = later;
            if let Some(frame) = Frame::take(&mut &self.partial[..])? {
                on_frame(frame)?;
                self.partial.clear();
            }
        }
        while let Some(frame) = Frame::take(&mut bytes)? {
            on_frame(frame)?;
        }
        self.partial.extend_from_slice(bytes);
        Ok(())
    }

    /// What an unfinished frame lacks, or 0 while its length is not known.
    pub fn missing_bytes(&self) -> usize {
        Header::ref_from_prefix(&self.partial)
            .map_or(0, |(header, body)| (header.length.get() as usize).saturating_sub(body.len()))
    }

    /// Like [`Deframer::feed`], where `read` appends up to so many bytes to the unfinished frame itself.
    /// It is asked for the rest of that frame and for the next header.
    pub fn feed_in_place<E: From<WireError>>(
        &mut self,
        read: impl FnOnce(&mut Vec<u8>, usize),
        mut on_frame: impl FnMut(Frame<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let wanted = self.missing_bytes() + HEADER_BYTES;
        read(&mut self.partial, wanted);
        let mut rest = &self.partial[..];
        while let Some(frame) = Frame::take(&mut rest)? {
            on_frame(frame)?;
        }
        self.partial.drain(..self.partial.len() - rest.len());
        Ok(())
    }

    /// The bytes of an unfinished frame.
    pub fn held_bytes(&self) -> usize {
        self.partial.len()
    }

    /// The memory in use.
    pub fn capacity_bytes(&self) -> usize {
        self.partial.capacity()
    }

    /// Gives back the memory that only earlier frames needed.
    pub fn shrink(&mut self) {
        self.partial.shrink_to_fit();
    }
}
