//! One command at work on one database.

use triomphe::Arc;

use super::budget::Budget;
use super::steps::Script;
use super::verbs::Verb;
use super::words::Outcome;
use crate::Time;
use crate::store::collection::Collection;
use crate::store::database::{Database, Value};
use crate::store::entry::Kind;
use crate::store::events::{Event, Events};
use crate::store::resp::Writer;

/// What lasts from one step of a script to the next.
pub(super) struct Context {
    pub is_wide: bool,
    pub database: u8,
    pub budget: Budget,
    /// A Lua script that has begun to write is not stopped for lack of memory.
    pub has_lua_written: bool,
    random: u64,
}

impl Context {
    #[inline]
    pub fn new(script: &Script<'_>, budget: Budget) -> Context {
        let Script { is_wide, database, seed, .. } = *script;
        Context { is_wide, database, budget, has_lua_written: false, random: seed.into() }
    }

    /// SplitMix64. Replies depend on it, so it has to stay.
    pub fn draw(&mut self) -> u64 {
        self.random = self.random.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.random ^ self.random >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    /// `count` is above 0.
    pub fn draw_below(&mut self, count: usize) -> usize {
        (self.draw() % count as u64) as usize
    }
}

pub(super) struct Call<'a> {
    pub verb: Verb,
    /// Without the name. A wide script has as many as the verb takes.
    pub words: &'a [&'a [u8]],
    pub database: &'a mut Database,
    pub events: &'a mut Events,
    pub time: Time,
    pub context: &'a mut Context,
    pub out: Writer<'a>,
}

impl<'a> Call<'a> {
    /// Empty if there is none.
    #[inline]
    pub fn word(&self, at: usize) -> &'a [u8] {
        self.words.get(at).copied().unwrap_or_default()
    }

    pub fn words_from(&self, at: usize) -> &'a [&'a [u8]] {
        self.words.get(at..).unwrap_or_default()
    }

    /// A time that has surely passed.
    pub fn earliest_ms(&self) -> i64 {
        (self.time.earliest_us / 1000).max(self.database.woken_ms) as i64
    }

    /// The latest time at which the call can have been made. A time to live counts from here.
    pub fn latest_ms(&self) -> i64 {
        self.time.latest_us.div_ceil(1000).max(self.database.woken_ms) as i64
    }

    /// An empty one if the key is absent.
    pub fn read(&self, key: &[u8], kind: Kind) -> Outcome<Arc<Collection>> {
        Ok(self.database.collection(key, kind)?)
    }

    /// `change` fails, if at all, before it has changed anything.
    pub fn change<T>(
        &mut self,
        key: &[u8],
        kind: Kind,
        change: impl FnOnce(&mut Collection, &mut Writer<'a>, &mut Context) -> Outcome<T>,
    ) -> Outcome<T> {
        let (outcome, is_news) = self.database.change(key, kind, |collection| {
            let was_empty = collection.is_empty();
            let outcome = change(collection, &mut self.out, self.context);
            (outcome, collection.is_changed && (was_empty || kind == Kind::Stream))
        })?;
        if is_news {
            self.signal(key, kind);
        }
        outcome
    }

    /// Replaces whatever `key` holds, and replies with the length.
    pub fn store(&mut self, key: &[u8], collection: Collection) {
        self.out.count(collection.len());
        self.signal(key, collection.kind);
        self.database.put_collection(key, collection, None);
    }

    pub fn put_value(&mut self, key: &[u8], value: Value) {
        self.signal(key, value.head.kind);
        self.database.put_value(key, value);
    }

    fn signal(&mut self, key: &[u8], kind: Kind) {
        if matches!(kind, Kind::List | Kind::Sorted | Kind::Stream) {
            self.events.add(Event::Ready(self.context.database, kind, key));
        }
    }
}
