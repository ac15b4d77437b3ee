//! Asks all members at once, for the decisions that one peer's word is not enough for.
//!
//! A voter on disk waits for a roll call at each start, as any one peer may be the only one that knows
//! its log to have been longer. Repairs and raises of the level start from one too.

use super::record::Record;
use crate::cluster::{Charter, Epoch, KnownEpochs, Member, Profile, VOTING_ROLES};
use crate::protocol::{Micros, NEVER};

const FIRST_REST_US: Micros = 5_000;

/// Who was asked in one round, and what those that answered have said.
#[derive(Default)]
pub(super) struct Answers {
    asked: Vec<Member>,
    profiles: Vec<(Member, Profile)>,
}

pub(super) struct RollCall {
    /// Those of this round that have yet to be asked, and the count of those that owe an answer.
    unasked: Vec<Member>,
    pending: usize,
    answers: Answers,
    start_at: Micros,
    rest_us: Micros,
}

impl RollCall {
    pub fn new() -> RollCall {
        let (unasked, answers) = Default::default();
        RollCall { unasked, pending: 0, answers, start_at: 0, rest_us: FIRST_REST_US }
    }

    /// Something has changed, so the next round need not wait.
    pub fn hurry(&mut self) {
        (self.start_at, self.rest_us) = (0, FIRST_REST_US);
    }

    /// When the next round may start.
    pub fn due(&self) -> Micros {
        if self.pending == 0 { self.start_at } else { NEVER }
    }

    pub fn start(&mut self, peers: Vec<Member>) {
        self.answers = Answers { asked: peers.clone(), profiles: Vec::new() };
        (self.pending, self.unasked, self.start_at) = (peers.len(), peers, NEVER);
    }

    pub fn next_peer(&mut self) -> Option<Member> {
        self.unasked.pop()
    }

    /// Returns the answers with the last of a round. The rests double up to `longest_rest_us`.
    pub fn on_answer(
        &mut self,
        peer: Member,
        profile: Option<Profile>,
        longest_rest_us: Micros,
        now: Micros,
    ) -> Option<Answers> {
        self.answers.profiles.extend(profile.map(|profile| (peer, profile)));
        self.pending -= 1;
        (self.pending == 0).then(|| {
            self.start_at = self.start_at.min(now + self.rest_us);
            self.rest_us = longest_rest_us.min(2 * self.rest_us);
            std::mem::take(&mut self.answers)
        })
    }
}

impl Answers {
    fn of(&self, name: &str) -> Option<&Profile> {
        self.profiles.iter().map(|(_, profile)| profile).find(|profile| profile.name == name)
    }

    /// Whether every member was asked, and those that answered form quorums with the node `own`.
    pub fn are_complete(&self, known: &KnownEpochs, own: &str) -> bool {
        let was_asked = |node: &Member| {
            node.name == own || self.asked.iter().any(|peer| peer.name == node.name)
        };
        let is_present = |node: &&Member| {
            node.name == own || self.of(&node.name).is_some_and(|peer| peer.known.is_some())
        };
        let has_quorums = |charter: &Charter| {
            VOTING_ROLES.into_iter().all(|role| {
                let voters = charter.nodes.iter().filter(|node| node.roles.contains(&role));
                voters.filter(is_present).count() >= charter.membership().quorum(role)
            })
        };
        known.members().all(was_asked) && known.charters().any(has_quorums)
    }

    /// Whether the process with this `incarnation` is the one that answers at the address of `place`.
    pub fn finds_at(&self, place: &Member, incarnation: u64) -> bool {
        (self.profiles.iter()).any(|(peer, profile)| {
            peer.address == place.address && profile.incarnation == incarnation
        })
    }

    /// The epoch after `current`, with the same members and level.
    fn same_again(&self, current: &Charter, own: &Profile) -> Option<Charter> {
        let mut next = current.clone();
        if current.is_founding() {
            next.identify([own].into_iter().chain(self.profiles.iter().map(|(_, peer)| peer)));
        }
        // A voter that is only just starting may not be on any roster yet.
        let is_founder = |peer: &&Profile| {
            peer.known.iter().any(|own| own.current.identity() == current.identity())
        };
        for node in next.nodes.iter_mut().filter(|node| current.is_founding() && node.votes()) {
            if let Some(peer) =
                self.of(&node.name).filter(is_founder).filter(|_| node.incarnation == 0)
            {
                node.incarnation = peer.incarnation;
            }
        }
        let founders = next.founders();
        for node in next.nodes.iter_mut().filter(|_| current.is_founding()) {
            let peer = if node.name == own.name { Some(own) } else { self.of(&node.name) };
            if !node.votes() {
                node.incarnation = peer.map_or(0, |peer| peer.incarnation);
            }
            // The files of a first epoch may differ. Each node has to go on listening where it does,
            // and its peers fall back on their own files.
            if let Some(address) = peer.and_then(|peer| peer.address.as_ref()) {
                node.address = address.clone();
            }
        }
        next.epoch = Epoch { number: current.epoch.number + 1, founders, ..next.epoch };
        // A voter that nobody knows yet would lose its place, and with it the cluster maybe its quorum.
        let is_known =
            |node: &Member| node.incarnation != 0 || !node.votes() || !current.is_founding();
        let is_sound = next.nodes.iter().all(is_known) && next.check().is_ok();
        (is_sound && current.may_lead_to(&next)).then_some(next)
    }

    /// The charter that gives the place of a retired incarnation to the present one. It waits for f+1
    /// replicas, without which the new epoch could not settle, and the members never change again.
    pub fn repair(&self, current: &Charter, record: &Record, own: &Profile) -> Option<Charter> {
        let is_present = |node: &&Member| {
            node.is_replica() && (node.name == own.name || self.of(&node.name).is_some())
        };
        let has_replicas = current.nodes.iter().filter(is_present).count() > current.faults;
        let mut next = self.same_again(current, own).filter(|_| has_replicas)?;
        let node = next.position(&record.name)?;
        next.nodes[node].incarnation = record.incarnation;
        Some(next)
    }

    /// The charter with the highest level that every member's program has, if that is a higher one.
    pub fn raise(&self, current: &Charter, own: &Profile) -> Option<Charter> {
        let mut level = own.newest_level;
        for node in current.nodes.iter().filter(|node| node.name != own.name) {
            let is_in_epoch = |known: &KnownEpochs| known.current.identity() == current.identity();
            let peer = self.of(&node.name).filter(|peer| peer.known.iter().any(is_in_epoch))?;
            level = level.min(peer.newest_level);
        }
        let mut next = self.same_again(current, own).filter(|_| level > current.epoch.level)?;
        next.epoch.level = level;
        Some(next)
    }
}
