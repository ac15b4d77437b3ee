//! What a node has on disk about its own place in the cluster.
//!
//! A voter's promises belong to its *incarnation*, a random number. When it can no longer trust its
//! logs it *retires* the incarnation, and never votes in a place that was given to that one.

use bpaxos_wire::level;
use serde::{Deserialize, Serialize};

use crate::cluster::{Charter, KnownEpochs, Member, Profile, Storage};

/// The way out for a node whose directory is gone.
pub(crate) const REPLACE_NODE: &str = "give it a new directory with `bpaxos init --join` and run \
                                       `bpaxos reconfigure`; see \"Replace a node\" in \
                                       docs/operations.md";

/// Forgetting an older one is safe: it only leaves the node outside an epoch that names it.
const MAX_RETIRED: usize = 16;

/// The incarnations that a node knows in the first epoch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Roster {
    /// One for each node, its own included, or 0 where it knows none.
    pub incarnations: Vec<u64>,
    /// Whether enough peers have recorded its own for it to vote.
    pub is_admitted: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Record {
    pub cluster: String,
    pub name: String,
    /// The membership hash and the number of the first epoch that it was made for. A joiner has 0.
    pub first: (u64, u64),
    pub roster: Roster,
    pub incarnation: u64,
    /// Oldest first.
    pub retired: Vec<u64>,
    /// Whether it has had a vote in a later epoch than the first. Kept from level 2 on.
    pub has_voted: bool,
    /// A joiner starts without any.
    pub known: Option<KnownEpochs>,
}

/// A node's place in one epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Seat {
    pub charter: Charter,
    pub node: usize,
    /// The place is that of a retired incarnation: its voting roles stay silent, and the others run.
    pub is_muted: bool,
}

impl Seat {
    pub fn epoch(&self) -> u64 {
        self.charter.epoch.number
    }

    pub fn member(&self) -> &Member {
        &self.charter.nodes[self.node]
    }

    pub fn votes(&self) -> bool {
        self.member().votes() && !self.is_muted
    }

    /// Whether it tells its peers how far its logs have come.
    pub fn reports_position(&self) -> bool {
        let Charter { storage, epoch, .. } = &self.charter;
        self.votes() && *storage == Storage::Disk && epoch.level >= level::GUARDS
    }
}

impl Record {
    /// For the node called `name`, which founds the epoch of `charter` unless it `is_joiner`.
    pub fn new(charter: &Charter, name: &str, is_joiner: bool, incarnation: u64) -> Record {
        let (cluster, name) = (charter.cluster.clone(), name.to_owned());
        let mut record = Record { cluster, name, incarnation, ..Record::default() };
        if !is_joiner {
            record.found(charter);
            record.known = Some(KnownEpochs::settled(charter.clone()));
        }
        record
    }

    fn found(&mut self, charter: &Charter) {
        if let Some(node) = charter.position(&self.name) {
            let (identity, mut incarnations) = (charter.identity(), vec![0; charter.nodes.len()]);
            incarnations[node] = self.incarnation;
            self.first = (identity.membership.get(), identity.epoch.get());
            self.roster = Roster { incarnations, is_admitted: false };
        }
    }

    pub fn is_made_for(&self, charter: &Charter) -> bool {
        let identity = charter.identity();
        (identity.membership.get(), identity.epoch.get()) == self.first
    }

    /// The epochs that run, oldest first.
    pub fn charters(&self) -> impl Iterator<Item = &Charter> {
        self.known.iter().flat_map(KnownEpochs::charters)
    }

    pub fn current(&self) -> Option<&Charter> {
        self.known.as_ref().map(|known| &known.current)
    }

    /// The level that a program needs in order to use it.
    pub fn level(&self) -> u32 {
        let least = if self.retired.is_empty() { level::FIRST } else { level::GUARDS };
        self.charters().map(|charter| charter.epoch.level).fold(least, u32::max)
    }

    pub fn profile(&self, newest_level: u32) -> Profile {
        let founders = self.current().filter(|own| own.is_founding()).into_iter();
        let voter = |(node, &known): (&Member, &u64)| if node.votes() { known } else { 0 };
        let voters = founders.flat_map(|own| &own.nodes).zip(&self.roster.incarnations).map(voter);
        Profile {
            name: self.name.clone(),
            incarnation: self.incarnation,
            voters: voters.collect(),
            is_admitted: self.roster.is_admitted,
            is_joiner: self.first.0 == 0,
            known: self.known.clone(),
            newest_level,
            address: None,
            sightings: Vec::new(),
            machine: None,
        }
    }

