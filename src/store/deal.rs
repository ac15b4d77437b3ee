//! The quick way through many simple commands: a get, set or delete of one key in database 0, and a script
//! that is just one such `GET` or plain `SET`.
//!
//! They run in blocks, so that their cache misses overlap. One pass decodes each command and fetches its key's
//! tags. The next guesses the key's cell from those, and fetches that. The last checks the guess and applies.

use bpaxos_wire::level;

use super::database::{Database, WRONG_TYPE};
use super::entry::{Entry, is_marked};
use super::resp::Writer;
use super::script::{Arguments, Script, Verb};
use super::table::{Guess, Located};
use super::{Command, MAX_KEY_BYTES, MAX_VALUE_BYTES, Reply, Store};
use crate::machine::{Commands, Dealer, Output};

/// Enough for the first cell to have arrived when the pass that fetches it ends.
const BLOCK: usize = 32;
/// An entry that lies outside its cell is fetched this many commands ahead.
const SPILL_AHEAD: usize = 4;

#[derive(Clone, Copy, Default, PartialEq)]
enum Action {
    #[default]
    Get,
    Set,
    Delete,
}

/// How a command is answered.
#[derive(Clone, Copy, Default, PartialEq)]
enum Dialect {
    #[default]
    Native,
    Resp2,
    Resp3,
}

/// A command that is ready for the last pass.
#[derive(Clone, Copy, Default)]
struct Planned<'a> {
    key: &'a [u8],
    value: &'a [u8],
    guess: Guess,
    action: Action,
    dialect: Dialect,
}

/// What decides whether a command may take this way.
#[derive(Clone, Copy)]
struct Rules {
    refuses_growth: bool,
    /// The first level runs no wide script, and at a later one a value can be too long for a narrow reply.
    takes_wide: bool,
}

/// A script that does just what one of the store's own commands does.
#[inline]
fn decode_script(bytes: &[u8], rules: Rules) -> Option<(Command<'_>, Dialect)> {
    let script = Script::decode(bytes)?;
    let mut steps = script.steps();
    let (verb, mut arguments) = steps.next()?;
    if script.database != 0 || script.is_wide != rules.takes_wide || !steps.rest.is_empty() {
        return None;
    }
    let key = arguments.next().filter(|key| key.len() <= MAX_KEY_BYTES)?;
    let command = match (verb, arguments.next(), arguments.next()) {
        (Verb::Get, None, _) => Command::Get(key),
        (Verb::Set, Some(value), None) if value.len() <= MAX_VALUE_BYTES => {
            Command::Set(key, value)
        }
        _ => return None,
    };
    Some((command, if script.is_resp3 { Dialect::Resp3 } else { Dialect::Resp2 }))
}

/// Writes `result` as the reply to a script of one step.
#[inline(never)]
fn encode_for_script(result: Reply<'_>, dialect: Dialect, reply: &mut Vec<u8>) {
    reply.extend_from_slice(&1u32.to_le_bytes());
    let mut out = Writer::new(reply, dialect == Dialect::Resp3);
    match result {
        Reply::Done => out.simple("OK"),
        Reply::Value(value) => out.bulk(value),
        Reply::WrongType => out.error(WRONG_TYPE),
        _ => out.null(),
    }
}

impl Database {
    /// The first two passes. They end at a write that is refused or needs a head, and at any other command that
    /// has to take the general way. Returns how many it has planned.
    #[inline(never)]
    fn plan<'a>(&self, commands: Commands<'a>, rules: Rules, block: &mut [Planned<'a>]) -> usize {
        let (mut count, mut pages) = (0, [Located::default(); BLOCK]);
        for ((place, page), bytes) in block.iter_mut().zip(&mut pages).zip(commands.iter()) {
            let native = Command::decode(bytes).map(|command| (command, Dialect::Native));
            let Some((command, dialect)) = native.or_else(|| decode_script(bytes, rules)) else {
                break;
            };
            let (action, key, value) = match command {
                Command::Get(key) => (Action::Get, key, &[][..]),
                Command::Set(_, value) if rules.refuses_growth || is_marked(value) => break,
                Command::Set(key, value) => (Action::Set, key, value),
                Command::Delete(key) => (Action::Delete, key, &[][..]),
            };
            *place = Planned { key, value, action, dialect, ..*place };
            *page = self.table.locate(key);
            count += 1;
        }
        for (place, page) in block.iter_mut().zip(&pages[..count]) {
            place.guess = page.guess();
        }
        count
    }

