//! A key-value store whose keys and values are any bytes.
//!
//! ```
//! use bpaxos::StateMachine;
//! use bpaxos::kv::{Command, Reply, Store};
//!
//! let mut store = Store::default();
//! store.apply(&Command::Set(b"colour", b"red").to_bytes()?, &mut Vec::new());
//! let mut reply = Vec::new();
//! store.apply(&Command::Get(b"colour").to_bytes()?, &mut reply);
//! assert_eq!(Reply::decode(&reply), Some(Reply::Value(b"red")));
//! # Ok::<(), bpaxos::kv::TooLarge>(())
//! ```

mod cell;
mod command;
mod page;
mod table;
#[cfg(test)]
mod tests;

use std::io;

pub use command::{Command, MAX_KEY_BYTES, MAX_VALUE_BYTES, Reply, TooLarge};
use table::Table;

use super::{Footprint, RecordReader, Snapshot, StateMachine};

/// The key-value state machine.
#[derive(Default)]
pub struct Store {
    table: Table,
}

impl StateMachine for Store {
    #[inline]
    fn footprint(command: &[u8], footprint: &mut Footprint) {
        match Command::decode(command) {
            Some(Command::Get(key)) => footprint.read(key),
            Some(Command::Set(key, _) | Command::Delete(key)) => footprint.write(key),
            None => {}
        }
    }

    #[inline]
    fn apply(&mut self, command: &[u8], reply: &mut Vec<u8>) {
        let result = match Command::decode(command) {
            Some(Command::Get(key)) => self.table.get(key).map_or(Reply::Missing, Reply::Value),
            Some(Command::Set(key, value)) => {
                self.table.set(key, value);
                Reply::Done
            }
            Some(Command::Delete(key)) if self.table.remove(key) => Reply::Done,
            Some(Command::Delete(_)) => Reply::Missing,
            None => Reply::Invalid,
        };
        result.encode(reply);
    }

    #[inline]
    fn prefetch(&self, command: &[u8]) {
        if let Some((key, _)) = command.get(1..).and_then(command::split_key) {
            self.table.prefetch(key);
        }
    }

    /// A record is the key's length in two bytes, the key and the value.
    fn snapshot(&mut self) -> Snapshot {
        let frozen = self.table.freeze();
        Snapshot::new(move |records| {
            frozen.drain(|key, value| {
                records.write_parts(&[&(key.len() as u16).to_le_bytes(), key, value])
            })
        })
    }

    fn restore(records: &mut RecordReader<'_>) -> io::Result<Store> {
        let mut store = Store::default();
        while let Some(record) = records.read()? {
            let (key, value) = (command::split_key(record))
                .ok_or_else(|| io::Error::other("a record is not a key and a value"))?;
            store.table.set(key, value);
        }
        Ok(store)
    }
}
