//! A state machine with `serde` commands, replies and state, in place of bytes.
//!
//! Implement [`Service`], test it with [`check`] and a [`TestCluster`](crate::testing::TestCluster), run it
//! with [`start`], and call it through a [`Client`] or an [`AsyncClient`]. `docs/library.md` has a whole program.
//!
//! All three types are stored as CBOR, with the names of their fields and variants. So a later version of your
//! program reads what an earlier one wrote, as far as `serde` allows: new variants, and new fields with defaults.

mod adapter;
mod client;
mod codec;
mod service;

use std::sync::Mutex;

use adapter::Adapter;
pub use client::{AsyncClient, Client};
pub use service::{Context, Service};

use crate::machine::{MachineType, check_from};
use crate::util::locked;
use crate::{Cluster, Flaw, Node, NodeError, NodeOptions};

pub(crate) fn machine<S: Service>(initial: S) -> MachineType {
    let initial = Mutex::new(initial);
    MachineType::starting_from(move || Adapter::new(locked(&initial).clone()))
}

/// Like [`Node::start`], for a service whose state starts out as `initial`.
///
/// Give every node the same `initial`, also at a restart: it is used until there is a checkpoint.
pub fn start<S: Service>(
    cluster: &Cluster,
    name: &str,
    options: NodeOptions,
    initial: S,
) -> Result<Node, NodeError> {
    Node::start_machine(cluster, name, options, machine(initial))
}

/// Like [`check_machine`](crate::check_machine): looks for a wrong footprint, for anything that is not
/// deterministic, and for state that does not survive a checkpoint.
pub fn check<S: Service>(initial: &S, commands: &[S::Command]) -> Result<(), Flaw> {
    let encode = |(at, command)| {
        let bytes = codec::encode(command).map_err(|problem| Flaw::BadCommand(at, problem))?;
        codec::decode_command::<S::Command>(&bytes)
            .map(|_| bytes)
            .map_err(|problem| Flaw::BadCommand(at, problem))
    };
    let commands: Vec<Vec<u8>> =
        commands.iter().enumerate().map(encode).collect::<Result<_, _>>()?;
    check_from(&|| Adapter::new(initial.clone()), &commands)
}
