//! Brings into the cache what a block of steps is about to read. It changes nothing but speed.

use super::steps::Arguments;
use super::verbs::{Keys, Verb, WRITES};
use crate::store::collection::Collection;
use crate::store::database::Database;
use crate::store::number::float;
use crate::store::tree::Probe;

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

#[inline]
pub(super) fn prefetch_block(block: &[Step<'_>], database: &Database) {
    if database.table.len() > CACHED_ENTRIES {
        block.iter().filter_map(first_key).for_each(|key| database.table.prefetch(key));
    }
    if database.side.marked > CACHED_ENTRIES {
        prefetch_deadlines(block, database);
    }
    if database.side.has_large() {
        prefetch_members(block, database);
    }
}

/// A write that replaces a deadline reads the old one from the key's entry, and takes it out of the index.
#[inline(never)]
fn prefetch_deadlines(block: &[Step<'_>], database: &Database) {
    let keys = block.iter().filter(|(verb, _)| verb.spec().has(WRITES)).filter_map(first_key);
    // With its head, an entry seldom fits into its cell.
    keys.clone().for_each(|key| database.table.prefetch_spill(key));
    let mut probes = Vec::with_capacity(block.len());
    probes.extend(keys.filter_map(|key| database.probe_deadline(key)));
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
