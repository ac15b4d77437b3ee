//! What a user implements.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Footprint, Time};

/// The state that a cluster replicates, with the commands that work on it.
///
/// A checkpoint is a clone of the state, which another thread then serializes. Replicas compare those bytes, so
/// use `BTreeMap` and `BTreeSet`, not their hashed kin. For a large state, use containers that are cheap to clone.
pub trait Service: Clone + Serialize + DeserializeOwned + Send + 'static {
    /// Up to 64 bytes. Nodes, clients and data directories of another name are refused.
    const NAME: &'static str;

    /// Opts in to [`Context::time`], [`Service::next_deadline_us`] and [`Service::wake`].
    const KEEPS_TIME: bool = false;

    /// What clients send.
    type Command: Serialize + DeserializeOwned;

    /// What they get back. Make it a `Result` if commands can fail.
    type Reply: Serialize + DeserializeOwned;

    /// Declares what `command` may read and write. Commands that share no written key run in any order, and one
    /// that writes nothing skips the log. The default puts all commands into one order, which is always right.
    fn footprint(_command: &Self::Command, footprint: &mut Footprint) {
        footprint.write_everything();
        if Self::KEEPS_TIME {
            footprint.read_time();
        }
    }

    /// Runs `command`. The effect and the reply must depend only on it, on the keys of its footprint and on
    /// `context`. It must not panic, as that would stop every replica, and again after each restart.
    fn apply(&mut self, command: Self::Command, context: &Context) -> Self::Reply;

    /// When the state next wants [`Service::wake`], in microseconds since 1970. It is asked often.
    fn next_deadline_us(&self) -> Option<u64> {
        None
    }

    /// Called once that has passed, at the same point among the commands on every replica.
    fn wake(&mut self, _now_us: u64) {}

    /// About how much memory the state takes, for the cluster's `max_memory`. It is asked often.
    fn memory_bytes(&self) -> u64 {
        0
    }
}

/// What the cluster has agreed on for a command. It is the same on every replica.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Context {
    /// Valid only for a command whose footprint has declared [`Footprint::read_time`].
    pub time: Time,
    /// Some replica has reached `max_memory`, so commands that would grow the state should fail.
    pub is_out_of_memory: bool,
}
