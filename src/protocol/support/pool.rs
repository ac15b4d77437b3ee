//! The buffers of values: shared while they are in use, and then kept up to a limit, so that the steady
//! state does not allocate.

use std::collections::VecDeque;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

use prefetch_index::prefetch_index;

use crate::util::SharedBytes;

/// A role that works through its vertices in order fetches the value of the one that is this far ahead.
pub(crate) const PREFETCH_AHEAD: usize = 8;
const CACHE_LINE_BYTES: usize = 64;

/// From this size on, bytes are shared instead of copied.
pub(crate) const SHARED_BYTES: usize = 8 << 10;
/// A pool waits for this many buffers that others hold, each of up to this size.
const MAX_LENT: usize = 16;
const MAX_LENT_BYTES: usize = 1 << 20;

/// A vertex's value.
#[derive(Clone, Debug)]
pub(crate) enum Payload {
    Own(Vec<u8>),
    /// Connections and the other roles of the thread may hold it too.
    Shared(Arc<Vec<u8>>),
    /// It belongs to another role's pool.
    Borrowed(SharedBytes),
}

impl Deref for Payload {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Payload::Own(bytes) => bytes,
            Payload::Shared(bytes) => bytes,
            Payload::Borrowed(bytes) => bytes,
        }
    }
}

impl Hash for Payload {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self[..].hash(hasher);
    }
}

impl Payload {
    #[inline]
    pub fn new(bytes: Vec<u8>) -> Payload {
        if bytes.len() < SHARED_BYTES {
            Payload::Own(bytes)
        } else {
            Payload::Shared(Arc::new(bytes))
        }
    }

    /// With thousands of vertices in flight, a value has left the cache by the time that it is needed again.
    #[inline]
    pub fn prefetch(&self) {
        prefetch_index(&self[..], 0);
        prefetch_index(&self[..], CACHE_LINE_BYTES);
    }

    /// Its first `length` bytes, unless it is too short to be shared.
    #[inline]
    pub fn share(&self, length: usize) -> Option<SharedBytes> {
        match self {
            Payload::Own(_) => None,
            Payload::Shared(buffer) | Payload::Borrowed(SharedBytes { buffer, .. }) => {
                Some(SharedBytes { buffer: Arc::clone(buffer), length })
            }
        }
    }

    /// Others who hold the bytes keep them as they are.
    #[inline]
    pub fn to_mut(&mut self) -> &mut [u8] {
        match self {
            Payload::Own(bytes) => bytes,
            Payload::Shared(buffer) => Arc::make_mut(buffer).as_mut_slice(),
            Payload::Borrowed(bytes) => &mut Arc::make_mut(&mut bytes.buffer)[..bytes.length],
        }
    }

    pub fn into_vec(self) -> Vec<u8> {
        match self {
            Payload::Own(bytes) => bytes,
            Payload::Shared(buffer) => Arc::unwrap_or_clone(buffer),
            Payload::Borrowed(bytes) => bytes.to_vec(),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Pool {
    buffers: Vec<Vec<u8>>,
    room_bytes: usize,
    /// Those that others still held when they came back, oldest first.
    lent: VecDeque<Arc<Vec<u8>>>,
}

impl Pool {
    pub fn new(limit_bytes: usize) -> Pool {
        Pool { buffers: Vec::new(), room_bytes: limit_bytes, lent: VecDeque::new() }
    }

    /// `bytes` without a copy, if they are the tail that is being `delivered` from a role of this thread.
    #[inline]
    pub fn hold(&mut self, bytes: &[u8], delivered: Option<&SharedBytes>) -> Payload {
        match delivered.filter(|shared| std::ptr::eq(&shared[..], bytes)) {
            Some(shared) => Payload::Borrowed(shared.clone()),
            None => Payload::new(self.copy_of(bytes)),
        }
    }

    #[inline]
    pub fn recycle(&mut self, payload: Payload) {
        match payload {
            Payload::Own(bytes) => self.give(bytes),
            Payload::Shared(buffer) if Arc::strong_count(&buffer) == 1 => {
                self.give(Arc::unwrap_or_clone(buffer))
            }
            Payload::Shared(buffer) if buffer.capacity() <= MAX_LENT_BYTES => {
                self.lent.drain(..self.lent.len().saturating_sub(MAX_LENT - 1));
                self.lent.push_back(buffer);
            }
            Payload::Shared(_) | Payload::Borrowed(_) => {}
        }
    }

    fn reclaim(&mut self) {
        while let Some(buffer) = self.lent.pop_front_if(|buffer| Arc::strong_count(buffer) == 1) {
            self.give(Arc::unwrap_or_clone(buffer));
        }
    }

    /// An empty buffer.
    #[inline]
    pub fn take(&mut self) -> Vec<u8> {
        if !self.lent.is_empty() {
            self.reclaim();
        }
        let buffer = self.buffers.pop().unwrap_or_default();
        if let Some(later) = self.buffers.iter().nth_back(PREFETCH_AHEAD) {
            prefetch_index(later, 0);
            prefetch_index(later, CACHE_LINE_BYTES);
        }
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

#[test]
fn a_large_value_is_shared_and_comes_back_once_nobody_holds_it() {
    let (mut leader, mut proposer) = (Pool::new(1 << 20), Pool::new(1 << 20));
    let mut value = Payload::new(vec![1; SHARED_BYTES]);
    let (address, sent) = (value.as_ptr(), value.share(100).unwrap());
    let held = proposer.hold(&sent, Some(&sent));
    assert!(held.as_ptr() == address && proposer.hold(&sent[1..], Some(&sent)).as_ptr() != address);
    leader.recycle(value.clone());
    value.to_mut()[0] = 2;
    assert_eq!((value[0], held[0], leader.take().capacity()), (2, 1, 0));
    proposer.recycle(held);
    drop(sent);
    let reused = leader.take();
    assert_eq!(reused.as_ptr(), address);
}
