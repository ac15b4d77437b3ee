//! Keeps the witness file of an epoch up to date, off the shards' threads.

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};

use crate::node::epoch_state::EpochState;
use crate::storage::witness::WitnessFile;
use crate::util::locked;

/// The first sighting after a pause is written at once, and later ones at most this often.
const WRITE_REST: Duration = Duration::from_millis(10);

/// What is written is synced this much later.
const SYNC_DELAY: Duration = Duration::from_millis(500);

/// Runs until the shards have gone. After a failure the node remembers only while it runs.
pub(super) fn keep(mut file: WitnessFile, sightings: &Receiver<()>, epoch: &EpochState) {
    let (mut written, mut sync_at) = (locked(&epoch.witness).clone(), None);
    loop {
        let woken = match sync_at {
            Some(deadline) => sightings.recv_deadline(deadline),
            None => sightings.recv().map_err(RecvTimeoutError::from),
        };
        let (witness, is_over) =
            (locked(&epoch.witness).clone(), woken == Err(RecvTimeoutError::Disconnected));
        let mut outcome = Ok(());
        if witness != written {
            outcome = file.write(&witness);
            written = witness;
            sync_at.get_or_insert(Instant::now() + SYNC_DELAY);
        }
        if sync_at.take_if(|at| is_over || *at <= Instant::now()).is_some() {
            outcome = outcome.and(file.sync());
        }
        if let Err(error) = outcome {
            tracing::debug!(%error, "cannot record how far the peers' logs have come");
        }
        if is_over {
            return;
        }
        epoch.life.sleep(WRITE_REST);
    }
}
