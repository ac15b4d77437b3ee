//! The commands that add, read and pop members of a sorted set.

use super::call::Call;
use super::verbs::Verb;
use super::words::{self, NOT_POSITIVE, Outcome, SYNTAX, at_least, choice, float, require};
use crate::store::collection::{Collection, score_of};
use crate::store::entry::Kind;
use crate::store::resp::Writer;

/// Takes members from one end. Each is written with its score, as an array of two if it `is_nested`.
fn pop(
    set: &mut Collection,
    (count, is_max): (usize, bool),
    is_nested: bool,
    out: &mut Writer<'_>,
) {
    set.pop(count, is_max, |(member, score)| {
        if is_nested {
            out.array(2);
        }
        out.bulk(member);
        out.double(score_of(score));
    });
}

fn write_score(score: Option<f64>, out: &mut Writer<'_>) {
    match score {
        Some(score) => out.double(score),
        None => out.null(),
    }
}

impl Call<'_> {
    pub(super) fn run_sorted(&mut self) -> Outcome {
        let (verb, key, rest) = (self.verb, self.word(0), self.words_from(1));
        match verb {
            Verb::ZAdd | Verb::ZIncrBy => self.add_scores(key, rest),
            Verb::ZRem => self.remove_members(Kind::Sorted),
            Verb::ZRandMember => self.draw_members(Kind::Sorted, Some("withscores")),
            Verb::ZScan => self.scan_members(Kind::Sorted),
            Verb::ZPopMin | Verb::ZPopMax => {
                require(rest.len() < 2, SYNTAX)?;
                let count = rest.first().map(|word| at_least(word, 0, NOT_POSITIVE)).transpose()?;
                self.change(key, Kind::Sorted, |set, out, _| {
                    let (taken, is_nested) =
                        (count.unwrap_or(1).min(set.len()), count.is_some() && out.is_resp3);
                    out.array(if is_nested { taken } else { 2 * taken });
                    pop(set, (taken, verb == Verb::ZPopMax), is_nested, out);
                    Ok(())
                })
            }
            Verb::BZPopMin | Verb::BZPopMax => {
                let (keys, timeout) = self.words.split_at(self.words.len() - 1);
                words::timeout_us(timeout[0])?;
                self.pop_first_set(keys, verb == Verb::BZPopMax, None)
            }
            Verb::ZMPop | Verb::BZMPop => {
                let (keys, is_max, count) = words::multiple_pop(
                    if verb == Verb::ZMPop { self.words } else { rest },
                    ["min", "max"],
                )?;
                (verb == Verb::BZMPop).then(|| words::timeout_us(key)).transpose()?;
                self.pop_first_set(keys, is_max, Some(count))
            }
            _ => {
                let (set, out) = (self.read(key, Kind::Sorted)?, &mut self.out);
                match verb {
                    Verb::ZCard => out.count(set.len()),
                    Verb::ZScore => write_score(set.score(rest[0]), out),
                    Verb::ZMScore => {
                        out.array(rest.len());
                        rest.iter().for_each(|member| write_score(set.score(member), out));
                    }
                    _ => match set.rank(rest[0]) {
                        Some(rank) => {
                            out.count(if verb == Verb::ZRank { rank } else { set.len() - 1 - rank })
                        }
                        None => out.null(),
                    },
                }
                Ok(())
            }
        }
    }

    fn pop_first_set(&mut self, keys: &[&[u8]], is_max: bool, count: Option<usize>) -> Outcome {
        let Some(key) = keys.iter().find(|key| self.database.has(key)) else {
            self.out.null_array();
            return Ok(());
        };
        self.change(key, Kind::Sorted, |set, out, _| {
            out.array(if count.is_some() { 2 } else { 3 });
            out.bulk(key);
            count.into_iter().for_each(|count| out.array(count.min(set.len())));
            pop(set, (count.unwrap_or(1), is_max), count.is_some(), out);
            Ok(())
        })
    }

    fn add_scores(&mut self, key: &[u8], mut rest: &[&[u8]]) -> Outcome {
        let mut given = [false, false, false, false, false, self.verb == Verb::ZIncrBy];
        while let Some(Ok(position)) =
            rest.first().map(|word| choice(word, &["nx", "xx", "gt", "lt", "ch", "incr"]))
        {
            (given[position], rest) = (true, &rest[1..]);
        }
        let [nx, xx, gt, lt, counts_changes, adds] = given;
        let (pairs @ [_, ..], []) = rest.as_chunks::<2>() else { return Err(SYNTAX.into()) };
        require(!(nx && xx), "ERR XX and NX options at the same time are not compatible")?;
        require(
            u8::from(nx) + u8::from(gt) + u8::from(lt) < 2,
            "ERR GT, LT, and/or NX options at the same time are not compatible",
        )?;
        require(
            !adds || pairs.len() == 1,
            "ERR INCR option supports a single increment-element pair",
        )?;
        pairs.iter().try_for_each(|[score, _]| float(score).map(drop))?;
        self.change(key, Kind::Sorted, |set, out, _| {
            let (mut count, mut last) = (0, None);
            for [score, member] in pairs {
                let (score, mut is_nan) = (float(score)?, false);
                let old = set.rescore(member, |old| {
                    let new = Some(score + old.filter(|_| adds).unwrap_or(0.0))
                        .filter(|_| if old.is_some() { !nx } else { !xx });
                    is_nan = new.is_some_and(f64::is_nan);
                    last = new.filter(|new| {
                        !is_nan && old.is_none_or(|old| (!gt || *new > old) && (!lt || *new < old))
                    });
                    last
                });
                require(!is_nan, "ERR resulting score is not a number (NaN)")?;
                count += usize::from(
                    last.is_some() && (old.is_none() || (counts_changes && old != last)),
                );
            }
            if adds {
                write_score(last, out)
            } else {
                out.count(count)
            }
            Ok(())
        })
    }
}
