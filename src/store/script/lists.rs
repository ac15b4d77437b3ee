//! The commands on lists. A blocking one that finds nothing replies null, and the Redis port waits.

use super::call::Call;
use super::verbs::Verb;
use super::words::{
    self, NO_KEY, NOT_POSITIVE, Outcome, SYNTAX, at_least, choice, int, require, signed, span,
};
use crate::store::collection::{Collection, end_ranks};
use crate::store::entry::Kind;
use crate::store::resp::Writer;

const ENDS: [&str; 2] = ["left", "right"];

fn rank_of(index: i64, length: usize) -> Option<usize> {
    usize::try_from(if index < 0 { index + length as i64 } else { index })
        .ok()
        .filter(|rank| *rank < length)
}

fn push(list: &mut Collection, element: &[u8], is_right: bool) {
    list.edit(|items| items.insert(if is_right { items.len() } else { 0 }, (&[], element)));
}

/// Takes elements from one end, and writes them.
fn pop(list: &mut Collection, count: usize, is_right: bool, out: &mut Writer<'_>) {
    list.pop(count, is_right, |(element, _)| out.bulk(element));
}

/// The ranks at which `element` stands, among the `most` from one end. `seen` counts the elements compared.
fn search<'a>(
    list: &'a Collection,
    element: &'a [u8],
    (most, is_reversed): (usize, bool),
    seen: &'a mut usize,
) -> impl Iterator<Item = usize> {
    let elements = list
        .range(end_ranks(list.len(), most, is_reversed), is_reversed)
        .inspect(move |(other, _)| *seen += 1 + other.len() / 256);
    let found = elements.enumerate().filter(move |(_, (other, _))| *other == element);
    found.map(move |(at, _)| if is_reversed { list.len() - 1 - at } else { at })
}

impl<'a> Call<'a> {
    pub(super) fn run_list(&mut self) -> Outcome {
        let (verb, key, rest) = (self.verb, self.word(0), self.words_from(1));
        match verb {
            Verb::LPush | Verb::RPush | Verb::LPushX | Verb::RPushX => {
                self.change(key, Kind::List, |list, out, _| {
                    if !list.is_empty() || matches!(verb, Verb::LPush | Verb::RPush) {
                        rest.iter().for_each(|element| {
                            push(list, element, matches!(verb, Verb::RPush | Verb::RPushX))
                        });
                    }
                    out.count(list.len());
                    Ok(())
                })
            }
            Verb::LPop | Verb::RPop => {
                require(rest.len() < 2, "").map_err(|_| verb.spec().arity_error())?;
                let count = rest.first().map(|word| at_least(word, 0, NOT_POSITIVE)).transpose()?;
                self.change(key, Kind::List, |list, out, _| {
                    match (count, list.len()) {
                        (Some(_), 0) => out.null_array(),
                        (Some(count), length) => out.array(count.min(length)),
                        (None, 0) => out.null(),
                        (None, _) => {}
                    }
                    pop(list, count.unwrap_or(1), verb == Verb::RPop, out);
                    Ok(())
                })
            }
            Verb::BLPop | Verb::BRPop => {
                let (keys, timeout) = self.words.split_at(self.words.len() - 1);
                words::timeout_us(timeout[0])?;
                self.pop_first_list(keys, verb == Verb::BRPop, None)
            }
            Verb::LMPop | Verb::BLMPop => {
                let (keys, is_right, count) =
                    words::multiple_pop(if verb == Verb::LMPop { self.words } else { rest }, ENDS)?;
                (verb == Verb::BLMPop).then(|| words::timeout_us(key)).transpose()?;
                self.pop_first_list(keys, is_right, Some(count))
            }
            Verb::LMove | Verb::BLMove | Verb::RPopLPush | Verb::BRPopLPush => {
                self.move_element(key, self.word(1))
            }
            Verb::LLen => self.read(key, Kind::List).map(|list| self.out.count(list.len())),
            Verb::LIndex => {
                let list = self.read(key, Kind::List)?;
                let rank = if list.is_empty() { None } else { rank_of(int(rest[0])?, list.len()) };
                self.out.optional(rank.and_then(|rank| list.at(rank)).map(|(element, _)| element));
                Ok(())
            }
            Verb::LRange => {
                let ((start, stop), list) =
                    ((int(rest[0])?, int(rest[1])?), self.read(key, Kind::List)?);
                let ranks = span(start, stop, list.len());
                self.context.budget.charge_elements(ranks.len())?;
                self.out.array(ranks.len());
                list.range(ranks, false).for_each(|(element, _)| self.out.bulk(element));
                Ok(())
            }
            Verb::LPos => self.find_elements(key, rest[0]),
            _ => self.edit_list(key, rest),
        }
    }

