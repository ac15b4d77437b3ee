//! The bytes that wait to be sent on one connection.
//!
//! Small frames are gathered into chunks, and large ones are shared with other connections. Bytes
//! that were handed to the kernel do not move until [`SendQueue::advance`].

use std::collections::VecDeque;
use std::io::IoSlice;

use crate::util::SharedBytes;

/// The most chunks in one send.
pub(super) const MAX_SLICES: usize = 32;

const CHUNK_BYTES: usize = 64 << 10;

enum Chunk {
    Own(Vec<u8>),
    Shared(SharedBytes),
}

impl Chunk {
    fn buffer(&self) -> &[u8] {
        match self {
            Chunk::Own(bytes) => bytes,
            Chunk::Shared(bytes) => bytes,
        }
    }
}

#[derive(Default)]
pub(crate) struct SendQueue {
    chunks: VecDeque<Chunk>,
    /// How much of the first chunk has been sent.
    sent: usize,
    /// This many chunks are with the kernel.
    lent: usize,
    bytes: usize,
    spare: [Vec<u8>; 2],
}

impl SendQueue {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    #[inline]
    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes += bytes.len();
        let is_free = self.chunks.len() > self.lent;
        match self.chunks.back_mut() {
            Some(Chunk::Own(last)) if is_free && last.len() < CHUNK_BYTES => {
                bpaxos_wire::bytes::append(last, bytes);
            }
            _ => {
                self.spare.swap(0, 1);
                let mut chunk = std::mem::take(&mut self.spare[1]);
                chunk.extend_from_slice(bytes);
                self.chunks.push_back(Chunk::Own(chunk));
            }
        }
    }

    /// Queues a frame that is `head` and then `tail`, unless `limit_bytes` are waiting.
    #[inline]
    pub fn offer(&mut self, head: &[u8], tail: Option<&SharedBytes>, limit_bytes: usize) {
        if self.bytes < limit_bytes {
            self.push(head);
            tail.into_iter().for_each(|tail| self.push_shared(tail));
        }
    }

    fn push_shared(&mut self, bytes: &SharedBytes) {
        // A short frame must not hold on to a buffer that once held a long one.
        let is_wasteful = bytes.buffer.capacity() > 4 * CHUNK_BYTES.max(bytes.len());
        if is_wasteful || self.chunks.len() >= 2 * MAX_SLICES {
            return self.push(bytes);
        }
        self.bytes += bytes.len();
        self.chunks.push_back(Chunk::Shared(bytes.clone()));
    }

    /// The bytes for the next send. They stay where they are until `advance`.
    pub(super) fn lend(&mut self) -> impl Iterator<Item = IoSlice<'_>> {
        self.lent = self.chunks.len().min(MAX_SLICES);
        let skips = std::iter::once(self.sent).chain(std::iter::repeat(0));
        (self.chunks.range(..self.lent).zip(skips))
            .map(|(chunk, skip)| IoSlice::new(&chunk.buffer()[skip..]))
    }

    /// The send has ended, and took `count` bytes.
    pub(super) fn advance(&mut self, count: usize) {
        self.lent = 0;
        self.bytes -= count;
        self.sent += count;
        while let Some(chunk) = self.chunks.pop_front_if(|chunk| chunk.buffer().len() <= self.sent)
        {
            self.sent -= chunk.buffer().len();
            if let Chunk::Own(mut bytes) = chunk
                && bytes.capacity() <= 2 * CHUNK_BYTES
            {
                bytes.clear();
                let free = usize::from(self.spare[0].capacity() > 0);
                self.spare[free] = bytes;
            }
        }
    }
}
