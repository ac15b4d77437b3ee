//! Runs [scripts](steps). The reply is the count of the steps that ran (`u32`) and their replies in RESP.
//!
//! [`verbs`] lists the commands. Each family of them has a file, and all work through a [`Call`].

mod algebra;
mod bits;
mod budget;
mod call;
mod control;
mod databases;
mod eval;
mod expiry;
pub(crate) mod glob;
mod hashes;
mod keyspace;
mod lcs;
mod lists;
mod members;
mod ranges;
mod scan;
mod sets;
mod sort;
mod sorted;
mod steps;
mod stream;
mod streams;
mod strings;
pub(crate) mod verbs;
pub(crate) mod words;

use bpaxos_wire::limits::{LONG_REPLY_BYTES, MAX_REPLY_BYTES};
use budget::Budget;
use call::{Call, Context};
pub(crate) use steps::{Script, Steps, put_step};
pub(crate) use verbs::Verb;
use verbs::{Family, GROWS, WRITES};
use words::{Outcome, SYNTAX};

use super::resp::Writer;
use super::{MAX_KEY_BYTES, Store};

/// A script stops after the step that takes its reply past this.
const ENOUGH_REPLY_BYTES: usize = 256 << 10;

/// A key's cell is fetched so many steps ahead, and then a large entry outside it.
const CELL_LOOK_AHEAD: usize = 8;
const SPILL_LOOK_AHEAD: usize = 3;

/// A step with up to so many arguments allocates nothing for them.
const FEW_WORDS: usize = 6;

const OUT_OF_MEMORY: &str = "OOM command not allowed when used memory > 'maxmemory'.";
const LONG_KEY: &str = "ERR the key is over the limit of 65535 bytes";

/// The first key of each step, if it has any.
#[inline]
fn first_keys<'a>(script: &Script<'a>) -> impl Iterator<Item = Option<&'a [u8]>> + use<'a> {
    script.steps().map(|(verb, arguments)| verb.spec().keys(arguments).next())
}

impl Store {
    /// Only its first steps: [`Store::run_script`] fetches for the others as it goes.
    pub(super) fn prefetch_script(&self, script: &Script<'_>) {
        if let Some(database) = self.databases().nth(script.database.into()) {
            first_keys(script)
                .take(CELL_LOOK_AHEAD)
                .flatten()
                .for_each(|key| database.table.prefetch(key));
        }
    }

    pub(super) fn run_script(&mut self, script: &Script<'_>, reply: &mut Vec<u8>) {
        let (start, mut count) = (reply.len(), 0u32);
        reply.extend_from_slice(&[0; 4]);
        let mut context = Context::new(script, Budget::new(self.has_guards()));
        let limit_bytes = if script.is_wide { LONG_REPLY_BYTES } else { MAX_REPLY_BYTES };
        let table = &self.database(script.database).table;
        let mut cells = first_keys(script).skip(CELL_LOOK_AHEAD);
        let mut spills =
            first_keys(&if table.has_large_entries() { *script } else { Script::default() });
        spills.by_ref().take(SPILL_LOOK_AHEAD).flatten().for_each(|key| table.prefetch_spill(key));
        for (verb, arguments) in script.steps() {
            let table = &self.database(context.database).table;
            cells.next().flatten().into_iter().for_each(|key| table.prefetch(key));
            spills.next().flatten().into_iter().for_each(|key| table.prefetch_spill(key));
            let (before, mut out) =
                (reply.len(), Writer { bytes: reply, is_resp3: script.is_resp3, limit_bytes });
            context.budget.start_command();
            self.run_step(verb, arguments, &mut context, &mut out);
            context.budget.note_reply(out.bytes.len() - before);
            if out.is_full() {
                out.bytes.truncate(before);
                // A read that is sent again comes first in its script, and has all the room.
                let is_read = !verb.spec().has(WRITES) && verb.spec().family != Family::Control;
                if is_read && count > 0 && self.has_guards() {
                    break;
                }
                let limit = limit_bytes >> 20;
                out.error(&format!(
                    "ERR the command was executed, but its reply is over the limit of {limit} MiB"
                ));
            }
            count += 1;
            if reply.len() >= ENOUGH_REPLY_BYTES || context.budget.has_done_enough() {
                break;
            }
        }
        reply[start..start + 4].copy_from_slice(&count.to_le_bytes());
    }

