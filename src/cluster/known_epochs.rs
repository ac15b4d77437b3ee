//! What a node knows of its cluster's epochs, and whose news of them it believes.
//!
//! It knows only facts that stay true, so of two nodes of one cluster the later knows it all.

use bpaxos_wire::level;
use serde::{Deserialize, Serialize};

use super::charter::first_level;
use super::{Address, Charter, Member};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct KnownEpochs {
    pub current: Charter,
    /// The epoch before runs on until the current one is *settled*: f+1 of its replicas have a
    /// checkpoint. Until then its state can be rebuilt only from the old log.
    pub previous: Option<Charter>,
}

impl KnownEpochs {
    pub fn settled(current: Charter) -> KnownEpochs {
        KnownEpochs { current, previous: None }
    }

    pub fn is_settled(&self) -> bool {
        self.previous.is_none()
    }

    /// Rises with each change.
    pub fn rank(&self) -> u64 {
        2 * self.current.epoch.number + u64::from(self.is_settled())
    }

    /// The epochs that run, oldest first.
    pub fn charters(&self) -> impl Iterator<Item = &Charter> {
        self.previous.iter().chain([&self.current])
    }

    /// Those of both epochs, so a node may come twice.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.charters().flat_map(|charter| &charter.nodes)
    }

    pub fn check(&self) -> Result<(), String> {
        // The first epoch comes from a cluster file, which may list more nodes than a change can.
        if self.current.is_founding() && self.is_settled() {
            return self.current.check_members();
        }
        self.charters().try_for_each(Charter::check)?;
        match self.previous.iter().all(|previous| previous.may_lead_to(&self.current)) {
            true => Ok(()),
            false => Err("the two charters do not belong together".to_owned()),
        }
    }
}

/// What a node tells of itself to anyone who asks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Profile {
    pub name: String,
    pub incarnation: u64,
    /// For each node of the first epoch, the incarnation that it knows it by as a voter, or 0.
    pub voters: Vec<u64>,
    /// Whether it may have voted in the first epoch.
    pub is_admitted: bool,
    /// It was prepared for a cluster that runs already, and takes no part in a first epoch.
    pub is_joiner: bool,
    /// A joiner knows none at first.
    #[serde(rename = "outlook")]
    pub known: Option<KnownEpochs>,
    /// The highest feature level that its program has.
    #[serde(default = "first_level")]
    pub newest_level: u32,
    /// Its address in its own cluster file.
    #[serde(default)]
    pub address: Option<Address>,
    /// How far it has seen the logs of other voters come.
    #[serde(default)]
    pub sightings: Vec<Sighting>,
    /// The name of its program's state machine. Programs of the first level tell none.
    #[serde(default)]
    pub machine: Option<String>,
}

/// The furthest that a node has seen a voter's two logs in one epoch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Sighting {
    pub epoch: u64,
    pub incarnation: u64,
    /// The id of the voter's process that has reported `end`.
    pub life: u64,
    pub end: [u64; 2],
}

impl Charter {
    /// Fills in the incarnations that the voters of this first epoch know each other by.
    pub fn identify<'a>(&mut self, profiles: impl Iterator<Item = &'a Profile>) {
        let identity = self.identity();
        let is_voter = |profile: &&Profile| {
            profile.is_admitted
                && profile.known.iter().any(|own| own.current.identity() == identity)
        };
        for profile in profiles.filter(is_voter) {
            for (node, &known) in self.nodes.iter_mut().zip(&profile.voters) {
                node.incarnation = if node.incarnation == 0 { known } else { node.incarnation };
            }
        }
    }

    /// The [`founders`](super::Epoch::founders) for the epoch after this one. A first epoch has to
    /// be [identified](Charter::identify).
    pub fn founders(&self) -> Vec<u64> {
        match self.is_founding() {
            true => self.nodes.iter().map(|node| node.incarnation).filter(|&id| id != 0).collect(),
            false => self.epoch.founders.clone(),
        }
    }
}

