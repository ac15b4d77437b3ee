//! The key-value store, public as `bpaxos::kv`. It uses only what any state machine can use.

mod cell;
mod command;
mod hasher;
mod page;
mod parts;
pub(crate) mod resp;
pub(crate) mod script;
mod slots;
mod table;
#[cfg(test)]
mod tests;
mod trie;
mod trimmer;
mod watches;

use std::io;

use bpaxos_wire::level;
pub use command::{Command, MAX_KEY_BYTES, MAX_VALUE_BYTES, Reply, TooLarge};
use script::SCRIPT;
use table::Table;
use trimmer::Trimmer;
use watches::Watches;

use crate::machine::{Conditions, Dealer, Footprint, RecordReader, Snapshot, StateMachine};

/// The key-value state machine.
#[derive(Default)]
pub struct Store {
    table: Table,
    watches: Watches,
    conditions: Conditions,
    trimmer: Trimmer,
}

/// In a snapshot, the watches follow this record, which is too short to be an entry.
const WATCHES: &[u8] = b"w";

impl Store {
    /// Whether the limits on work and memory apply. Commands from before them keep their meaning.
    #[inline]
    fn has_guards(&self) -> bool {
        self.conditions.level >= level::GUARDS
    }

    #[inline]
    fn refuses_growth(&self) -> bool {
        self.conditions.is_out_of_memory && self.has_guards()
    }

    #[inline]
    fn observe_size(&mut self) {
        self.trimmer.observe(self.memory_bytes() as usize);
    }

    #[inline]
    fn set(&mut self, key: &[u8], value: &[u8]) {
        self.watches.touch(key);
        self.table.set(key, value);
    }

    fn remove(&mut self, key: &[u8]) -> bool {
        let was_there = self.table.remove(key);
        if was_there {
            self.watches.touch(key);
        }
        was_there
    }
}

impl StateMachine for Store {
    #[inline]
    fn footprint(command: &[u8], footprint: &mut Footprint) {
        match Command::decode(command) {
            Some(Command::Get(key)) => footprint.read(key),
            Some(Command::Set(key, _) | Command::Delete(key)) => footprint.write(key),
            None => command
                .strip_prefix(&[SCRIPT])
                .into_iter()
                .for_each(|steps| script::footprint(steps, footprint)),
        }
    }

    #[inline]
    fn apply(&mut self, command: &[u8], reply: &mut Vec<u8>) {
        let result = match Command::decode(command) {
            Some(Command::Get(key)) => self.table.get(key).map_or(Reply::Missing, Reply::Value),
            Some(Command::Set(..)) if self.refuses_growth() => Reply::OutOfMemory,
            Some(Command::Set(key, value)) => {
                self.set(key, value);
                self.observe_size();
                Reply::Done
            }
            Some(Command::Delete(key)) if self.remove(key) => {
                self.observe_size();
                Reply::Done
            }
            Some(Command::Delete(_)) => Reply::Missing,
            None if command.first() == Some(&SCRIPT) => {
                self.run_script(&command[1..], reply);
                return self.observe_size();
            }
            None => Reply::Invalid,
        };
        result.encode(reply);
    }

    #[inline]
    fn prefetch(&self, command: &[u8]) {
        if let [SCRIPT, steps @ ..] = command {
            self.prefetch_script(steps);
        } else if let Some((key, _)) = command.get(1..).and_then(command::split_key) {
            self.table.prefetch(key);
        }
    }

    fn deal(&mut self, dealer: &mut Dealer<'_>) {
        self.deal_keys(dealer);
    }

    fn set_conditions(&mut self, conditions: Conditions) {
        self.conditions = conditions;
    }

    #[inline]
    fn memory_bytes(&self) -> u64 {
        // Watches have their own limit, and those of a dead node must not keep every write out.
        self.table.memory_bytes() as u64
    }

    /// An entry's record is the key's length in two bytes, the key and the value. A watch's record is
    /// its token in eight bytes, and the key.
    fn snapshot(&mut self) -> Snapshot {
        let (frozen, watches) = (self.table.freeze(), self.watches.clone());
        let trim_if_due = self.trimmer.after_snapshot();
        Snapshot::new(move |records| {
            let written = frozen.drain(|key, value| {
                records.write_parts(&[&(key.len() as u16).to_le_bytes(), key, value])
            });
            trim_if_due();
            written?;
            watches.iter().take(1).try_for_each(|_| records.write(WATCHES))?;
            watches
                .iter()
                .try_for_each(|(key, token)| records.write_parts(&[&token.to_le_bytes(), key]))
        })
    }

    fn restore(records: &mut RecordReader<'_>) -> io::Result<Store> {
        let malformed = || io::Error::other("a record is neither an entry nor a watch");
        let mut store = Store::default();
        while let Some(record) = records.read()?.filter(|record| *record != WATCHES) {
            let (key, value) = command::split_key(record).ok_or_else(malformed)?;
            store.table.set(key, value);
        }
        while let Some(record) = records.read()? {
            let (token, key) = record.split_first_chunk().ok_or_else(malformed)?;
            store.watches.insert(key, u64::from_le_bytes(*token));
        }
        store.observe_size();
        Ok(store)
    }
}
