//! Describes a cluster in code. It fills the table of a cluster file, so both get the same checks.

use std::path::Path;

use bpaxos_wire::ids::Role;
use toml::{Table, Value};

use super::{Cluster, ClusterError, file};

/// From [`Cluster::builder`]. It starts out with `faults` at 1, and with storage on disk.
///
/// ```
/// let cluster = bpaxos::Cluster::builder("orders")
///     .node("a", "10.0.0.1:7101")
///     .node("b", "10.0.0.2:7101")
///     .node("c", "10.0.0.3:7101")
///     .tls_directory("certs")
///     .build()?;
/// # Ok::<(), bpaxos::ClusterError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ClusterBuilder {
    settings: Table,
    nodes: Vec<Table>,
}

/// One that is too large is refused by the checks.
fn number(value: impl TryInto<i64>) -> i64 {
    value.try_into().unwrap_or(i64::MAX)
}

impl ClusterBuilder {
    pub(super) fn new(name: &str) -> ClusterBuilder {
        ClusterBuilder { settings: Table::new(), nodes: Vec::new() }.set("name", name).faults(1)
    }

    fn set(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.settings.insert(key.to_owned(), value.into());
        self
    }

    /// Adds a node with every role.
    pub fn node(self, name: &str, address: impl ToString) -> Self {
        self.node_with_roles(name, address, &Role::ALL.map(Role::name))
    }

    /// Adds a node with some of `leader`, `dependency`, `proposer`, `acceptor` and `replica`.
    pub fn node_with_roles(mut self, name: &str, address: impl ToString, roles: &[&str]) -> Self {
        let fields: [(&str, Value); 3] = [
            ("name", name.into()),
            ("address", address.to_string().into()),
            ("roles", roles.to_vec().into()),
        ];
        self.nodes.push(fields.into_iter().map(|(key, value)| (key.to_owned(), value)).collect());
        self
    }

    /// How many nodes may fail. The cluster needs at least `2 * faults + 1` nodes.
    pub fn faults(self, faults: usize) -> Self {
        self.set("faults", number(faults))
    }

    /// Nodes need no data directory, and the state is lost when they stop.
    pub fn in_memory(self) -> Self {
        self.set("storage", "memory")
    }

    /// The most commands in a batch.
    pub fn batch_size(self, commands: usize) -> Self {
        self.set("batch_size", number(commands))
    }

    /// The most state that a replica takes.
    pub fn max_memory_bytes(self, bytes: u64) -> Self {
        self.set("max_memory", number(bytes))
    }

    /// Where the certificates of `bpaxos certs` are. Beyond loopback a node needs them.
    pub fn tls_directory(self, path: &str) -> Self {
        self.set("tls_directory", path)
    }

    /// Allows addresses beyond loopback without TLS.
    pub fn insecure(self) -> Self {
        self.set("insecure", true)
    }

    /// Checks it as a cluster file is checked.
    pub fn build(mut self) -> Result<Cluster, ClusterError> {
        self.settings.insert("node".to_owned(), self.nodes.into());
        file::from_table(self.settings, Path::new("")).map_err(ClusterError)
    }
}
