//! The commands on hashes.

use super::call::Call;
use super::strings::{NOT_FINITE, OVERFLOW};
use super::verbs::Verb;
use super::words::{Outcome, extended, int, require};
use crate::store::entry::Kind;
use crate::store::number::{Extended, integer};

impl Call<'_> {
    pub(super) fn run_hash(&mut self) -> Outcome {
        let (verb, key, field) = (self.verb, self.word(0), self.word(1));
        match verb {
            Verb::HSet | Verb::HMSet | Verb::HSetNx => {
                let (pairs, []) = self.words[1..].as_chunks::<2>() else {
                    return Err(verb.spec().arity_error().into());
                };
                self.change(key, Kind::Hash, |hash, out, _| {
                    let is_allowed = verb != Verb::HSetNx || hash.get(field).is_none();
                    let added = pairs
                        .iter()
                        .filter(|[field, value]| is_allowed && hash.put(field, value))
                        .count();
                    if verb == Verb::HMSet {
                        out.simple("OK")
                    } else {
                        out.count(added)
                    }
                    Ok(())
                })
            }
            Verb::HIncrBy => {
                let amount = int(self.word(2))?;
                self.change(key, Kind::Hash, |hash, out, _| {
                    let old = hash
                        .get(field)
                        .map_or(Some(0), integer)
                        .ok_or("ERR hash value is not an integer")?;
                    let new = old.checked_add(amount).ok_or(OVERFLOW)?;
                    hash.put(field, itoa::Buffer::new().format(new).as_bytes());
                    out.integer(new);
                    Ok(())
                })
            }
            Verb::HIncrByFloat => {
                self.context.budget.check()?;
                let amount = extended(self.word(2))?;
                require(amount.is_finite(), "ERR value is NaN or Infinity")?;
                self.change(key, Kind::Hash, |hash, out, context| {
                    let old = || {
                        Extended::read(hash.get(field).unwrap_or(b"0"))
                            .ok_or("ERR hash value is not a float")
                    };
                    let sum = context
                        .budget
                        .charge_digits(|| Ok(old()?.sum(amount).ok_or(NOT_FINITE)?))?;
                    hash.put(field, sum.as_bytes());
                    out.bulk(sum.as_bytes());
                    Ok(())
                })
            }
            Verb::HDel => self.remove_members(Kind::Hash),
            Verb::HRandField => self.draw_members(Kind::Hash, Some("withvalues")),
            Verb::HScan => self.scan_members(Kind::Hash),
            _ => self.read_hash(key, field),
        }
    }

    fn read_hash(&mut self, key: &[u8], field: &[u8]) -> Outcome {
        let (hash, out) = (self.read(key, Kind::Hash)?, &mut self.out);
        match self.verb {
            Verb::HGet => out.optional(hash.get(field)),
            Verb::HMGet => {
                out.array(self.words.len() - 1);
                self.words[1..].iter().for_each(|field| out.optional(hash.get(field)));
            }
            Verb::HLen => out.count(hash.len()),
            Verb::HStrLen => out.count(hash.get(field).map_or(0, <[u8]>::len)),
            Verb::HExists => out.flag(hash.get(field).is_some()),
            verb => {
                self.context.budget.charge_elements(hash.len())?;
                if verb == Verb::HGetAll {
                    out.map(hash.len())
                } else {
                    out.array(hash.len())
                }
                for (field, value) in hash.members() {
                    let parts = [
                        (verb != Verb::HVals).then_some(field),
                        (verb != Verb::HKeys).then_some(value),
                    ];
                    parts.into_iter().flatten().for_each(|part| out.bulk(part));
                }
            }
        }
        Ok(())
    }
}
