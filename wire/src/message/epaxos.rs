//! The messages of the EPaxos baseline. They pass between the acceptors of its nodes.
//!
//! Where `is_short` is 1, the tail is only the dependency vector, as the receiver has the batch.

use crate::ids::{Ballot, VertexId};
use crate::{U64, layout};

layout! {
    /// Asks for the dependencies of the value in the tail. The owner's ballot is the default one.
    pub struct PreAccept {
        /// The instance.
        vertex: VertexId,
        /// The sender's ballot.
        ballot: Ballot,
        /// The mask of the nodes, besides the owner, whose equal answers would commit it; or 0.
        fast_quorum: U64,
    }

    /// Answers a [`PreAccept`]. The tail is the dependency vector.
    pub struct PreAccepted {
        /// The instance.
        vertex: VertexId,
        /// As in the request.
        ballot: Ballot,
    }

    /// The slow path: asks for a vote for the value in the tail.
    pub struct SlowAccept {
        /// The instance.
        vertex: VertexId,
        /// The sender's ballot.
        ballot: Ballot,
        /// 1 or 0.
        is_short: u8,
    }

    /// The vote.
    pub struct SlowAccepted {
        /// The instance.
        vertex: VertexId,
        /// As in the request.
        ballot: Ballot,
    }

    /// Says that the value in the tail is chosen.
    pub struct Commit {
        /// The instance.
        vertex: VertexId,
        /// 1 or 0.
        is_short: u8,
    }

    /// Starts the recovery of an instance.
    pub struct Recover {
        /// The instance.
        vertex: VertexId,
        /// The ballot to promise.
        ballot: Ballot,
    }

    /// Answers a [`Recover`], or with a higher `promised` refuses anything. The tail is the value.
    pub struct Recovered {
        /// The instance.
        vertex: VertexId,
        /// The ballot that the sender has promised.
        promised: Ballot,
        /// The ballot in which it pre-accepted or accepted the value.
        voted: Ballot,
        /// 0 if it has no value, 1 if it pre-accepted it, 2 if it accepted it.
        stage: u8,
        /// As in the [`PreAccept`].
        fast_quorum: U64,
    }
}
