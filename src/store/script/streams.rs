//! The commands on streams. There are no consumer groups.

use super::call::Call;
use super::stream::{self, Counters, Id};
use super::verbs::Verb;
use super::words::{NO_KEY, Outcome, SYNTAX, choice, int, is, require, unknown_subcommand};
use crate::store::collection::{Collection, end_ranks};
use crate::store::entry::Kind;
use crate::store::number::integer;

/// The most entries that trimming with `~` takes at once, unless it has a `LIMIT`.
const APPROXIMATE_LIMIT: usize = 10_000;

const NOT_ABOVE: &str =
    "ERR The ID specified in XADD is equal or smaller than the target stream top item";

#[derive(Clone, Copy)]
enum Threshold {
    Length(usize),
    Id(Id),
}

/// The options of `XADD` and `XTRIM`.
#[derive(Default)]
struct Trimming {
    threshold: Option<Threshold>,
    limit: usize,
    needs_stream: bool,
}

impl Trimming {
    /// Takes them off the front of `rest`.
    fn read(rest: &mut &[&[u8]], is_add: bool) -> Outcome<Trimming> {
        let (mut trimming, mut is_approximate, mut limit) = (Trimming::default(), false, None);
        loop {
            match *rest {
                [name, first, others @ ..] if is(name, "maxlen") || is(name, "minid") => {
                    require(
                        trimming.threshold.is_none(),
                        "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
                    )?;
                    let has_sign = !others.is_empty() && matches!(*first, b"~" | b"=");
                    let (word, others) =
                        if has_sign { (others[0], &others[1..]) } else { (*first, others) };
                    trimming.threshold = Some(match is(name, "maxlen") {
                        true => Threshold::Length(
                            int(word)?
                                .try_into()
                                .map_err(|_| "ERR The MAXLEN argument must be >= 0.")?,
                        ),
                        false => Threshold::Id(Id::read(word, 0)?),
                    });
                    (is_approximate, *rest) = (has_sign && *first == b"~", others);
                }
                [name, count, others @ ..] if is(name, "limit") => {
                    limit = Some(
                        usize::try_from(int(count)?)
                            .map_err(|_| "ERR The LIMIT argument must be >= 0.")?,
                    );
                    *rest = others;
                }
                [name, others @ ..] if is_add && is(name, "nomkstream") => {
                    (trimming.needs_stream, *rest) = (true, others)
                }
                _ => break,
            }
        }
        require(is_add || rest.is_empty(), SYNTAX)?;
        let has_threshold = trimming.threshold.is_some();
        require(
            limit.unwrap_or(0) == 0 || has_threshold,
            "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy",
        )?;
        require(
            is_add || has_threshold,
            "ERR syntax error, XTRIM must be called with a trimming strategy",
        )?;
        require(
            limit.is_none() || is_approximate,
            "ERR syntax error, LIMIT cannot be used without the special ~ option",
        )?;
        let limit = limit.unwrap_or(if is_approximate { APPROXIMATE_LIMIT } else { 0 });
        Ok(Trimming { limit: if limit == 0 { usize::MAX } else { limit }, ..trimming })
    }

    /// Returns how many entries went.
    fn apply(&self, stream: &mut Collection) -> usize {
        let count = self.limit.min(match self.threshold {
            None => 0,
            Some(Threshold::Length(most)) => stream::length(stream).saturating_sub(most),
            Some(Threshold::Id(least)) => stream.items().find(&least.key()).0.saturating_sub(1),
        });
        if count > 0 {
            stream.remove_range(1..1 + count);
        }
        count
    }
}

/// One end of a range, which `(` leaves out.
fn bound(word: &[u8], is_end: bool) -> Outcome<Id> {
    let sequence = if is_end { u64::MAX } else { 0 };
    match word {
        b"-" => Ok(Id(0)),
        b"+" => Ok(Id::MAX),
        [b'(', id @ ..] if is_end => Ok(Id(Id::read(id, sequence)?
            .0
            .checked_sub(1)
            .ok_or("ERR invalid end ID for the interval")?)),
        [b'(', id @ ..] => Ok(Id(Id::read(id, sequence)?
            .0
            .checked_add(1)
            .ok_or("ERR invalid start ID for the interval")?)),
        _ => Id::read(word, sequence),
    }
}

