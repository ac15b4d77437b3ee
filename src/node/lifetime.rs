//! The time for which a group of threads runs.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Condvar, Mutex};
use std::time::Duration;

use crate::net::Waker;
use crate::util::locked;

#[derive(Default)]
pub(crate) struct Lifetime {
    is_over: AtomicBool,
    wakers: Mutex<Vec<Waker>>,
    ended: Condvar,
}

impl Lifetime {
    #[inline]
    pub fn is_over(&self) -> bool {
        self.is_over.load(Ordering::Acquire)
    }

    /// A waker for a reactor whose thread has to notice the end.
    pub fn waker(&self) -> io::Result<Waker> {
        Waker::new().map(|waker| self.watch(waker))
    }

    /// Has `waker` used at the end.
    pub fn watch(&self, waker: Waker) -> Waker {
        locked(&self.wakers).push(waker.clone());
        waker
    }

    pub fn end(&self) {
        let wakers = locked(&self.wakers);
        self.is_over.store(true, Ordering::Release);
        self.ended.notify_all();
        wakers.iter().for_each(Waker::wake);
    }

    /// Sleeps for `duration`. Returns false, at once, if the lifetime ends.
    pub fn sleep(&self, duration: Duration) -> bool {
        drop(self.ended.wait_timeout_while(locked(&self.wakers), duration, |_| !self.is_over()));
        !self.is_over()
    }
}