impl Profile {
    /// What it knows of epochs, if that can be taken as it stands. A program of the first level drops
    /// the level from a charter, and only its being a member shows that there was none.
    pub fn reliable_news(&self) -> Option<&KnownEpochs> {
        let is_member = |known: &&KnownEpochs| known.members().any(|node| node.name == self.name);
        self.known.as_ref().filter(|known| self.newest_level > level::FIRST || is_member(known))
    }

    /// Whether `charter` is of this node's cluster, and not of another with the same name. A node
    /// that has nothing to lose takes any cluster for its own.
    pub fn is_kin(&self, charter: &Charter) -> bool {
        let (own, theirs) = (self.known.as_ref().map(|own| &own.current), &charter.epoch);
        match own {
            Some(own) if !own.is_founding() => own.epoch.founders == theirs.founders,
            _ if self.is_named_in(charter) => true,
            Some(own) if ![0, theirs.backup].contains(&own.epoch.backup) => false,
            _ => {
                let mut known = self.voters.iter().filter(|&&voter| voter != 0).peekable();
                known.peek().is_none() || known.any(|voter| theirs.founders.contains(voter))
            }
        }
    }

    fn is_named_in(&self, charter: &Charter) -> bool {
        charter.member(&self.name).is_some_and(|member| member.incarnation == self.incarnation)
    }

    /// Whether `news` is of this node's cluster, and more than it knows.
    pub fn learns_from(&self, news: &KnownEpochs) -> bool {
        let known = self.known.as_ref().map_or(1, KnownEpochs::rank);
        news.rank() > known && self.is_kin(&news.current)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::Epoch;

    fn charter(number: u64, backup: u64, founders: &[u64]) -> Charter {
        let epoch = Epoch { number, backup, founders: founders.to_vec(), ..Epoch::default() };
        Charter { epoch, ..Charter::for_tests(1, &vec![bpaxos_wire::ids::Role::ALL.to_vec(); 3]) }
    }

    fn learns(voters: &[u64], own: Option<Charter>, news: Charter) -> bool {
        let profile = Profile {
            name: "n00".to_owned(),
            incarnation: 7,
            voters: voters.to_vec(),
            is_admitted: true,
            is_joiner: own.is_none(),
            known: own.map(KnownEpochs::settled),
            newest_level: level::NEWEST,
            address: None,
            sightings: Vec::new(),
            machine: None,
        };
        profile.learns_from(&KnownEpochs::settled(news))
    }

    #[test]
    fn a_node_believes_only_later_news_of_its_own_cluster() {
        let (first, restored) = (|| Some(charter(0, 0, &[])), || Some(charter(1, 5, &[])));
        assert!(learns(&[7, 8, 0], first(), charter(3, 0, &[8, 9])));
        assert!(!learns(&[7, 8, 0], first(), charter(3, 0, &[1, 2])), "another cluster");
        assert!(!learns(&[7, 0, 0], first(), charter(1, 5, &[])), "init among restored nodes");
        assert!(learns(&[0, 0, 0], first(), charter(1, 5, &[])), "a leader of a restored cluster");
        assert!(!learns(&[0, 0, 0], restored(), charter(9, 0, &[1])), "the lost cluster is back");
        assert!(learns(&[], None, charter(3, 0, &[1])) && !learns(&[], None, charter(0, 0, &[])));

        let third = || Some(charter(3, 0, &[8]));
        assert!(learns(&[], third(), charter(4, 0, &[8])));
        assert!(!learns(&[], third(), charter(2, 0, &[8])));
        assert!(!learns(&[], third(), charter(4, 0, &[9])));

        let mut invitation = charter(3, 0, &[1, 2]);
        invitation.nodes[0].incarnation = 7;
        assert!(learns(&[7, 0, 0], first(), invitation));
    }
}
