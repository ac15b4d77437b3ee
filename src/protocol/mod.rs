//! The five roles of Bipartisan Paxos.
//!
//! ```text
//! client -> leader <-> dependency nodes
//!             '-> proposer <-> acceptors
//!                    '-> replicas -> client
//! ```
//!
//! Where three nodes each run every role, the same roles take a short route between two of them:
//!
//! ```text
//! client -> leader + dependency node -> proposer + dependency node + acceptor
//! client <- replica <- leader + acceptor <-'
//! ```
//!
//! A role takes messages and the time, and writes to buffers that its host owns. It has no socket,
//! clock, thread or ambient randomness, so the simulator runs the very code that the server runs.
//! No role imports another. [`membership`] is built the same way, and decides which roles a node runs.
//!
//! Some words that the comments use throughout:
//!
//! - A *column* is the sequence of one leader's vertices.
//! - A *life* is one run of a role or a process, from its start until it stops or crashes.
//! - A *mask* is a set of the instances of one role, with a bit for each index.
//! - An instance is *beside* another if both run on the same node.
//! - An *idle beat* is the interval between the heartbeats of an idle cluster, `Timing::idle_us`.

pub(crate) mod acceptor;
pub(crate) mod dependency;
pub(crate) mod leader;
pub(crate) mod membership;
pub(crate) mod proposer;
pub(crate) mod replica;
pub(crate) mod support;

use std::sync::Arc;

use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::message::{BarrierRequest, Message};
pub(crate) use support::config::{Config, Micros, NEVER};
pub(crate) use support::delays::Delays;
pub(crate) use support::event::Event;
pub(crate) use support::journal::{Placement, VotePage, VoteRead};
pub(crate) use support::outbox::{Destination, Outbox};

use crate::machine::{Executors, MachineType, Time};
use replica::{Done, EpochEvent, Job, ReplicaStatus};

/// What a host gives a leader when a client claims to be in a later epoch. All nodes that knew of
/// that epoch may be gone. No barrier has the number 0, so the vertex does nothing, but it depends on
/// the barrier that closes this epoch, if there is one, and so makes the replicas execute that.
pub(crate) const EMPTY_BARRIER: BarrierRequest = BarrierRequest { number: bpaxos_wire::U64::ZERO };

/// What a host needs of a role. In each turn it delivers what has arrived, and then ends the turn.
pub(crate) trait Actor: Send {
    /// `from` is the sender's index in its role, or a client's id.
    fn on_message(&mut self, from: u64, message: Message<'_>, now: Micros, out: &mut Outbox);

    /// Whether it also takes the messages for `role` on its node.
    fn stands_in_for(&self, _role: Role) -> bool {
        false
    }

    /// A hint that `peer` can or cannot be reached. Every peer starts out unreachable. Only speed
    /// depends on it.
    fn on_link(&mut self, _peer: Instance, _is_up: bool, _now: Micros) {}

    /// The host has measured the nodes anew. Only speed depends on it.
    fn on_delays(&mut self, _delays: &Delays, _now: Micros) {}

    /// The time by the voters' clocks, if enough are known. It is read after all messages of the turn have
    /// arrived, and given before the turn ends.
    fn on_time(&mut self, _time: Option<Time>) {}

    /// Hands over a replica's events. None stands for some that were lost.
    fn take_events(&mut self, _sink: &mut dyn FnMut(Option<&[u8]>)) {}

    /// Does whatever is due, and returns when the next turn is wanted at the latest.
    fn end_turn(&mut self, _now: Micros, _out: &mut Outbox) -> Micros {
        NEVER
    }

    /// The clients' requests that wait in it. With too many, the host stops reading from them.
    fn queued_bytes(&self) -> usize {
        0
    }

    /// Appends the records that need syncing to `buffer`, unless a write is under way.
    fn take_write(&mut self, _buffer: &mut Vec<u8>) -> Option<Placement> {
        None
    }

    /// The records of the last [`Actor::take_write`] are on disk.
    fn on_synced(&mut self, _out: &mut Outbox) {}

    /// Takes back the records of one write, in order, before the first turn after a restart.
    fn replay(&mut self, _segment: u64, _records: &[u8]) -> Result<(), &'static str> {
        Err("this role keeps no log")
    }

    /// Hands over a read of old votes, to be done off the shard's thread.
    fn take_read(&mut self) -> Option<VoteRead> {
        None
    }

    /// `page` is `None` if the read has failed. Returns whether its segments are all still in use: if
    /// not, their files may have been reused, and a failure is no sign of damage.
    fn on_read(&mut self, _read: &VoteRead, _page: Option<VotePage>, _out: &mut Outbox) -> bool {
        false
    }

    /// The bytes of its log, and how [full](bpaxos_wire::message::fill) that is. A leader has no log,
    /// and gives the acceptors' fill as its proposer has reported it.
    fn log_status(&self, _now: Micros) -> Option<(usize, u8)> {
        None
    }

    /// Gives a replica the threads that apply its commands. None may be under way.
    fn use_executors(&mut self, _executors: Executors) {}

    /// Hands over slow work on checkpoints, to be done off the shard's thread.
    fn take_job(&mut self) -> Option<Job> {
        None
    }

    fn on_done(&mut self, _done: Done, _now: Micros, _out: &mut Outbox) {}

    /// Hands over what a replica has learnt about its epoch.
    fn take_epoch_event(&mut self) -> Option<EpochEvent> {
        None
    }

    /// The host has learnt that the epoch has ended.
    fn on_superseded(&mut self) {}

    fn replica_status(&self) -> Option<ReplicaStatus> {
        None
    }
}

/// Stands in for a voting role whose log cannot be trusted. To its peers it is as good as dead.
pub(crate) struct Silent;

impl Actor for Silent {
    fn on_message(&mut self, _: u64, _: Message<'_>, _: Micros, _: &mut Outbox) {}
}

/// Makes the actor for `instance`. `seed` must be fresh for each life.
pub(crate) fn start(
    instance: Instance,
    config: &Arc<Config>,
    machine: MachineType,
    seed: u64,
) -> Box<dyn Actor> {
    let (index, config) = (instance.index, Arc::clone(config));
    match instance.role {
        Role::Leader => Box::new(leader::Leader::new(index, config, machine.footprint, seed)),
        Role::Dependency => Box::new(dependency::DependencyNode::new(index, config)),
        Role::Proposer => Box::new(proposer::Proposer::new(index, config, seed)),
        Role::Acceptor => Box::new(acceptor::Acceptor::new(index, config)),
        Role::Replica => Box::new(replica::Replica::new(index, config, machine, seed)),
    }
}

/// Whether `role` on one node and `other` on another exchange messages. The relation is symmetric.
pub(crate) fn are_partners(role: Role, other: Role, config: &Config) -> bool {
    match (role.min(other), role.max(other)) {
        (Role::Dependency, Role::Replica) => config.has_short_paths(),
        (Role::Leader, Role::Dependency | Role::Proposer) => true,
        (Role::Proposer, Role::Acceptor) | (_, Role::Replica) => true,
        _ => false,
    }
}

/// Whether `role` has a choice of peers, and so a use for their delays.
pub(crate) fn chooses_peers(role: Role) -> bool {
    !matches!(role, Role::Dependency | Role::Acceptor)
}
