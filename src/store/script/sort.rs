//! `SORT` and `SORT_RO`. Strings are compared as bytes, in no locale.

use std::cmp::Ordering;

use super::call::Call;
use super::verbs::Verb;
use super::words::{Outcome, SYNTAX, int, is, require};
use super::{LONG_KEY, MAX_KEY_BYTES};
use crate::store::collection::Collection;
use crate::store::entry::Kind;
use crate::store::number::float;

#[derive(Default)]
struct Options<'a> {
    is_descending: bool,
    is_alphabetic: bool,
    limit: Option<(i64, i64)>,
    target: Option<&'a [u8]>,
    by: Option<&'a [u8]>,
    gets: Vec<&'a [u8]>,
}

impl<'a> Call<'a> {
    fn sort_options(&self) -> Outcome<Options<'a>> {
        let (mut options, mut rest) = (Options::default(), self.words_from(1));
        while let Some(option) = rest.split_off_first() {
            let mut next = || rest.split_off_first().copied().ok_or(SYNTAX);
            match option {
                _ if is(option, "asc") || is(option, "desc") => {
                    options.is_descending = is(option, "desc")
                }
                _ if is(option, "alpha") => options.is_alphabetic = true,
                _ if is(option, "limit") => {
                    options.limit = Some((next()?, next()?))
                        .map(|(offset, count)| {
                            int(offset).and_then(|offset| Ok((offset, int(count)?)))
                        })
                        .transpose()?
                }
                _ if is(option, "store") && self.verb == Verb::Sort => {
                    options.target = Some(next()?)
                }
                _ if is(option, "by") => options.by = Some(next()?),
                _ if is(option, "get") => options.gets.push(next()?),
                _ => return Err(SYNTAX.into()),
            }
        }
        require(options.target.is_none_or(|key| key.len() <= MAX_KEY_BYTES), LONG_KEY)?;
        Ok(options)
    }

    /// The string or hash field that `pattern` names once `element` stands for its first `*`.
    fn look_up(&mut self, pattern: &[u8], element: &[u8]) -> Outcome<Option<Vec<u8>>> {
        let find = || {
            if pattern == b"#" {
                return Some(element.to_vec());
            }
            let (before, after) = pattern.split_at(pattern.iter().position(|byte| *byte == b'*')?);
            let key = |end: usize| [before, element, &after[1..end]].concat();
            match after.windows(2).position(|pair| pair == b"->").filter(|at| at + 2 < after.len())
            {
                Some(at) => {
                    self.read(&key(at), Kind::Hash).ok()?.get(&after[at + 2..]).map(<[u8]>::to_vec)
                }
                None => self.database.string(&key(after.len())).ok()?.map(<[u8]>::to_vec),
            }
        };
        let found = find();
        self.context
            .budget
            .charge_copy(pattern.len() + element.len() + found.as_ref().map_or(0, Vec::len))?;
        Ok(found)
    }

    pub(super) fn run_sort(&mut self) -> Outcome {
        let options = self.sort_options()?;
        let kind = self.database.head(self.word(0)).map(|head| head.kind);
        let source = self.read(
            self.word(0),
            kind.filter(|kind| matches!(kind, Kind::Set | Kind::Sorted)).unwrap_or(Kind::List),
        )?;
        self.context.budget.charge_lookups(source.len() + source.items().bytes() / 256)?;
        let is_sorted = options.by.is_none_or(|pattern| pattern.contains(&b'*'));
        // As in Redis, a set that is stored unsorted is put in the order of its members.
        let by_member = !is_sorted && source.kind == Kind::Set && options.target.is_some();
        let mut rows = Vec::new();
        for (element, _) in
            source.range(0..source.len(), options.is_descending && source.kind != Kind::Set)
        {
            let weight = options
                .by
                .filter(|_| is_sorted)
                .map(|pattern| self.look_up(pattern, element))
                .transpose()?;
            let text = weight
                .as_ref()
                .map_or(Some(element), Option::as_deref)
                .filter(|text| is_sorted && !options.is_alphabetic && !text.is_empty());
            let score = text
                .map_or(Some(0.0), float)
                .ok_or("ERR One or more scores can't be converted into double")?;
            rows.push((score, weight.flatten().filter(|_| options.is_alphabetic), element));
        }
        if is_sorted || by_member {
            rows.sort_by(|one, other| {
                one.partial_cmp(other).map_or(Ordering::Equal, |order| {
                    if options.is_descending { order.reverse() } else { order }
                })
            });
        }
        let (offset, count) = options
            .limit
            .map_or((0, usize::MAX), |(offset, count)| (offset.max(0) as usize, count as usize));
        let mut results = Vec::new();
        for (_, _, element) in rows.into_iter().skip(offset).take(count) {
            results.extend(options.gets.is_empty().then(|| Some(element.to_vec())));
            for pattern in &options.gets {
                results.push(self.look_up(pattern, element)?);
            }
        }
        let Some(target) = options.target else {
            self.out.array(results.len());
            results.iter().for_each(|result| self.out.optional(result.as_deref()));
            return Ok(());
        };
        let mut list = Collection::new(Kind::List);
        for result in results {
            list.edit(|items| items.insert(items.len(), (&[], &result.unwrap_or_default())));
        }
        self.store(target, list);
        Ok(())
    }
}
