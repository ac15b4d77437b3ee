//! A timer for asking again, whose wait doubles while nothing comes of it.

use super::config::{Micros, NEVER};

const MAX_DOUBLINGS: u32 = 5;

/// After this many tries, even a peer that answers is given up if it gets nothing done.
const PATIENT_TRIES: u32 = 5;

#[derive(Clone, Debug, Hash)]
pub(crate) struct Retry {
    first_wait_us: Micros,
    due: Micros,
    tries: u32,
}

impl Retry {
    pub fn new(first_wait_us: Micros) -> Retry {
        Retry { first_wait_us, due: NEVER, tries: 0 }
    }

    /// It holds from the next wait on.
    pub fn set_wait(&mut self, first_wait_us: Micros) {
        self.first_wait_us = first_wait_us;
    }

    pub fn due(&self) -> Micros {
        self.due
    }

    /// There was progress: the next wait starts afresh.
    #[inline]
    pub fn reset(&mut self) {
        self.due = NEVER;
        self.tries = 0;
    }

    /// Something changed that makes it worth trying at once.
    pub fn hurry(&mut self) {
        if self.due != NEVER {
            self.due = 0;
            self.tries = 0;
        }
    }

    /// Runs the timer for as long as `is_waiting`. Returns whether it is time to try again.
    #[inline]
    pub fn poll(&mut self, is_waiting: bool, now: Micros) -> bool {
        if !is_waiting {
            self.reset();
            return false;
        }
        let has_fired = now >= self.due;
        if has_fired || self.due == NEVER {
            self.tries = self.tries.saturating_add(has_fired.into());
            self.due = now + (self.first_wait_us << self.tries.min(MAX_DOUBLINGS));
        }
        has_fired
    }

    /// Whether this has gone on for so long that another peer should be tried.
    pub fn is_hopeless(&self) -> bool {
        self.tries >= PATIENT_TRIES
    }
}
