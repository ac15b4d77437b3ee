//! The commands on strings.

use super::call::Call;
use super::expiry::Unit;
use super::verbs::Verb;
use super::words::{NOT_INTEGER, Outcome, SYNTAX, choice, extended, int, is, require, span};
use crate::store::entry::{Entry, Kind};
use crate::store::number::integer;
use crate::store::{MAX_STRING_BYTES, MAX_VALUE_BYTES};

pub(super) const OVERFLOW: &str = "ERR increment or decrement would overflow";
pub(super) const NOT_FINITE: &str = "ERR increment would produce NaN or Infinity";

/// Those of `SET` and `GETEX`.
#[derive(Default)]
struct Options<'a> {
    must_exist: Option<bool>,
    returns_old: bool,
    expiry: Option<(Unit, &'a [u8])>,
    /// `KEEPTTL` or `PERSIST`.
    has_flag: bool,
}

impl<'a> Call<'a> {
    #[inline]
    pub(super) fn run_string(&mut self) -> Outcome {
        let (key, value) = (self.word(0), self.word(1));
        match self.verb {
            Verb::Get => self.out.optional(self.database.string(key)?),
            Verb::Set if self.words.len() <= 2 => {
                self.fits(value.len())?;
                self.database.put(key, Entry::string(value, None));
                self.out.simple("OK");
            }
            _ => return self.run_other_string(key, value),
        }
        Ok(())
    }

    fn run_other_string(&mut self, key: &[u8], value: &'a [u8]) -> Outcome {
        match self.verb {
            Verb::Set => self.set(key, value, self.options(2, "keepttl")?)?,
            Verb::GetSet => {
                self.set(key, value, Options { returns_old: true, ..Options::default() })?
            }
            Verb::SetEx | Verb::PSetEx => {
                let expiry =
                    Some((Unit { is_seconds: self.verb == Verb::SetEx, is_relative: true }, value));
                self.set(key, self.word(2), Options { expiry, ..Options::default() })?;
            }
            Verb::GetEx => self.get_and_expire(key)?,
            Verb::GetDel => {
                self.out.optional(self.database.string(key)?);
                self.database.remove(key);
            }
            Verb::MGet => {
                self.out.array(self.words.len());
                self.words
                    .iter()
                    .for_each(|key| self.out.optional(self.database.string(key).unwrap_or(None)));
            }
            Verb::SetNx | Verb::MSet | Verb::MSetNx => self.set_many()?,
            Verb::StrLen => self.out.count(self.database.string(key)?.map_or(0, <[u8]>::len)),
            Verb::Append => {
                let length = self.database.string(key)?.map_or(0, <[u8]>::len);
                self.write(key, length, value).map(|length| self.out.count(length))?;
            }
            Verb::SetRange => {
                let offset =
                    usize::try_from(int(value)?).map_err(|_| "ERR offset is out of range")?;
                let length = match self.word(2) {
                    [] => self.database.string(key)?.map_or(0, <[u8]>::len),
                    bytes => self.write(key, offset, bytes)?,
                };
                self.out.count(length);
            }
            Verb::GetRange | Verb::SubStr => {
                let (start, stop) = (int(value)?, int(self.word(2))?);
                let string = self.database.string(key)?.unwrap_or_default();
                self.out.bulk(&string[string_span(start, stop, string.len())]);
            }
            Verb::IncrByFloat => {
                let old = self.database.typed(key, Kind::String)?;
                let add = || {
                    Ok(extended(old.map_or(b"0", |old| old.body))?
                        .sum(extended(value)?)
                        .ok_or(NOT_FINITE)?)
                };
                let sum = self.context.budget.charge_digits(add)?;
                self.database.put(
                    key,
                    Entry::string(sum.as_bytes(), old.and_then(|old| old.head.deadline_ms)),
                );
                self.out.bulk(sum.as_bytes());
            }
            Verb::Lcs => self.run_lcs()?,
            _ => self.add(key, value)?,
        }
        Ok(())
    }

    #[inline]
    pub(super) fn fits(&self, bytes: usize) -> Outcome {
        match self.context.is_wide {
            true => require(
                bytes <= MAX_STRING_BYTES,
                "ERR string exceeds maximum allowed size (8 MiB)",
            ),
            false => {
                require(bytes <= MAX_VALUE_BYTES, "ERR string exceeds maximum allowed size (1 MiB)")
            }
        }
    }

