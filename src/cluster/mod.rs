//! The cluster file, and the membership that it describes.
//!
//! Nodes are sorted by name, and instances are numbered in that order, so every reader of a file
//! derives the same numbering however its tables are arranged.

mod address;
mod file;
mod membership;
mod protocol;
#[cfg(test)]
mod tests;
mod text;
pub(crate) mod tls;

use std::path::{Path, PathBuf};
use std::str::FromStr;

pub(crate) use address::Address;
use bpaxos_wire::handshake::Identity;
use bpaxos_wire::hash::hash;
use bpaxos_wire::ids::Role;
pub(crate) use file::parse_role;
pub(crate) use membership::Membership;
pub(crate) use protocol::Protocol;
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, clap::ValueEnum)]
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

/// One `[[node]]` table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Member {
    pub name: String,
    pub address: Address,
    /// Sorted. Leader and proposer may repeat.
    pub roles: Vec<Role>,
    pub redis: Option<Address>,
    pub metrics: Option<Address>,
}

/// A checked cluster file. Read one with [`Cluster::load`], or parse one from a string.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster {
    pub(crate) name: String,
    pub(crate) storage: Storage,
    pub(crate) batch_size: usize,
    pub(crate) timeout_ms: u64,
    pub(crate) is_thrifty: bool,
    pub(crate) is_insecure: bool,
    pub(crate) tls: Option<tls::Tls>,
    pub(crate) has_redis_tls: bool,
    pub(crate) redis_password_file: Option<PathBuf>,
    pub(crate) nodes: Vec<Member>,
    pub(crate) membership: Membership,
}

impl Cluster {
    /// Reads and checks the file at `path`, in UTF-8 or UTF-16.
    pub fn load(path: impl AsRef<Path>) -> Result<Cluster, ClusterError> {
        let path = path.as_ref();
        let read = || {
            let bytes = crate::read_at_most(path, MAX_FILE_BYTES + 1)
                .map_err(|error| format!("cannot read it: {error}; check the path"))?;
            if bytes.len() as u64 > MAX_FILE_BYTES {
                return Err("it is over the limit of 1 MiB; check the path".to_owned());
            }
            file::parse(&text::decode(&bytes)?, path.parent().unwrap_or(path))
        };
        read().map_err(|problem| ClusterError(format!("cluster file {path:?}: {problem}")))
    }

    /// The cluster's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The names of its nodes, sorted.
    pub fn node_names(&self) -> impl Iterator<Item = &str> {
        self.nodes.iter().map(|node| node.name.as_str())
    }

    /// The position of the node called `name`.
    pub(crate) fn find(&self, name: &str) -> Result<usize, ClusterError> {
        self.node_names().position(|known| known == name).ok_or_else(|| {
            let known: Vec<&str> = self.node_names().collect();
            ClusterError(format!("the cluster file has no node {name:?}; use one of {known:?}"))
        })
    }

    /// What handshakes and files are checked against. It leaves out addresses and tuning, which
    /// may differ from host to host.
    pub(crate) fn identity(&self) -> Identity {
        let mut bytes = vec![
            self.membership.faults as u8,
            (self.membership.protocol as u8) << 4 | self.storage as u8,
        ];
        for node in &self.nodes {
            bytes.extend([node.name.len() as u8, node.roles.len() as u8]);
            bytes.extend(node.name.bytes());
            bytes.extend(node.roles.iter().map(|&role| role as u8));
        }
        Identity {
            cluster: hash(self.name.as_bytes()).into(),
            membership: hash(&bytes).into(),
            epoch: 0.into(),
        }
    }
}

impl FromStr for Cluster {
    type Err = ClusterError;

    fn from_str(source: &str) -> Result<Cluster, ClusterError> {
        (text::decode(source.as_bytes()).and_then(|source| file::parse(&source, Path::new(""))))
            .map_err(|problem| ClusterError(format!("cluster file: {problem}")))
    }
}
