//! Decides in which epochs a node takes part, and whether it may vote there.
//!
//! Like a role, it does no I/O: its host tells it what has happened, and carries out its [`Action`]s.
//! The node and the simulator both drive this code.
//!
//! | File | Decides |
//! |---|---|
//! | [`record`] | Which places are the node's own, from what it has on disk. |
//! | [`records`] | When that is written. |
//! | [`running`] | When the roles of an epoch start and end. |
//! | [`admission`] | Whether a voter may take part in founding a cluster. |
//! | [`gossip`] | Whom to tell of epochs, and whom to ask. |
//! | [`roll_call`] | When all members have to be heard, and what follows from their answers. |
//! | [`witness`] | Whether a peer's log has gone back in time. |
//! | [`decider`] | What the host does next, from all of those. |

mod action;
mod admission;
mod decider;
mod gossip;
mod record;
mod records;
mod roll_call;
mod running;
mod witness;

#[cfg(test)]
pub(crate) use action::Reason;
pub(crate) use action::{Action, Arrangement, Ask};
pub(crate) use admission::{Greeting, Refusal};
pub(crate) use decider::Decider;
pub(crate) use record::{REPLACE_NODE, Record, Roster, Seat};
pub(crate) use witness::{Witness, log_slot};
