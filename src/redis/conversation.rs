//! One connection's side of the Redis protocol, without I/O.
//!
//! A run of pipelined commands becomes one script, and only one script is in flight at a time. A
//! command that is answered here waits for the script before it. So effects and replies keep the
//! order of the requests. Behind a script that has failed, a [`Refusal`] takes the requests.

use std::collections::BTreeSet;

use bpaxos_wire::limits::MAX_COMMAND_BYTES;

use super::local::{Facts, LOCAL, Profile, quoted};
use super::parser::{Stop, Words};
use super::refusal::Refusal;
use crate::store::resp::Writer;
use crate::store::script::{SCRIPT, SPECS, Steps, Verb, put_step};
use crate::{ClientError, Outcome};

/// A script takes no more steps once it is this long.
const SCRIPT_BYTES: usize = 32 << 10;
const MAX_WATCHED_BYTES: usize = 128 << 10;

/// One request, or the commands of one transaction. With the two above, it fits into a command.
pub(super) const MAX_REQUEST_BYTES: usize = MAX_COMMAND_BYTES * 7 / 8;
pub(super) const MAX_UNAUTHENTICATED_BYTES: usize = 4096;

/// No more is parsed until this much output has been taken away.
const OUTPUT_BYTES: usize = 64 << 10;

/// A buffer that has grown past this shrinks again once most of it is unused.
const SPARE_BYTES: usize = 128 << 10;

#[derive(Default)]
struct Transaction {
    steps: Vec<u8>,
    is_doomed: bool,
}

#[derive(Default)]
pub(crate) struct Conversation {
    pub input: Vec<u8>,
    pub output: Vec<u8>,
    /// The input is not parsed again before it is this long.
    needed_bytes: usize,
    /// The commands that wait for the cluster, if any.
    pub script: Vec<u8>,
    /// It ends once its output is sent.
    pub is_over: bool,
    profile: Profile,
    transaction: Option<Transaction>,
    refusal: Option<Box<Refusal>>,
    watched: BTreeSet<Vec<u8>>,
    watched_bytes: usize,
    /// Names its watches. It changes each time that they are let go.
    token: [u64; 2],
}

fn has_arity(arity: i32, words: usize) -> bool {
    if arity < 0 { words >= arity.unsigned_abs() as usize } else { words == arity as usize }
}

fn is_read_only(steps: &[u8]) -> bool {
    Steps(steps).all(|(verb, mut arguments)| match verb {
        Verb::Get | Verb::MGet | Verb::Exists | Verb::Type | Verb::StrLen => true,
        Verb::DbSize | Verb::Scan | Verb::Keys | Verb::Literal => true,
        // After its steps and its token come the watched keys, whose watches it uses up.
        Verb::Exec => arguments.next().is_some_and(is_read_only) && arguments.count() == 1,
        _ => false,
    })
}

impl Conversation {
    /// `nonce` must be unlike that of every other connection to the cluster.
    pub fn new(id: u64, nonce: u64, facts: &Facts) -> Conversation {
        let mut conversation = Conversation { token: [nonce, 0], ..Conversation::default() };
        (conversation.profile.id, conversation.profile.is_authenticated) =
            (id, facts.password.is_none());
        conversation
    }

    /// Whether it is the one with this `id`, and has not given the password.
    pub fn is_stranger(&self, id: u64) -> bool {
        self.profile.id == id && !self.profile.is_authenticated
    }

    pub fn is_authenticated(&self) -> bool {
        self.profile.is_authenticated
    }

    pub fn limit_bytes(&self) -> usize {
        if self.profile.is_authenticated { MAX_REQUEST_BYTES } else { MAX_UNAUTHENTICATED_BYTES }
    }

    pub fn held_bytes(&self) -> usize {
        let queued =
            self.transaction.as_ref().map_or(0, |transaction| transaction.steps.capacity());
        self.input.capacity()
            + self.output.capacity()
            + self.script.capacity()
            + self.watched_bytes
            + queued
    }

    /// Adds to the input. Its buffer does not simply double, which would take 2 MiB for a request
    /// just over 1 MiB.
    #[inline]
    pub fn receive(&mut self, bytes: &[u8]) {
        let length = self.input.len() + bytes.len();
        if length > self.input.capacity() {
            let capacity = self.needed_bytes.clamp(length + length / 8, 2 * length);
            self.input.reserve_exact(capacity - self.input.len());
        }
        self.input.extend_from_slice(bytes);
        if let Some(refusal) = &mut self.refusal {
            refusal.has_heard = true;
        }
    }

