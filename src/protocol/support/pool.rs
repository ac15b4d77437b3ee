//! Used buffers, kept up to a limit so that the steady state does not allocate.

use std::hash::{Hash, Hasher};

#[derive(Clone, Debug)]
pub(crate) struct Pool {
    buffers: Vec<Vec<u8>>,
    room_bytes: usize,
}

impl Pool {
    pub fn new(limit_bytes: usize) -> Pool {
        Pool { buffers: Vec::new(), room_bytes: limit_bytes }
    }

    /// An empty buffer.
    #[inline]
    pub fn take(&mut self) -> Vec<u8> {
        let buffer = self.buffers.pop().unwrap_or_default();
        self.room_bytes += buffer.capacity();
        buffer
    }

    #[inline]
    pub fn copy_of(&mut self, bytes: &[u8]) -> Vec<u8> {
        if bytes.is_empty() {
            return Vec::new();
        }
        let mut buffer = self.take();
        bpaxos_wire::bytes::append(&mut buffer, bytes);
        buffer
    }

    /// Gives the memory back.
    pub fn clear(&mut self) {
        self.room_bytes += self.buffers.drain(..).map(|buffer| buffer.capacity()).sum::<usize>();
    }

    #[inline]
    pub fn give(&mut self, mut buffer: Vec<u8>) {
        if (1..=self.room_bytes).contains(&buffer.capacity()) {
            self.room_bytes -= buffer.capacity();
            buffer.clear();
            self.buffers.push(buffer);
        }
    }
}

/// What a pool holds has no bearing on what its owner does.
impl Hash for Pool {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}
