//! A node's address in the cluster file, which may be newer or older than the one on record.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::Address;

#[derive(Clone, Debug)]
pub(crate) struct Listing {
    pub address: Address,
    /// A hint that all copies share, as each dial to a dead address can take seconds.
    is_preferred: Arc<AtomicBool>,
}

impl Listing {
    pub fn new(address: Address) -> Listing {
        Listing { address, is_preferred: Arc::default() }
    }

    pub fn is_preferred(&self) -> bool {
        self.is_preferred.load(Ordering::Relaxed)
    }

    pub fn prefer(&self, is_preferred: bool) {
        self.is_preferred.store(is_preferred, Ordering::Relaxed);
    }
}

impl PartialEq for Listing {
    fn eq(&self, other: &Listing) -> bool {
        self.address == other.address
    }
}

impl Eq for Listing {}
