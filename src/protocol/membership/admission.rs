//! Keeps a node that has lost its promises, or that has another cluster's, out of a first epoch.
//!
//! Every node keeps a roster of the first incarnation that it has heard of for each voter. Two nodes
//! connect only if their rosters agree, and if they work at the same level.
//!
//! Voters also greet each other at every start. A new incarnation stays silent until it has tried them
//! all, and enough have recorded it to form a quorum with it. It stops when it learns that its name
//! belongs to another. The charter of any later epoch names its incarnations, and needs none of this.

use bpaxos_wire::{U64, level};
use zerocopy::FromBytes;

use super::action::Action;
use super::record::{REPLACE_NODE, Record, Roster, Seat};
use crate::cluster::{Charter, Profile, Storage, VOTING_ROLES};
use crate::protocol::{Micros, NEVER};

const FIRST_REST_US: Micros = 5_000;
const LONGEST_REST_US: Micros = 500_000;

/// Why two nodes cannot connect.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// What the peer has told has to be on disk first.
    Saving,
    Mismatch(String),
}

/// How a greeting has ended.
pub(crate) enum Greeting {
    Roster(Vec<u8>),
    /// The peer works in a later epoch or with other members.
    Elsewhere,
    /// With the reason, unless it is an everyday one.
    Failed(Option<String>),
}

/// The tail of a handshake between two nodes of the epoch of `charter`.
pub(super) fn encode(charter: &Charter, incarnations: &[u64]) -> Vec<u8> {
    let level = Some(charter.epoch.level.into()).filter(|&level| level > level::FIRST.into());
    incarnations.iter().copied().chain(level).flat_map(u64::to_le_bytes).collect()
}

/// The incarnations and the level. Only voters count: other nodes may come back without anything.
fn decode(charter: &Charter, tail: &[u8]) -> Result<(Vec<u64>, u64), Refusal> {
    let words = <[U64]>::ref_from_bytes(tail).unwrap_or_default();
    let (told, level) = match words.split_at_checked(charter.nodes.len()) {
        Some((told, [])) => (told, level::FIRST.into()),
        Some((told, [level])) => (told, level.get()),
        _ => return Err(Refusal::Mismatch("the roster is malformed".to_owned())),
    };
    let voters = told.iter().zip(&charter.nodes);
    Ok((voters.map(|(told, node)| if node.votes() { told.get() } else { 0 }).collect(), level))
}

/// Adds what `tail` tells to the `known` incarnations, unless it contradicts them.
pub(super) fn merge(charter: &Charter, known: &mut [u64], tail: &[u8]) -> Result<(), Refusal> {
    let ((theirs, level), own) = (decode(charter, tail)?, charter.epoch.level);
    let differs = |node: &usize| ![0, theirs[*node]].contains(&known[*node]) && theirs[*node] != 0;
    if let Some(node) = (0..known.len()).find(differs) {
        return Err(Refusal::Mismatch(format!(
            "the two know node {:?} with different data, so one of them is left over from another \
             cluster, or from an earlier run of this one in memory; stop that one",
            charter.nodes[node].name
        )));
    } else if level != u64::from(own) {
        return Err(Refusal::Mismatch(format!(
            "one of the two works at feature level {own} and the other at {level}; if this lasts, \
             upgrade the one with the older program"
        )));
    }
    known.iter_mut().zip(theirs).for_each(|(known, told)| *known = told.max(*known));
    Ok(())
}

/// A first epoch has the level of the program that has prepared its nodes. If those differ, only one
/// level can have a voter admitted, and a node that has taken no part yet follows that voter. Returns
/// whether `peer` is one.
pub(super) fn follow_level(record: &mut Record, peer: &Profile, newest_level: u32) -> bool {
    let (Some(own), Some(theirs)) = (record.current(), &peer.known) else { return false };
    let (has_part, level) = (record.has_part_in(own), theirs.current.epoch.level);
    let is_binding = own.is_founding()
        && peer.is_admitted
        && level <= newest_level
        && theirs.current.identity() == own.identity();
    if let Some(known) = record.known.as_mut().filter(|_| is_binding && !has_part) {
        known.current.epoch.level = level;
    }
    is_binding
}

#[derive(Clone, Copy, PartialEq)]
enum Greeted {
    NotYet,
    InVain,
    /// The peer works in a later epoch or with other members, so the cluster must not be founded again.
    Elsewhere,
    /// Each knows the other by another incarnation, so one of the two is from another cluster.
    Estranged,
    Recorded,
}

struct Peer {
    greeted: Greeted,
    /// It is `NEVER` while a greeting is under way, and after the last.
    greet_at: Micros,
    rest_us: Micros,
}

/// A node's greetings in one start of a first epoch.
pub(super) struct Admission {
    pub seat: Seat,
    peers: Vec<Peer>,
}