    fn pop_first_list(&mut self, keys: &[&[u8]], is_right: bool, count: Option<usize>) -> Outcome {
        let Some(key) = keys.iter().find(|key| self.database.has(key)) else {
            self.out.null_array();
            return Ok(());
        };
        self.change(key, Kind::List, |list, out, _| {
            out.array(2);
            out.bulk(key);
            count.into_iter().for_each(|count| out.array(count.min(list.len())));
            pop(list, count.unwrap_or(1), is_right, out);
            Ok(())
        })
    }

    fn move_element(&mut self, source: &[u8], target: &[u8]) -> Outcome {
        let (from_right, to_right) = match self.verb {
            Verb::LMove | Verb::BLMove => {
                (choice(self.word(2), &ENDS)? == 1, choice(self.word(3), &ENDS)? == 1)
            }
            _ => (true, false),
        };
        if matches!(self.verb, Verb::BLMove | Verb::BRPopLPush) {
            words::timeout_us(self.word(self.words.len() - 1))?;
        }
        let list = self.read(source, Kind::List)?;
        let Some((element, _)) = list.range(end_ranks(list.len(), 1, from_right), false).next()
        else {
            self.out.null();
            return Ok(());
        };
        self.context.budget.charge_bytes(element.len())?;
        let element = element.to_vec();
        drop(list);
        // The push comes first, so that a list which is rotated never ends, and keeps its deadline.
        self.change(target, Kind::List, |list, _, _| {
            push(list, &element, to_right);
            Ok(())
        })?;
        self.change(source, Kind::List, |list, out, _| {
            pop(list, 1, from_right, out);
            Ok(())
        })
    }

    fn edit_list(&mut self, key: &[u8], rest: &'a [&'a [u8]]) -> Outcome {
        let (verb, element) = (self.verb, rest[rest.len() - 1]);
        let (first, second) = match verb {
            Verb::LTrim => (int(rest[0])?, int(rest[1])?),
            Verb::LRem => (int(rest[0])?, 0),
            Verb::LInsert => (choice(rest[0], &["before", "after"])? as i64, 0),
            _ => (0, 0),
        };
        self.change(key, Kind::List, |list, out, context| {
            let mut seen = 0;
            context.budget.check()?;
            match verb {
                Verb::LSet => {
                    require(!list.is_empty(), NO_KEY)?;
                    let rank =
                        rank_of(int(rest[0])?, list.len()).ok_or("ERR index out of range")?;
                    list.edit(|items| items.replace(rank, (&[], element)));
                    out.simple("OK");
                }
                Verb::LTrim => {
                    let kept = span(first, second, list.len());
                    list.is_changed = !list.is_empty();
                    list.remove_range(kept.end..list.len());
                    list.remove_range(0..kept.start);
                    out.simple("OK");
                }
                Verb::LRem => {
                    let most = if first == 0 { usize::MAX } else { first.unsigned_abs() as usize };
                    let mut ranks: Vec<usize> =
                        search(list, element, (usize::MAX, first < 0), &mut seen)
                            .take(most)
                            .collect();
                    out.count(ranks.len());
                    ranks.sort_unstable();
                    for run in ranks.chunk_by(|one, next| one + 1 == *next).rev() {
                        list.remove_range(run[0]..run[0] + run.len());
                    }
                }
                _ => {
                    let pivot = search(list, rest[1], (usize::MAX, false), &mut seen).next();
                    pivot.into_iter().for_each(|rank| {
                        list.edit(|items| items.insert(rank + first as usize, (&[], element)))
                    });
                    out.integer(if pivot.is_none() && !list.is_empty() {
                        -1
                    } else {
                        list.len() as i64
                    });
                }
            }
            context.budget.note_elements(seen);
            Ok(())
        })
    }

    fn find_elements(&mut self, key: &[u8], element: &[u8]) -> Outcome {
        let (mut nth, mut count, mut most, mut options) = (1, None, 0, self.words_from(2).iter());
        while let Some(option) = options.next() {
            let (option, value) =
                (choice(option, &["rank", "count", "maxlen"])?, options.next().ok_or(SYNTAX)?);
            match option {
                0 => nth = signed(value)?,
                1 => count = Some(at_least(value, 0, "ERR COUNT can't be negative")?),
                _ => most = at_least(value, 0, "ERR MAXLEN can't be negative")?,
            }
            require(
                nth != 0,
                "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start from the end of the list",
            )?;
        }
        let (list, mut seen, unlimited) =
            (
                self.read(key, Kind::List)?,
                0,
                |limit: usize| if limit == 0 { usize::MAX } else { limit },
            );
        self.context.budget.check()?;
        let found = search(&list, element, (unlimited(most), nth < 0), &mut seen)
            .skip(nth.unsigned_abs() as usize - 1);
        let ranks: Vec<usize> = found.take(count.map_or(1, unlimited)).collect();
        self.context.budget.note_elements(seen);
        match count {
            Some(_) => self.out.array(ranks.len()),
            None if ranks.is_empty() => self.out.null(),
            None => {}
        }
        ranks.into_iter().for_each(|rank| self.out.count(rank));
        Ok(())
    }
}