    /// Whether it will end once its errors are out, whatever else arrives.
    pub fn is_ending(&self) -> bool {
        self.refusal.as_ref().is_some_and(|refusal| refusal.is_last())
    }

    pub fn is_in_multi(&self) -> bool {
        self.transaction.is_some()
    }

    /// What it has received and not yet made into a script.
    pub fn unfinished_bytes(&self) -> usize {
        let queued = self.transaction.as_ref().map_or(0, |transaction| transaction.steps.len());
        self.input.len() + queued
    }

    pub fn free_spare_memory(&mut self) {
        for buffer in [&mut self.input, &mut self.output, &mut self.script] {
            if buffer.capacity() > SPARE_BYTES.max(2 * buffer.len()) {
                // Shrinking in place would leave a small block in the way of the next large one.
                *buffer = buffer.to_vec();
            }
        }
    }

    /// Whether running the script twice is as good as running it once.
    pub fn is_script_read_only(&self) -> bool {
        is_read_only(&self.script[2..])
    }

    fn out(&mut self) -> Writer<'_> {
        Writer { bytes: &mut self.output, is_resp3: self.profile.is_resp3 }
    }

    #[inline]
    fn add_step<'a>(&mut self, verb: Verb, arguments: impl Iterator<Item = &'a [u8]> + Clone) {
        if self.script.is_empty() {
            self.script.extend([SCRIPT, self.profile.is_resp3.into()]);
        }
        put_step(verb, arguments, &mut self.script);
    }

    /// Works through the input. Call it only while no script is in flight. Returns whether it has
    /// stopped just for its output to be taken.
    pub fn advance(&mut self, words: &mut Words, facts: &Facts) -> bool {
        if let Some(refusal) = &mut self.refusal {
            let out = Writer { bytes: &mut self.output, is_resp3: self.profile.is_resp3 };
            if refusal.is_holding() || !refusal.answer(out, OUTPUT_BYTES) {
                return !refusal.is_holding();
            }
            self.is_over |= refusal.is_last();
            self.refusal = None;
        }
        let (mut input, mut at) = (std::mem::take(&mut self.input), 0);
        while !self.is_over
            && self.script.len() < SCRIPT_BYTES
            && self.output.len() < OUTPUT_BYTES
            && input.len() - at >= self.needed_bytes.max(1)
        {
            self.needed_bytes = 0;
            match words.parse(&input[at..], self.limit_bytes()) {
                Ok(length) if self.take(words.iter(&input[at..]), facts) => at += length,
                Err(Stop::Needs(bytes)) => self.needed_bytes = bytes,
                Err(Stop::Invalid(problem)) if self.script.is_empty() => {
                    self.out().error(&format!("ERR Protocol error: {problem}"));
                    self.is_over = true;
                }
                _ => break,
            }
        }
        input.drain(..at);
        // It has sent far ahead without a password, and does not read its errors.
        if !self.profile.is_authenticated && input.len() > MAX_UNAUTHENTICATED_BYTES + 64 {
            (input, self.is_over) = (Vec::new(), true);
        }
        self.input = input;
        self.output.len() >= OUTPUT_BYTES
    }

    pub fn is_holding_errors(&self) -> bool {
        self.refusal.as_ref().is_some_and(|refusal| refusal.is_holding())
    }

    /// While errors are held, refuses the requests that have arrived, and sees whether that is all.
    pub fn review_refusal(
        &mut self,
        words: &mut Words,
        now_us: u64,
        has_input_ended: bool,
        has_unsent: bool,
        has_unread: impl FnOnce() -> bool,
    ) {
        let Some(mut refusal) = self.refusal.take_if(|refusal| refusal.is_holding()) else {
            return;
        };
        let (mut input, mut at) = (std::mem::take(&mut self.input), 0);
        while refusal.is_holding() && input.len() - at >= self.needed_bytes.max(1) {
            self.needed_bytes = 0;
            match words.parse(&input[at..], self.limit_bytes()) {
                Ok(length) if self.refuse(words.iter(&input[at..]), &mut refusal) => at += length,
                Err(Stop::Needs(bytes)) => self.needed_bytes = bytes,
                // It stays in the input, and ends the connection after the errors.
                _ => refusal.stop_holding(),
            }
        }
        input.drain(..at);
        if has_input_ended {
            refusal.stop_holding();
        } else if refusal.is_holding() {
            refusal.review(now_us, has_unsent, || !input.is_empty() || has_unread());
        }
        (self.input, self.refusal) = (input, Some(refusal));
    }

    /// Returns false for `QUIT`. Watches end where they would have, as the client expects.
    fn refuse<'a>(
        &mut self,
        mut words: impl ExactSizeIterator<Item = &'a [u8]>,
        refusal: &mut Refusal,
    ) -> bool {
        let Some(name) = words.next() else { return true };
        let is_named = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
        let is_just = |known: &str| is_named(known) && words.len() == 0;
        if is_named("quit") {
            return false;
        }
        let is_release = match refusal.is_in_multi {
            true => is_named("exec") || is_just("discard"),
            false => is_just("unwatch"),
        };
        if is_release {
            self.take_watches();
        }
        refusal.is_in_multi = is_just("multi") || (refusal.is_in_multi && !is_release);
        refusal.refuse_one();
        true
    }

    /// Returns false if the request has to wait for the script before it.
    #[inline]
    fn take<'a>(
        &mut self,
        mut words: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        facts: &Facts,
    ) -> bool {
        let count = words.len();
        let Some(name) = words.next() else { return true };
        let is_named = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
        let spec = SPECS.iter().find(|spec| spec.arity != 0 && is_named(spec.name));
        let verb = spec
            .filter(|spec| has_arity(spec.arity, count) && self.profile.is_authenticated)
            .map(|spec| spec.verb);
        if let (Some(verb), None) = (verb, &self.transaction) {
            self.add_step(verb, words);
            return true;
        } else if !self.script.is_empty() {
            return false;
        }
        // A web page can make a browser send HTTP here, with commands in its body.
        self.is_over = is_named("post") || is_named("host:");
        let known = spec
            .map(|spec| (spec.name, spec.arity))
            .or(LOCAL.iter().copied().find(|(known, _)| is_named(known)));
        let outcome = match (known, verb) {
            (_, Some(verb)) => self.queue(verb, words),
            (None, _) => Err(format!(
                "ERR unknown command {}; bpaxos has only the commands that COMMAND lists",
                quoted(name)
            )),
            (Some((name, arity)), _) if !has_arity(arity, count) => {
                Err(format!("ERR wrong number of arguments for '{name}' command"))
            }
            (Some((name, _)), _)
                if self.profile.is_authenticated || ["auth", "hello", "quit"].contains(&name) =>
            {
                self.run_local(name, &words.collect::<Vec<_>>(), facts)
            }
            _ => Err("NOAUTH Authentication required.".to_owned()),
        };
        match outcome {
            Ok(()) => {}
            Err(error) if is_named("exec") && self.profile.is_authenticated => {
                self.transaction = None;
                self.release(
                    Verb::Unwatch,
                    format!("-EXECABORT Transaction discarded because of: {}\r\n", &error[4..])
                        .as_bytes(),
                );
            }
            Err(error) => {
                self.transaction.iter_mut().for_each(|transaction| transaction.is_doomed = true);
                self.out().error(&error);
            }
        }
        true
    }

    fn queue<'a>(
        &mut self,
        verb: Verb,
        arguments: impl Iterator<Item = &'a [u8]> + Clone,
    ) -> Result<(), String> {
        let transaction = self.transaction.get_or_insert_default();
        put_step(verb, arguments, &mut transaction.steps);
        if transaction.steps.len() > MAX_REQUEST_BYTES {
            transaction.steps.clear();
            return Err(format!(
                "ERR the transaction is over the limit of {MAX_REQUEST_BYTES} bytes"
            ));
        }
        self.out().simple("QUEUED");
        Ok(())
    }

    /// An error that is returned dooms a transaction. One that is written does not.
    fn run_local(&mut self, name: &str, arguments: &[&[u8]], facts: &Facts) -> Result<(), String> {
        match (name, self.transaction.is_some()) {
            ("quit", _) => {
                self.out().simple("OK");
                self.is_over = true;
            }
            ("multi", false) => {
                self.transaction = Some(Transaction::default());
                self.out().simple("OK");
            }
            ("multi", true) => self.out().error("ERR MULTI calls can not be nested"),
            ("watch", true) => self.out().error("ERR WATCH inside MULTI is not allowed"),
            ("exec" | "discard", false) => {
                self.out().error(&format!("ERR {} without MULTI", name.to_uppercase()))
            }
            ("exec", true) => {
                match self.transaction.take().filter(|transaction| !transaction.is_doomed) {
                    Some(transaction) => self.release(Verb::Exec, &transaction.steps),
                    None => self.release(
                        Verb::Unwatch,
                        b"-EXECABORT Transaction discarded because of previous errors.\r\n",
                    ),
                }
            }
            ("discard", true) | ("unwatch", false) => {
                self.transaction = None;
                self.release(Verb::Unwatch, b"+OK\r\n");
            }
            ("watch", false) => return self.watch(arguments),
            ("unwatch", true) => return self.queue(Verb::Literal, [&b"+OK\r\n"[..]].into_iter()),
            ("ping" | "echo" | "select" | "info", true) | (_, false) => {
                let mut reply = Vec::new();
                let mut out = Writer { bytes: &mut reply, is_resp3: self.profile.is_resp3 };
                self.profile
                    .run(name, arguments, facts, &mut out)
                    .unwrap_or_else(|error| out.error(&error));
                if self.transaction.is_some() {
                    return self.queue(Verb::Literal, [&reply[..]].into_iter());
                }
                self.output.append(&mut reply);
            }
            (_, true) => return Err("ERR Command not allowed inside a transaction".to_owned()),
        }
        Ok(())
    }

    /// A key that is watched already is left out: watching it again would hide a write since then.
    fn watch(&mut self, keys: &[&[u8]]) -> Result<(), String> {
        let fresh: BTreeSet<&[u8]> =
            keys.iter().copied().filter(|key| !self.watched.contains(*key)).collect();
        let bytes = self.watched_bytes + fresh.iter().map(|key| key.len() + 4).sum::<usize>();
        if bytes > MAX_WATCHED_BYTES {
            return Err(format!(
                "ERR the watched keys would be over the limit of {MAX_WATCHED_BYTES} bytes"
            ));
        }
        self.watched_bytes = bytes;
        self.watched.extend(fresh.iter().map(|key| key.to_vec()));
        let token = self.token.map(u64::to_le_bytes);
        self.add_step(
            Verb::Watch,
            [b"+OK\r\n", token.as_flattened()].into_iter().chain(fresh.iter().copied()),
        );
        Ok(())
    }

    /// The watched keys and their token, which the connection then no longer has.
    fn take_watches(&mut self) -> (BTreeSet<Vec<u8>>, [[u8; 8]; 2]) {
        let token = self.token.map(u64::to_le_bytes);
        (self.watched_bytes, self.token[1]) = (0, self.token[1] + 1);
        (std::mem::take(&mut self.watched), token)
    }

    /// Lets the watches go, in a step whose first argument is a transaction or else the reply.
    fn release(&mut self, verb: Verb, first: &[u8]) {
        let (watched, token) = self.take_watches();
        if verb == Verb::Unwatch && watched.is_empty() {
            return self.output.extend_from_slice(first);
        }
        self.add_step(
            verb,
            [first, token.as_flattened()].into_iter().chain(watched.iter().map(Vec::as_slice)),
        );
    }

    /// The script has ended. Steps that the store did not get to stay in it, to be sent again.
    pub fn on_result(&mut self, result: Result<&[u8], ClientError>) {
        let mut steps = Steps(&self.script[2..]);
        let error = match result.map(<[u8]>::split_first_chunk) {
            Ok(Some((count, replies))) if *count != [0; 4] => {
                self.output.extend_from_slice(replies);
                steps.by_ref().take(u32::from_le_bytes(*count) as usize).for_each(drop);
                let done = self.script.len() - steps.0.len();
                return drop(
                    self.script.drain(if done == self.script.len() { 0 } else { 2 }..done),
                );
            }
            Ok(_) => "ERR the cluster does not run the key-value store".to_owned(),
            Err(error) if error.outcome() == Outcome::NotExecuted => format!("CLUSTERDOWN {error}"),
            // Of a script that ran, the later steps may not have.
            Err(error) if error.outcome() == Outcome::Executed => {
                "TIMEOUT outcome unknown: the reply was lost".to_owned()
            }
            Err(error) => format!("TIMEOUT {error}"),
        };
        self.refusal = Some(Box::new(Refusal::new(error, steps.count())));
        self.script.clear();
    }
}
