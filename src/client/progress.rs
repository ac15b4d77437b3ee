//! Tells a request that waits in a queue from one that is lost.
//!
//! Its age cannot, as under overload every request is old. But a leader or a replica works through a client's
//! requests in order. So a request's timer restarts whenever one that went the same way, and no later, is
//! answered. The timer runs out if that peer is silent, or if only later requests are answered. A lost request
//! has only so many ahead of it, so its timer does run out in the end.

use bpaxos_wire::limits::MAX_INSTANCES;

use crate::protocol::{Micros, NEVER};

#[derive(Clone, Copy)]
struct Answered {
    sent_at: Micros,
    answered_at: Micros,
}

const NOTHING: Answered = Answered { sent_at: NEVER, answered_at: 0 };

/// What the leaders, or the replicas, have got done since the last sweep.
pub(super) struct Progress {
    /// For each peer, the oldest request that was answered.
    oldest: [Answered; MAX_INSTANCES],
    /// For so long the client itself has not run. Its peers may share its thread or its host, so that time
    /// is not held against them.
    pub absent_us: Micros,
}

impl Default for Progress {
    fn default() -> Progress {
        Progress { oldest: [NOTHING; MAX_INSTANCES], absent_us: 0 }
    }
}

impl Progress {
    #[inline]
    pub fn on_reply(&mut self, peer: u8, sent_at: Micros, now: Micros) {
        let oldest = &mut self.oldest[usize::from(peer)];
        if sent_at <= oldest.sent_at {
            *oldest = Answered { sent_at, answered_at: now };
        }
    }

    /// Brings up to date the `timer` of a request that went to `peer` at `sent_at`, and returns for how long
    /// it has run. Call it once in each sweep.
    pub fn stalled_us(&self, peer: u8, sent_at: Micros, timer: &mut Micros, now: Micros) -> Micros {
        let oldest = self.oldest[usize::from(peer)];
        *timer = now.min(*timer + self.absent_us);
        if oldest.sent_at <= sent_at {
            *timer = oldest.answered_at.max(*timer);
        }
        now.saturating_sub(*timer)
    }
}
