//! Feature levels. Each epoch of a cluster has one, which all of its nodes work at.
//!
//! Whatever changes the messages between nodes, the bytes of a vertex or the meaning of a command
//! belongs to a level, so that nodes of two versions can work together at the lower one.

/// The level of bpaxos 0.1.
pub const FIRST: u32 = 1;

/// Adds limits on the log, on memory and on a command's work, and voters' reports of their logs.
pub const GUARDS: u32 = 2;

/// Adds the short route, reads that skip the log, and the pings that measure delays.
pub const SHORT_PATHS: u32 = 2;

/// Adds runs of commands, and chosen values that an acceptor passes to the replica beside it.
pub const RUNS: u32 = 2;

/// Adds the agreed time, long commands and replies, and the store's wide scripts.
pub const APPLICATIONS: u32 = 2;

/// The highest level that this version has.
pub const NEWEST: u32 = GUARDS;

/// The first version of bpaxos that has `level`, if this one knows it.
pub fn first_version(level: u32) -> Option<&'static str> {
    ["0.1.0", "0.2.0"].get(level.checked_sub(FIRST)? as usize).copied()
}
