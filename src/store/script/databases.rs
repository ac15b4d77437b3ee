//! The commands that concern more than one database, or none.

use super::call::Context;
use super::verbs::Verb;
use super::words::{self, Outcome, SYNTAX, choice, is, require};
use crate::StateMachine;
use crate::store::Store;
use crate::store::database::Database;
use crate::store::events::Event;
use crate::store::number::integer;
use crate::store::resp::Writer;

impl Store {
    pub(super) fn run_across(
        &mut self,
        verb: Verb,
        words: &[&[u8]],
        context: &mut Context,
        out: &mut Writer<'_>,
    ) -> Outcome {
        match verb {
            Verb::FlushDb | Verb::FlushAll => {
                require(words.len() <= 1, SYNTAX)?;
                words.first().map(|mode| choice(mode, &["sync", "async"])).transpose()?;
                match verb {
                    Verb::FlushDb => self.database(context.database).clear(),
                    _ => self.databases_mut().for_each(Database::clear),
                }
                out.simple("OK");
            }
            Verb::Select => {
                context.database = words::database(words[0])?;
                out.simple("OK");
            }
            Verb::SwapDb => self.swap(words, context).map(|()| out.simple("OK"))?,
            Verb::Move | Verb::Copy => self.transfer(verb, words, context, out)?,
            Verb::Time => {
                let now_us = self.time.earliest_us.max(self.first.woken_ms.saturating_mul(1000));
                let parts = [now_us / 1_000_000, now_us % 1_000_000].map(|part| part.to_string());
                out.bulks(parts.iter().map(String::as_bytes));
            }
            Verb::Publish => {
                self.published = self.published.wrapping_add(1);
                self.events.add(Event::Message {
                    number: self.published,
                    channel: words[0],
                    text: words[1],
                });
                out.integer(words.get(2).and_then(|count| integer(count)).unwrap_or(0));
            }
            Verb::Published => out.count(self.published as usize),
            _ => return Err("ERR Command not allowed inside a transaction".into()),
        }
        Ok(())
    }

    /// For `INFO`: this replica's memory and freed keys, the count of scripts, and each database's keys and
    /// deadlines. It is the one reply in which replicas may differ. No command can read it.
    pub(super) fn census(&self) -> String {
        let counts = self
            .databases()
            .map(Database::counts)
            .map(|(keys, deadlines)| format!(" {keys} {deadlines}"));
        format!(
            "{} {} {}{}",
            self.memory_bytes(),
            self.reaped,
            self.sources.len(),
            counts.collect::<String>()
        )
    }

    fn swap(&mut self, words: &[&[u8]], context: &mut Context) -> Outcome {
        let is_number = |word| integer(word).is_some_and(|number| i32::try_from(number).is_ok());
        require(is_number(words[0]), "ERR invalid first DB index")?;
        require(is_number(words[1]), "ERR invalid second DB index")?;
        let (one, other) = (words::database(words[0])?, words::database(words[1])?);
        if one != other {
            context.budget.charge_bytes(
                self.database(one).watches.bytes() + self.database(other).watches.bytes(),
            )?;
            let mut all = self.databases_mut().skip(one.min(other).into());
            if let Some((low, high)) = all.next().zip(all.nth(usize::from(one.abs_diff(other)) - 1))
            {
                low.swap(high);
            }
            drop(all);
            self.events.add(Event::AnyReady);
        }
        Ok(())
    }

    fn transfer(
        &mut self,
        verb: Verb,
        words: &[&[u8]],
        context: &mut Context,
        out: &mut Writer<'_>,
    ) -> Outcome {
        let (home, source, mut replaces) = (context.database, words[0], false);
        let (mut number, target) = if verb == Verb::Move {
            (words::database(words[1])?, source)
        } else {
            (home, words[1])
        };
        let mut options = words[2..].iter();
        while let Some(option) = options.next() {
            match is(option, "db") {
                true => number = words::database(options.next().ok_or(SYNTAX)?)?,
                false => replaces = choice(option, &["replace"]).map(|_| true)?,
            }
        }
        require(
            (number, target) != (home, source),
            "ERR source and destination objects are the same",
        )?;
        // A copy shares a large collection's nodes, but a checkpoint writes both, and a change parts them.
        let large_bytes = self
            .database(home)
            .side
            .large(source)
            .filter(|_| verb == Verb::Copy)
            .map(|large| large.items().bytes());
        let large_bytes = large_bytes.filter(|_| self.database(home).has(source));
        context
            .budget
            .charge_bytes(large_bytes.unwrap_or(self.database(home).body_bytes(source)))?;
        let is_free = replaces || !self.database(number).has(target);
        let Some(value) = is_free.then(|| self.database(home).value(source)).flatten() else {
            out.flag(false);
            return Ok(());
        };
        if verb == Verb::Move {
            self.database(home).remove(source);
        }
        context.database = number;
        self.call(verb, words, context, out).put_value(target, value);
        context.database = home;
        out.flag(true);
        Ok(())
    }
}
