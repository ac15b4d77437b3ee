//! Splits the store among executors, and sends each command to the part that has its key.
//!
//! A part is a store with some of the segments of each database. Watches, Lua's sources and the count of
//! messages stay behind, so a command that concerns one of those needs the whole store. So does a
//! transaction, and any command with several keys.
//!
//! A pipeline whose keys lie in several parts is cut into its steps. Run whole, it would stop early once its
//! reply or its work passed a limit, and its later steps would not run. So it is cut only if no state of the
//! store can take it there.

use std::ops::Range;

use bpaxos_wire::level;

use super::database::Database;
use super::hasher::{SEGMENTS, segment_of};
use super::script::verbs::{ANY_KEY, Family, GROWS, Keys, TIMED};
use super::script::{Arguments, ENOUGH_REPLY_BYTES, Script, Verb};
use super::{Command, Store};
use crate::machine::Router;

/// No number, status or error that a [short](Bound::Short) step replies with is longer.
const SHORT_REPLY_BYTES: usize = 128;

#[cfg(test)]
thread_local! {
    /// How often [`join_replies`] has been called.
    pub(super) static JOINED: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

/// What is known of a step's reply and of its work before it runs.
#[derive(Clone, Copy, PartialEq)]
enum Bound {
    /// It replies with one short line, and is charged nothing.
    Short,
    /// It may also reply with what the table holds for its key, or be charged for copying that.
    Value,
    Unknown,
}

/// What the steps of a script have in common.
struct Survey {
    /// The mask of the parts that have their keys.
    parts: u64,
    /// That of one of their keys.
    segment: usize,
    /// The most that their replies can come to, if each has a [`Bound`].
    reply_bytes: Option<usize>,
    sets_deadlines: bool,
}

const _: () = assert!(SEGMENTS == Router::GROUPS, "a segment is a group");

fn bound_of(verb: Verb, arguments: usize) -> Bound {
    use Verb::*;
    match verb {
        Set if arguments == 2 => Bound::Short,
        SetNx | SetEx | PSetEx | Incr | Decr | IncrBy | DecrBy | StrLen => Bound::Short,
        Del | Unlink | Exists | Type | Ttl | PTtl => Bound::Short,
        HSet | HMSet | HSetNx | HDel | HIncrBy | HExists | HLen => Bound::Short,
        LPush | RPush | LPushX | RPushX | LLen | SAdd | SRem | SIsMember | SCard => Bound::Short,
        ZAdd | ZIncrBy | ZRem | ZCard | ZScore | ZRank => Bound::Short,
        Set | Get | GetSet | GetDel | GetEx | Persist => Bound::Value,
        // An error would quote an option that it does not know.
        Expire | PExpire | ExpireAt | PExpireAt if arguments == 2 => Bound::Value,
        _ => Bound::Unknown,
    }
}

/// The key of a step that touches just one, and nothing else of the store.
#[inline]
fn only_key<'a>(verb: Verb, mut arguments: Arguments<'a>) -> Option<&'a [u8]> {
    let spec = verb.spec();
    let has_one = spec.keys == Keys::One || (spec.keys == Keys::Every && arguments.len() == 1);
    let is_local = !spec.has(ANY_KEY) && !matches!(spec.family, Family::Store | Family::Port);
    if has_one && is_local { arguments.next() } else { None }
}

#[inline]
fn may_set_deadline(verb: Verb, arguments: usize) -> bool {
    verb.spec().has(TIMED) && (verb != Verb::Set || arguments > 2)
}

fn send(router: &mut Router, segment: usize, slices: &[&[u8]], sets_deadline: bool) {
    match sets_deadline {
        true => router.send(segment, slices),
        false => router.send_without_deadline(segment, slices),
    }
}

impl Store {
    pub(super) fn split_segments(&mut self, parts: &[Range<usize>]) -> Vec<Store> {
        let sizes = parts.iter().map(Range::len);
        let mut databases: Vec<_> = self
            .databases_mut()
            .map(|database| database.split(sizes.clone()).into_iter())
            .collect();
        let part = |_| {
            let mut own = databases.iter_mut().filter_map(Iterator::next);
            let first = own.next().expect("database 0 has as many parts");
            Store { others: own.collect(), conditions: self.conditions, ..Store::with(first) }
        };
        parts.iter().map(part).collect()
    }

