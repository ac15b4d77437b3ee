//! A connection within the process, which takes no system call while its reader is awake.
//!
//! It carries whole frames. Like a socket's queue it drops those that find it full.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use super::mailbox::Waker;
use crate::util::locked;

/// A buffer that has grown past this is given back once it is mostly unused.
const SPARE_BYTES: usize = 1 << 20;

/// One direction.
struct Lane {
    frames: Mutex<Vec<u8>>,
    has_frames: AtomicBool,
    is_closed: AtomicBool,
    reader: Waker,
}

/// One end. Dropping it closes the pipe.
pub(crate) struct Pipe {
    outgoing: Arc<Lane>,
    incoming: Arc<Lane>,
    /// Takes turns with the incoming lane's buffer.
    received: Vec<u8>,
}

impl Pipe {
    /// Each end is for the thread of the waker at its place.
    pub fn pair(wakers: [Waker; 2]) -> [Pipe; 2] {
        let [first, second] = wakers.map(|reader| {
            Arc::new(Lane {
                frames: Mutex::default(),
                has_frames: false.into(),
                is_closed: false.into(),
                reader,
            })
        });
        [(Arc::clone(&first), Arc::clone(&second)), (second, first)]
            .map(|(incoming, outgoing)| Pipe { outgoing, incoming, received: Vec::new() })
    }

    /// Queues the `parts` of a frame, unless `limit_bytes` are waiting.
    #[inline]
    pub fn offer(&self, parts: &[&[u8]], limit_bytes: usize) {
        let mut frames = locked(&self.outgoing.frames);
        if frames.len() < limit_bytes {
            parts.iter().for_each(|part| frames.extend_from_slice(part));
        }
        drop(frames);
        if !self.outgoing.has_frames.swap(true, Ordering::AcqRel) {
            self.outgoing.reader.wake();
        }
    }

    #[inline]
    pub fn has_frames(&self) -> bool {
        self.incoming.has_frames.load(Ordering::Acquire)
    }

    /// The frames that have come since the last call.
    #[inline]
    pub fn receive(&mut self) -> &[u8] {
        if self.received.capacity() > SPARE_BYTES.max(8 * self.received.len()) {
            self.received = Vec::new();
        }
        self.received.clear();
        if self.has_frames() {
            self.incoming.has_frames.swap(false, Ordering::AcqRel);
            std::mem::swap(&mut self.received, &mut locked(&self.incoming.frames));
        }
        &self.received
    }

    /// Whether the other end is gone, and all that it has sent is received.
    #[inline]
    pub fn is_closed(&self) -> bool {
        self.incoming.is_closed.load(Ordering::Acquire) && !self.has_frames()
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        self.outgoing.is_closed.store(true, Ordering::Release);
        self.outgoing.reader.wake();
    }
}

#[test]
fn frames_arrive_in_order_up_to_the_limit_and_then_the_end() {
    let wakers = [Waker::new().unwrap(), Waker::new().unwrap()];
    let [sender, mut receiver] = Pipe::pair(wakers.clone());
    wakers[1].stay_awake();
    [b"ab", b"cd", b"ef"].into_iter().for_each(|frame| sender.offer(&[frame], 4));
    assert!(!wakers[1].may_sleep());
    drop(sender);
    assert!(!receiver.is_closed());
    assert_eq!(receiver.receive(), b"abcd");
    assert!(receiver.is_closed() && receiver.receive().is_empty());
}