    #[inline]
    fn run_step(
        &mut self,
        verb: Verb,
        arguments: steps::Arguments<'_>,
        context: &mut Context,
        out: &mut Writer<'_>,
    ) {
        let (mut few, many): ([&[u8]; FEW_WORDS], Vec<&[u8]>);
        let words = match arguments.len() {
            count @ ..=FEW_WORDS => {
                few = [&[]; FEW_WORDS];
                few.iter_mut().zip(arguments).for_each(|(word, argument)| *word = argument);
                &few[..count]
            }
            _ => {
                many = arguments.collect();
                &many
            }
        };
        self.run_words(verb, words, context, out);
    }

    /// A command that fails has changed nothing, apart from a Lua script.
    #[inline]
    fn run_words(
        &mut self,
        verb: Verb,
        words: &[&[u8]],
        context: &mut Context,
        out: &mut Writer<'_>,
    ) {
        let before = out.bytes.len();
        if let Err(error) = self.dispatch(verb, words, context, out) {
            out.bytes.truncate(before);
            out.error(&error);
        }
    }

    #[inline]
    fn dispatch(
        &mut self,
        verb: Verb,
        words: &[&[u8]],
        context: &mut Context,
        out: &mut Writer<'_>,
    ) -> Outcome {
        let spec = verb.spec();
        // The port adds the count of subscribers to a message.
        let is_counted = verb == Verb::Publish && words.len() == 3;
        if context.is_wide && !spec.takes(words.len() + 1) && !is_counted {
            return Err(spec.arity_error().into());
        } else if spec.has(GROWS) && self.refuses_growth() && !context.has_lua_written {
            return Err(OUT_OF_MEMORY.into());
        } else if spec.keys(words.iter().copied()).any(|key| key.len() > MAX_KEY_BYTES) {
            return Err(LONG_KEY.into());
        } else if words.is_empty() && spec.keys != verbs::Keys::No {
            return Err(SYNTAX.into());
        }
        match spec.family {
            Family::Control => return self.run_control(verb, words, context, out),
            Family::Store => return self.run_across(verb, words, context, out),
            Family::Lua => return self.run_lua(verb, words, context, out),
            _ => {}
        }
        let call = &mut self.call(verb, words, context, out);
        match spec.family {
            Family::Strings => call.run_string(),
            Family::Bits => call.run_bits(),
            Family::Keyspace => call.run_keyspace(),
            Family::Expiry => call.run_expiry(),
            Family::Hashes => call.run_hash(),
            Family::Lists => call.run_list(),
            Family::Sets => call.run_set(),
            Family::Sorted => call.run_sorted(),
            Family::Ranges => call.run_range(),
            Family::Algebra => call.run_algebra(),
            Family::Streams => call.run_stream(),
            Family::Sort => call.run_sort(),
            // Lua may call these two of the port's.
            _ => words::ping(verb == Verb::Ping, words, &mut call.out),
        }
    }

    #[inline]
    fn call<'a>(
        &'a mut self,
        verb: Verb,
        words: &'a [&'a [u8]],
        context: &'a mut Context,
        out: &'a mut Writer<'_>,
    ) -> Call<'a> {
        self.database(context.database);
        let Store { first, others, events, time, .. } = self;
        let database =
            usize::from(context.database).checked_sub(1).map_or(first, |at| &mut others[at]);
        Call { verb, words, database, events, time: *time, context, out: out.reborrow() }
    }
}
