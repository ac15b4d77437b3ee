//! The end of an epoch and the start of the next, as one replica sees them.
//!
//! The closing barrier leaves every replica with the same state. Each gives it to its own node's
//! replica of the next epoch, and saves no checkpoint of it here. So the old acceptors keep their
//! log, and the state can be rebuilt from that until the next epoch is settled.

use super::execution::State;
use crate::cluster::Charter;

/// The state that a replica passes to its node's replica of the next epoch.
pub(crate) struct Estate {
    pub(super) state: State,
    pub(super) commands: u64,
    pub(super) is_copy: bool,
}

/// What a replica has to tell its host.
pub(crate) enum Tidings {
    /// Its epoch has ended in favour of this one.
    Closed(Charter, Box<Estate>),
    /// Its epoch no longer needs the one before.
    Settled,
}

#[derive(Default)]
pub(super) struct Handover {
    /// It has passed the closing barrier. Whatever follows is a no-op.
    pub is_closed: bool,
    /// Some replica has passed it.
    pub is_superseded: bool,
    /// The [`Tidings::Closed`] that the host has yet to take.
    closing: Option<Tidings>,
    has_settled: bool,
}

impl Handover {
    pub fn close(&mut self, successor: Charter, estate: Estate) {
        self.is_closed = true;
        self.closing = Some(Tidings::Closed(successor, Box::new(estate)));
    }

    /// `is_settled` tells whether f+1 replicas have a checkpoint.
    pub fn take_tidings(&mut self, is_settled: impl FnOnce() -> bool) -> Option<Tidings> {
        if !self.has_settled && is_settled() {
            self.has_settled = true;
            return Some(Tidings::Settled);
        }
        self.closing.take()
    }
}
