//! Holds a client's new commands back while the cluster's log is nearly full.
//!
//! A leader says so in answer to each frame of requests, while there is still room for what is on its
//! way. A command that is refused here has never been sent, so it is known not to have run.

use crate::protocol::{Config, Micros};

/// The hold ends once the leaders have been polled this many times without a new notice.
const LAPSE_POLLS: u64 = 3;

pub(super) struct Hold {
    noticed_at: Option<Micros>,
    polled_at: Micros,
    poll_every_us: Micros,
}

impl Hold {
    pub fn new(config: &Config) -> Hold {
        Hold { noticed_at: None, polled_at: 0, poll_every_us: config.timing.client_us }
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.noticed_at.is_some()
    }

    pub fn on_notice(&mut self, now: Micros) {
        self.noticed_at = Some(now);
    }

    /// Ends a hold that has lapsed. Returns whether to ask a leader if it still holds.
    pub fn poll(&mut self, now: Micros) -> bool {
        self.noticed_at.take_if(|at| now >= *at + LAPSE_POLLS * self.poll_every_us);
        let is_due = self.is_on() && now >= self.polled_at + self.poll_every_us;
        self.polled_at = if is_due { now } else { self.polled_at };
        is_due
    }
}
