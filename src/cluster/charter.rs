//! The members of one epoch, as the cluster itself records them.
//!
//! The first epoch of a cluster is *founded* by its file. Every later one has the one charter that
//! the epoch before it has chosen.

use std::hash::{Hash, Hasher};

use bpaxos_wire::handshake::Identity;
use bpaxos_wire::hash::hash;
use bpaxos_wire::ids::Role;
use bpaxos_wire::level;
use bpaxos_wire::limits::{MAX_CHARTER_BYTES, MAX_COUNTER};
use serde::{Deserialize, Serialize};

use super::names::is_name;
use super::{Member, Membership, Protocol, Storage, file};

/// Where an epoch stands in the history of its cluster. The default is that of a cluster file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Epoch {
    pub number: u64,
    /// The id of the backup that the cluster was restored from, or 0.
    pub backup: u64,
    /// The incarnations of the first epoch's voters, which tell this cluster from every other of its
    /// name. Empty in the first epoch itself.
    pub founders: Vec<u64>,
    /// Set in the middle of a change that takes two epochs.
    pub waypoint: Option<Waypoint>,
    /// The feature level. It never falls from one epoch to the next.
    #[serde(default = "first_level", skip_serializing_if = "is_first_level")]
    pub level: u32,
}

/// Programs of the first level know of no levels, so what they write has none.
pub(crate) fn first_level() -> u32 {
    level::FIRST
}

fn is_first_level(level: &u32) -> bool {
    *level == level::FIRST
}

impl Default for Epoch {
    fn default() -> Epoch {
        Epoch { number: 0, backup: 0, founders: Vec::new(), waypoint: None, level: level::NEWEST }
    }
}

impl Epoch {
    /// Whether nothing tells the two to be of different clusters.
    pub fn shares_origin(&self, other: &Epoch) -> bool {
        let is_first = self.founders.is_empty() || other.founders.is_empty();
        self.backup == other.backup && (is_first || self.founders == other.founders)
    }

    /// A cluster file does not say whether its cluster was restored, so any epoch may follow it.
    pub fn may_follow(&self, earlier: &Epoch) -> bool {
        self.number > earlier.number && (earlier.number == 0 || self.shares_origin(earlier))
    }
}

/// The [fingerprints](Charter::fingerprint) of where a change has started, and where it will end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Waypoint {
    pub from: u64,
    pub to: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Charter {
    pub cluster: String,
    pub protocol: Protocol,
    pub storage: Storage,
    pub faults: usize,
    /// Sorted by name.
    pub nodes: Vec<Member>,
    pub epoch: Epoch,
}

