//! Brings into the cache what a block of steps is about to read. It changes nothing but speed.

use super::steps::Arguments;
use super::verbs::{Keys, Verb, WRITES};
use crate::store::collection::Collection;
use crate::store::database::Database;
use crate::store::number::float;
use crate::store::table::{Guess, Located};
use crate::store::tree::Probe;

/// Steps are read in blocks of this many, and their keys' cells are fetched together.
pub(super) const BLOCK_STEPS: usize = 32;

/// A table or a tree with up to so many entries is in the cache.
pub(super) const CACHED_ENTRIES: usize = 1000;

type Step<'a> = (Verb, Arguments<'a>);

/// The first argument of a step that has keys. It is nearly always one.
#[inline]
pub(super) fn first_key<'a>((verb, arguments): &Step<'a>) -> Option<&'a [u8]> {
    arguments.clone().next().filter(|_| verb.spec().keys != Keys::No)
}

/// The key of the collection that a step searches, and one member that it searches for.
fn search_of<'a>((verb, arguments): &Step<'a>) -> Option<(&'a [u8], &'a [u8])> {
    use Verb::*;
    let mut words = arguments.clone();
    match verb {
        SAdd | SRem | SIsMember | HSet | HGet | HDel | HIncrBy | ZRem | ZScore => {
            Some((words.next()?, words.next()?))
        }
        ZAdd | ZIncrBy => Some((words.next()?, words.last()?)),
        _ => None,
    }
}

/// Also writes to `guesses` where each step's first key most likely is, unless the table is small.
#[inline]
pub(super) fn prefetch_block(block: &[Step<'_>], database: &Database, guesses: &mut [Guess]) {
    if database.table.len() > CACHED_ENTRIES {
        let mut pages = [Located::default(); BLOCK_STEPS];
        for (page, step) in pages.iter_mut().zip(block) {
            *page = first_key(step).map_or(*page, |key| database.table.locate(key));
        }
        for (guess, page) in guesses.iter_mut().zip(&pages[..block.len()]) {
            *guess = page.guess();
        }
    }
    if database.side.marked > CACHED_ENTRIES {
        prefetch_deadlines(block, database, guesses);
    }
    if database.side.has_large() {
        prefetch_members(block, database);
    }
}

/// A write that replaces a deadline reads the old one from the key's entry, and takes it out of the index.
#[inline(never)]
fn prefetch_deadlines(block: &[Step<'_>], database: &Database, guesses: &[Guess]) {
    let writes = block.iter().zip(guesses).filter(|((verb, _), _)| verb.spec().has(WRITES));
    // With its head, an entry seldom fits into its cell.
    writes.clone().for_each(|(_, guess)| database.table.prefetch_guessed_spill(*guess));
    let mut probes = Vec::with_capacity(block.len());
    probes.extend(
        writes.filter_map(|(step, guess)| database.probe_deadline(*guess, first_key(step)?)),
    );
    Probe::run_all(&mut probes);
}

#[inline(never)]
fn prefetch_members(block: &[Step<'_>], database: &Database) {
    let mut probes = Vec::new();
    let mut sorted = Vec::new();
    // A pipeline often goes to one key, which then is looked up once.
    let mut last_key = None;
    let mut large: Option<&Collection> = None;
    for step @ (verb, arguments) in block {
        let Some((key, member)) = search_of(step) else { continue };
        if last_key != Some(key) {
            last_key = Some(key);
            large = database.side.large(key).map(|collection| &**collection);
        }
        let Some(collection) = large.filter(|large| large.len() > CACHED_ENTRIES) else { continue };
        probes.reserve(block.len() - probes.len());
        probes.push(collection.probe(member));
        match verb {
            Verb::ZAdd => {
                sorted.push((collection, member, arguments.clone().nth(1).and_then(float)))
            }
            Verb::ZRem | Verb::ZIncrBy => sorted.push((collection, member, None)),
            _ => {}
        }
    }
    Probe::run_all(&mut probes);
    // A member of a sorted set is also found by its old score, and by its new one.
    for (collection, member, new) in sorted {
        let scores = collection.score(member).into_iter().chain(new);
        probes.extend(scores.map(|score| collection.probe_score(score, member)));
    }
    Probe::run_all(&mut probes);
}
