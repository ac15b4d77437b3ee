//! The cluster file, the membership that it describes, and those that follow it.
//!
//! Nodes are sorted by name, and instances are numbered in that order, so every reader of a file
//! derives the same numbering however its tables are arranged.

mod address;
mod builder;
pub(crate) mod change;
mod charter;
mod file;
mod known_epochs;
mod listing;
mod member;
mod membership;
mod names;
mod protocol;
#[cfg(test)]
mod tests;
mod text;
pub(crate) mod tls;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::str::FromStr;

pub(crate) use address::Address;
use bpaxos_wire::handshake::Identity;
pub use builder::ClusterBuilder;
pub(crate) use change::Vetting;
pub(crate) use charter::{Charter, Epoch, Waypoint, first_level};
pub(crate) use known_epochs::{KnownEpochs, Profile, Sighting};
use listing::Listing;
pub(crate) use member::{Member, VOTING_ROLES};
pub(crate) use membership::Membership;
pub(crate) use names::parse_role;
pub(crate) use protocol::Protocol;
use serde::{Deserialize, Serialize};
pub(crate) use text::decode as decode_text;

const MAX_FILE_BYTES: u64 = 1 << 20;
pub(crate) const DEFAULT_BATCH_SIZE: usize = 1000;
pub(crate) const MAX_BATCH_SIZE: usize = 65_536;
pub(crate) const DEFAULT_TIMEOUT_MS: u64 = 60;

/// What is wrong with a cluster file, and how to mend it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ClusterError(String);

/// Where votes and checkpoints live.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
pub(crate) enum Storage {
    Memory,
    Disk,
}

impl Storage {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Storage::Memory => "memory",
            Storage::Disk => "disk",
        }
    }
}

/// A checked cluster file. Read one with [`Cluster::load`], parse one from a string, or make one with
/// [`Cluster::builder`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster {
    pub(crate) name: String,
    pub(crate) storage: Storage,
    pub(crate) batch_size: usize,
    pub(crate) timeout_ms: u64,
    pub(crate) max_memory_bytes: Option<u64>,
    pub(crate) is_thrifty: bool,
    pub(crate) is_insecure: bool,
    pub(crate) tls: Option<tls::Tls>,
    pub(crate) has_redis_tls: bool,
    pub(crate) redis_password_file: Option<PathBuf>,
    pub(crate) nodes: Vec<Member>,
    pub(crate) membership: Membership,
    pub(crate) epoch: Epoch,
    /// The address of each name in the file, whichever epoch `nodes` are of.
    pub(crate) listed: BTreeMap<String, Listing>,
    /// The state machine that its clients insist on.
    pub(crate) machine: Option<&'static str>,
}

impl Cluster {
    /// Reads and checks the file at `path`, in UTF-8 or UTF-16.
    pub fn load(path: impl AsRef<Path>) -> Result<Cluster, ClusterError> {
        let path = path.as_ref();
        let read = || {
            let bytes = crate::util::read_at_most(path, MAX_FILE_BYTES)
                .map_err(|error| format!("cannot read it: {error}; check the path"))?;
            file::parse(&text::decode_toml(&bytes)?, path.parent().unwrap_or(path))
        };
        read().map_err(|problem| ClusterError(format!("cluster file {path:?}: {problem}")))
    }

    /// Describes a cluster in code, in place of a file.
    pub fn builder(name: &str) -> ClusterBuilder {
        ClusterBuilder::new(name)
    }

    /// The cluster's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The names of its nodes, sorted.
    pub fn node_names(&self) -> impl Iterator<Item = &str> {
        self.nodes.iter().map(|node| node.name.as_str())
    }

    pub(crate) fn running(&self, machine: &'static str) -> Cluster {
        Cluster { machine: Some(machine), ..self.clone() }
    }

    /// The position of the node called `name`.
    pub(crate) fn find(&self, name: &str) -> Result<usize, ClusterError> {
        self.node_names().position(|known| known == name).ok_or_else(|| {
            let known: Vec<&str> = self.node_names().collect();
            ClusterError(format!("the cluster file has no node {name:?}; use one of {known:?}"))
        })
    }

    pub(crate) fn charter(&self) -> Charter {
        let public = |node: &Member| Member { redis: None, metrics: None, ..node.clone() };
        Charter {
            cluster: self.name.clone(),
            protocol: self.membership.protocol,
            storage: self.storage,
            faults: self.membership.faults,
            nodes: self.nodes.iter().map(public).collect(),
            epoch: self.epoch.clone(),
        }
    }

    pub(crate) fn identity(&self) -> Identity {
        self.charter().identity()
    }

    /// This file's settings with the members of `charter`. In a first epoch that it describes, its
    /// addresses hold too.
    pub(crate) fn under(&self, charter: &Charter) -> Cluster {
        let is_own = charter.is_founding() && charter.shape() == self.charter().shape();
        Cluster {
            storage: charter.storage,
            nodes: if is_own { &self.nodes } else { &charter.nodes }.clone(),
            membership: charter.membership(),
            epoch: charter.epoch.clone(),
            ..self.clone()
        }
    }
}

impl FromStr for Cluster {
    type Err = ClusterError;

    fn from_str(source: &str) -> Result<Cluster, ClusterError> {
        (text::decode_toml(source.as_bytes())
            .and_then(|source| file::parse(&source, Path::new(""))))
        .map_err(|problem| ClusterError(format!("cluster file: {problem}")))
    }
}
