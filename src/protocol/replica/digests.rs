//! Compares this replica's digests with those of the others, barrier by barrier.

use bpaxos_wire::message::{Digest, GOSSIP_DIGESTS};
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

impl Digests {
    pub fn new(replicas: usize) -> Digests {
        Digests { own: Recent::default(), peers: vec![Recent::default(); replicas] }
    }

    pub fn add(&mut self, barrier: u64, digest: u64) {
        self.own.rotate_right(1);
        self.own[0] = Digest { barrier: barrier.into(), value: digest.into() };
    }

    pub fn on_gossip(&mut self, replica: usize, digests: &Recent) {
        self.peers[replica] = *digests;
    }

    pub fn standing(&self) -> Standing {
        let standing_at = |own: &Digest| {
            let votes = self.peers.iter().flatten().filter(|other| other.barrier == own.barrier);
            let support = |digest: &Digest| votes.clone().filter(|other| *other == digest).count();
            let against = votes.clone().filter(|other| *other != own).map(support).max();
            match against.unwrap_or(0).cmp(&(1 + support(own))) {
                std::cmp::Ordering::Less => Standing::Sound,
                std::cmp::Ordering::Equal => Standing::Disputed,
                std::cmp::Ordering::Greater => Standing::Diverged,
            }
        };
        let used = self.own.iter().filter(|digest| digest.barrier != 0);
        used.map(standing_at).max().unwrap_or(Standing::Sound)
    }
}