    pub(super) fn rejoin_segments(&mut self, parts: Vec<Store>) {
        let databases_of = |part: Store| std::iter::once(part.first).chain(part.others);
        let mut parts: Vec<_> = parts.into_iter().map(databases_of).collect();
        for database in self.databases_mut() {
            database.rejoin(parts.iter_mut().filter_map(Iterator::next).collect());
        }
        self.routed_value_bytes = 0;
        self.observe_size();
    }

    #[inline(always)]
    pub(super) fn route_by_key(&mut self, bytes: &[u8], router: &mut Router) {
        match Command::decode(bytes) {
            Some(Command::Get(key) | Command::Set(key, _) | Command::Delete(key)) => {
                if !self.first.watches.has(key) {
                    self.routed_value_bytes = self.routed_value_bytes.max(bytes.len());
                    router.send_without_deadline(segment_of(key), &[bytes]);
                }
            }
            None => self.route_script(bytes, router),
        }
    }

    #[inline(never)]
    fn route_script(&mut self, bytes: &[u8], router: &mut Router) {
        let is_known = self.conditions.level >= level::APPLICATIONS;
        let Some(script) = Script::decode(bytes).filter(|script| script.is_wide && is_known) else {
            return;
        };
        let Some(survey) = self.survey(&script, router) else { return };
        if survey.parts.is_power_of_two() {
            send(router, survey.segment, &[bytes], survey.sets_deadlines);
        } else if survey.reply_bytes.is_some_and(|bytes| bytes < ENOUGH_REPLY_BYTES) {
            let head = &bytes[..bytes.len() - script.steps.len()];
            let (mut steps, mut rest) = (script.steps(), script.steps);
            while let Some((verb, mut arguments)) = steps.next() {
                let step = &rest[..rest.len() - steps.rest.len()];
                rest = steps.rest;
                let sets_deadline = may_set_deadline(verb, arguments.len());
                let segment = segment_of(arguments.next().unwrap_or_default());
                send(router, segment, &[head, step], sets_deadline);
            }
        }
    }

    /// None if some step needs the whole store.
    fn survey(&mut self, script: &Script<'_>, router: &Router) -> Option<Survey> {
        // A database that is used for the first time is made in the whole store.
        let database: &Database = self.databases().nth(script.database.into())?;
        let (mut parts, mut segment, mut sets_deadlines) = (0, 0, false);
        let (mut steps, mut values, mut is_bounded) = (0usize, 0usize, true);
        let mut routed_value_bytes = self.routed_value_bytes;
        for (verb, arguments) in script.steps() {
            let key = only_key(verb, arguments.clone())?;
            if database.watches.has(key) {
                return None;
            }
            segment = segment_of(key);
            parts |= 1 << router.part_of(segment);
            sets_deadlines |= may_set_deadline(verb, arguments.len());
            let (spec, bound) = (verb.spec(), bound_of(verb, arguments.len()));
            steps += 1;
            values += usize::from(bound == Bound::Value);
            is_bounded &= bound != Bound::Unknown;
            if spec.has(GROWS) && matches!(spec.family, Family::Strings | Family::Bits) {
                // Such as `APPEND` can make a value of any length. The others store an argument.
                let made_bytes = match bound {
                    Bound::Unknown => usize::MAX,
                    _ => arguments.map(<[u8]>::len).sum(),
                };
                routed_value_bytes = routed_value_bytes.max(made_bytes);
            }
        }
        let value_bytes = database.longest_value_bytes(routed_value_bytes);
        let reply_bytes =
            ((steps + 1) * SHORT_REPLY_BYTES).saturating_add(values.saturating_mul(value_bytes));
        self.routed_value_bytes = routed_value_bytes;
        Some(Survey {
            parts,
            segment,
            reply_bytes: is_bounded.then_some(reply_bytes),
            sets_deadlines,
        })
    }
}

/// Joins the replies to two runs of steps: each is their count, and then what they have replied.
pub(super) fn join_replies(reply: &mut Vec<u8>, next: &[u8]) {
    debug_assert!(reply.len() < ENOUGH_REPLY_BYTES, "the whole script would have stopped here");
    #[cfg(test)]
    JOINED.set(JOINED.get() + 1);
    let (count, _) = reply.split_first_chunk_mut().expect("a script's reply has a count");
    let (more, replies) = next.split_first_chunk().expect("a script's reply has a count");
    *count = (u32::from_le_bytes(*count) + u32::from_le_bytes(*more)).to_le_bytes();
    bpaxos_wire::bytes::append(reply, replies);
}
