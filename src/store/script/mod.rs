//! Scripts: runs of Redis commands that the store executes as one of its own.
//!
//! A script is a flag for RESP3 and then its steps. A step is a verb, a count of arguments (`u32`),
//! and each argument after its length (`u32`). The reply is the count of the steps that ran (`u32`)
//! and their replies in RESP. Any bytes are safe to run: a malformed step ends the script.

mod budget;
pub(crate) mod glob;
mod keyspace;
mod scan;
mod strings;
mod verbs;

use bpaxos_wire::bytes::append;
use bpaxos_wire::limits::MAX_REPLY_BYTES;
use budget::Budget;
pub(crate) use strings::{NOT_INTEGER, SYNTAX, integer};
pub(crate) use verbs::{SPECS, Verb};

use super::Store;
use super::resp::Writer;
use crate::Footprint;

/// The code that a script starts with, among the store's commands.
pub(crate) const SCRIPT: u8 = 4;

/// A script stops after the step that takes its reply past this, which leaves room for any one value.
const ENOUGH_REPLY_BYTES: usize = 256 << 10;

/// A key's cell is fetched so many steps ahead, and then a large entry outside it.
const CELL_LOOK_AHEAD: usize = 8;
const SPILL_LOOK_AHEAD: usize = 3;

const OUT_OF_MEMORY: &str = "OOM command not allowed when used memory > 'maxmemory'.";

/// The error is the text of a Redis error.
type Outcome<T = ()> = Result<T, &'static str>;

pub(crate) fn put_step<'a>(
    verb: Verb,
    arguments: impl Iterator<Item = &'a [u8]> + Clone,
    script: &mut Vec<u8>,
) {
    script.push(verb as u8);
    script.extend_from_slice(&(arguments.clone().count() as u32).to_le_bytes());
    for argument in arguments {
        script.extend_from_slice(&(argument.len() as u32).to_le_bytes());
        append(script, argument);
    }
}

fn take_number(bytes: &mut &[u8]) -> Option<usize> {
    let (number, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(u32::from_le_bytes(*number) as usize)
}

#[derive(Clone)]
pub(crate) struct Arguments<'a>(&'a [u8]);

impl<'a> Iterator for Arguments<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let length = take_number(&mut self.0)?;
        self.0.split_off(..length)
    }
}

/// The bytes that have not been iterated over.
pub(crate) struct Steps<'a>(pub &'a [u8]);

impl<'a> Iterator for Steps<'a> {
    type Item = (Verb, Arguments<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let verb = SPECS.get(usize::from(*self.0.split_off_first()?))?.verb;
        let count = take_number(&mut self.0)?;
        let mut rest = Arguments(self.0);
        (0..count).try_for_each(|_| rest.next().map(drop))?;
        Some((verb, Arguments(self.0.split_off(..self.0.len() - rest.0.len())?)))
    }
}

/// The steps inside a transaction. Transactions do not nest.
fn inner_steps(bytes: &[u8]) -> impl Iterator<Item = (Verb, Arguments<'_>)> {
    Steps(bytes).take_while(|(verb, _)| *verb != Verb::Exec)
}

/// The first key of each step, if it has any.
#[inline]
fn first_keys(script: &[u8]) -> impl Iterator<Item = Option<&[u8]>> {
    Steps(script.get(1..).unwrap_or_default()).map(|(verb, arguments)| verb.keys(arguments).next())
}

fn declare(verb: Verb, mut arguments: Arguments<'_>, footprint: &mut Footprint) {
    match verb {
        Verb::DbSize | Verb::Scan | Verb::Keys => footprint.read_everything(),
        // A watch may clear the table of watches, so all replicas must meet it in the same state.
        Verb::FlushDb | Verb::FlushAll | Verb::Watch => footprint.write_everything(),
        Verb::Exec => {
            let steps = inner_steps(arguments.next().unwrap_or_default());
            steps.for_each(|(verb, arguments)| declare(verb, arguments, footprint));
            arguments.skip(1).for_each(|key| footprint.write(key));
        }
        Verb::Unwatch => arguments.skip(2).for_each(|key| footprint.write(key)),
        Verb::Get | Verb::Exists | Verb::Type | Verb::MGet | Verb::StrLen => {
            verb.keys(arguments).for_each(|key| footprint.read(key));
        }
        _ => verb.keys(arguments).for_each(|key| footprint.write(key)),
    }
}

pub(super) fn footprint(script: &[u8], footprint: &mut Footprint) {
    Steps(script.get(1..).unwrap_or_default())
        .for_each(|(verb, arguments)| declare(verb, arguments, footprint));
}

