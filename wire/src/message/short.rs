//! The fixed parts of the messages of the short route, of reads that skip the log, of forwarded
//! values, of pings and of deadlines. All are from level 2.

use crate::ids::{Ballot, Column, VertexId};
use crate::{U16, U64, layout};

layout! {
    /// Measures the delay to a node. A client may send it too.
    pub struct Ping {
        /// The time on the sender's clock.
        sent_at: U64,
        /// The receiver's position among the nodes.
        node: U16,
        /// The time on a clock of the sender that never stands still, or 0.
        steady_us: U64,
    }

    /// Answers a [`Ping`]. Times are in microseconds.
    pub struct Pong {
        /// The ping.
        ping: Ping,
        /// How long a sync of the sender's acceptor usually takes, or 0.
        sync_us: U64,
        /// How long its current sync has taken, if that is overdue. The most if it does not vote.
        stall_us: U64,
        /// The timeout that the sender works with.
        timeout_us: U64,
        /// The time since 1970 on its clock.
        clock_us: U64,
    }

    /// Hands a vertex that still lacks an answer to the proposer of another node. The tail is its
    /// value and its footprint.
    pub struct Offer {
        /// The stream that it belongs to.
        stream: U64,
        /// The vertex's index.
        index: U64,
        /// The mask of the dependency nodes whose answers the value holds.
        answered: U64,
        /// As in a [`DependencyRequest`](super::DependencyRequest).
        scope: u8,
    }

    /// Asks, for a leader, what an offered vertex depends on. The tail is its footprint.
    pub struct Consult {
        /// As in the [`Offer`].
        stream: U64,
        /// The vertex.
        vertex: VertexId,
        /// As in the [`Offer`].
        scope: u8,
    }

    /// Answers a [`Consult`]. The tail is the dependency vector.
    pub struct Consulted {
        /// As in the request.
        stream: U64,
        /// As in the request.
        vertex: VertexId,
    }

    /// Tells a leader the value that is proposed for its offer: the batch that `stream` and `index`
    /// stand for, under the vector in the tail.
    pub struct Proposed {
        /// The stream.
        stream: U64,
        /// The vertex's index.
        index: U64,
        /// The ballot.
        ballot: Ballot,
        /// Every index below this is chosen.
        chosen: U64,
        /// The mask of the replicas that the leader tells once the vertex is chosen.
        replicas: U64,
        /// The replica that answers its clients.
        replier: u8,
        /// 1 if the acceptor of the leader's node is to vote, otherwise 0.
        wants_vote: u8,
    }

    /// An [`Accept`](super::Accept) that a leader has completed for the ballot's proposer.
    pub struct Relay {
        /// The vertex.
        vertex: VertexId,
        /// The ballot to vote in.
        ballot: Ballot,
        /// Every index of the column below this is chosen.
        chosen: U64,
    }

    /// Tells the sender of a [`Relay`] of the vote.
    pub struct Voted {
        /// The vertex.
        vertex: VertexId,
        /// The ballot of the vote.
        ballot: Ballot,
    }

    /// Tells a leader how far its offers have come in a ballot.
    pub struct Tally {
        /// The stream.
        stream: U64,
        /// Its first index.
        base: U64,
        /// The ballot.
        ballot: Ballot,
        /// The acceptor of the sender's node has voted for every index from `chosen` up to this.
        voted: U64,
        /// Every index below this is chosen.
        chosen: U64,
        /// Some replica has executed every index below this.
        executed: U64,
    }

    /// A [`Chosen`](super::Chosen) from the vertex's own leader. The tail is its value.
    pub struct Learned {
        /// The vertex.
        vertex: VertexId,
        /// The replica that answers its clients.
        replier: u8,
    }

    /// Asks whether another proposer is at work on a column, before the sender takes it.
    pub struct Canvass {
        /// The column.
        column: Column,
    }

    /// Answers a [`Canvass`].
    pub struct Vacancy {
        /// The column.
        column: Column,
        /// The ballot that the acceptor has promised.
        promised: Ballot,
        /// Every index below this is chosen.
        chosen: U64,
        /// 1 if no other proposer has lately had a vote, otherwise 0.
        is_vacant: u8,
    }

    /// An early [`Settle`](super::Settle), which holds if the proposer misses the column's leader too.
    pub struct Orphaned {
        /// The column.
        column: Column,
        /// The count that the replica waits for.
        end: U64,
    }

    /// Commands that write nothing, for a replica to answer without the log. The tail holds them as
    /// requests. Consecutive ones with the same `session` form a *run*, which sees one state. That
    /// field is any number here, and names no session of the cluster.
    pub struct Reads {}

    /// Answers whole runs of [`Reads`]. The tail holds replies.
    pub struct Results {}

    /// Asks for the last writers of some keys, and records nothing. The tail is their footprint.
    pub struct Query {
        /// Drawn at random.
        id: U64,
        /// [`READS_EVERYTHING`](super::READS_EVERYTHING) or 0.
        scope: u8,
    }

    /// Answers a [`Query`]. The tail is a vector that covers the writers.
    pub struct Writers {
        /// As in the query.
        id: U64,
    }

    /// Asks a leader to widen its next vertex by the reads in the tail, a footprint.
    pub struct Ride {
        /// Drawn at random. The sender knows the vertex by it.
        ticket: U64,
        /// As in a [`Query`].
        scope: u8,
    }

    /// Asks a leader to order a [tick](crate::request::operation::TICK).
    pub struct TickRequest {
        /// A time that has passed.
        time_us: U64,
    }

    /// Tells a leader when its vertices have to start with a tick. Times are in microseconds since 1970.
    pub struct Schedule {
        /// The latest tick that the sender has executed.
        ticked_us: U64,
        /// Its state machine's next deadline, or the highest counter.
        due_us: U64,
    }

    /// Tells an acceptor that its vote is chosen, in place of a [`Chosen`](super::Chosen) to the replica
    /// beside it. The value is the one that `ballot` has for `vertex`.
    pub struct Decided {
        /// The vertex.
        vertex: VertexId,
        /// The ballot of the vote.
        ballot: Ballot,
        /// The replica that answers the vertex's clients.
        replier: u8,
    }

    /// What an acceptor makes of a [`Decided`] for the replica beside it. The tail is the value.
    pub struct Forwarded {
        /// The vertex.
        vertex: VertexId,
        /// The replica that answers its clients.
        replier: u8,
    }
}