impl Call<'_> {
    pub(super) fn run_stream(&mut self) -> Outcome {
        let (key, mut rest) = (self.word(0), self.words_from(1));
        match self.verb {
            Verb::XAdd => self.add_entry(key, rest),
            Verb::XTrim => {
                let trimming = Trimming::read(&mut rest, false)?;
                self.change(key, Kind::Stream, |stream, _, _| Ok(trimming.apply(stream)))
                    .map(|count| self.out.count(count))
            }
            Verb::XLen => {
                self.read(key, Kind::Stream).map(|stream| self.out.count(stream::length(&stream)))
            }
            Verb::XDel => self.change(key, Kind::Stream, |stream, out, _| {
                let words = if stream.is_empty() { &[] } else { rest };
                let mut ids =
                    words.iter().map(|word| Id::read(word, 0)).collect::<Outcome<Vec<Id>>>()?;
                ids.retain(|id| {
                    stream.items().find(&id.key()).1.is_some()
                        && stream.edit(|items| items.delete(&id.key()))
                });
                if let Some((highest, counters)) = ids.iter().max().zip(Some(Counters::of(stream)))
                {
                    Counters {
                        highest_deleted: counters.highest_deleted.max(*highest),
                        ..counters
                    }
                    .save(stream);
                }
                out.count(ids.len());
                Ok(())
            }),
            Verb::XRange | Verb::XRevRange => self.list_entries(key, rest),
            Verb::XSetId => self.set_counters(key, rest),
            Verb::XInfo => self.describe_stream(),
            _ => self.read_streams(),
        }
    }

    fn add_entry(&mut self, key: &[u8], mut rest: &[&[u8]]) -> Outcome {
        let trimming = Trimming::read(&mut rest, true)?;
        let wanted = rest.split_off_first().copied().unwrap_or(b"*");
        let (is_open, is_whole) =
            (wanted.ends_with(b"-*"), wanted != b"*" && !wanted.ends_with(b"-*"));
        let given = match wanted.strip_suffix(b"-*").filter(|ms| !ms.contains(&b'-')) {
            _ if wanted == b"*" => Id::new(self.earliest_ms() as u64, 0),
            ms => Id::read(ms.unwrap_or(wanted), 0)?,
        };
        let (fields @ [_, ..], []) = rest.as_chunks::<2>() else {
            return Err(self.verb.spec().arity_error().into());
        };
        require(
            !is_whole || given > Id(0),
            "ERR The ID specified in XADD must be greater than 0-0",
        )?;
        self.change(key, Kind::Stream, |stream, out, _| {
            if stream.is_empty() && trimming.needs_stream {
                out.null();
                return Ok(());
            }
            let counters = Counters::of(stream);
            let next = Id(counters.last.0.checked_add(1).ok_or(
                "ERR The stream has exhausted the last possible ID, unable to add more items",
            )?);
            let id = if is_whole { given } else { given.max(next) };
            require(id >= next && (!is_open || id.ms() == given.ms()), NOT_ABOVE)?;
            Counters { last: id, added: counters.added.saturating_add(1), ..counters }.save(stream);
            stream::append(stream, id, fields);
            trimming.apply(stream);
            id.write(out);
            Ok(())
        })
    }

    fn list_entries(&mut self, key: &[u8], rest: &[&[u8]]) -> Outcome {
        let is_reversed = self.verb == Verb::XRevRange;
        let (first, last) = (
            bound(rest[usize::from(is_reversed)], false)?,
            bound(rest[usize::from(!is_reversed)], true)?,
        );
        let mut most = usize::MAX;
        for option in rest[2..].chunks(2) {
            require(option.len() == 2 && is(option[0], "count"), SYNTAX)?;
            most = int(option[1])?.max(0) as usize;
        }
        let stream = self.read(key, Kind::Stream)?;
        if most == 0 && !stream.is_empty() {
            self.out.null_array();
            return Ok(());
        }
        self.write_entries(&stream, stream::ranks(&stream, first, last), (most, is_reversed))
    }

    fn write_entries(
        &mut self,
        stream: &Collection,
        all: std::ops::Range<usize>,
        (most, is_reversed): (usize, bool),
    ) -> Outcome {
        let within = end_ranks(all.len(), most, is_reversed);
        self.context.budget.charge_elements(within.len())?;
        self.out.array(within.len());
        let entries =
            stream.items().walk(all.start + within.start..all.start + within.end, is_reversed);
        entries.for_each(|entry| stream::write_entry(entry, &mut self.out));
        Ok(())
    }

    /// If [`Verb::XAwait`] finds nothing, it tells the Redis port the ids after which it has looked.
    fn read_streams(&mut self) -> Outcome {
        let (mut rest, mut most) = (self.words, usize::MAX);
        let (keys, words) = loop {
            let option =
                choice(rest.split_off_first().ok_or(SYNTAX)?, &["count", "block", "streams"])?;
            let value = rest.first().ok_or(SYNTAX)?;
            match option {
                0 => most = usize::try_from(int(value)?).ok().filter(|count| *count > 0).unwrap_or(usize::MAX),
                1 => require(integer(value).ok_or("ERR timeout is not an integer or out of range")? >= 0, "ERR timeout is negative")?,
                _ if rest.len() % 2 == 1 => return Err("ERR Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.".into()),
                _ => break rest.split_at(rest.len() / 2),
            }
            rest = &rest[1..];
        };
        let (mut ids, mut found) = (Vec::new(), Vec::new());
        for (key, word) in keys.iter().zip(words) {
            let stream = self.read(key, Kind::Stream)?;
            self.context.budget.charge_copy(stream.unpacked_bytes())?;
            let after = if *word == b"$" { Counters::of(&stream).last } else { Id::read(word, 0)? };
            let ranks = after
                .0
                .checked_add(1)
                .map_or(0..0, |first| stream::ranks(&stream, Id(first), Id::MAX));
            found.extend((!ranks.is_empty()).then_some((key, stream, ranks)));
            ids.push(after.to_string());
        }
        match found.len() {
            0 if self.verb == Verb::XAwait => self.out.flat_line(b'+', ids.join(" ").as_bytes()),
            0 => self.out.null_array(),
            count if self.out.is_resp3 => self.out.map(count),
            count => self.out.array(count),
        }
        for (key, stream, ranks) in found {
            if !self.out.is_resp3 {
                self.out.array(2);
            }
            self.out.bulk(key);
            self.write_entries(&stream, ranks, (most, false))?;
        }
        Ok(())
    }

    fn set_counters(&mut self, key: &[u8], rest: &[&[u8]]) -> Outcome {
        let (last, mut added, mut deleted) = (Id::read(rest[0], 0)?, None, Id(0));
        for option in rest[1..].chunks(2) {
            let [name, value] = option else { return Err(SYNTAX.into()) };
            match choice(name, &["entriesadded", "maxdeletedid"])? {
                0 => {
                    added = Some(
                        u64::try_from(int(value)?)
                            .map_err(|_| "ERR entries_added must be positive")?,
                    )
                }
                _ => deleted = Id::read(value, 0)?,
            }
            require(
                last >= deleted,
                "ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id",
            )?;
        }
        self.change(key, Kind::Stream, |stream, out, _| {
            require(!stream.is_empty(), NO_KEY)?;
            let (old, top) = (Counters::of(stream), stream.items().get(stream.len() - 1).unwrap_or_default().0);
            require(last >= Id::of_key(top), "ERR The ID specified in XSETID is smaller than the target stream top item")?;
            let is_enough = added.is_none_or(|added| added >= stream::length(stream) as u64);
            require(is_enough, "ERR The entries_added specified in XSETID is smaller than the target stream length")?;
            let highest_deleted = if deleted == Id(0) { old.highest_deleted } else { deleted };
            Counters { last, highest_deleted, added: added.unwrap_or(old.added) }.save(stream);
            out.simple("OK");
            Ok(())
        })
    }

    fn describe_stream(&mut self) -> Outcome {
        let (Ok(what), 2) = (choice(self.word(0), &["stream", "groups"]), self.words.len()) else {
            return unknown_subcommand("xinfo", self.word(0));
        };
        let (stream, out) = (self.read(self.word(1), Kind::Stream)?, &mut self.out);
        require(!stream.is_empty(), NO_KEY)?;
        if what == 1 {
            out.array(0);
            return Ok(());
        }
        let (counters, length) = (Counters::of(&stream), stream::length(&stream));
        let [first, last] = [1, length].map(|rank| stream.items().get(rank).filter(|_| length > 0));
        out.map(8);
        for (name, count) in
            [("length", length), ("entries-added", counters.added as usize), ("groups", 0)]
        {
            out.bulk(name.as_bytes());
            out.count(count);
        }
        let first_id = Id::of_key(first.unwrap_or_default().0);
        for (name, id) in [
            ("last-generated-id", counters.last),
            ("max-deleted-entry-id", counters.highest_deleted),
            ("recorded-first-entry-id", first_id),
        ] {
            out.bulk(name.as_bytes());
            id.write(out);
        }
        for (name, entry) in [("first-entry", first), ("last-entry", last)] {
            out.bulk(name.as_bytes());
            match entry {
                Some(entry) => stream::write_entry(entry, out),
                None => out.null(),
            }
        }
        Ok(())
    }
}
