//! The sizes and counts that both ends of a connection rely on.

/// The longest frame body. Only a long reply comes near it. At the first feature level it is 4 MiB.
pub const MAX_FRAME_BYTES: usize = LONG_REPLY_BYTES + (2 << 20);

/// The longest command. It leaves room in a frame for the batch around it.
pub const MAX_COMMAND_BYTES: usize = 2 << 20;

/// The longest reply to a command.
pub const MAX_REPLY_BYTES: usize = 2 << 20;

/// The same two for a request that is flagged as [`LONG`](crate::request::LONG).
pub const LONG_COMMAND_BYTES: usize = 9 << 20;
/// See [`LONG_COMMAND_BYTES`].
pub const LONG_REPLY_BYTES: usize = 64 << 20;

/// The longest vertex value. At the first feature level it is 3 MiB.
pub const MAX_VALUE_BYTES: usize = LONG_COMMAND_BYTES + (1 << 20);

/// The most instances of one role in a cluster, so that a set of them is one word.
pub const MAX_INSTANCES: usize = 64;

/// The most requests of one session that may be unanswered at once.
pub const MAX_PIPELINE: usize = 1024;

/// Every counter on the wire is at most this, so sums of counters and limits cannot overflow.
pub const MAX_COUNTER: u64 = 1 << 62;

/// The longest charter: the members of an epoch, in JSON.
pub const MAX_CHARTER_BYTES: usize = 31 << 10;

/// The longest reply that a session keeps for a retry. A longer one would push most others out of the
/// sessions, and not fit into a checkpoint's record.
pub const MAX_KEPT_REPLY_BYTES: usize = 9 << 20;
