//! Paxos phase 1 for a whole column: collects each acceptor's promise, a page at a time.

use std::collections::BTreeMap;

use bpaxos_wire::ids::Ballot;
use bpaxos_wire::message::{LAST_PAGE, Promise};
use bpaxos_wire::request::{Entries, Vote};

#[derive(Clone, Debug, Hash)]
pub(super) struct Election {
    /// For each acceptor, where its next page starts.
    pub cursors: Vec<u64>,
    /// Every index below this is chosen. Votes there may be collected, so they tell nothing.
    pub chosen: u64,
    /// The vote with the highest ballot for each index.
    votes: BTreeMap<u64, (Ballot, Vec<u8>)>,
}

impl Election {
    pub fn new(acceptors: usize, chosen: u64) -> Election {
        Election { cursors: vec![chosen; acceptors], chosen, votes: BTreeMap::new() }
    }

    /// Returns whether this was the page that `acceptor` owed. No proposer runs more than `window`
    /// ahead of the chosen mark, so a page with a vote beyond that is not from a sound acceptor.
    pub fn add_page(
        &mut self,
        acceptor: u8,
        page: &Promise,
        votes: Entries<'_, Vote>,
        window: u64,
    ) -> bool {
        let cursor = &mut self.cursors[usize::from(acceptor)];
        let is_owed = page.from.index.get() == *cursor && page.end.get() > *cursor;
        if !is_owed || votes.clone().any(|(vote, _)| vote.index >= page.chosen + window) {
            return false;
        }
        *cursor = page.end.get();
        self.chosen = self.chosen.max(page.chosen.get());
        for (vote, value) in votes {
            if self.votes.get(&vote.index.get()).is_none_or(|(best, _)| vote.ballot > *best) {
                self.votes.insert(vote.index.get(), (vote.ballot, value.to_vec()));
            }
        }
        self.votes = self.votes.split_off(&self.chosen);
        true
    }

    pub fn promises(&self) -> usize {
        self.cursors.iter().filter(|&&cursor| cursor == LAST_PAGE).count()
    }

    /// What must be proposed from `chosen` on: the voted value, or `None` where any will do.
    pub fn into_values(mut self) -> impl Iterator<Item = Option<Vec<u8>>> {
        let end = self.votes.last_key_value().map_or(0, |(index, _)| index + 1);
        (self.chosen..end).map(move |index| self.votes.remove(&index).map(|(_, value)| value))
    }
}
