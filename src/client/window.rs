//! Limits how many requests a client has in flight, so that an overload queues up in the client.
//!
//! There a request costs nothing. In the cluster it takes memory, delays other clients, and has to be sent
//! again after a failure. So the limit follows the latency, as the window of TCP Vegas does: it grows while
//! replies are quicker than a target, and shrinks while they are slower.

use crate::protocol::Micros;

pub(super) struct Window {
    floor: usize,
    /// It has a fraction, so that single replies move it too.
    size: f64,
    limit: usize,
    /// What was in flight at the end of the last turn.
    used: usize,
    /// The replies since then, and how long the last of them took.
    replies: usize,
    latency_us: Micros,
}

impl Window {
    /// The limit starts at `floor`, and never falls below it.
    pub fn new(floor: usize) -> Window {
        Window { floor, size: floor as f64, limit: floor, used: 0, replies: 0, latency_us: 0 }
    }

    #[inline]
    pub fn limit(&self) -> usize {
        self.limit
    }

    #[inline]
    pub fn on_replies(&mut self, count: usize, latency_us: Micros) {
        self.replies += count;
        self.latency_us = latency_us;
    }

    /// Takes the replies of this turn into account. A whole window of quick ones doubles the limit at most.
    /// One of slow ones leaves as much as would have been answered within `target_us`.
    pub fn adapt(&mut self, target_us: Micros) {
        if self.replies == 0 {
            return;
        }
        let replies = std::mem::take(&mut self.replies) as f64;
        let ratio = self.latency_us as f64 / target_us as f64;
        if ratio > 1.0 {
            self.resize(self.size.min(self.used as f64) - replies * (1.0 - 1.0 / ratio));
        } else if 2 * self.used >= self.limit {
            // A limit that is not used says nothing about what the cluster can take.
            self.resize(self.size + replies * (1.0 - ratio));
        }
    }

    /// The turn has sent all that it will.
    pub fn on_filled(&mut self, in_flight: usize) {
        self.used = in_flight;
    }

    pub fn restart(&mut self) {
        self.resize(0.0);
    }

    fn resize(&mut self, size: f64) {
        self.size = size.max(self.floor as f64);
        self.limit = self.size as usize;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limit after ten rounds with a server that takes `cost_us` for each request.
    fn settle(window: &mut Window, callers: usize, cost_us: Micros) -> usize {
        for _ in 0..10 {
            let sent = window.limit().min(callers);
            window.on_filled(sent);
            window.on_replies(sent, sent as Micros * cost_us);
            window.adapt(60_000);
        }
        window.limit()
    }

    #[test]
    fn the_limit_settles_at_what_is_answered_within_the_target() {
        let window = &mut Window::new(100);
        assert!((5900..=6000).contains(&settle(window, 200_000, 10)));
        assert!((590..=600).contains(&settle(window, 200_000, 100)));
        assert_eq!(settle(window, 200_000, 10_000), 100);
    }

    #[test]
    fn the_limit_does_not_grow_far_past_what_is_used() {
        assert!((500..=1500).contains(&settle(&mut Window::new(100), 500, 1)));
    }
}
