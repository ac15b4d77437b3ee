//! The commands on a range of a sorted set: by rank, by score or by member.

use std::ops::Range;

use super::call::Call;
use super::verbs::Verb;
use super::words::{Outcome, SYNTAX, int, is, require, span};
use crate::store::collection::{Collection, score_bytes, score_of};
use crate::store::entry::Kind;
use crate::store::number::any_float;

#[derive(Clone, Copy, PartialEq)]
enum By {
    Rank,
    Score,
    Member,
}

/// One end of a range. The flag says that it lies just above its score or member, and not just below.
enum Bound<'a> {
    Rank(i64),
    Score(f64, bool),
    Member(&'a [u8], bool),
    Lowest,
    Highest,
}

impl Bound<'_> {
    fn read(word: &[u8], by: By, is_upper: bool) -> Outcome<Bound<'_>> {
        Ok(match (by, word) {
            (By::Rank, _) => Bound::Rank(int(word)?),
            (By::Score, _) => {
                let digits = word.strip_prefix(b"(").unwrap_or(word);
                let score = if digits.is_empty() { Some(0.0) } else { any_float(digits) };
                Bound::Score(
                    score.ok_or("ERR min or max is not a float")?,
                    is_upper == (digits.len() == word.len()),
                )
            }
            (_, b"-") => Bound::Lowest,
            (_, b"+") => Bound::Highest,
            (_, [mark @ (b'[' | b'('), member @ ..]) => {
                Bound::Member(member, is_upper == (*mark == b'['))
            }
            _ => return Err("ERR min or max not valid string range item".into()),
        })
    }

    /// How many members lie below it. As in Redis, a range by member presumes that the members ascend.
    fn rank(&self, set: &Collection) -> usize {
        match *self {
            Bound::Score(score, is_above) => {
                set.items()
                    .find(
                        &(u64::from_be_bytes(score_bytes(score)) + u64::from(is_above))
                            .to_be_bytes(),
                    )
                    .0
            }
            Bound::Member(member, is_above) => {
                let (mut low, mut high) = (0, set.len());
                while low < high {
                    let middle = low.midpoint(high);
                    let other = set.at(middle).unwrap_or_default().0;
                    if other < member || (is_above && other == member) {
                        low = middle + 1
                    } else {
                        high = middle
                    }
                }
                low
            }
            Bound::Highest => set.len(),
            Bound::Lowest | Bound::Rank(_) => 0,
        }
    }
}

fn ranks(set: &Collection, [low, high]: &[Bound<'_>; 2], is_reversed: bool) -> Range<usize> {
    match (low, high) {
        (&Bound::Rank(start), &Bound::Rank(stop)) => {
            let ranks = span(start, stop, set.len());
            if is_reversed { set.len() - ranks.end..set.len() - ranks.start } else { ranks }
        }
        _ => Some(low.rank(set)..high.rank(set)).filter(|ranks| !ranks.is_empty()).unwrap_or(0..0),
    }
}

fn bounds<'a>([low, high]: [&'a [u8]; 2], by: By) -> Outcome<[Bound<'a>; 2]> {
    Ok([Bound::read(low, by, false)?, Bound::read(high, by, true)?])
}

impl Call<'_> {
    pub(super) fn run_range(&mut self) -> Outcome {
        use Verb::*;
        let (key, ends) = (self.word(0), [self.word(1), self.word(2)]);
        let by = match self.verb {
            ZRangeByScore | ZRevRangeByScore | ZCount | ZRemRangeByScore => By::Score,
            ZRangeByLex | ZRevRangeByLex | ZLexCount | ZRemRangeByLex => By::Member,
            _ => By::Rank,
        };
        match self.verb {
            ZCount | ZLexCount => {
                let bounds = bounds(ends, by)?;
                self.read(key, Kind::Sorted)
                    .map(|set| self.out.count(ranks(&set, &bounds, false).len()))
            }
            ZRemRangeByRank | ZRemRangeByScore | ZRemRangeByLex => {
                let bounds = bounds(ends, by)?;
                self.change(key, Kind::Sorted, |set, out, context| {
                    let ranks = ranks(set, &bounds, false);
                    context.budget.charge_elements(ranks.len())?;
                    out.count(ranks.len());
                    set.remove_range(ranks);
                    Ok(())
                })
            }
            verb => {
                self.list_range(by, matches!(verb, ZRevRange | ZRevRangeByScore | ZRevRangeByLex))
            }
        }
    }

    fn list_range(&mut self, mut by: By, mut is_reversed: bool) -> Outcome {
        let (stores, is_general) =
            (self.verb == Verb::ZRangeStore, matches!(self.verb, Verb::ZRange | Verb::ZRangeStore));
        let words = self.words_from(stores.into());
        let (mut has_scores, mut offset, mut limit, mut options) = (false, 0, -1, &words[3..]);
        while let Some(option) = options.split_off_first() {
            match option {
                _ if is(option, "withscores") && !stores => has_scores = true,
                _ if is(option, "limit") && options.len() >= 2 => {
                    (offset, limit, options) = (int(options[0])?, int(options[1])?, &options[2..])
                }
                _ if is(option, "rev") && is_general && !is_reversed => is_reversed = true,
                _ if is(option, "byscore") && is_general && by == By::Rank => by = By::Score,
                _ if is(option, "bylex") && is_general && by == By::Rank => by = By::Member,
                _ => return Err(SYNTAX.into()),
            }
        }
        require(
            limit == -1 || by != By::Rank,
            "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
        )?;
        require(
            !has_scores || by != By::Member,
            "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
        )?;
        let bounds = bounds(
            if is_reversed && by != By::Rank { [words[2], words[1]] } else { [words[1], words[2]] },
            by,
        )?;
        let set = self.read(words[0], Kind::Sorted)?;
        let all = ranks(&set, &bounds, is_reversed);
        // A negative offset skips all, and a negative limit is none.
        let skipped = if by == By::Rank { 0 } else { all.len().min(offset as usize) };
        let count = (all.len() - skipped).min(limit as usize);
        let start = if is_reversed { all.end - skipped - count } else { all.start + skipped };
        let members = set.range(start..start + count, is_reversed);
        if stores {
            self.context.budget.charge_lookups(count)?;
            let mut copy = Collection::new(Kind::Sorted);
            members.for_each(|(member, score)| _ = copy.put(member, score));
            self.context.budget.note_bytes(copy.items().bytes());
            self.store(self.word(0), copy);
        } else {
            self.context.budget.charge_elements(count)?;
            self.write_scored(
                count,
                members.map(|(member, score)| (member, score_of(score))),
                has_scores,
            );
        }
        Ok(())
    }

    pub(super) fn write_scored<'b>(
        &mut self,
        count: usize,
        members: impl Iterator<Item = (&'b [u8], f64)>,
        has_scores: bool,
    ) {
        if !has_scores {
            self.out.array(count);
            return members.for_each(|(member, _)| self.out.bulk(member));
        }
        self.out.pairs(count);
        for (member, score) in members {
            self.out.pair();
            self.out.bulk(member);
            self.out.double(score);
        }
    }
}
