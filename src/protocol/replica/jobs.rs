//! The slow work that a replica hands to its host, and what comes back.

use bpaxos_wire::message::{Chunk, ChunkRequest};

use super::checkpoint::{Image, Summary};
use super::execution::State;
use super::handover::FinalState;

/// [`Job::Lend`] may overtake the others, which run in order.
pub(crate) enum Job {
    /// Store this as the checkpoint. Ends in `Saved` or `SaveFailed`.
    Save(Image),
    /// Read a piece of a checkpoint for a peer. Ends in `Lent`.
    Lend { replica: u8, request: ChunkRequest },
    /// Store a piece from a peer. Ends in `Received`, or after the last piece in `Loaded`, or else
    /// in `ReceiveFailed`.
    Receive { chunk: Chunk, bytes: Vec<u8> },
    /// The state has diverged: set the checkpoint aside, so that no restart uses it.
    Discard,
    /// The state from the copy at this barrier no longer counts as one.
    Confirm(u64),
}

pub(crate) enum Done {
    Saved(Summary),
    SaveFailed,
    Lent {
        replica: u8,
        piece: Option<(Chunk, Vec<u8>)>,
    },
    Received,
    ReceiveFailed,
    /// This is the stored checkpoint now.
    Loaded(Box<State>, Summary),
    /// The state that the epoch before has ended with.
    Inherited(Box<FinalState>),
}
