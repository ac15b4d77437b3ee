//! Runs [scripts](steps). The reply is the count of the steps that ran (`u32`) and their replies in RESP, or
//! [`SEND_ALONE`].
//!
//! [`verbs`] lists the commands. Each family of them has a file, and all work through a [`Call`].

mod algebra;
mod bits;
mod budget;
mod call;
mod control;
mod databases;
#[cfg(feature = "lua")]
mod eval;
mod expiry;
pub(crate) mod glob;
mod hashes;
mod keyspace;
mod lcs;
mod lists;
mod members;
mod prefetch;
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

use bpaxos_wire::limits::{LONG_REPLY_BYTES, MAX_KEPT_REPLY_BYTES, MAX_REPLY_BYTES};
use budget::Budget;
use call::{Call, Context};
use prefetch::{BLOCK_STEPS, CACHED_ENTRIES, first_key, prefetch_block};
pub(super) use steps::Arguments;
pub(crate) use steps::{Script, put_step};
pub(crate) use verbs::Verb;
use verbs::{Family, GROWS, WRITES};
use words::{Outcome, SYNTAX};

use super::resp::Writer;
use super::table::Guess;
use super::{MAX_KEY_BYTES, Store};

/// A script stops after the step that takes its reply past this.
pub(super) const ENOUGH_REPLY_BYTES: usize = 256 << 10;

/// The whole reply to a script that writes, and starts with a read whose reply is longer than replicas keep.
/// Nothing has run. Sent alone, the read can be repeated if its reply is lost.
pub(crate) const SEND_ALONE: &[u8] = b"\0\0\0\0r";

/// A large entry outside its cell is fetched this many steps ahead.
const SPILL_LOOK_AHEAD: usize = 3;

/// A step with up to so many arguments allocates nothing for them.
const FEW_WORDS: usize = 6;

const OUT_OF_MEMORY: &str = "OOM command not allowed when used memory > 'maxmemory'.";
const LONG_KEY: &str = "ERR the key is over the limit of 65535 bytes";

impl Store {
    /// Only its first step: [`Store::run_script`] fetches for the others as it goes.
    pub(super) fn prefetch_script(&self, script: &Script<'_>) {
        let key = script.steps().next().as_ref().and_then(first_key);
        self.databases()
            .nth(script.database.into())
            .zip(key)
            .into_iter()
            .for_each(|(database, key)| database.table.prefetch(key));
    }

    pub(super) fn run_script(&mut self, script: &Script<'_>, reply: &mut Vec<u8>) {
        let (start, mut count, mut steps) = (reply.len(), 0u32, script.steps());
        reply.extend_from_slice(&[0; 4]);
        let mut context = Context::new(script, Budget::new(self.has_guards()));
        let limit_bytes = if script.is_wide { LONG_REPLY_BYTES } else { MAX_REPLY_BYTES };
        let out = &mut Writer { bytes: reply, is_resp3: script.is_resp3, limit_bytes };
        let mut block: [_; BLOCK_STEPS] =
            std::array::from_fn(|_| (Verb::Literal, Arguments::default()));
        loop {
            let length =
                block.iter_mut().zip(steps.by_ref()).map(|(place, step)| *place = step).count();
            if !self.run_block(script, &block[..length], &mut count, &mut context, out)
                || length < BLOCK_STEPS
            {
                return reply[start..start + 4].copy_from_slice(&count.to_le_bytes());
            }
        }
    }

    /// Adds the steps that have run to `count`. Returns whether the script may go on.
    #[inline]
    fn run_block(
        &mut self,
        script: &Script<'_>,
        block: &[(Verb, Arguments<'_>)],
        count: &mut u32,
        context: &mut Context,
        out: &mut Writer<'_>,
    ) -> bool {
        let database = &*self.database(context.database);
        let has_cold_spills =
            database.table.len() > CACHED_ENTRIES && database.table.has_large_entries();
        let mut guesses = [Guess::default(); BLOCK_STEPS];
        if block.len() > 1 {
            prefetch_block(block, database, &mut guesses);
        }
        for (at, (verb, arguments)) in block.iter().enumerate() {
            if has_cold_spills && at + SPILL_LOOK_AHEAD < block.len() {
                let later = guesses[at + SPILL_LOOK_AHEAD];
                self.database(context.database).table.prefetch_guessed_spill(later);
            }
            // Its length differs between replicas, so nothing may run behind it.
            if *verb == Verb::Census {
                out.flat_line(b'+', self.census().as_bytes());
                *count += 1;
                return false;
            }
            let before = out.bytes.len();
            context.budget.start_command();
            if !self.run_guessed((*verb, arguments), guesses[at], context.database, out) {
                self.run_step(*verb, arguments.clone(), context, out);
            }
            context.budget.note_reply(out.bytes.len() - before);
            if out.bytes.len() > MAX_KEPT_REPLY_BYTES
                && script.reads(*verb, arguments.clone())
                && !script.is_read_only()
            {
                out.bytes.truncate(before);
                out.bytes.extend(SEND_ALONE.last().filter(|_| *count == 0));
                return false;
            } else if out.is_full() {
                out.bytes.truncate(before);
                // A read that is sent again comes first in its script, and has all the room.
                let is_read = !verb.spec().has(WRITES) && verb.spec().family != Family::Control;
                if is_read && *count > 0 && self.has_guards() {
                    return false;
                }
                let limit = out.limit_bytes >> 20;
                out.error(&format!(
                    "ERR the command was executed, but its reply is over the limit of {limit} MiB"
                ));
            }
            *count += 1;
            if out.bytes.len() >= ENOUGH_REPLY_BYTES || context.budget.has_done_enough() {
                return false;
            }
        }
        true
    }

    #[inline]
    fn run_step(
        &mut self,
        verb: Verb,
        arguments: Arguments<'_>,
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
        let is_long = |word: &&[u8]| word.len() > MAX_KEY_BYTES;
        // The port adds the count of subscribers to a message.
        let is_counted = verb == Verb::Publish && words.len() == 3;
        if context.is_wide && !spec.takes(words.len() + 1) && !is_counted {
            return Err(spec.arity_error().into());
        } else if spec.has(GROWS) && self.refuses_growth() && !context.has_lua_written {
            return Err(OUT_OF_MEMORY.into());
        } else if words.iter().any(is_long)
            && spec.keys(words.iter().copied()).any(|key| is_long(&key))
        {
            return Err(LONG_KEY.into());
        } else if words.is_empty() && spec.keys != verbs::Keys::No {
            return Err(SYNTAX.into());
        }
        match spec.family {
            Family::Control => return self.run_control(verb, words, context, out),
            Family::Store => return self.run_across(verb, words, context, out),
            #[cfg(feature = "lua")]
            Family::Lua => return self.run_lua(verb, words, context, out),
            #[cfg(not(feature = "lua"))]
            Family::Lua => return Err("ERR this program is built without the feature `lua`".into()),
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
            // The Redis port answers `PING` and `ECHO` itself, but Lua may call them too.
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
