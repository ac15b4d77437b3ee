//! What an operator does to a running cluster: change its members, and back it up.
//!
//! All of it is done as a client, and keeps no state of its own.

pub(crate) mod backup;
pub(crate) mod plan;
pub(crate) mod reconfigure;
mod roll_call;
