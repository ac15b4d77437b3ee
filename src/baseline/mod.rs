//! The other systems of the paper's evaluation. They run in memory and are for comparison only.
//!
//! They share the runtime, the client, batching and the replica with BPaxos, so that a comparison
//! measures the protocols and not their implementations.

mod epaxos;
mod multipaxos;
mod unreplicated;

use std::sync::Arc;

use bpaxos_wire::ids::{Instance, Role};

use crate::cluster::Protocol;
use crate::machine::MachineType;
use crate::protocol::{self, Actor, Config};

/// Makes the actor for `instance` under the cluster's protocol, unless another stands in for it.
pub(crate) fn start(
    instance: Instance,
    config: &Arc<Config>,
    machine: MachineType,
    seed: u64,
) -> Option<Box<dyn Actor>> {
    let (index, shared) = (instance.index, Arc::clone(config));
    Some(match (config.membership.protocol, instance.role) {
        (Protocol::Multipaxos, Role::Leader) => {
            Box::new(multipaxos::Candidate::new(index, shared, seed))
        }
        (Protocol::Unreplicated, Role::Leader) => Box::new(unreplicated::Sequencer::new(shared)),
        (Protocol::Epaxos, Role::Leader) => {
            Box::new(epaxos::Epaxos::new(index, shared, machine.footprint, seed))
        }
        (Protocol::Epaxos, role) if role != Role::Replica => return None,
        _ => protocol::start(instance, config, machine, seed),
    })
}

/// For a protocol that orders all commands, so that no key is hashed.
fn total_order(_: &[u8], footprint: &mut crate::Footprint) {
    footprint.write_everything();
}
