//! Spreads what a node knows of epochs, and fetches what its peers know.
//!
//! News goes to everyone at once. Besides, one peer is asked each second, which reaches whoever was
//! down or cut off at the time.

use std::collections::BTreeMap;

use super::action::Reason;
use crate::cluster::Member;
use crate::protocol::{Micros, NEVER};

const PATROL_REST_US: Micros = 1_000_000;
const FIRST_REST_US: Micros = 5_000;
const TRIES: u32 = 8;

/// Those of `nodes` that are not called `own`, once for each of their addresses.
pub(super) fn others<'a>(own: &str, nodes: impl Iterator<Item = &'a Member>) -> Vec<Member> {
    let others = nodes.filter(|node| node.name != own);
    let distinct: BTreeMap<_, _> =
        others.map(|node| ((&node.name, node.address.to_string()), node)).collect();
    distinct.into_values().cloned().collect()
}

pub(super) struct Gossip {
    /// Those that have yet to be told, each with when, and the tries so far.
    untold: Vec<(Member, Micros, u32)>,
    /// It is `NEVER` while a peer is being asked.
    patrol_at: Micros,
    turn: usize,
}

impl Gossip {
    pub fn new(seed: u64, now: Micros) -> Gossip {
        Gossip { untold: Vec::new(), patrol_at: now + PATROL_REST_US, turn: seed as u32 as usize }
    }

    pub fn announce(&mut self, peers: Vec<Member>) {
        peers.into_iter().for_each(|peer| self.add(peer, 0, 0));
    }

    fn add(&mut self, peer: Member, at: Micros, tries: u32) {
        self.untold
            .retain(|(other, ..)| (&other.name, &other.address) != (&peer.name, &peer.address));
        self.untold.push((peer, at, tries));
    }

    pub fn due(&self) -> Micros {
        self.untold.iter().map(|&(_, at, _)| at).fold(self.patrol_at, Micros::min)
    }

    /// `everyone` lists the peers that the patrol takes in turn.
    pub fn next(
        &mut self,
        now: Micros,
        everyone: impl FnOnce() -> Vec<Member>,
    ) -> Option<(Member, Reason)> {
        if let Some(position) = self.untold.iter().position(|&(_, at, _)| at <= now) {
            let (peer, _, tries) = self.untold.remove(position);
            return Some((peer, Reason::Announce(tries)));
        } else if now < self.patrol_at {
            return None;
        }
        let mut peers = everyone();
        (self.patrol_at, self.turn) = (NEVER, self.turn + 1);
        Some((peers.swap_remove(self.turn.checked_rem(peers.len())?), Reason::Patrol))
    }

    pub fn on_answer(&mut self, peer: Member, reason: Reason, has_answered: bool, now: Micros) {
        match reason {
            Reason::Announce(tries) if !has_answered && tries + 1 < TRIES => {
                self.add(peer, now + (FIRST_REST_US << tries), tries + 1)
            }
            Reason::Patrol => self.patrol_at = now + PATROL_REST_US,
            _ => {}
        }
    }
}
