//! The first bytes on a connection: a [`Hello`] from the end that dialled, then a [`Welcome`].
//!
//! Both start with a [`Preamble`] that no version will change, so any two versions can tell that
//! they differ.

use crate::ids::InstanceSet;
use crate::limits::MAX_CHARTER_BYTES;
use crate::{U16, U32, U64, layout};

/// The version of everything in this crate.
pub const VERSION: u16 = 1;

/// What every connection starts with, in both directions.
pub const MAGIC: [u8; 6] = *b"BPAXOS";

/// The most bytes that may follow a [`Hello`].
pub const MAX_HELLO_TAIL_BYTES: usize = 2 * MAX_CHARTER_BYTES + 1024;

/// The most bytes that may follow a [`Welcome`].
pub const MAX_WELCOME_TAIL_BYTES: usize = 1 << 20;

/// The values of [`Hello::purpose`].
pub mod purpose {
    /// A shard of another node wants to exchange frames. Both tails are rosters: for each node, a
    /// `U64` with the incarnation that it is known by, or 0. From level 2 on, the epoch's level
    /// follows as one more.
    pub const PEER: u8 = 1;
    /// A client wants to exchange frames. The welcome's tail is empty, or starts with a byte of
    /// [`offer`](super::offer) flags.
    pub const CLIENT: u8 = 2;
    /// Anyone asks for the node's status. The welcome's tail is JSON, and the connection ends.
    pub const STATUS: u8 = 3;
    /// A voting node introduces its incarnation. Both tails are rosters, and the connection ends.
    pub const GREETING: u8 = 4;
    /// Anyone asks what the node knows of its epochs; a node may also tell what it knows itself.
    /// Both tails are JSON, and the connection ends.
    pub const OUTLOOK: u8 = 5;
    /// Anyone asks whether the node could take the place that the tail describes, in JSON. The
    /// connection ends, and nothing changes.
    pub const VETTING: u8 = 6;
    /// Anyone asks for a checkpoint from the barrier in the tail, a `U64`, or from a later one. Its
    /// bytes follow the welcome.
    pub const BACKUP: u8 = 7;
}

/// What a node takes from a client beyond the frames of level 1.
pub mod offer {
    /// It answers `Ping`, and its replica answers `Reads`.
    pub const SHORT_PATHS: u8 = 1;
    /// Its leaders take [runs](crate::request::operation::RUN).
    pub const RUNS: u8 = 2;
}

/// The values of [`Welcome::verdict`]. With any but `ACCEPTED` the connection ends, and the tail is
/// a reason in UTF-8 unless it says otherwise here.
pub mod verdict {
    /// Frames may follow.
    pub const ACCEPTED: u8 = 0;
    /// The ends differ in version, cluster or membership. Trying again will not help.
    pub const MISMATCH: u8 = 1;
    /// The node cannot take the connection now.
    pub const BUSY: u8 = 2;
    /// The hello's epoch has ended. The tail is the charter of a later one.
    pub const MOVED: u8 = 3;
}

layout! {
    /// Identifies the protocol and its version.
    pub struct Preamble {
        /// [`MAGIC`].
        magic: [u8; 6],
        /// The sender's [`VERSION`].
        version: U16,
    }

    /// Tells one cluster from every other.
    pub struct Identity {
        /// The hash of the cluster's name.
        cluster: U64,
        /// The hash of its fault count, storage mode and origin, and its nodes' names and roles.
        membership: U64,
        /// Counts the changes of membership, from 0.
        epoch: U64,
    }

    /// Sent by the end that dialled, which then waits for the [`Welcome`].
    pub struct Hello {
        /// Protocol and version.
        preamble: Preamble,
        /// The cluster that the sender belongs to.
        identity: Identity,
        /// One of [`purpose`].
        purpose: u8,
        /// The role of the instance whose shard should take the connection.
        target_role: u8,
        /// That instance's index.
        target_index: u8,
        /// The sending node's position among the sorted node names; 0 for a client.
        from_node: U16,
        /// The position of the node that the sender means to reach.
        to_node: U16,
        /// A client's random id, or 0.
        sender: U64,
        /// The instances that will send on this connection.
        instances: InstanceSet,
        /// The bytes that follow.
        tail_length: U16,
    }

    /// The answer to a [`Hello`].
    pub struct Welcome {
        /// Protocol and version.
        preamble: Preamble,
        /// One of [`verdict`].
        verdict: u8,
        /// The instances that this connection reaches.
        instances: InstanceSet,
        /// The bytes that follow.
        tail_length: U32,
    }
}

impl Preamble {
    /// The preamble of this version.
    pub const CURRENT: Preamble = Preamble { magic: MAGIC, version: U16::new(VERSION) };
}
