//! The key-value store, public as `bpaxos::kv`. It uses only what any state machine can use, apart from
//! handing freed memory back to the kernel, and taking whole blocks of commands in [`deal`].

mod cell;
mod collection;
mod command;
mod database;
mod deadlines;
mod deal;
mod entry;
pub(crate) mod events;
mod hasher;
#[cfg(feature = "lua")]
mod lua;
pub(crate) mod number;
mod page;
pub(crate) mod resp;
mod routing;
pub(crate) mod script;
mod segment;
mod side;
mod snapshot;
mod sources;
mod table;
mod tags;
#[cfg(test)]
mod tests;
mod tree;
mod trie;
mod trimmer;
mod watches;

use std::io;

use bpaxos_wire::level;
pub use command::{Command, MAX_KEY_BYTES, MAX_VALUE_BYTES, Reply, TooLarge};
use database::Database;
use entry::Entry;
use events::Events;
use script::Script;
use sources::Sources;
use trimmer::Trimmer;

use crate::machine::{
    Conditions, Dealer, Footprint, RecordReader, Router, Snapshot, StateMachine, Time, name,
};

pub(crate) const DATABASES: u8 = 16;

/// The longest string that Redis commands can make.
pub(crate) const MAX_STRING_BYTES: usize = 8 << 20;

/// A wake-up frees at most this many keys that are due, and leaves the rest to the next.
const REAPED_KEYS: usize = 2048;

/// The key-value state machine.
pub struct Store {
    first: Database,
    /// Those from number 1 on, as far as they have been used.
    others: Vec<Database>,
    sources: Sources,
    /// How many messages `PUBLISH` has sent.
    published: u64,
    /// The keys that this process has freed at their deadlines. It is no part of the state.
    reaped: u64,
    conditions: Conditions,
    time: Time,
    events: Events,
    trimmer: Trimmer,
    /// No command that has been routed since the store was last whole makes a longer string. It is no part
    /// of the state.
    routed_value_bytes: usize,
}

impl Default for Store {
    fn default() -> Store {
        Store::with(Database::default())
    }
}

impl Store {
    fn with(first: Database) -> Store {
        Store {
            first,
            others: Vec::new(),
            sources: Sources::default(),
            published: 0,
            reaped: 0,
            conditions: Conditions::default(),
            time: Time::default(),
            events: Events::default(),
            trimmer: Trimmer::default(),
            routed_value_bytes: 0,
        }
    }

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

    /// `number` is below [`DATABASES`].
    #[inline]
    fn database(&mut self, number: u8) -> &mut Database {
        let Some(at) = usize::from(number).checked_sub(1) else { return &mut self.first };
        if at >= self.others.len() {
            self.others.resize_with(at + 1, Database::default);
            self.set_woken(self.first.woken_ms);
        }
        &mut self.others[at]
    }

    #[inline]
    fn databases(&self) -> impl Iterator<Item = &Database> {
        std::iter::once(&self.first).chain(&self.others)
    }

    fn databases_mut(&mut self) -> impl Iterator<Item = &mut Database> {
        std::iter::once(&mut self.first).chain(&mut self.others)
    }

    fn set_woken(&mut self, woken_ms: u64) {
        self.databases_mut().for_each(|database| database.woken_ms = woken_ms);
    }

    #[inline]
    fn set(&mut self, key: &[u8], value: &[u8]) {
        self.first.put(key, Entry::string(value, None));
    }

    /// A wide script is invalid before the feature level that added it, as older replicas cannot run it.
    #[inline]
    fn script<'a>(&self, command: &'a [u8]) -> Option<Script<'a>> {
        Script::decode(command)
            .filter(|script| !script.is_wide || self.conditions.level >= level::APPLICATIONS)
    }
}

impl StateMachine for Store {
    const NAME: &'static str =
        if cfg!(feature = "lua") { name::STORE } else { name::STORE_WITHOUT_LUA };
    const KEEPS_TIME: bool = true;
    const SPLITS: bool = true;

    #[inline]
    fn footprint(command: &[u8], footprint: &mut Footprint) {
        match Command::decode(command) {
            Some(Command::Get(key)) => footprint.read(key),
            Some(Command::Set(key, _) | Command::Delete(key)) => footprint.write(key),
            None => {
                Script::decode(command).into_iter().for_each(|script| script.declare(footprint))
            }
        }
    }

    #[inline]
    fn apply(&mut self, command: &[u8], reply: &mut Vec<u8>) {
        let result = match Command::decode(command) {
            Some(Command::Get(key)) => return Reply::of(self.first.entry(key)).encode(reply),
            Some(Command::Set(..)) if self.refuses_growth() => Reply::OutOfMemory,
            Some(Command::Set(key, value)) => {
                self.set(key, value);
                Reply::Done
            }
            Some(Command::Delete(key)) if self.first.remove(key) => Reply::Done,
            Some(Command::Delete(_)) => Reply::Missing,
            None if let Some(script) = self.script(command) => {
                self.run_script(&script, reply);
                self.routed_value_bytes = 0;
                return self.observe_size();
            }
            None => Reply::Invalid,
        };
        self.observe_size();
        result.encode(reply);
    }

    #[inline]
    fn prefetch(&self, command: &[u8]) {
        if let Some(script) = Script::decode(command) {
            self.prefetch_script(&script);
        } else if let Some((key, _)) = command.get(1..).and_then(command::split_key) {
            self.first.table.prefetch(key);
        }
    }

    fn deal(&mut self, dealer: &mut Dealer<'_>) {
        self.deal_keys(dealer);
    }

    fn split_state(&mut self, parts: &[std::ops::Range<usize>]) -> Vec<Store> {
        self.split_segments(parts)
    }

    fn rejoin_state(&mut self, parts: Vec<Store>) {
        self.rejoin_segments(parts);
    }

    #[inline(always)]
    fn route_command(&mut self, command: &[u8], router: &mut Router) {
        self.route_by_key(command, router);
    }

    fn join_replies(reply: &mut Vec<u8>, next: &[u8]) {
        routing::join_replies(reply, next);
    }

    fn set_conditions(&mut self, conditions: Conditions) {
        self.conditions = conditions;
    }

    fn set_time(&mut self, time: Time) {
        self.time = time;
    }

    #[inline]
    fn next_deadline_us(&self) -> Option<u64> {
        self.databases()
            .filter_map(Database::next_deadline_ms)
            .min()
            .map(|ms| ms.saturating_mul(1000))
    }

    fn wake(&mut self, now_us: u64) {
        self.set_woken(self.first.woken_ms.max(now_us / 1000));
        let left =
            self.databases_mut().fold(REAPED_KEYS, |left, database| left - database.reap(left));
        self.reaped += (REAPED_KEYS - left) as u64;
        self.trimmer.is_early =
            left == 0 && self.next_deadline_us().is_some_and(|due_us| due_us <= now_us);
        self.observe_size();
    }

    fn take_events(&mut self, sink: &mut dyn FnMut(&[u8])) {
        self.events.take(sink);
    }

    #[inline]
    fn memory_bytes(&self) -> u64 {
        (self.databases().map(Database::memory_bytes).sum::<usize>() + self.sources.bytes) as u64
    }

    fn snapshot(&mut self) -> Snapshot {
        self.freeze()
    }

    fn restore(records: &mut RecordReader<'_>) -> io::Result<Store> {
        Store::thaw(records)
    }
}