impl Charter {
    /// Nodes `n00`, `n01` and so on, without those that have no role.
    #[cfg(any(test, fuzzing, feature = "parts"))]
    pub fn for_tests(faults: usize, nodes: &[Vec<Role>]) -> Charter {
        let member = |(number, roles): (usize, &Vec<Role>)| {
            let (name, mut roles) = (format!("n{number:02}"), roles.clone());
            roles.sort();
            let address = format!("{name}:1").parse().unwrap();
            Member { name, address, roles, incarnation: 0, redis: None, metrics: None }
        };
        let nodes = nodes.iter().enumerate().map(member).filter(|node| !node.roles.is_empty());
        Charter {
            cluster: "test".to_owned(),
            protocol: Protocol::Bpaxos,
            storage: Storage::Disk,
            faults,
            nodes: nodes.collect(),
            epoch: Epoch::default(),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a charter is plain data")
    }

    pub fn decode(bytes: &[u8]) -> Result<Charter, String> {
        let charter: Charter =
            serde_json::from_slice(bytes).map_err(|_| "the charter is malformed")?;
        charter.check().map(|()| charter)
    }

    /// Every charter from outside passes through here.
    pub fn check(&self) -> Result<(), String> {
        self.check_members()?;
        (self.encode().len() <= MAX_CHARTER_BYTES).then_some(()).ok_or(format!(
            "the list of nodes is over the limit of {MAX_CHARTER_BYTES} bytes; use fewer nodes or \
             shorter names"
        ))
    }

    pub fn check_members(&self) -> Result<(), String> {
        let is_sound = |node: &Member| {
            let is_ordered =
                |pair: &[Role]| pair[0] < pair[1] || pair == [pair[0]; 2] && pair[0].repeats();
            is_name(&node.name) && !node.roles.is_empty() && node.roles.windows(2).all(is_ordered)
        };
        let is_sound = is_name(&self.cluster)
            && self.protocol == Protocol::Bpaxos
            && (1..=file::MAX_FAULTS as usize).contains(&self.faults)
            && self.epoch.number < MAX_COUNTER
            && self.epoch.level >= level::FIRST
            && self.nodes.iter().all(is_sound)
            && self.nodes.is_sorted_by(|left, right| left.name < right.name);
        if !is_sound {
            return Err("the charter is malformed".to_owned());
        }
        self.try_membership().map(drop)
    }

    fn try_membership(&self) -> Result<Membership, String> {
        let roles: Vec<&[Role]> = self.nodes.iter().map(|node| &node.roles[..]).collect();
        Membership::new(self.protocol, self.faults, &roles)
    }

    pub fn membership(&self) -> Membership {
        self.try_membership().expect("the charter has been checked")
    }

    pub fn is_founding(&self) -> bool {
        self.epoch.founders.is_empty()
    }

    pub fn member(&self, name: &str) -> Option<&Member> {
        self.nodes.iter().find(|node| node.name == name)
    }

    /// The place of the node called `name` among the members.
    pub fn position(&self, name: &str) -> Option<usize> {
        self.nodes.iter().position(|node| node.name == name)
    }

    /// The names of the nodes with a replica.
    pub fn replicas(&self) -> impl Iterator<Item = &str> {
        self.nodes.iter().filter(|node| node.is_replica()).map(|node| node.name.as_str())
    }

    /// The faults, the storage, and the nodes' names and roles.
    pub fn shape(&self) -> Vec<u8> {
        let mut bytes = vec![self.faults as u8, (self.protocol as u8) << 4 | self.storage as u8];
        for node in &self.nodes {
            bytes.extend([node.name.len() as u8, node.roles.len() as u8]);
            bytes.extend(node.name.bytes());
            bytes.extend(node.roles.iter().map(|&role| role as u8));
        }
        bytes
    }

    /// Equal for charters that one cluster file could describe.
    pub fn fingerprint(&self) -> u64 {
        let addresses = self.nodes.iter().map(|node| format!("{} ", node.address));
        hash(&[self.shape(), addresses.collect::<String>().into_bytes()].concat())
    }

    /// What handshakes and files are checked against. It leaves out addresses, which in the first
    /// epoch may differ from host to host.
    pub fn identity(&self) -> Identity {
        let Epoch { number, backup, founders, .. } = &self.epoch;
        let origin = founders.iter().chain(Some(backup).filter(|&&backup| backup != 0));
        let mut bytes = self.shape();
        bytes.extend(origin.flat_map(|word| word.to_le_bytes()));
        Identity {
            cluster: hash(self.cluster.as_bytes()).into(),
            membership: hash(&bytes).into(),
            epoch: (*number).into(),
        }
    }

    /// Whether this epoch may end in favour of `next`. State passes only within a node, so enough
    /// replicas have to be in both.
    pub fn may_lead_to(&self, next: &Charter) -> bool {
        let carriers = self.replicas().filter(|&name| next.replicas().any(|other| other == name));
        (&self.cluster, self.protocol, self.storage) == (&next.cluster, next.protocol, next.storage)
            && self.epoch.number + 1 == next.epoch.number
            && !next.is_founding()
            && self.epoch.shares_origin(&next.epoch)
            && carriers.count() > self.faults.min(next.faults)
    }
}

/// The exhaustive check hashes a charter for each state, and the number is enough for that.
impl Hash for Charter {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.epoch.number.hash(hasher);
    }
}
