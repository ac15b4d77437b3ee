//! The commands on one set, and `SMOVE`.

use super::call::Call;
use super::members::draw_ranks;
use super::verbs::Verb;
use super::words::{NOT_POSITIVE, Outcome, SYNTAX, at_least, require};
use crate::store::entry::Kind;

impl Call<'_> {
    pub(super) fn run_set(&mut self) -> Outcome {
        let (key, members) = (self.word(0), self.words_from(1));
        match self.verb {
            Verb::SAdd => self.change(key, Kind::Set, |set, out, _| {
                out.count(members.iter().filter(|member| set.put(member, &[])).count());
                Ok(())
            }),
            Verb::SRem => self.remove_members(Kind::Set),
            Verb::SMove => self.move_member(key, self.word(1), self.word(2)),
            Verb::SPop => self.pop_members(key),
            Verb::SRandMember => {
                require(members.len() < 2, SYNTAX).and_then(|()| self.draw_members(Kind::Set, None))
            }
            Verb::SScan => self.scan_members(Kind::Set),
            verb => {
                let (set, out) = (self.read(key, Kind::Set)?, &mut self.out);
                match verb {
                    Verb::SCard => out.count(set.len()),
                    Verb::SMembers => {
                        self.context.budget.charge_elements(set.len())?;
                        out.set(set.len());
                        set.members().for_each(|(member, _)| out.bulk(member));
                    }
                    _ => {
                        if verb == Verb::SMIsMember {
                            out.array(members.len());
                        }
                        members.iter().for_each(|member| out.flag(set.get(member).is_some()));
                    }
                }
                Ok(())
            }
        }
    }

    fn move_member(&mut self, source: &[u8], target: &[u8], member: &[u8]) -> Outcome {
        if self.database.has(source) {
            self.database.typed(target, Kind::Set)?;
        }
        let is_there = self.read(source, Kind::Set)?.get(member).is_some();
        if is_there && source != target {
            self.change(source, Kind::Set, |set, _, _| Ok(set.remove(member)))?;
            self.change(target, Kind::Set, |set, _, _| Ok(set.put(member, &[])))?;
        }
        self.out.flag(is_there);
        Ok(())
    }

    fn pop_members(&mut self, key: &[u8]) -> Outcome {
        require(self.words.len() <= 2, SYNTAX)?;
        let count = self.words.get(1).map(|word| at_least(word, 0, NOT_POSITIVE)).transpose()?;
        self.change(key, Kind::Set, |set, out, context| {
            let taken = count.unwrap_or(1).min(set.len());
            context.budget.charge_lookups(taken)?;
            match count {
                Some(_) => out.set(taken),
                None if taken == 0 => out.null(),
                None => {}
            }
            if taken == 1 {
                set.take(context.draw_below(set.len()), |(member, _)| out.bulk(member));
                return Ok(());
            }
            let mut ranks = draw_ranks(taken, set.len(), context);
            ranks.iter().for_each(|rank| out.optional(set.at(*rank).map(|(member, _)| member)));
            ranks.sort_unstable();
            ranks.into_iter().rev().for_each(|rank| set.take(rank, |_| {}));
            Ok(())
        })
    }
}
