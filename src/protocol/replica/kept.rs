//! The replies that a session's client has not acknowledged, in their wire layout and in order.

use bpaxos_wire::request::{Entries, Entry, Reply};

#[derive(Default)]
pub(super) struct Kept {
    bytes: Vec<u8>,
    /// The bytes before this are acknowledged.
    start: usize,
}

impl Kept {
    pub fn replies(&self) -> Entries<'_, Reply> {
        Entries::new(&self.bytes[self.start..])
    }

    pub fn capacity_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline]
    pub fn push(&mut self, reply: &Reply, body: &[u8]) {
        reply.put(body, &mut self.bytes);
    }

    /// Drops the replies below `sequence`.
    #[inline]
    pub fn acknowledge(&mut self, sequence: u64) {
        while let Some((reply, body)) = self.replies().next() {
            if reply.sequence.get() >= sequence {
                if self.start > self.bytes.len() / 2 {
                    self.compact();
                }
                return;
            }
            self.start += size_of::<Reply>() + body.len();
        }
        self.bytes.clear();
        self.start = 0;
    }

    fn compact(&mut self) {
        self.bytes.drain(..std::mem::take(&mut self.start));
    }

    pub fn shrink(&mut self) {
        self.compact();
        self.bytes.shrink_to_fit();
    }
}
