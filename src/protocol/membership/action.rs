//! What a host does for the [`Decider`](super::Decider), and how it reports back.

use super::record::{Record, Seat};
use crate::cluster::{Charter, KnownEpochs, Member};
use crate::protocol::replica::FinalState;

pub(crate) enum Action {
    /// Ask a node for its profile. Ends in `on_answer`.
    Ask(Ask),
    /// Send this roster to the `node` of a first epoch. Ends in `on_greeted`.
    Greet { charter: Charter, node: usize, roster: Vec<u8> },
    /// Have the current epoch end in favour of this charter, as a client would. Ends in `on_ordered`,
    /// whether or not that has happened.
    Order(Charter),
    /// End the roles of this epoch before the next action. They may be started again.
    Halt(u64),
    /// Replace the first record on disk with the second. Ends in `on_saved`.
    Save(Box<(Record, Record)>),
    /// Each start ends in `on_started` or `on_damage`.
    Arrange(Arrangement),
    /// Give the replica of this epoch the state that it starts from.
    Inherit(u64, Box<FinalState>),
    /// Tell the roles and the clients of this epoch of a later one.
    Supersede(u64, Charter),
    /// End these epochs for good, and remove the files that the record no longer needs.
    Retire(Vec<u64>, Box<Record>),
    /// Let the roles of this epoch connect, and write their logs.
    Admit(u64),
    /// For the operator.
    Warn(String),
    /// Stop the node with this error.
    Stop(String),
}

/// The epochs that are on disk now, and the places in them whose roles are to be started.
pub(crate) struct Arrangement {
    pub known: KnownEpochs,
    pub start: Vec<Seat>,
}

#[derive(Clone, Debug)]
pub(crate) struct Ask {
    pub peer: Member,
    /// What to tell it on the way.
    pub news: Option<KnownEpochs>,
    pub reason: Reason,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    /// There is news, and this many tries to pass it on have failed.
    Announce(u32),
    /// The periodic question to one peer after another.
    Patrol,
    RollCall,
}
