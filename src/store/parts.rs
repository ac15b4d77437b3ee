//! The commands that executors can run: a get, set or delete of one key, and a script that is just one
//! `GET` or plain `SET`. Each executor has a range of the table's slots.

use super::resp::Writer;
use super::script::{SCRIPT, Steps, Verb};
use super::slots::Slots;
use super::{Command, MAX_KEY_BYTES, MAX_VALUE_BYTES, Reply, Store};
use crate::machine::{Dealer, Part};

/// The command, and if it is a script whether that wants RESP3.
#[inline(always)]
fn decode(bytes: &[u8]) -> Option<(Command<'_>, Option<bool>)> {
    match bytes {
        [SCRIPT, dialect, steps @ ..] => Some((decode_step(steps)?, Some(*dialect == 1))),
        _ => Some((Command::decode(bytes)?, None)),
    }
}

#[inline(never)]
fn decode_step(steps: &[u8]) -> Option<Command<'_>> {
    let mut steps = Steps(steps);
    let (verb, mut arguments) = steps.next().filter(|_| steps.0.is_empty())?;
    let key = arguments.next().filter(|key| key.len() <= MAX_KEY_BYTES)?;
    match (verb, arguments.next(), arguments.next()) {
        (Verb::Get, None, _) => Some(Command::Get(key)),
        (Verb::Set, Some(value), None) if value.len() <= MAX_VALUE_BYTES => {
            Some(Command::Set(key, value))
        }
        _ => None,
    }
}

impl Part for Slots<'_> {
    #[inline(always)]
    fn apply(&mut self, command: &[u8], hash: u64, reply: &mut Vec<u8>) {
        let (command, dialect) = decode(command).expect("it was decoded to be dealt");
        let result = match command {
            Command::Get(key) => self.get(key, hash).map_or(Reply::Missing, Reply::Value),
            Command::Set(key, value) => {
                self.set(key, hash, value);
                Reply::Done
            }
            Command::Delete(key) if self.remove(key, hash) => Reply::Done,
            Command::Delete(_) => Reply::Missing,
        };
        let Some(is_resp3) = dialect else { return result.encode(reply) };
        reply.extend_from_slice(&1u32.to_le_bytes());
        let mut out = Writer { bytes: reply, is_resp3 };
        match result {
            Reply::Done => out.simple("OK"),
            Reply::Value(value) => out.bulk(value),
            _ => out.optional(None),
        }
    }

    #[inline]
    fn prefetch(&self, hash: u64) {
        Slots::prefetch(self, hash);
    }

    #[inline]
    fn prefetch_more(&self, hash: u64) {
        if self.counts.has_large_entries() {
            self.prefetch_spill(hash);
        }
    }
}

impl Store {
    /// A write that is refused, or that ends a watch, concerns more than its slot.
    pub(super) fn deal_keys(&mut self, dealer: &mut Dealer<'_>) {
        let (count, refuses_growth, watches) =
            (dealer.executors(), self.refuses_growth(), &self.watches);
        self.table.lend(count, |ranges| {
            let (layout, hasher) = (ranges[0].layout, ranges[0].hasher);
            dealer.deal(
                ranges,
                #[inline(always)]
                |command| {
                    let key = match decode(command)?.0 {
                        Command::Get(key) => key,
                        Command::Set(..) if refuses_growth => return None,
                        Command::Set(key, _) | Command::Delete(key) => {
                            Some(key).filter(|key| !watches.has(key))?
                        }
                    };
                    let hash = hasher.hash(key);
                    Some((
                        if count == 1 { 0 } else { layout.range_of(layout.slot_of(hash), count) },
                        hash,
                    ))
                },
            )
        });
        self.observe_size();
    }
}
