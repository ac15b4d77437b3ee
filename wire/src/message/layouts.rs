//! The fixed part of each message.

use crate::ids::{Ballot, Column, VertexId};
use crate::{U32, U64, layout};

/// In [`DependencyRequest::scope`]: the batch reads every key.
pub const READS_EVERYTHING: u8 = 1;

/// In [`DependencyRequest::scope`]: the batch conflicts with every other.
pub const WRITES_EVERYTHING: u8 = 2;

/// The values of [`LogUse::fill`] and [`LogRoom::fill`].
pub mod fill {
    /// There is room.
    pub const ROOMY: u8 = 0;
    /// Clients are told to start no more commands.
    pub const TIGHT: u8 = 1;
    /// Leaders take no commands.
    pub const FULL: u8 = 2;
}

/// Set in [`Digest::barrier`] if the state comes from a copy that others have yet to confirm. Such a
/// digest is no vote.
pub const COPIED: u64 = 1 << 63;

/// How many digests a [`Gossip`] carries.
pub const GOSSIP_DIGESTS: usize = 8;

layout! {
    /// Requests of a client. The tail holds them.
    pub struct Requests {
        /// The most requests that may share a vertex with these, or 0 for the leader's own limit.
        batch_size: U32,
    }

    /// Replies to a client. The tail holds them.
    pub struct Replies {}

    /// Asks what a vertex of the sender's column depends on. The tail is its footprint.
    pub struct DependencyRequest {
        /// The leader's stream. Within one stream an index stands for one batch.
        stream: U64,
        /// The vertex's index.
        index: U64,
        /// [`READS_EVERYTHING`], [`WRITES_EVERYTHING`] or 0.
        scope: u8,
    }

    /// Answers a [`DependencyRequest`]. The tail is the dependency vector.
    pub struct DependencyReply {
        /// As in the request.
        stream: U64,
        /// As in the request.
        index: U64,
    }

    /// Asks a proposer to take the sender's column and accept a stream, or for fresh [`Marks`].
    pub struct Attach {
        /// Drawn at random each time the leader numbers its batches anew.
        stream: U64,
    }

    /// Hands a vertex to the proposer. The tail is its value.
    pub struct Propose {
        /// The stream that it belongs to.
        stream: U64,
        /// The vertex's index.
        index: U64,
    }

    /// Tells a leader how far its stream has come.
    pub struct Marks {
        /// The stream.
        stream: U64,
        /// Its first index.
        base: U64,
        /// The index that the proposer expects next.
        next: U64,
        /// Every index below this is chosen.
        chosen: U64,
        /// Some replica has executed every index below this.
        executed: U64,
    }

    /// Tells a leader that its stream has ended, and its unconfirmed batches need new vertices.
    pub struct Detached {
        /// The stream.
        stream: U64,
    }

    /// Paxos phase 1a for a whole column, and a request for one page of its votes.
    pub struct Prepare {
        /// The column, and the first index of the page.
        from: VertexId,
        /// The ballot to promise.
        ballot: Ballot,
    }

    /// Paxos phase 1b. The tail holds the votes from `from` or `chosen`, whichever is higher.
    pub struct Promise {
        /// As in the [`Prepare`].
        from: VertexId,
        /// The ballot promised.
        ballot: Ballot,
        /// Where the next page starts, or [`LAST_PAGE`](super::LAST_PAGE).
        end: U64,
        /// Every index below this is chosen, and may have been collected.
        chosen: U64,
    }

    /// Paxos phase 2a. The tail is the value.
    pub struct Accept {
        /// The vertex.
        vertex: VertexId,
        /// The ballot to vote in.
        ballot: Ballot,
        /// Every index of the column below this is chosen.
        chosen: U64,
    }

    /// Paxos phase 2b.
    pub struct Accepted {
        /// The vertex.
        vertex: VertexId,
        /// The ballot of the vote.
        ballot: Ballot,
    }

    /// Refuses a [`Prepare`] or an [`Accept`].
    pub struct Preempted {
        /// The column.
        column: Column,
        /// The higher ballot that the acceptor has promised.
        promised: Ballot,
    }

    /// Says that a vertex, and all before it in its column, are chosen. The tail is its value.
    pub struct Chosen {
        /// The vertex.
        vertex: VertexId,
        /// The replica that answers its clients.
        replier: u8,
    }

    /// Says that the sender holds a column.
    pub struct Heartbeat {
        /// The column.
        column: Column,
        /// The sender's ballot.
        ballot: Ballot,
        /// Every index below this is chosen.
        chosen: U64,
    }

    /// Asks a proposer to get something chosen for every index below `end`.
    pub struct Settle {
        /// The column.
        column: Column,
        /// The count that the replica waits for.
        end: U64,
    }

    /// A replica's sign of life. The tail is its executed vector.
    pub struct Progress {
        /// 1 if it is fit to answer clients, otherwise 0.
        serving: u8,
    }

    /// Asks for the votes of a range that the sender knows to be chosen.
    pub struct Fetch {
        /// The column, and the first index.
        from: VertexId,
        /// The end of the range.
        end: U64,
    }

    /// One page of the answer to a [`Fetch`]. The tail holds the votes.
    pub struct Fetched {
        /// As in the request.
        from: VertexId,
        /// The end of the range that this page covers.
        end: U64,
        /// Votes below this are gone. If it is above `from`, the page says nothing else.
        collected: U64,
    }

    /// Tells acceptors what they may drop. The tail is the replica's executed vector and then the
    /// vector of its checkpoint.
    pub struct Holdings {
        /// The checkpoint's size.
        checkpoint_bytes: U64,
    }

    /// Asks a leader to order a barrier.
    pub struct BarrierRequest {
        /// The number that it should have.
        number: U64,
    }

    /// The digest of a replica's state at a barrier.
    pub struct Digest {
        /// The barrier's number, from 1; or 0 for an unused entry.
        barrier: U64,
        /// The digest.
        value: U64,
    }

    /// What replicas tell each other. The tail is that of [`Holdings`].
    pub struct Gossip {
        /// The barrier of the sender's checkpoint, or 0 if it has none.
        checkpoint: U64,
        /// Its latest digests, newest first.
        digests: [Digest; GOSSIP_DIGESTS],
    }

    /// Asks for a piece of a checkpoint.
    pub struct ChunkRequest {
        /// The checkpoint's barrier, or 0 for the newest.
        checkpoint: U64,
        /// Where the piece starts.
        offset: U64,
    }

    /// A piece of a checkpoint, in the tail. If the one asked for is gone, the start of the newest.
    pub struct Chunk {
        /// The checkpoint's barrier.
        checkpoint: U64,
        /// Where the piece starts.
        offset: U64,
        /// The checkpoint's size.
        total_bytes: U64,
    }

    /// Tells a client that the epoch has ended. The tail is the charter of a later one. It is sent
    /// on every client connection, whichever roles that reaches.
    pub struct Moved {}

    /// How far a voter's logs have come: the dependency node's, then the acceptor's. A node sends
    /// it ahead of any other frame that follows a sync. From level 2.
    pub struct Position {
        /// The voter's incarnation.
        incarnation: U64,
        /// Drawn at random when its process starts.
        life: U64,
        /// Where the logs ended when this process opened them, in blocks.
        start: [U64; 2],
        /// Where they end now.
        end: [U64; 2],
    }

    /// Says how full an acceptor's log is. It is repeated while the log is not roomy. From level 2.
    pub struct LogUse {
        /// One of [`fill`].
        fill: u8,
    }

    /// Tells a leader how full the logs are that its vertices need. Repeated likewise. From level 2.
    pub struct LogRoom {
        /// One of [`fill`].
        fill: u8,
    }

    /// Asks a leader to order a change of a replica's memory alarm. From level 2.
    pub struct AlarmRequest {
        /// The replica's index.
        replica: u8,
        /// 1 to raise the alarm, 0 to clear it.
        raised: u8,
    }
}
