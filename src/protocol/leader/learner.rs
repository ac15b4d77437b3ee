//! What a leader on the short route knows of the votes for its stream.
//!
//! A vertex is chosen once two acceptors have voted for it in one ballot: that of the leader's node,
//! and that of the proposer's. A ballot has one value for each index, so everything here is of a single
//! ballot. A replica may be told of a vertex only when all before it are chosen too.

use bpaxos_wire::ids::Ballot;

/// Whom a leader tells that a vertex is chosen.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Announcement {
    pub replicas: u64,
    pub replier: u8,
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Learner {
    pub ballot: Option<Ballot>,
    /// Every index below this is chosen.
    pub chosen: u64,
    /// The proposer's acceptor has voted for every index from `chosen` up to this.
    voted: u64,
}

impl Learner {
    /// Takes the marks that the proposer reports. Returns false if they are of another ballot than its
    /// earlier ones.
    #[inline]
    pub fn hear(&mut self, ballot: Ballot, chosen: u64, voted: u64) -> bool {
        let is_same = *self.ballot.get_or_insert(ballot) == ballot;
        if is_same {
            (self.chosen, self.voted) = (self.chosen.max(chosen), self.voted.max(voted));
        }
        is_same
    }

    /// Counts the vote of the leader's own acceptor. Returns whether that makes `index` chosen.
    #[inline]
    pub fn add_own_vote(&mut self, index: u64) -> bool {
        let is_chosen = index == self.chosen && index < self.voted;
        self.chosen += u64::from(is_chosen);
        is_chosen
    }
}
