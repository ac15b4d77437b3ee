//! Compares this replica's digests with those of the others, barrier by barrier.
//!
//! Only a replica's own execution is a vote. One that has copied its state would repeat its source's
//! mistakes, so its digests are marked, and count for nothing until others have confirmed one.

use bpaxos_wire::message::{COPIED, Digest, GOSSIP_DIGESTS};
use serde::{Deserialize, Serialize};

pub(super) type Recent = [Digest; GOSSIP_DIGESTS];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Standing {
    Sound,
    /// As many replicas differ from it as agree. It answers nobody until more are heard.
    Disputed,
    /// It is outvoted, and has stopped for good.
    Diverged,
}

pub(super) struct Digests {
    /// Newest first.
    pub own: Recent,
    peers: Vec<Recent>,
}

fn is_vote(digest: &Digest) -> bool {
    digest.barrier.get() & COPIED == 0
}

fn barrier_of(digest: &Digest) -> u64 {
    digest.barrier.get() & !COPIED
}

impl Digests {
    pub fn new(replicas: usize) -> Digests {
        Digests { own: Recent::default(), peers: vec![Recent::default(); replicas] }
    }

    pub fn add(&mut self, barrier: u64, digest: u64, is_copy: bool) {
        let barrier = barrier | if is_copy { COPIED } else { 0 };
        self.own.rotate_right(1);
        self.own[0] = Digest { barrier: barrier.into(), value: digest.into() };
    }

    /// Its own barriers with their digests, newest first.
    pub fn list(&self) -> Vec<(u64, u64)> {
        self.used().map(|digest| (barrier_of(digest), digest.value.get())).collect()
    }

    fn used(&self) -> impl Iterator<Item = &Digest> {
        self.own.iter().filter(|digest| digest.barrier != 0)
    }

    pub fn on_gossip(&mut self, replica: usize, digests: &Recent) {
        self.peers[replica] = *digests;
    }

    /// The peers' digests at the barrier of `own`.
    fn beside(&self, own: &Digest) -> impl Iterator<Item = &Digest> + Clone {
        let barrier = barrier_of(own);
        self.peers.iter().flatten().filter(move |other| barrier_of(other) == barrier)
    }

    /// Whether, at the `barrier` of a copy or later, it has agreed with two votes or with every peer.
    /// Either way someone besides its source vouches for the state, if there is anyone.
    pub fn is_confirmed_since(&self, barrier: u64) -> bool {
        self.used().filter(|own| barrier_of(own) >= barrier).any(|own| {
            let equal = self.beside(own).filter(|other| other.value == own.value);
            equal.clone().count() + 1 >= self.peers.len()
                || equal.filter(|other| is_vote(other)).count() >= 2
        })
    }

    pub fn standing(&self) -> Standing {
        let standing_at = |own: &Digest| {
            let votes = self.beside(own).filter(|other| is_vote(other)).map(|other| other.value);
            let support = |value| votes.clone().filter(|&other| other == value).count();
            let against = votes.clone().filter(|&other| other != own.value).map(support).max();
            let in_favour = usize::from(is_vote(own)) + support(own.value);
            match against.unwrap_or(0) {
                against if against == 0 || against < in_favour => Standing::Sound,
                // One vote cannot show that a copy is the one that is wrong.
                against if against == 1 || against == in_favour => Standing::Disputed,
                _ => Standing::Diverged,
            }
        };
        self.used().map(standing_at).max().unwrap_or(Standing::Sound)
    }
}
