//! A timer for asking again, whose wait doubles while nothing comes of it.

use super::config::{Micros, NEVER};

const MAX_DOUBLINGS: u32 = 5;

/// After this many tries, even a peer that answers is given up if it gets nothing done.
const PATIENT_TRIES: u32 = 5;

#[derive(Clone, Debug, Hash)]
pub(crate) struct Retry {
    first_wait_us: Micros,
    armed_at: Micros,
    due: Micros,
    tries: u32,
}

impl Retry {
    pub fn new(first_wait_us: Micros) -> Retry {
        Retry { first_wait_us, armed_at: 0, due: NEVER, tries: 0 }
    }

    /// Sets the first wait. That also changes the wait under way, which may have begun while delays
    /// were very different.
    pub fn set_wait(&mut self, first_wait_us: Micros) {
        self.first_wait_us = first_wait_us;
        if ![0, NEVER].contains(&self.due) {
            self.arm(self.armed_at);
        }
    }

    #[inline]
    fn arm(&mut self, now: Micros) {
        (self.armed_at, self.due) =
            (now, now + (self.first_wait_us << self.tries.min(MAX_DOUBLINGS)));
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
            self.arm(now);
        }
        has_fired
    }

    /// Whether this has gone on for so long that another peer should be tried.
    pub fn is_hopeless(&self) -> bool {
        self.tries >= PATIENT_TRIES
    }
}

#[test]
fn a_wait_that_began_under_long_delays_ends_early_once_they_are_short_again() {
    let mut retry = Retry::new(8_000_000);
    assert!(!retry.poll(true, 1000));
    retry.set_wait(20_000);
    assert_eq!(retry.due(), 21_000);
}
