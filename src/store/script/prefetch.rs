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

/// The large collection that a step searches, and one member that it searches for.
fn search_of<'a>(
    (verb, arguments): &Step<'a>,
    database: &'a Database,
) -> Option<(&'a Collection, &'a [u8])> {
    use Verb::*;
    let mut words = arguments.clone();
    let (key, member) = match verb {
        SAdd | SRem | SIsMember | HSet | HGet | HDel | HIncrBy | ZRem | ZScore => {
            (words.next()?, words.next()?)
        }
        ZAdd | ZIncrBy => (words.next()?, words.last()?),
        _ => return None,
    };
    database
        .side
        .large
        .get(key)
        .filter(|large| large.len() > CACHED_ENTRIES)
        .map(|large| (&**large, member))
}

#[inline]
pub(super) fn prefetch_block(block: &[Step<'_>], database: &Database) {
    if database.table.len() > CACHED_ENTRIES {
        block.iter().filter_map(first_key).for_each(|key| database.table.prefetch(key));
    }
    if database.side.marked > CACHED_ENTRIES || !database.side.large.is_empty() {
        prefetch_trees(block, database);
    }
}

#[inline(never)]
fn prefetch_trees(block: &[Step<'_>], database: &Database) {
    let (mut probes, mut sorted) = (Vec::new(), Vec::new());
    for step @ (verb, arguments) in block {
        if let Some((collection, member)) = search_of(step, database) {
            probes.push(collection.probe(member));
            if matches!(verb, Verb::ZAdd | Verb::ZRem | Verb::ZIncrBy) {
                let score = arguments.clone().nth(1).filter(|_| *verb == Verb::ZAdd);
                sorted.push((collection, member, score.and_then(float)));
            }
        } else if database.side.marked > CACHED_ENTRIES && verb.spec().has(WRITES) {
            probes.extend(first_key(step).and_then(|key| database.probe_deadline(key)));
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