    /// The last pass, until `output` is full. Returns how many have run.
    #[inline(never)]
    fn run_planned(&mut self, block: &[Planned<'_>], output: &mut Output<'_>) -> usize {
        let has_spills = self.table.has_large_entries();
        let is_plain = self.is_plain();
        let mut fetched = 0;
        for (at, &Planned { key, value, guess, action, dialect }) in block.iter().enumerate() {
            while has_spills && fetched < block.len().min(at + SPILL_AHEAD) {
                self.table.prefetch_guessed_spill(block[fetched].guess);
                fetched += 1;
            }
            let result = match action {
                Action::Set => {
                    if !(is_plain && self.table.overwrite_guessed(guess, key, value)) {
                        self.put_bare(key, value);
                    }
                    Reply::Done
                }
                Action::Get => {
                    let entry = self.table.get_guessed(guess, key).map(Entry::read);
                    Reply::of(entry.filter(|entry| !entry.head.is_expired(self.woken_ms)))
                }
                Action::Delete if self.remove(key) => Reply::Done,
                Action::Delete => Reply::Missing,
            };
            let has_room = match (dialect, result) {
                (Dialect::Native, Reply::Done) => output.push(Reply::DONE),
                (Dialect::Native, _) => output.push_with(|reply| result.encode(reply)),
                _ => output.push_with(|reply| encode_for_script(result, dialect, reply)),
            };
            if !has_room {
                return at + 1;
            }
        }
        block.len()
    }

    #[inline(never)]
    fn put_bare(&mut self, key: &[u8], value: &[u8]) {
        self.put(key, Entry::string(value, None));
    }
}

impl Store {
    /// Runs a step of a pipeline if it is a `GET` or a plain `SET` that concerns only the guessed cell.
    /// Returns whether it has.
    #[inline(always)]
    pub(super) fn run_guessed(
        &mut self,
        (verb, arguments): (Verb, &Arguments<'_>),
        guess: Guess,
        database: u8,
        out: &mut Writer<'_>,
    ) -> bool {
        let mut words = arguments.clone();
        if !matches!((verb, words.len()), (Verb::Get, 1) | (Verb::Set, 2))
            || database != 0
            || !self.first.is_plain()
        {
            return false;
        }
        let key = words.next().unwrap_or_default();
        let Some(value) = words.next() else {
            let held = self.first.table.get_if_guessed(guess, key);
            return held.map(|held| out.bulk(held)).is_some();
        };
        let is_done = value.len() <= MAX_VALUE_BYTES
            && !is_marked(value)
            && !self.refuses_growth()
            && self.first.table.overwrite_guessed(guess, key, value);
        if is_done {
            out.simple("OK");
        }
        is_done
    }

    pub(super) fn deal_keys(&mut self, dealer: &mut Dealer<'_>) {
        let rules = Rules {
            refuses_growth: self.refuses_growth(),
            takes_wide: self.conditions.level >= level::APPLICATIONS,
        };
        let (commands, output) = dealer.take_over();
        let mut block = [Planned::default(); BLOCK];
        while output.has_room() {
            let planned = self.first.plan(*commands, rules, &mut block);
            commands.split_off(self.first.run_planned(&block[..planned], output));
            if planned < BLOCK {
                break;
            }
        }
        self.observe_size();
    }
}