    /// Writes into a string, which it makes or extends as needed. Returns the new length.
    pub(super) fn write(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> Outcome<usize> {
        let length = self.database.string(key)?.map_or(0, <[u8]>::len);
        self.fits(offset.saturating_add(bytes.len()))?;
        self.context.budget.charge_change(key, length)?;
        self.context.budget.charge_bytes(offset.saturating_sub(length))?;
        self.database.write_string(key, offset, bytes);
        Ok(length.max(offset + bytes.len()))
    }

    fn options(&self, from: usize, flag: &str) -> Outcome<Options<'a>> {
        let (mut options, mut words, is_set) =
            (Options::default(), self.words_from(from).iter(), self.verb == Verb::Set);
        while let Some(word) = words.next() {
            let unit = choice(word, &Unit::OPTIONS).ok().map(Unit::of_option);
            if !self.context.is_wide && (unit.is_some() || is(word, flag)) {
                return Err(
                    "ERR expiry is not supported: keys in bpaxos have no time to live".into()
                );
            } else if let Some(unit) = unit {
                require(
                    !options.has_flag && options.expiry.is_none_or(|(earlier, _)| earlier == unit),
                    SYNTAX,
                )?;
                options.expiry = Some((unit, words.next().ok_or(SYNTAX)?));
            } else if is(word, flag) && options.expiry.is_none() {
                options.has_flag = true;
            } else if is(word, "get") && is_set {
                options.returns_old = true;
            } else {
                let must_exist = choice(word, &["nx", "xx"])? == 1;
                require(
                    is_set && options.must_exist.replace(must_exist) != Some(!must_exist),
                    SYNTAX,
                )?;
            }
        }
        Ok(options)
    }

    fn set(&mut self, key: &[u8], value: &[u8], options: Options<'_>) -> Outcome {
        let deadline =
            options.expiry.map(|(unit, word)| self.deadline(word, unit, 1)).transpose()?;
        self.fits(value.len())?;
        let old = (options.must_exist.is_some() || options.has_flag)
            .then(|| self.database.head(key))
            .flatten();
        let is_allowed = options.must_exist.is_none_or(|wanted| old.is_some() == wanted);
        match (options.returns_old, is_allowed) {
            (true, _) => self.out.optional(self.database.string(key)?),
            (false, true) => self.out.simple("OK"),
            (false, false) => self.out.null(),
        }
        let kept = old.filter(|_| options.has_flag).and_then(|old| old.deadline_ms);
        match deadline {
            _ if !is_allowed => {}
            Some((_, true)) => _ = self.database.remove(key),
            _ => self
                .database
                .put(key, Entry::string(value, deadline.map(|(ms, _)| ms as u64).or(kept))),
        }
        Ok(())
    }

    fn get_and_expire(&mut self, key: &[u8]) -> Outcome {
        let options = self.options(1, "persist")?;
        let old = self.database.typed(key, Kind::String)?;
        let deadline = options
            .expiry
            .filter(|_| old.is_some())
            .map(|(unit, word)| self.deadline(word, unit, 1))
            .transpose()?;
        let changes = deadline.is_some()
            || (options.has_flag && old.is_some_and(|old| old.head.deadline_ms.is_some()));
        if changes {
            self.context.budget.check()?;
        }
        self.out.optional(old.map(|old| old.body));
        if changes { self.set_deadline(key, deadline) } else { Ok(()) }
    }

    fn set_many(&mut self) -> Outcome {
        let (pairs, []) = self.words.as_chunks::<2>() else {
            return Err(if self.verb == Verb::MSet { Verb::MSet } else { Verb::MSetNx }
                .spec()
                .arity_error()
                .into());
        };
        let pairs = if self.verb == Verb::SetNx { &pairs[..1] } else { pairs };
        pairs.iter().try_for_each(|[_, value]| self.fits(value.len()))?;
        let is_allowed =
            self.verb == Verb::MSet || pairs.iter().all(|[key, _]| !self.database.has(key));
        for [key, value] in pairs.iter().filter(|_| is_allowed) {
            self.database.put(key, Entry::string(value, None));
        }
        if self.verb == Verb::MSet {
            self.out.simple("OK")
        } else {
            self.out.flag(is_allowed)
        }
        Ok(())
    }

    fn add(&mut self, key: &[u8], amount: &[u8]) -> Outcome {
        let amount = match self.verb {
            Verb::Incr => 1,
            Verb::Decr => -1,
            Verb::IncrBy => int(amount)?,
            _ => int(amount)?.checked_neg().ok_or("ERR decrement would overflow")?,
        };
        let old = self.database.typed(key, Kind::String)?;
        let new = old
            .map_or(Some(0), |old| integer(old.body))
            .ok_or(NOT_INTEGER)?
            .checked_add(amount)
            .ok_or(OVERFLOW)?;
        let deadline_ms = old.and_then(|old| old.head.deadline_ms);
        self.database
            .put(key, Entry::string(itoa::Buffer::new().format(new).as_bytes(), deadline_ms));
        self.out.integer(new);
        Ok(())
    }
}

/// Like [`span`], but as in Redis an end that lies before the string stands for its first place.
pub(super) fn string_span(start: i64, stop: i64, length: usize) -> std::ops::Range<usize> {
    if start < 0 && stop < start { 0..0 } else { span(start, stop.max(-(length as i64)), length) }
}
