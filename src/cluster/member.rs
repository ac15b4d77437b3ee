//! One node of a cluster.

use bpaxos_wire::ids::Role;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Address, parse_role};

/// The roles that make promises, and keep a log of them.
pub(crate) const VOTING_ROLES: [Role; 2] = [Role::Dependency, Role::Acceptor];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub name: String,
    pub address: Address,
    /// Sorted. Leader and proposer may repeat.
    #[serde(serialize_with = "write_roles", deserialize_with = "read_roles")]
    pub roles: Vec<Role>,
    /// Tells the data that this node has now from any that a node of its name had before. It is 0 if
    /// that is not known, as in a cluster file.
    pub incarnation: u64,
    /// These two are the node's own affair, and no part of a charter.
    #[serde(skip)]
    pub redis: Option<Address>,
    #[serde(skip)]
    pub metrics: Option<Address>,
}

impl Member {
    pub fn votes(&self) -> bool {
        VOTING_ROLES.iter().any(|role| self.roles.contains(role))
    }

    pub fn is_replica(&self) -> bool {
        self.roles.contains(&Role::Replica)
    }

    /// Leaders and proposers have nothing to store.
    pub fn stores_data(&self) -> bool {
        self.roles.iter().any(|role| !role.repeats())
    }

    /// A `problem` with this node, for a message.
    pub fn blame(&self, problem: impl std::fmt::Display) -> String {
        format!("node {:?} at {}: {problem}", self.name, self.address)
    }

    pub fn role_names(&self) -> Vec<&'static str> {
        self.roles.iter().map(|role| role.name()).collect()
    }
}

fn write_roles<S: Serializer>(roles: &[Role], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(roles.iter().map(|role| role.name()))
}

fn read_roles<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Role>, D::Error> {
    let names = Vec::<String>::deserialize(deserializer)?;
    names.iter().map(|name| parse_role(name).map_err(D::Error::custom)).collect()
}
