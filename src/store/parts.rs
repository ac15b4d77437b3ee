//! The commands that executors can run: a get, set or delete of one key in database 0, and a script that is
//! just one such `GET` or plain `SET`. Each executor has a range of the table's slots.

use bpaxos_wire::level;

use super::database::WRONG_TYPE;
use super::entry::{Entry, Head, is_marked};
use super::resp::Writer;
use super::script::{Script, Steps, Verb};
use super::slots::Slots;
use super::{Command, MAX_KEY_BYTES, MAX_VALUE_BYTES, Reply, Store};
use crate::machine::{Dealer, Part};

struct Share<'a, 'b> {
    slots: &'a mut Slots<'b>,
    woken_ms: u64,
    has_marked: bool,
    /// The keys whose entries had a head, which the database has to hear of afterwards.
    displaced: Vec<(Vec<u8>, Head)>,
}

/// The command, and the script if it is one.
#[inline(always)]
fn decode(bytes: &[u8]) -> Option<(Command<'_>, Option<Script<'_>>)> {
    match Command::decode(bytes) {
        Some(command) => Some((command, None)),
        None => decode_script(bytes),
    }
}

#[inline(never)]
fn decode_script(bytes: &[u8]) -> Option<(Command<'_>, Option<Script<'_>>)> {
    let script = Script::decode(bytes).filter(|script| script.database == 0)?;
    let mut steps = script.steps();
    let (verb, mut arguments) = steps.next().filter(|_| matches!(steps, Steps { rest: [], .. }))?;
    let key = arguments.next().filter(|key| key.len() <= MAX_KEY_BYTES)?;
    let command = match (verb, arguments.next(), arguments.next()) {
        (Verb::Get, None, _) => Command::Get(key),
        (Verb::Set, Some(value), None) if value.len() <= MAX_VALUE_BYTES => {
            Command::Set(key, value)
        }
        _ => return None,
    };
    Some((command, Some(script)))
}

impl Share<'_, '_> {
    /// Returns whether the key is gone already.
    #[inline(never)]
    fn displace(&mut self, key: &[u8], hash: u64) -> bool {
        let held = self.slots.get(key, hash).filter(|held| is_marked(held));
        let head = held.map(|held| Entry::read(held).head);
        self.displaced.extend(head.map(|head| (key.to_vec(), head)));
        head.is_some_and(|head| head.is_expired(self.woken_ms))
    }
}

impl Part for Share<'_, '_> {
    #[inline(always)]
    fn apply(&mut self, command: &[u8], hash: u64, reply: &mut Vec<u8>) {
        let (command, script) = decode(command).expect("it was decoded to be dealt");
        let result = match command {
            Command::Get(key) => {
                let entry = self.slots.get(key, hash).map(Entry::read);
                Reply::of(entry.filter(|entry| !entry.head.is_expired(self.woken_ms)))
            }
            Command::Set(key, value) => {
                if self.has_marked {
                    self.displace(key, hash);
                }
                self.slots.set(key, hash, value);
                Reply::Done
            }
            Command::Delete(key) => {
                let is_gone = self.has_marked && self.displace(key, hash);
                if self.slots.remove(key, hash) && !is_gone { Reply::Done } else { Reply::Missing }
            }
        };
        let Some(script) = script else { return result.encode(reply) };
        reply.extend_from_slice(&1u32.to_le_bytes());
        let mut out = Writer::new(reply, script.is_resp3);
        match result {
            Reply::Done => out.simple("OK"),
            Reply::Value(value) => out.bulk(value),
            Reply::WrongType => out.error(WRONG_TYPE),
            _ => out.null(),
        }
    }

    #[inline]
    fn prefetch(&self, hash: u64) {
        self.slots.prefetch(hash);
    }

    #[inline]
    fn prefetch_more(&self, hash: u64) {
        if self.slots.counts.has_large_entries() {
            self.slots.prefetch_spill(hash);
        }
    }
}

impl Store {
    /// A write that is refused, that ends a watch or that needs a head concerns more than its slot.
    pub(super) fn deal_keys(&mut self, dealer: &mut Dealer<'_>) {
        let (count, refuses_growth) = (dealer.executors(), self.refuses_growth());
        // The first level runs no wide script, and at a later one a value can be too long for a narrow reply.
        let deals_wide = self.conditions.level >= level::APPLICATIONS;
        let (watches, side, woken_ms) =
            (&self.first.watches, &mut self.first.side, self.first.woken_ms);
        self.first.table.lend(count, |ranges| {
            let (layout, hasher, has_marked) =
                (ranges[0].layout, ranges[0].hasher, side.marked > 0);
            let share = |slots| Share { slots, woken_ms, has_marked, displaced: Vec::new() };
            let mut shares: Vec<Share<'_, '_>> = ranges.iter_mut().map(share).collect();
            dealer.deal(
                &mut shares,
                #[inline(always)]
                |command| {
                    let key = match decode(command)? {
                        (_, Some(script)) if script.is_wide != deals_wide => return None,
                        (Command::Get(key), _) => key,
                        (Command::Set(_, value), _) if refuses_growth || is_marked(value) => {
                            return None;
                        }
                        (Command::Set(key, _) | Command::Delete(key), _) => {
                            Some(key).filter(|key| !watches.has(key))?
                        }
                    };
                    let hash = hasher.hash(key);
                    Some((
                        if count == 1 { 0 } else { layout.range_of(layout.slot_of(hash), count) },
                        hash,
                    ))
                },
            );
            for (key, head) in shares.into_iter().flat_map(|share| share.displaced) {
                side.replace(&key, Some(head), None);
            }
        });
        self.observe_size();
    }
}
