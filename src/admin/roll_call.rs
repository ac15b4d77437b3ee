//! Finds out which epoch a cluster is in, from whichever of its nodes answer.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use crate::cluster::{Cluster, KnownEpochs, Member, Profile};
use crate::net::dial;

/// A node that has just been started gets this long to listen.
const START_PATIENCE: Duration = Duration::from_millis(1500);

/// The answer of each name at each address that has been asked.
pub(super) struct RollCall<'a> {
    file: &'a Cluster,
    answers: BTreeMap<(String, String), io::Result<Profile>>,
}

fn key(node: &Member) -> (String, String) {
    (node.name.clone(), node.address.to_string())
}

fn are_kin(one: &Profile, other: &Profile) -> bool {
    one.known.as_ref().zip(other.known.as_ref()).is_some_and(|(own, theirs)| {
        own.current.identity() == theirs.current.identity()
            || one.learns_from(theirs)
            || other.learns_from(own)
    })
}

impl<'a> RollCall<'a> {
    pub fn new(file: &'a Cluster) -> RollCall<'a> {
        RollCall { file, answers: BTreeMap::new() }
    }

    fn ask<'n>(&mut self, nodes: impl Iterator<Item = &'n Member>) {
        let fresh = nodes.map(|node| (key(node), node));
        let fresh: BTreeMap<_, _> =
            fresh.filter(|(key, _)| !self.answers.contains_key(key)).collect();
        let answers = dial::ask_all(fresh.values(), |node| dial::exchange(self.file, node, None));
        self.answers.extend(fresh.into_keys().zip(answers));
    }

    /// Asks the `old` and the `new` nodes. One of the new that does not listen is asked again.
    pub fn call(&mut self, old: &[Member], new: &[Member]) {
        let start = Instant::now();
        self.ask(old.iter().chain(new));
        let is_starting = |roll: &RollCall<'_>, node: &Member| {
            // One that answers at another address is awaited only if it is known to be moving.
            let has_answered = roll.profiles().any(|profile| profile.name == node.name);
            let epochs = roll.profiles().filter_map(|profile| profile.known.as_ref());
            let is_listed =
                epochs.flat_map(|known| &known.current.nodes).any(|own| key(own) == key(node));
            (is_listed || !has_answered)
                && roll.answers[&key(node)].as_ref().is_err_and(dial::is_passing)
        };
        while start.elapsed() < START_PATIENCE {
            let starting: Vec<&Member> =
                new.iter().filter(|node| is_starting(self, node)).collect();
            if starting.is_empty() {
                break;
            }
            std::thread::sleep(START_PATIENCE / 30);
            starting.iter().for_each(|node| drop(self.answers.remove(&key(node))));
            self.ask(starting.into_iter());
        }
    }

    pub fn of(&self, node: &Member) -> Result<&Profile, String> {
        let answer = self.answers.get(&key(node)).ok_or("it was not asked")?;
        answer.as_ref().map_err(io::Error::to_string)
    }

    pub fn profiles(&self) -> impl Iterator<Item = &Profile> {
        self.answers.values().flatten()
    }

    /// The latest epochs of the cluster that most of the file's nodes are in. If they are all gone, it is
    /// that of any node which has seen a change.
    pub fn latest(&mut self) -> Result<KnownEpochs, String> {
        let listed = self.file.nodes.iter().filter_map(|node| self.of(node).ok());
        let weight = |profile: &&Profile| {
            let kin = listed.clone().filter(|other| are_kin(profile, other)).count();
            (kin, profile.known.as_ref().map(KnownEpochs::rank), profile.is_admitted)
        };
        let changed = self
            .profiles()
            .filter(|profile| profile.known.iter().any(|own| !own.current.is_founding()));
        let witness = listed.clone().filter(|profile| profile.known.is_some()).max_by_key(weight);
        let mut witness =
            witness.or(changed.max_by_key(weight)).cloned().ok_or_else(|| self.silence())?;
        loop {
            let known = witness.known.clone().expect("a witness has known epochs");
            self.ask(known.members());
            let news = self.profiles().filter_map(|profile| profile.known.as_ref());
            match news.filter(|news| witness.learns_from(news)).max_by_key(|news| news.rank()) {
                Some(news) => witness.known = Some(news.clone()),
                None => return Ok(known),
            }
        }
    }

    fn silence(&self) -> String {
        let describe = |node: &Member| {
            node.blame(self.of(node).err().unwrap_or("it waits to join".to_owned()))
        };
        let reasons: Vec<String> = self.file.nodes.iter().map(describe).collect();
        format!("cannot reach the cluster ({}); check that its nodes run", reasons.join("; "))
    }
}
