//! What sets, hashes and sorted sets have in common: removing, scanning and drawing members.

use std::collections::HashMap;

use super::call::{Call, Context};
use super::scan::Scan;
use super::words::{Outcome, SYNTAX, is, require, signed};
use crate::store::collection::score_of;
use crate::store::entry::Kind;
use crate::store::number::general;
use crate::store::resp::Writer;

/// `count` different ranks below `length`: the start of a shuffle, of which only the moved places are held.
pub(super) fn draw_ranks(count: usize, length: usize, context: &mut Context) -> Vec<usize> {
    let mut moved = HashMap::new();
    let draw = |place: usize| {
        let (other, own) =
            (place + context.draw_below(length - place), moved.remove(&place).unwrap_or(place));
        if other == place { own } else { moved.insert(other, own).unwrap_or(other) }
    };
    (0..count).map(draw).collect()
}

fn write_value(kind: Kind, value: &[u8], out: &mut Writer<'_>) {
    if kind == Kind::Sorted { out.double(score_of(value)) } else { out.bulk(value) }
}

impl Call<'_> {
    pub(super) fn remove_members(&mut self, kind: Kind) -> Outcome {
        let members = self.words_from(1);
        self.change(self.word(0), kind, |collection, out, _| {
            out.count(members.iter().filter(|member| collection.remove(member)).count());
            Ok(())
        })
    }

    pub(super) fn scan_members(&mut self, kind: Kind) -> Outcome {
        Scan::parse(&self.words[1..2], false)?;
        let collection = self.read(self.word(0), kind)?;
        let scan = Scan::parse(
            if collection.is_empty() { &self.words[1..2] } else { self.words_from(1) },
            false,
        )?;
        let count = collection.len().min(scan.count as usize);
        self.context.budget.charge_elements(count)?;
        let (cursor, all) = collection.scan(scan.cursor, count);
        let mut found = Vec::new();
        for member in all {
            let is_match =
                scan.pattern == b"*" || self.context.budget.matches(scan.pattern, member.0)?;
            found.extend(is_match.then_some(member));
        }
        self.out.array(2);
        self.out.bulk(itoa::Buffer::new().format(cursor).as_bytes());
        self.out.array(found.len() * if kind == Kind::Set { 1 } else { 2 });
        for (member, value) in found {
            self.out.bulk(member);
            match kind {
                Kind::Sorted => self.out.bulk(general(score_of(value), 17).as_bytes()),
                Kind::Hash => self.out.bulk(value),
                _ => {}
            }
        }
        Ok(())
    }

    /// `option` asks for the values too.
    pub(super) fn draw_members(&mut self, kind: Kind, option: Option<&str>) -> Outcome {
        let count = self.words.get(1).map(|word| signed(word)).transpose()?;
        let has_values = self.words.len() > 2;
        require(
            !has_values
                || (self.words.len() == 3 && option.is_some_and(|name| is(self.word(2), name))),
            SYNTAX,
        )?;
        require(
            !has_values || count.is_some_and(|count| count.abs() <= i64::MAX / 2),
            "ERR value is out of range",
        )?;
        let (collection, context) = (self.read(self.word(0), kind)?, &mut *self.context);
        let length = collection.len();
        let Some(count) = count else {
            let member = (length > 0).then(|| collection.at(context.draw_below(length))).flatten();
            self.out.optional(member.map(|(member, _)| member));
            return Ok(());
        };
        let wanted = if count >= 0 || length == 0 {
            length.min(count as usize)
        } else {
            count.unsigned_abs() as usize
        };
        context.budget.charge_lookups(wanted)?;
        let distinct = (count >= 0 && wanted < length).then(|| draw_ranks(wanted, length, context));
        let ranks = (0..wanted).map(|at| {
            if count < 0 {
                context.draw_below(length)
            } else {
                distinct.as_ref().map_or(at, |ranks| ranks[at])
            }
        });
        if has_values {
            self.out.pairs(wanted)
        } else {
            self.out.array(wanted)
        }
        for (member, value) in ranks.filter_map(|rank| collection.at(rank)) {
            if self.out.is_full() {
                break;
            }
            if has_values {
                self.out.pair();
            }
            self.out.bulk(member);
            if has_values {
                write_value(kind, value, &mut self.out);
            }
        }
        Ok(())
    }
}
