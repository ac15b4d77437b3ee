//! `EVAL`, `EVALSHA` and `SCRIPT`, and the commands that a Lua script calls.

use super::OUT_OF_MEMORY;
use super::budget::Budget;
use super::call::Context;
use super::verbs::{BLOCKS, NO_LUA, Spec, Verb, WRITES};
use super::words::{Outcome, choice, int, is, require, shown, unknown_subcommand};
use crate::store::lua::{self, Host, Job};
use crate::store::resp::Writer;
use crate::store::sources::{Sources, sha_of};
use crate::store::{MAX_STRING_BYTES, Store};

/// All arguments of one call together. It keeps every element within a record of a checkpoint.
const MAX_CALL_BYTES: usize = MAX_STRING_BYTES + (512 << 10);

const FLAGS: [&str; 5] =
    ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

struct Caller<'a> {
    store: &'a mut Store,
    context: &'a mut Context,
    is_read_only: bool,
}

/// Which of [`FLAGS`] a first line of `#!lua flags=...` has, if there is such a line.
fn shebang(source: &[u8]) -> Outcome<Option<[bool; 5]>> {
    let Some(rest) = source.strip_prefix(b"#!") else { return Ok(None) };
    let line =
        &rest[..rest.iter().position(|byte| *byte == b'\n').ok_or("ERR Invalid script shebang")?];
    let (mut parts, mut flags) = (line.split(u8::is_ascii_whitespace), [false; 5]);
    if let Some(engine) = parts.next().filter(|engine| engine != b"lua") {
        return Err(format!("ERR Unexpected engine in script shebang: #!{}", shown(engine)).into());
    }
    for part in parts.filter(|part| !part.is_empty()) {
        let names = part
            .strip_prefix(b"flags=")
            .ok_or_else(|| format!("ERR Unknown lua shebang option: {}", shown(part)))?;
        for name in names.split(|byte| *byte == b',').filter(|name| !name.is_empty()) {
            flags[choice(name, &FLAGS).map_err(|_| {
                format!("ERR Unexpected flag in script shebang: {}", shown(name))
            })?] = true;
        }
    }
    Ok(Some(flags))
}

impl Caller<'_> {
    fn admit(&self, words: &[&[u8]]) -> Outcome<&'static Spec> {
        let spec = Spec::named(words[0]).ok_or("ERR Unknown Redis command called from script")?;
        require(
            spec.takes(words.len()),
            "ERR Wrong number of args calling Redis command from script",
        )?;
        require(!spec.has(NO_LUA), "ERR This Redis command is not allowed from script")?;
        let mut options = words.iter().take_while(|word| !is(word, "streams"));
        let would_wait =
            spec.has(BLOCKS) && !spec.has(WRITES) && options.any(|word| is(word, "block"));
        require(!would_wait, "ERR xread command is not allowed with BLOCK option from scripts")?;
        require(
            !(self.is_read_only && spec.has(WRITES)),
            "ERR Write commands are not allowed from read-only scripts.",
        )?;
        let bytes: usize = words.iter().map(|word| word.len() + 4).sum();
        require(bytes <= MAX_CALL_BYTES, "ERR the arguments are over the limit of 8.5 MiB")
            .map(|()| spec)
    }
}

impl Host for Caller<'_> {
    fn call(&mut self, words: &[&[u8]], units: &mut u64, out: &mut Writer<'_>) {
        self.context.budget.keep_only(*units);
        match self.admit(words) {
            Ok(spec) => {
                self.store.run_words(spec.verb, &words[1..], self.context, out);
                self.context.has_lua_written |= spec.has(WRITES) && !out.bytes.starts_with(b"-");
            }
            Err(error) => out.error(&error),
        }
        self.context.budget.note_bytes(if out.is_full() { out.bytes.len() } else { 0 });
        *units = self.context.budget.left_units();
    }
}

impl Store {
    pub(super) fn run_lua(
        &mut self,
        verb: Verb,
        words: &[&[u8]],
        context: &mut Context,
        out: &mut Writer<'_>,
    ) -> Outcome {
        if verb == Verb::Script {
            return self.manage_sources(words, &mut context.budget, out);
        }
        let count =
            usize::try_from(int(words[1])?).map_err(|_| "ERR Number of keys can't be negative")?;
        let (keys, arguments) = words[2..]
            .split_at_checked(count)
            .ok_or("ERR Number of keys can't be greater than number of args")?;
        let (sha, source) = match verb {
            Verb::EvalSha | Verb::EvalShaRo => {
                self.sources.get(words[0]).ok_or("NOSCRIPT No matching script. Please use EVAL.")?
            }
            _ => (self.learn(words[0], &mut context.budget)?.0, words[0].into()),
        };
        let (flags, asks_read_only) =
            (shebang(&source)?, matches!(verb, Verb::EvalRo | Verb::EvalShaRo));
        let [is_read_only, allows_growth, ..] = flags.unwrap_or_default();
        let may_write = flags.is_some() && !is_read_only;
        require(
            !(may_write && asks_read_only),
            "ERR Can not execute a script with write flag using *_ro command.",
        )?;
        require(!(may_write && self.refuses_growth() && !allows_growth), OUT_OF_MEMORY)?;
        context.budget.charge_script(&sha, source.len())?;
        let (home, mut units) = (context.database, context.budget.left_units());
        context.has_lua_written = allows_growth;
        let seed = context.draw();
        let caller =
            &mut Caller { store: self, context, is_read_only: is_read_only || asks_read_only };
        let outcome =
            lua::run(&Job { sha, source: &source, keys, arguments, seed }, caller, &mut units, out);
        context.budget.keep_only(units);
        (context.database, context.has_lua_written) = (home, false);
        Ok(outcome?)
    }

    /// Returns the SHA-1 of a source that compiles, and whether the store has kept it.
    fn learn(&mut self, source: &[u8], budget: &mut Budget) -> Outcome<([u8; 40], bool)> {
        require(
            source.len() <= lua::MAX_SOURCE_BYTES,
            "ERR the script is over the limit of 256 KiB",
        )?;
        let sha = sha_of(source);
        budget.charge_script(&sha, source.len())?;
        if self.sources.get(&sha).is_some() {
            return Ok((sha, true));
        }
        shebang(source)?;
        lua::check(sha, source)?;
        Ok((sha, !self.refuses_growth() && self.sources.add(sha, source)))
    }

    fn manage_sources(
        &mut self,
        words: &[&[u8]],
        budget: &mut Budget,
        out: &mut Writer<'_>,
    ) -> Outcome {
        match words {
            [what, source] if is(what, "load") => {
                let (sha, is_kept) = self.learn(source, budget)?;
                require(is_kept || !self.refuses_growth(), OUT_OF_MEMORY)?;
                require(is_kept, "ERR the scripts are at their limit of 64 MiB; use SCRIPT FLUSH")?;
                out.bulk(&sha);
            }
            [what, shas @ ..] if is(what, "exists") && !shas.is_empty() => {
                out.array(shas.len());
                shas.iter().for_each(|sha| out.flag(self.sources.get(sha).is_some()));
            }
            [what, modes @ ..] if is(what, "flush") => {
                let is_valid = modes.len() < 2
                    && modes.iter().all(|mode| choice(mode, &["sync", "async"]).is_ok());
                require(is_valid, "ERR SCRIPT FLUSH only support SYNC|ASYNC option")?;
                self.sources = Sources::default();
                out.simple("OK");
            }
            [what] if is(what, "kill") => {
                return Err("NOTBUSY No scripts in execution right now.".into());
            }
            _ => return unknown_subcommand("script", words[0]),
        }
        Ok(())
    }
}