impl Store {
    /// Only its first steps: [`Store::run_script`] fetches for the others as it goes.
    pub(super) fn prefetch_script(&self, script: &[u8]) {
        first_keys(script).take(CELL_LOOK_AHEAD).flatten().for_each(|key| self.table.prefetch(key));
    }

    pub(super) fn run_script(&mut self, script: &[u8], reply: &mut Vec<u8>) {
        let (is_resp3, start) = (script.first() == Some(&1), reply.len());
        reply.extend_from_slice(&[0; 4]);
        let (mut count, mut budget) = (0u32, Budget::new(self.has_guards()));
        let mut cells = first_keys(script).skip(CELL_LOOK_AHEAD);
        let mut spills = first_keys(if self.table.has_large_entries() { script } else { &[] });
        spills
            .by_ref()
            .take(SPILL_LOOK_AHEAD)
            .flatten()
            .for_each(|key| self.table.prefetch_spill(key));
        for (verb, arguments) in Steps(script.get(1..).unwrap_or_default()) {
            cells.next().flatten().into_iter().for_each(|key| self.table.prefetch(key));
            spills.next().flatten().into_iter().for_each(|key| self.table.prefetch_spill(key));
            let (before, mut out) = (reply.len(), Writer { bytes: reply, is_resp3 });
            budget.start_command();
            self.run_step(verb, arguments, &mut budget, &mut out);
            budget.note_reply(out.bytes.len() - before);
            if out.bytes.len() > MAX_REPLY_BYTES {
                out.bytes.truncate(before);
                // A read that is sent again comes first in its script, and has all the room.
                let is_read = matches!(verb, Verb::MGet | Verb::Keys | Verb::Scan);
                if is_read && count > 0 && self.has_guards() {
                    break;
                }
                out.error("ERR the command was executed, but its reply is over the limit of 2 MiB");
            }
            count += 1;
            if reply.len() >= ENOUGH_REPLY_BYTES || budget.has_done_enough() {
                break;
            }
        }
        reply[start..start + 4].copy_from_slice(&count.to_le_bytes());
    }

    /// A step that fails has changed nothing and written nothing.
    fn run_step(
        &mut self,
        verb: Verb,
        mut arguments: Arguments<'_>,
        budget: &mut Budget,
        out: &mut Writer<'_>,
    ) {
        let outcome = match verb {
            _ if self.refuses_growth() && verb.may_grow() => Err(OUT_OF_MEMORY),
            _ if verb.keys(arguments.clone()).any(|key| key.len() > super::MAX_KEY_BYTES) => {
                Err("ERR the key is over the limit of 65535 bytes")
            }
            Verb::Literal | Verb::Unwatch | Verb::Exec | Verb::Watch => {
                let (first, token) =
                    (arguments.next().unwrap_or_default(), arguments.next().unwrap_or_default());
                return self.run_control(verb, first, token, arguments, budget, out);
            }
            Verb::DbSize | Verb::Scan | Verb::Keys | Verb::FlushDb | Verb::FlushAll => {
                self.run_keyspace(verb, arguments, budget, out)
            }
            _ => self.run_string(verb, arguments, budget, out),
        };
        outcome.unwrap_or_else(|error| out.error(error));
    }

    /// `first` is the steps of a transaction, or else the reply. `token` names the watcher of `keys`.
    fn run_control(
        &mut self,
        verb: Verb,
        first: &[u8],
        token: &[u8],
        keys: Arguments<'_>,
        budget: &mut Budget,
        out: &mut Writer<'_>,
    ) {
        let token = bpaxos_wire::hash::hash(token);
        let is_untouched = match verb {
            Verb::Literal => true,
            Verb::Watch => {
                keys.for_each(|key| self.watches.add(key, token));
                true
            }
            _ => keys.filter(|key| !self.watches.remove(key, token)).count() == 0,
        };
        if verb != Verb::Exec {
            out.bytes.extend_from_slice(first);
        } else if self.refuses_growth() && inner_steps(first).any(|(verb, _)| verb.may_grow()) {
            out.error(&format!("EXECABORT Transaction discarded because of: {OUT_OF_MEMORY}"));
        } else if is_untouched {
            out.array(inner_steps(first).count());
            for (verb, arguments) in inner_steps(first) {
                self.run_step(verb, arguments, budget, out);
                // A reply that is over the limit will be thrown away, so it need not grow further.
                out.bytes.truncate(MAX_REPLY_BYTES + 1);
            }
        } else {
            out.null_array();
        }
    }
}