impl Admission {
    pub fn new(seat: Seat) -> Admission {
        let peer = |node: usize| {
            let needs =
                seat.charter.nodes[node].votes() && seat.member().votes() && node != seat.node;
            let (greeted, greet_at) =
                if needs { (Greeted::NotYet, 0) } else { (Greeted::Recorded, NEVER) };
            Peer { greeted, greet_at, rest_us: FIRST_REST_US }
        };
        Admission { peers: (0..seat.charter.nodes.len()).map(peer).collect(), seat }
    }

    pub fn due(&self) -> Micros {
        self.peers.iter().map(|peer| peer.greet_at).min().unwrap_or(NEVER)
    }

    pub fn next_greeting(&mut self, roster: &Roster, now: Micros) -> Option<Action> {
        let node = self.peers.iter().position(|peer| peer.greet_at <= now)?;
        self.peers[node].greet_at = NEVER;
        let charter = self.seat.charter.clone();
        Some(Action::Greet { roster: encode(&charter, &roster.incarnations), charter, node })
    }

    /// Returns what the operator has to know of it.
    pub fn on_greeted(
        &mut self,
        node: usize,
        greeting: Greeting,
        roster: &mut Roster,
        now: Micros,
    ) -> Option<Action> {
        let (charter, before) = (&self.seat.charter, self.peers[node].greeted);
        let (name, me) = (&charter.nodes[node].name, self.seat.node);
        let (greeted, problem) = match greeting {
            Greeting::Elsewhere => (Greeted::Elsewhere, None),
            Greeting::Failed(problem) if before == Greeted::Elsewhere => (before, problem),
            Greeting::Failed(problem) => (Greeted::InVain, problem),
            Greeting::Roster(tail) => match decode(charter, &tail) {
                Ok((theirs, _)) if ![0, roster.incarnations[me]].contains(&theirs[me]) => {
                    if [0, theirs[node]].contains(&roster.incarnations[node]) {
                        return Some(self.refusal(name));
                    }
                    (Greeted::Estranged, None)
                }
                told => match merge(charter, &mut roster.incarnations, &tail) {
                    Err(Refusal::Mismatch(problem)) => (Greeted::InVain, Some(problem)),
                    _ if told.is_ok_and(|(theirs, _)| theirs[me] != 0) => (Greeted::Recorded, None),
                    _ => (Greeted::InVain, None),
                },
            },
        };
        let peer = &mut self.peers[node];
        peer.greeted = greeted;
        peer.greet_at = if greeted == Greeted::Recorded { NEVER } else { now + peer.rest_us };
        peer.rest_us = LONGEST_REST_US.min(2 * peer.rest_us);
        let estranged = self.peers.iter().filter(|peer| peer.greeted == Greeted::Estranged).count();
        if 2 * estranged > charter.nodes.iter().filter(|node| node.votes()).count() {
            Some(self.refusal(name))
        } else if greeted == Greeted::Elsewhere && before != greeted && !roster.is_admitted {
            Some(Action::Warn(format!(
                "the cluster runs already, as node {name:?} tells, and does not know this node's \
                 data; to make it a member, run `bpaxos reconfigure`"
            )))
        } else {
            let problem = problem.filter(|_| before == Greeted::NotYet)?;
            Some(Action::Warn(format!("cannot greet node {name:?}: {problem}; trying again")))
        }
    }

    /// Whether it has tried all voters, and forms a quorum with those that have recorded it. Above
    /// the first level it needs one of both voting roles, so that no two levels can be admitted.
    pub fn is_earned(&self) -> bool {
        let is_open = |peer: &Peer| matches!(peer.greeted, Greeted::NotYet | Greeted::Elsewhere);
        let has_quorum = |role| {
            let recorded =
                (self.seat.charter.nodes.iter().zip(&self.peers)).filter(|(node, peer)| {
                    node.roles.contains(&role) && peer.greeted == Greeted::Recorded
                });
            let is_needed = self.seat.member().roles.contains(&role)
                || self.seat.charter.epoch.level > level::FIRST;
            !is_needed || recorded.count() >= self.seat.charter.membership().quorum(role)
        };
        self.seat.member().votes()
            && !self.peers.iter().any(is_open)
            && VOTING_ROLES.into_iter().all(has_quorum)
    }

    fn refusal(&self, peer: &str) -> Action {
        Action::Stop(match self.seat.charter.storage {
            Storage::Memory => format!(
                "refused by node {peer:?}: this node ran before, and with storage = \"memory\" it has \
                 forgotten its promises. Start it with --join and run `bpaxos reconfigure`. Or else: \
                 Stop every node and start them all again"
            ),
            Storage::Disk => format!(
                "refused by node {peer:?}: it knows this node with another data directory, and this \
                 one lacks its promises. Start it with the original; if that is lost, {REPLACE_NODE}"
            ),
        })
    }
}
