//! Why a command has no reply, and what that means for its effect.

use bpaxos_wire::limits::{MAX_COMMAND_BYTES, MAX_PIPELINE, MAX_REPLY_BYTES};

/// What is known about a command that failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It has not run and never will. Sending it again is safe.
    NotExecuted,
    /// It may have run, or may still run, once. It cannot run after a later command of its session.
    Unknown,
    /// It has run. Only its reply is missing.
    Executed,
}

/// Why a command has no reply. [`ClientError::outcome`] tells whether it may have run.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The command is over [`MAX_COMMAND_BYTES`].
    #[error("not executed: a command of {0} bytes is over the limit of {MAX_COMMAND_BYTES}")]
    TooLarge(usize),
    /// The session has [`MAX_PIPELINE`] commands outstanding, or the client holds 1 GiB of them.
    #[error(
        "not executed: over {MAX_PIPELINE} commands or 1 GiB are outstanding; wait for replies"
    )]
    Busy,
    /// The session was closed before the command was submitted, or is another client's.
    #[error("not executed: the session is closed, or is another client's; open one on this client")]
    SessionClosed,
    /// No leader or no replica could be reached. It holds the reason for each node.
    #[error("not executed: cannot reach the cluster ({0}); check that its nodes run")]
    Unreachable(String),
    /// The deadline passed before the command could be sent.
    #[error("not executed: the cluster took no command before the deadline; see `bpaxos status`")]
    NotSent,
    /// The cluster has no room for commands until its replicas have saved a checkpoint.
    #[error(
        "not executed: the log is full, as too few replicas have saved a checkpoint; see `bpaxos status`"
    )]
    LogFull,
    /// The deadline passed after the command was sent.
    #[error("outcome unknown: no reply came before the deadline; see `bpaxos status`")]
    TimedOut,
    /// The cluster dropped the session to make room. Later commands open a new one.
    #[error("outcome unknown: the session has expired; later commands will use a new one")]
    SessionExpired,
    /// The reply went missing, and the replicas no longer keep it.
    #[error("executed, but the reply was lost; keep fewer large replies outstanding")]
    ReplyLost,
    /// The state machine's reply was over [`MAX_REPLY_BYTES`].
    #[error("executed, but the reply was over the limit of {MAX_REPLY_BYTES} bytes")]
    ReplyTooLarge,
    /// A [typed](crate::typed) command could not be encoded.
    #[error("not executed: {0}")]
    BadCommand(String),
    /// The replica that answered could not decode a [typed](crate::typed) command. The command is in the log, so
    /// a replica with a later version of the program may run it.
    #[error("outcome unknown: a replica cannot decode the command: {0}")]
    NotUnderstood(String),
    /// A [typed](crate::typed) reply could not be encoded or decoded.
    #[error("executed, but {0}")]
    BadReply(String),
    /// The operating system refused to wait on the client's sockets.
    #[error("outcome unknown: {0}")]
    System(String),
}

impl ClientError {
    /// Whether the command may have run.
    pub fn outcome(&self) -> Outcome {
        use ClientError::*;
        match self {
            TooLarge(_) | Busy | SessionClosed | Unreachable(_) | NotSent | LogFull
            | BadCommand(_) => Outcome::NotExecuted,
            TimedOut | SessionExpired | NotUnderstood(_) | System(_) => Outcome::Unknown,
            ReplyLost | ReplyTooLarge | BadReply(_) => Outcome::Executed,
        }
    }
}
