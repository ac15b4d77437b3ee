//! Which epochs run on a node now, for the threads that answer connections.

use std::sync::{Arc, Mutex};

use super::epoch_state::EpochState;
use crate::cluster::Cluster;
use crate::util::locked;

#[derive(Clone)]
pub(super) struct View {
    /// With the members of the latest epoch that it knows of, or else those of its file.
    pub cluster: Arc<Cluster>,
    /// The epochs in which it has a place, oldest first.
    pub epochs: Vec<Arc<EpochState>>,
}

impl View {
    /// Its part in the latest epoch, unless it has yet to join or has been removed.
    pub fn current(&self) -> Option<&Arc<EpochState>> {
        self.epochs.last().filter(|epoch| epoch.cluster.epoch == self.cluster.epoch)
    }
}

/// Only the driver of epochs changes it.
#[derive(Clone)]
pub(super) struct SharedView(Arc<Mutex<View>>);

impl SharedView {
    pub fn new(file: &Cluster) -> SharedView {
        SharedView(Arc::new(Mutex::new(View {
            cluster: Arc::new(file.clone()),
            epochs: Vec::new(),
        })))
    }

    pub fn get(&self) -> View {
        locked(&self.0).clone()
    }

    pub fn set(&self, view: View) {
        *locked(&self.0) = view;
    }
}