    /// Its position in `charter` and whether it is muted there, unless that is a voter's place and
    /// belongs to someone else.
    pub fn place(&self, charter: &Charter) -> Option<(usize, bool)> {
        let node = charter.position(&self.name)?;
        let holder = match charter.is_founding() {
            true => *self.roster.incarnations.get(node).filter(|_| self.is_made_for(charter))?,
            false => charter.nodes[node].incarnation,
        };
        let is_muted = charter.nodes[node].votes() && holder != self.incarnation;
        (!is_muted || self.retired.contains(&holder)).then_some((node, is_muted))
    }

    pub fn seat(&self, charter: &Charter) -> Option<Seat> {
        self.place(charter).map(|(node, is_muted)| Seat {
            charter: charter.clone(),
            node,
            is_muted,
        })
    }

    /// The charter of the running epoch with this `number`.
    pub fn charter(&self, number: u64) -> Option<&Charter> {
        self.charters().find(|charter| charter.epoch.number == number)
    }

    /// The incarnation that it knows each node of `charter` by.
    pub fn incarnations(&self, charter: &Charter) -> Vec<u64> {
        match charter.is_founding() && self.is_made_for(charter) {
            true => self.roster.incarnations.clone(),
            false => charter.nodes.iter().map(|node| node.incarnation).collect(),
        }
    }

    pub fn seats(&self) -> impl Iterator<Item = Seat> {
        self.charters().filter_map(|charter| self.seat(charter))
    }

    /// Takes in later news of its cluster.
    pub fn adopt(&mut self, mut known: KnownEpochs) {
        // A program of the first level drops the level from the charters that it passes on.
        for charter in known.previous.iter_mut().chain([&mut known.current]) {
            let is_earlier = |own: &&Charter| {
                own.epoch.number <= charter.epoch.number
                    && (!own.is_founding() || self.has_part_in(own))
            };
            let levels = self.charters().filter(is_earlier).map(|own| own.epoch.level);
            charter.epoch.level = levels.fold(charter.epoch.level, u32::max);
        }
        // A node without promises may have taken another first epoch from its file than the true one.
        for first in known.charters().filter(|charter| charter.is_founding()) {
            let is_free = first.member(&self.name).is_some_and(|member| !member.votes());
            if is_free && self.first.0 != 0 && !self.is_made_for(first) {
                self.found(first);
            }
        }
        self.known = Some(known);
        let votes =
            self.seats().any(|seat| seat.votes() && seat.charter.epoch.level > level::FIRST);
        self.has_voted |= votes;
    }

    /// Whether it may have exchanged frames with a voter of the `first` epoch, which fixes the level.
    pub fn has_part_in(&self, first: &Charter) -> bool {
        let mut known = first.nodes.iter().zip(&self.roster.incarnations);
        match first.member(&self.name).is_some_and(Member::votes) {
            true => self.roster.is_admitted,
            false => known.any(|(node, &incarnation)| node.votes() && incarnation != 0),
        }
    }

    /// If it has `charter` from a program that dropped the level, puts that back.
    pub fn restore_level(&mut self, charter: &Charter) {
        let Some(known) = self.known.as_mut().filter(|_| !charter.is_founding()) else { return };
        let mut floor = level::FIRST;
        for own in known.previous.iter_mut().chain([&mut known.current]) {
            if own.epoch.level < charter.epoch.level && own.identity() == charter.identity() {
                floor = charter.epoch.level;
            }
            own.epoch.level = own.epoch.level.max(floor);
        }
    }

    /// Gives up its incarnation for `fresh`.
    pub fn retire(&mut self, fresh: u64) {
        let old = std::mem::replace(&mut self.incarnation, fresh);
        self.claim_retired(old);
    }

    /// Counts `incarnation` among those that were its own.
    pub fn claim_retired(&mut self, incarnation: u64) {
        self.retired.drain(..self.retired.len().saturating_sub(MAX_RETIRED - 1));
        self.retired.push(incarnation);
    }
}

#[test]
fn news_that_has_lost_its_level_on_the_way_lowers_none() {
    let charter = |number, level| {
        let mut charter = Charter::for_tests(1, &vec![bpaxos_wire::ids::Role::ALL.to_vec(); 3]);
        (charter.epoch.number, charter.epoch.level) = (number, level);
        charter.epoch.founders = if number == 0 { Vec::new() } else { vec![7] };
        charter
    };
    let mut record = Record::new(&charter(0, 1), "n00", false, 7);
    record.adopt(KnownEpochs { current: charter(1, 1), previous: Some(charter(0, 1)) });
    record.restore_level(&charter(1, 2));
    assert_eq!(record.charters().map(|own| own.epoch.level).collect::<Vec<_>>(), [1, 2]);
    record.adopt(KnownEpochs::settled(charter(3, 1)));
    assert_eq!(record.current(), Some(&charter(3, 2)));
}
