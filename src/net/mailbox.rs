//! Hands values to a thread that sleeps in a reactor.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use crossbeam_queue::ArrayQueue;
use rustix::event::{EventfdFlags, eventfd};

/// Someone has asked for a turn.
const CALLED: u8 = 1;
/// The thread is in a turn, and will look at `CALLED` before it sleeps.
const AWAKE: u8 = 2;

/// Ends a reactor's wait from any thread.
#[derive(Clone)]
pub(crate) struct Waker(Arc<(OwnedFd, AtomicU8)>);

impl Waker {
    pub fn new() -> io::Result<Waker> {
        let descriptor = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Waker(Arc::new((descriptor, AtomicU8::new(0)))))
    }

    /// Makes a system call only for the first wake-up of a thread that may sleep.
    pub fn wake(&self) {
        if self.0.1.fetch_or(CALLED, Ordering::SeqCst) == 0 {
            // The counter is never read, as both reactors wait for edges. It cannot fill up.
            let _ = rustix::io::write(&self.0.0, &1u64.to_ne_bytes());
        }
    }

    /// The reactor has woken, and its thread is about to look for work.
    pub(super) fn rearm(&self) {
        self.0.1.fetch_and(!CALLED, Ordering::SeqCst);
    }

    /// The thread is about to look for work. It must ask [`Waker::may_sleep`] before it sleeps.
    pub fn stay_awake(&self) {
        self.0.1.swap(AWAKE, Ordering::SeqCst);
    }

    /// False if there was a wake-up since [`Waker::stay_awake`].
    pub fn may_sleep(&self) -> bool {
        self.0.1.compare_exchange(AWAKE, 0, Ordering::SeqCst, Ordering::SeqCst).is_ok()
    }

    pub(super) fn descriptor(&self) -> RawFd {
        self.0.0.as_raw_fd()
    }
}

/// A bounded queue that wakes its reader.
pub(crate) struct Mailbox<T> {
    queue: ArrayQueue<T>,
    pub waker: Waker,
}

impl<T> Mailbox<T> {
    pub fn new(capacity: usize, waker: Waker) -> Arc<Mailbox<T>> {
        Arc::new(Mailbox { queue: ArrayQueue::new(capacity), waker })
    }

    /// Gives the value back if the queue is full.
    pub fn post(&self, value: T) -> Result<(), T> {
        self.queue.push(value).inspect(|()| self.waker.wake())
    }

    pub fn take(&self) -> Option<T> {
        self.queue.pop()
    }
}
