//! Names for roles, columns, vertices and ballots.

use std::cmp::Ordering;
use std::fmt;

use crate::{U64, layout};

/// The five roles of the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum Role {
    /// Batches requests into vertices and gathers their dependencies.
    Leader,
    /// Tells which earlier vertices a vertex conflicts with.
    Dependency,
    /// Gets vertices chosen.
    Proposer,
    /// Votes, and keeps its votes.
    Acceptor,
    /// Executes chosen vertices and answers clients.
    Replica,
}

impl Role {
    /// Every role, in the order of its number on the wire.
    pub const ALL: [Role; 5] =
        [Role::Leader, Role::Dependency, Role::Proposer, Role::Acceptor, Role::Replica];

    /// The role's name in cluster files and flags.
    pub fn name(self) -> &'static str {
        ["leader", "dependency", "proposer", "acceptor", "replica"][self as usize]
    }

    /// Whether one node may run several instances. Only frames for such roles name their receiver,
    /// so one encoded frame can go to any number of instances of the others.
    pub fn repeats(self) -> bool {
        matches!(self, Role::Leader | Role::Proposer)
    }
}

impl fmt::Display for Role {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// One instance of a role.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instance {
    /// Its role.
    pub role: Role,
    /// Its number among the cluster's instances of that role.
    pub index: u8,
}

impl fmt::Display for Instance {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}.{}", self.role, self.index)
    }
}

/// The indexes of the set bits of `mask`, in rising order.
pub fn members(mut mask: u64) -> impl Iterator<Item = u8> + Clone {
    std::iter::from_fn(move || {
        let index = (mask != 0).then(|| mask.trailing_zeros() as u8)?;
        mask &= mask - 1;
        Some(index)
    })
}

/// The mask of `indexes`, which are below 64.
pub fn mask_of(indexes: impl IntoIterator<Item = u8>) -> u64 {
    indexes.into_iter().fold(0, |mask, index| mask | 1u64.checked_shl(index.into()).unwrap_or(0))
}

/// The mask of the indexes below `count`, which is at most 64.
pub fn first(count: usize) -> u64 {
    ((1u128 << count.min(64)) - 1) as u64
}

layout! {
    /// A set of role instances.
    pub struct InstanceSet {
        /// One mask of indexes for each role of [`Role::ALL`].
        masks: [U64; 5],
    }

    /// The vertices of one leader.
    pub struct Column {
        /// The leader's index.
        leader: u8,
    }

    /// A place in the graph.
    pub struct VertexId {
        /// The column that it is in.
        column: Column,
        /// Its number in that column, from 0.
        index: U64,
    }

    /// A Paxos ballot, ordered by round and then by life. The default is below all that are used.
    pub struct Ballot {
        /// Rises with each attempt to take a column.
        round: U64,
        /// Drawn at random when a proposer starts, with its index in the low byte.
        life: U64,
    }
}

impl InstanceSet {
    /// The indexes of `role` in the set.
    pub fn mask(&self, role: Role) -> u64 {
        self.masks[role as usize].get()
    }

    /// Whether `instance` is in the set.
    pub fn contains(&self, instance: Instance) -> bool {
        self.mask(instance.role).checked_shr(instance.index.into()).is_some_and(|bit| bit & 1 == 1)
    }

    /// The instances, by role and then by index.
    pub fn iter(self) -> impl Iterator<Item = Instance> + Clone {
        (Role::ALL.into_iter()).flat_map(move |role| {
            members(self.mask(role)).map(move |index| Instance { role, index })
        })
    }
}

impl FromIterator<Instance> for InstanceSet {
    fn from_iter<I: IntoIterator<Item = Instance>>(instances: I) -> Self {
        let mut set = InstanceSet::default();
        for Instance { role, index } in instances {
            set.masks[role as usize] |= 1u64.checked_shl(index.into()).unwrap_or(0);
        }
        set
    }
}

impl Column {
    /// The column of the leader with index `leader`.
    pub fn new(leader: u8) -> Self {
        Column { leader }
    }

    /// Its position in a vector.
    pub fn position(self) -> usize {
        self.leader.into()
    }
}

impl VertexId {
    /// Vertex `index` of `column`.
    pub fn new(column: Column, index: u64) -> Self {
        VertexId { column, index: index.into() }
    }
}

impl Ballot {
    /// The index of the proposer that made this ballot.
    pub fn proposer(self) -> u8 {
        self.life.get() as u8
    }
}

impl Ord for Ballot {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.round.get(), self.life.get()).cmp(&(other.round.get(), other.life.get()))
    }
}

impl PartialOrd for Ballot {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
