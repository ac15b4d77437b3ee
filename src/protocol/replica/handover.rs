//! The end of an epoch and the start of the next, as one replica sees them.
//!
//! The closing barrier leaves every replica with the same state. Each gives it to its own node's
//! replica of the next epoch, and saves no checkpoint of it here. So the old acceptors keep their
//! log, and the state can be rebuilt from that until the next epoch is settled.

use super::execution::State;
use crate::cluster::Charter;

/// The state that a replica passes to its node's replica of the next epoch.
pub(crate) struct FinalState {
    pub(super) state: State,
    pub(super) commands: u64,
    pub(super) is_copy: bool,
}

/// What a replica has to tell its host.
pub(crate) enum EpochEvent {
    /// Its epoch has ended in favour of this one.
    Closed(Charter, Box<FinalState>),
    /// Its epoch no longer needs the one before.
    Settled,
}

#[derive(Default)]
pub(super) struct Handover {
    /// It has passed the closing barrier. Whatever follows is a no-op.
    pub is_closed: bool,
    /// Some replica has passed it.
    pub is_superseded: bool,
    /// The [`EpochEvent::Closed`] that the host has yet to take.
    closing: Option<EpochEvent>,
    has_settled: bool,
}

impl Handover {
    pub fn close(&mut self, successor: Charter, final_state: FinalState) {
        self.is_closed = true;
        self.closing = Some(EpochEvent::Closed(successor, Box::new(final_state)));
    }

    /// `is_settled` tells whether f+1 replicas have a checkpoint.
    pub fn take_epoch_event(&mut self, is_settled: impl FnOnce() -> bool) -> Option<EpochEvent> {
        if !self.has_settled && is_settled() {
            self.has_settled = true;
            return Some(EpochEvent::Settled);
        }
        self.closing.take()
    }
}
