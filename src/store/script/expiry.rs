//! The commands and options that set, read and clear a key's deadline.

use super::call::Call;
use super::verbs::Verb;
use super::words::{Outcome, choice, int, require, shown};

/// How a time is given.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Unit {
    pub is_seconds: bool,
    pub is_relative: bool,
}

impl Unit {
    pub const OPTIONS: [&str; 4] = ["ex", "px", "exat", "pxat"];

    /// That of one of [`Unit::OPTIONS`].
    pub fn of_option(position: usize) -> Unit {
        Unit { is_seconds: position.is_multiple_of(2), is_relative: position < 2 }
    }
}

impl Call<'_> {
    /// The deadline in `word`, which must be at least `least`, and whether it has passed.
    pub(super) fn deadline(&self, word: &[u8], unit: Unit, least: i64) -> Outcome<(i64, bool)> {
        let (number, base_ms) = (int(word)?, if unit.is_relative { self.latest_ms() } else { 0 });
        let ms = Some(number)
            .filter(|number| *number >= least)
            .and_then(|number| number.checked_mul(if unit.is_seconds { 1000 } else { 1 }));
        let deadline_ms = ms.and_then(|ms| ms.checked_add(base_ms));
        let deadline_ms = deadline_ms.ok_or_else(|| {
            format!("ERR invalid expire time in '{}' command", self.verb.spec().name)
        })?;
        Ok((
            deadline_ms,
            if unit.is_relative { number <= 0 } else { deadline_ms <= self.earliest_ms() },
        ))
    }

    /// Gives a key that is there another deadline or none. One that has passed removes it.
    pub(super) fn set_deadline(&mut self, key: &[u8], deadline: Option<(i64, bool)>) -> Outcome {
        if let Some((_, true)) = deadline {
            self.database.remove(key);
            return Ok(());
        }
        self.context.budget.charge_bytes(self.database.body_bytes(key))?;
        if let Some(mut value) = self.database.value(key) {
            value.head.deadline_ms = deadline.map(|(ms, _)| ms as u64);
            self.database.put_value(key, value);
        }
        Ok(())
    }

    pub(super) fn run_expiry(&mut self) -> Outcome {
        let key = self.word(0);
        let deadline = self.database.head(key).map(|head| head.deadline_ms.map(|ms| ms as i64));
        match (self.verb, deadline) {
            (Verb::Expire | Verb::PExpire | Verb::ExpireAt | Verb::PExpireAt, _) => {
                return self.expire(key, deadline);
            }
            (Verb::Persist, Some(Some(_))) => {
                self.set_deadline(key, None).map(|()| self.out.flag(true))?
            }
            (Verb::Persist, _) => self.out.flag(false),
            (_, None) => self.out.integer(-2),
            (_, Some(None)) => self.out.integer(-1),
            (verb, Some(Some(deadline_ms))) => {
                let is_relative = matches!(verb, Verb::Ttl | Verb::PTtl);
                let ms = (deadline_ms - if is_relative { self.latest_ms() } else { 0 }).max(0);
                let is_seconds = matches!(verb, Verb::Ttl | Verb::ExpireTime);
                self.out.integer(if is_seconds { ms.saturating_add(500) / 1000 } else { ms });
            }
        }
        Ok(())
    }

    /// `old` is None if the key is absent.
    fn expire(&mut self, key: &[u8], old: Option<Option<i64>>) -> Outcome {
        let mut given = [false; 4];
        for option in self.words_from(2) {
            let position = choice(option, &["nx", "xx", "gt", "lt"]);
            given[position.map_err(|_| format!("ERR Unsupported option {}", shown(option)))?] =
                true;
        }
        let [nx, xx, gt, lt] = given;
        require(
            !(nx && (xx || gt || lt)),
            "ERR NX and XX, GT or LT options at the same time are not compatible",
        )?;
        require(!(gt && lt), "ERR GT and LT options at the same time are not compatible")?;
        let unit = Unit::of_option(self.verb as usize - Verb::Expire as usize);
        let new @ (new_ms, _) = self.deadline(self.word(1), unit, i64::MIN)?;
        let is_allowed = old.is_some_and(|old| match old {
            None => !xx && !gt,
            Some(old_ms) => !nx && (!gt || new_ms > old_ms) && (!lt || new_ms < old_ms),
        });
        if is_allowed {
            self.set_deadline(key, Some(new))?;
        }
        self.out.flag(is_allowed);
        Ok(())
    }
}
