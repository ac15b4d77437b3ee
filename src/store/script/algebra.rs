//! Unions, intersections and differences of sets and of sorted sets.

use std::collections::HashMap;
use triomphe::Arc;

use super::call::Call;
use super::verbs::Verb;
use super::words::{Outcome, SYNTAX, at_least, choice, int, is, require};
use crate::store::collection::{Collection, score_bytes, score_of};
use crate::store::entry::Kind;
use crate::store::number::float;

type Words<'a> = &'a [&'a [u8]];

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

struct Source {
    set: Arc<Collection>,
    weight: f64,
}

struct Options {
    /// The sum, the least or the greatest.
    aggregate: usize,
    has_scores: bool,
    limit: usize,
}

type Scored<'a> = (&'a [u8], f64);

fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

impl Source {
    /// A member of a plain set scores 1.
    fn weigh(&self, value: &[u8]) -> f64 {
        self.weight * if self.set.kind == Kind::Sorted { score_of(value) } else { 1.0 }
    }

    fn members(&self) -> impl Iterator<Item = Scored<'_>> {
        self.set.members().map(|(member, value)| (member, or_zero(self.weigh(value))))
    }
}

impl Options {
    fn merge(&self, one: f64, other: f64) -> f64 {
        [or_zero(one + other), one.min(other), one.max(other)][self.aggregate]
    }

    /// In the order in which the members are first met.
    fn combine<'a>(&self, operation: Operation, sources: &'a [Source]) -> Vec<Scored<'a>> {
        let (first, others) = (sources[0].members(), &sources[1..]);
        match operation {
            Operation::Difference => first
                .filter(|(member, _)| others.iter().all(|other| other.set.get(member).is_none()))
                .collect(),
            Operation::Intersection => {
                let in_all = |(member, score): Scored<'a>| {
                    let merge = |score, other: &Source| {
                        Some(self.merge(score, other.weigh(other.set.get(member)?)))
                    };
                    others.iter().try_fold(score, merge).map(|score| (member, score))
                };
                first.filter_map(in_all).take(self.limit).collect()
            }
            Operation::Union => {
                let (mut places, mut found) = (HashMap::new(), Vec::<Scored<'a>>::new());
                for (member, score) in sources.iter().flat_map(Source::members) {
                    let place = *places.entry(member).or_insert(found.len());
                    match found.get_mut(place) {
                        Some((_, total)) => *total = self.merge(*total, score),
                        None => found.push((member, score)),
                    }
                }
                found
            }
        }
    }
}

impl<'a> Call<'a> {
    pub(super) fn run_algebra(&mut self) -> Outcome {
        use Verb::*;
        let operation = match self.verb {
            SUnion | SUnionStore | ZUnion | ZUnionStore => Operation::Union,
            SDiff | SDiffStore | ZDiff | ZDiffStore => Operation::Difference,
            _ => Operation::Intersection,
        };
        let kind = if self.verb.spec().name.starts_with('z') { Kind::Sorted } else { Kind::Set };
        let (stores, counts) = (
            self.verb.spec().name.ends_with("store"),
            matches!(self.verb, SInterCard | ZInterCard),
        );
        let (keys, rest) = self.split_keys(self.words_from(stores.into()), kind)?;
        if self.verb == Verb::SInterCard {
            read_options(rest, &mut [], [false, false, true])?;
        }
        let source = |key: &&[u8]| {
            let is_plain = self.database.head(key).is_some_and(|head| head.kind == Kind::Set);
            let set = self.read(key, if is_plain { Kind::Set } else { kind })?;
            self.context
                .budget
                .charge_copy(set.unpacked_bytes())
                .map(|()| Source { set, weight: 1.0 })
        };
        let mut sources = keys.iter().map(source).collect::<Outcome<Vec<_>>>()?;
        let options = read_options(
            rest,
            &mut sources,
            [operation != Operation::Difference && !counts, !stores && !counts, counts],
        )?;
        if operation != Operation::Difference {
            sources.sort_by_key(|source| source.set.len());
        }
        let cost = |source: &Source| source.set.len() + source.set.items().bytes() / 256;
        let all = sources.iter().map(cost).sum();
        self.context.budget.charge_lookups(if operation == Operation::Union {
            all
        } else {
            cost(&sources[0]) * sources.len()
        })?;
        let mut found = options.combine(operation, &sources);
        if counts {
            self.out.count(found.len());
        } else if stores {
            let (mut result, score_length) =
                (Collection::new(kind), if kind == Kind::Sorted { 8 } else { 0 });
            found.into_iter().for_each(|(member, score)| {
                _ = result.put(member, &score_bytes(score)[..score_length])
            });
            self.store(self.word(0), result);
        } else if kind == Kind::Set {
            self.out.set(found.len());
            found.into_iter().for_each(|(member, _)| self.out.bulk(member));
        } else {
            found.sort_unstable_by_key(|&(member, score)| (score_bytes(score), member));
            self.write_scored(
                found.len(),
                found.into_iter().map(|(member, score)| (member, score + 0.0)),
                options.has_scores,
            );
        }
        Ok(())
    }

    /// The keys, and the options after them.
    fn split_keys(&self, words: Words<'a>, kind: Kind) -> Outcome<(Words<'a>, Words<'a>)> {
        let (count, error) = match self.verb {
            Verb::SInterCard => (
                at_least(words[0], 1, "ERR numkeys should be greater than 0")?,
                "ERR Number of keys can't be greater than number of args",
            ),
            _ if kind == Kind::Set => return Ok((words, &[])),
            verb => match int(words[0])? {
                count @ 1.. => (count as usize, SYNTAX),
                _ => {
                    return Err(format!(
                        "ERR at least 1 input key is needed for '{}' command",
                        verb.spec().name
                    )
                    .into());
                }
            },
        };
        Ok(words[1..].split_at_checked(count).ok_or(error)?)
    }
}

/// The flags say whether the command takes weights and an aggregate, `WITHSCORES`, and a limit.
fn read_options(
    mut rest: &[&[u8]],
    sources: &mut [Source],
    [weighs, lists, counts]: [bool; 3],
) -> Outcome<Options> {
    let mut options = Options { aggregate: 0, has_scores: false, limit: usize::MAX };
    while let Some(option) = rest.split_off_first() {
        if is(option, "weights") && weighs {
            for (word, source) in
                rest.split_off(..sources.len()).ok_or(SYNTAX)?.iter().zip(&mut *sources)
            {
                source.weight = float(word).ok_or("ERR weight value is not a float")?;
            }
        } else if is(option, "aggregate") && weighs {
            options.aggregate =
                choice(rest.split_off_first().ok_or(SYNTAX)?, &["sum", "min", "max"])?;
        } else if is(option, "limit") && counts {
            let limit =
                at_least(rest.split_off_first().ok_or(SYNTAX)?, 0, "ERR LIMIT can't be negative")?;
            options.limit = if limit == 0 { usize::MAX } else { limit };
        } else {
            require(is(option, "withscores") && lists, SYNTAX)?;
            options.has_scores = true;
        }
    }
    Ok(options)
}
