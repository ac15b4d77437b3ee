//! The Redis commands that name their keys.

use super::budget::Budget;
use super::{Arguments, Outcome, Verb};
use crate::store::resp::Writer;
use crate::store::{MAX_VALUE_BYTES, Store};

pub(crate) const SYNTAX: &str = "ERR syntax error";
pub(crate) const NOT_INTEGER: &str = "ERR value is not an integer or out of range";
const TOO_LONG: &str = "ERR string exceeds maximum allowed size (1 MiB)";

/// The length of `i64::MIN` in digits.
const MAX_INTEGER_BYTES: usize = 20;

/// Reads an integer only in the one spelling that Redis accepts.
pub(crate) fn integer(bytes: &[u8]) -> Option<i64> {
    let is_plain = matches!(bytes, [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    if !is_plain || bytes.len() > MAX_INTEGER_BYTES {
        return None;
    }
    str::from_utf8(bytes).ok()?.parse().ok()
}

fn fits(bytes: usize) -> Outcome {
    if bytes <= MAX_VALUE_BYTES { Ok(()) } else { Err(TOO_LONG) }
}

impl Store {
    pub(super) fn run_string(
        &mut self,
        verb: Verb,
        all: Arguments<'_>,
        budget: &mut Budget,
        out: &mut Writer<'_>,
    ) -> Outcome {
        let mut rest = all.clone();
        let (key, value) = (rest.next().ok_or(SYNTAX)?, rest.next().unwrap_or_default());
        match verb {
            Verb::Get => out.optional(self.table.get(key)),
            Verb::Set => return self.set_with_options(key, value, rest, out),
            Verb::GetSet => {
                return self.set_with_options(key, value, [&b"get"[..]].into_iter(), out);
            }
            Verb::GetDel => {
                out.optional(self.table.get(key));
                self.remove(key);
            }
            Verb::Del | Verb::Unlink => out.count(all.filter(|key| self.remove(key)).count()),
            Verb::Exists => out.count(all.filter(|key| self.table.get(key).is_some()).count()),
            Verb::Type => out.simple(self.table.get(key).map_or("none", |_| "string")),
            Verb::MGet => {
                out.array(all.clone().count());
                all.for_each(|key| out.optional(self.table.get(key)));
            }
            Verb::SetNx | Verb::MSet | Verb::MSetNx => return self.set_many(verb, all, out),
            Verb::Append => out.count(self.append(key, value, budget)?),
            Verb::StrLen => out.count(self.table.get(key).map_or(0, <[u8]>::len)),
            _ => return self.add(verb, key, value, out),
        }
        Ok(())
    }

    /// Returns the new length.
    fn append(&mut self, key: &[u8], tail: &[u8], budget: &mut Budget) -> Outcome<usize> {
        let Some(old_bytes) = self.table.get(key).map(<[u8]>::len) else {
            fits(tail.len())?;
            self.set(key, tail);
            return Ok(tail.len());
        };
        fits(old_bytes + tail.len())?;
        budget.charge_append(key, old_bytes)?;
        self.watches.touch(key);
        self.table.append(key, tail);
        Ok(old_bytes + tail.len())
    }

    fn set_with_options<'a>(
        &mut self,
        key: &[u8],
        value: &[u8],
        options: impl Iterator<Item = &'a [u8]>,
        out: &mut Writer<'_>,
    ) -> Outcome {
        let (mut must_exist, mut returns_old) = (None, false);
        for option in options {
            let is = |name: &str| option.eq_ignore_ascii_case(name.as_bytes());
            if (is("nx") || is("xx")) && must_exist.is_none_or(|earlier| earlier == is("xx")) {
                must_exist = Some(is("xx"));
            } else if is("get") {
                returns_old = true;
            } else if ["ex", "px", "exat", "pxat", "keepttl"].into_iter().any(is) {
                return Err("ERR expiry is not supported: keys in bpaxos have no time to live");
            } else {
                return Err(SYNTAX);
            }
        }
        fits(value.len())?;
        let is_allowed = must_exist.is_none_or(|wanted| self.table.get(key).is_some() == wanted);
        match (returns_old, is_allowed) {
            (true, _) => out.optional(self.table.get(key)),
            (false, true) => out.simple("OK"),
            (false, false) => out.optional(None),
        }
        if is_allowed {
            self.set(key, value);
        }
        Ok(())
    }

    fn set_many(&mut self, verb: Verb, all: Arguments<'_>, out: &mut Writer<'_>) -> Outcome {
        if all.clone().count() % 2 == 1 {
            return Err(match verb {
                Verb::MSet => "ERR wrong number of arguments for 'mset' command",
                _ => "ERR wrong number of arguments for 'msetnx' command",
            });
        }
        let pairs = || verb.keys(all.clone()).zip(all.clone().skip(1).step_by(2));
        pairs().try_for_each(|(_, value)| fits(value.len()))?;
        let is_allowed =
            verb == Verb::MSet || pairs().all(|(key, _)| self.table.get(key).is_none());
        pairs().filter(|_| is_allowed).for_each(|(key, value)| self.set(key, value));
        if verb == Verb::MSet {
            out.simple("OK")
        } else {
            out.count(is_allowed.into())
        }
        Ok(())
    }

    fn add(&mut self, verb: Verb, key: &[u8], amount: &[u8], out: &mut Writer<'_>) -> Outcome {
        let amount = match verb {
            Verb::Incr => 1,
            Verb::Decr => -1,
            Verb::IncrBy => integer(amount).ok_or(NOT_INTEGER)?,
            _ => integer(amount)
                .ok_or(NOT_INTEGER)?
                .checked_neg()
                .ok_or("ERR decrement would overflow")?,
        };
        let old = self.table.get(key).map_or(Some(0), integer).ok_or(NOT_INTEGER)?;
        let new = old.checked_add(amount).ok_or("ERR increment or decrement would overflow")?;
        self.set(key, itoa::Buffer::new().format(new).as_bytes());
        out.integer(new);
        Ok(())
    }
}
