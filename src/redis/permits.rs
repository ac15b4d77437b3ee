//! Decides which connections the port reads from while requests take much of its memory.
//!
//! Pausing all of them would be a deadlock, as half a request frees nothing. So a few at a time get
//! a permit, in the order in which they asked, and keep it until what they sent has run.

use std::collections::BTreeMap;

const PERMITS: usize = 16;

/// With this much in requests, a connection that sends large ones needs a permit.
const CROWDED_BYTES: usize = 32 << 20;

/// From `FULL_BYTES` until requests are below `RELIEVED_BYTES` again, every connection needs one: the
/// port learns that a connection sends large requests only by taking some.
const FULL_BYTES: usize = 64 << 20;
const RELIEVED_BYTES: usize = 48 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Permit {
    None,
    /// With its number in the queue.
    Requested(u64),
    Granted,
    /// The port has been reading since this time.
    Reading(u64),
    /// A whole request has arrived. The port reads no more, and runs what it has.
    Used,
}

#[derive(Default)]
pub(super) struct Permits {
    /// What the connections with large requests hold, received in part or waiting for a reply.
    pub request_bytes: usize,
    is_full: bool,
    granted: usize,
    queue: BTreeMap<u64, usize>,
    last_number: u64,
}

impl Permits {
    pub fn is_needed(&self, is_heavy: bool) -> bool {
        self.is_full
            || (is_heavy && (self.request_bytes >= CROWDED_BYTES || !self.queue.is_empty()))
    }

    /// Whether a connection waits for a permit that another one holds.
    pub fn is_contended(&self) -> bool {
        self.granted == PERMITS && !self.queue.is_empty()
    }

    /// Returns whether [`Permits::is_needed`] has changed for connections with small requests.
    pub fn review(&mut self) -> bool {
        let is_full = self.request_bytes >= if self.is_full { RELIEVED_BYTES } else { FULL_BYTES };
        std::mem::replace(&mut self.is_full, is_full) != is_full
    }

    pub fn request(&mut self, key: usize) -> Permit {
        self.last_number += 1;
        self.queue.insert(self.last_number, key);
        Permit::Requested(self.last_number)
    }

    /// The connection whose permit becomes [`Permit::Granted`] now, if any.
    pub fn grant(&mut self) -> Option<usize> {
        if self.granted == PERMITS {
            return None;
        }
        let (_, key) = self.queue.pop_first()?;
        self.granted += 1;
        Some(key)
    }

    /// Gives back a permit, or a place in the queue.
    pub fn release(&mut self, permit: &mut Permit) {
        match std::mem::replace(permit, Permit::None) {
            Permit::None => {}
            Permit::Requested(number) => drop(self.queue.remove(&number)),
            Permit::Granted | Permit::Reading(_) | Permit::Used => self.granted -= 1,
        }
    }
}
