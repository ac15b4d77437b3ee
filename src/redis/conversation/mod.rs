//! One connection's side of the Redis protocol, without I/O.
//!
//! A run of pipelined commands becomes one script, and only one script is in flight at a time. A
//! command that is answered here waits for the script before it. So effects and replies keep the
//! order of the requests. Behind a script that has failed, a [`Refusal`] takes the requests.

mod blocking;
mod commands;
mod subscriptions;
mod transaction;

use std::collections::BTreeSet;

use blocking::Blocked;
use bpaxos_wire::limits::{LONG_COMMAND_BYTES, MAX_COMMAND_BYTES};
use transaction::{Transaction, Watched};

use super::info::Wanted;
use super::parser::{Stop, Words};
use super::profile::Profile;
use super::refusal::Refusal;
use super::registry::{Facts, Topic};
use super::waiters::Awaited;
use crate::store::number::integer;
use crate::store::resp::Writer;
use crate::store::script::verbs::Family;
use crate::store::script::{SEND_ALONE, Script, Verb, put_step};
use crate::util::locked;
use crate::{ClientError, Outcome, kv};

/// A script takes no more steps once it is this long.
const SCRIPT_BYTES: usize = 32 << 10;

/// One request, or the commands of one transaction. With the rest of a script and the watched keys, it
/// fits into a command.
const MAX_REQUEST_BYTES: usize = LONG_COMMAND_BYTES - (512 << 10);
pub(super) const MAX_NARROW_REQUEST_BYTES: usize = MAX_COMMAND_BYTES * 7 / 8;
const MAX_UNAUTHENTICATED_BYTES: usize = 4096;

/// No more is parsed until this much output has been taken away.
const OUTPUT_BYTES: usize = 64 << 10;

/// A buffer that has grown past this shrinks again once most of it is unused.
const SPARE_BYTES: usize = 128 << 10;

/// What the port does with the reply to a script of one step. Until then it parses nothing more.
enum Sequel {
    Blocked(Box<Blocked>),
    Subscribe(Verb, Vec<Vec<u8>>),
    Info(Wanted),
    /// The database that a transaction has chosen, if it runs.
    Select(u8),
}

/// What a connection starts or stops to listen for.
pub(super) enum Interest {
    /// For so many microseconds.
    Wait(Vec<Awaited>, u64),
    /// One that was signalled may have left something for the next.
    Leave {
        passes_turn: bool,
    },
    /// To the messages after this number.
    Subscribe(Topic, u64),
    Unsubscribe(Topic),
}

#[derive(Default)]
pub(crate) struct Conversation {
    pub input: Vec<u8>,
    pub output: Vec<u8>,
    /// The input is not parsed again before it is this long.
    needed_bytes: usize,
    /// The commands that wait for the cluster, if any.
    pub script: Vec<u8>,
    /// The steps behind a read that is sent alone.
    later_steps: Vec<u8>,
    /// Of those two together. With it, a script that has run to its end need not be read again.
    step_count: usize,
    /// It ends once its output is sent.
    pub is_over: bool,
    /// Its peer has stopped sending. What it did send is still run and answered.
    pub has_input_ended: bool,
    pub(super) interests: Vec<Interest>,
    pub(super) profile: Profile,
    /// Whether its scripts have the format of feature level 2 (wide), and not that of level 1 (narrow).
    is_wide: bool,
    transaction: Option<Transaction>,
    watched: Watched,
    sequel: Option<Sequel>,
    /// Its channels, and its patterns.
    topics: [BTreeSet<Vec<u8>>; 2],
    /// Its script may publish to one of those, and so takes no more steps.
    may_script_echo: bool,
    refusal: Option<Box<Refusal>>,
    /// Counts up from a random number, for the seeds of its scripts.
    seed: u32,
    last: Option<Verb>,
    commands: u64,
}

impl Conversation {
    /// `nonce` must be unlike that of every other connection to the cluster.
    pub fn new(id: u64, nonce: u64, facts: &Facts) -> Conversation {
        let profile = Profile {
            id,
            is_authenticated: facts.password.is_none(),
            card: facts.enter(id),
            ..Profile::default()
        };
        Conversation {
            profile,
            watched: Watched::new(nonce),
            seed: nonce as u32,
            is_wide: facts.is_wide(),
            ..Conversation::default()
        }
    }

    /// It has ended, and listens for nothing any more.
    pub fn retire(&mut self, facts: &Facts) {
        if let Some(Sequel::Blocked(blocked)) = self.sequel.take() {
            self.stop_waiting(&blocked);
        }
        self.drop_subscriptions();
        facts.leave(self.profile.id);
    }

    /// Tells the other threads what it is doing.
    pub fn update_card(&mut self, now_s: u64) {
        let is_blocked = self.blocked().is_some_and(|blocked| blocked.has_waited);
        let card = &mut *locked(&self.profile.card);
        if std::mem::replace(&mut card.commands, self.commands) != self.commands {
            card.active_s = now_s;
        }
        (card.database, card.is_resp3, card.is_blocked, card.last) =
            (self.profile.database, self.profile.is_resp3, is_blocked, self.last);
        (card.topics, card.queued) = (
            self.topics.each_ref().map(BTreeSet::len),
            self.transaction.as_ref().map(|open| open.count),
        );
    }

    /// Whether it is the one with this `id`, and has not given the password.
    pub fn is_unauthenticated(&self, id: u64) -> bool {
        self.profile.id == id && !self.profile.is_authenticated
    }

    pub fn is_authenticated(&self) -> bool {
        self.profile.is_authenticated
    }

    pub fn limit_bytes(&self) -> usize {
        match (self.profile.is_authenticated, self.is_wide) {
            (false, _) => MAX_UNAUTHENTICATED_BYTES,
            (true, false) => MAX_NARROW_REQUEST_BYTES,
            (true, true) => MAX_REQUEST_BYTES,
        }
    }

    /// With this much input, no more is read. There is always room for the request that has begun.
    pub fn room_bytes(&self) -> usize {
        (2 * self.limit_bytes().min(MAX_NARROW_REQUEST_BYTES)).max(self.needed_bytes)
    }

    pub fn held_bytes(&self) -> usize {
        let queued =
            self.transaction.as_ref().map_or(0, |transaction| transaction.steps.capacity());
        self.input.capacity()
            + self.output.capacity()
            + self.script.capacity()
            + self.later_steps.capacity()
            + self.watched.bytes
            + self.topic_bytes()
            + if let Some(Sequel::Blocked(blocked)) = &self.sequel {
                blocked.held_bytes()
            } else {
                0
            }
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
        Script::decode(&self.script).is_some_and(|script| script.is_read_only())
    }

    /// Whether it can do without the script's reply.
    pub fn is_script_optional(&self) -> bool {
        matches!(self.sequel, Some(Sequel::Info(_)))
    }

    fn out(&mut self) -> Writer<'_> {
        Writer::new(&mut self.output, self.profile.is_resp3)
    }

    #[inline]
    fn add_step<'a>(&mut self, verb: Verb, arguments: impl Iterator<Item = &'a [u8]> + Clone) {
        if self.script.is_empty() {
            self.step_count = 0;
            self.seed = self.seed.wrapping_add(1);
            let (is_wide, Profile { is_resp3, database, .. }) = (self.is_wide, &self.profile);
            Script {
                is_wide,
                is_resp3: *is_resp3,
                database: *database,
                seed: self.seed,
                steps: &[],
            }
            .encode(&mut self.script);
        }
        put_step(verb, arguments, &mut self.script);
        self.step_count += 1;
    }

    /// Works through the input. Call it only while no script is in flight. Returns whether it has
    /// stopped just for its output to be taken.
    pub fn advance(&mut self, words: &mut Words, facts: &Facts) -> bool {
        if let Some(refusal) = &mut self.refusal {
            let out = Writer::new(&mut self.output, self.profile.is_resp3);
            if refusal.is_holding() || !refusal.answer(out, OUTPUT_BYTES) {
                return !refusal.is_holding();
            }
            self.is_over |= refusal.is_last();
            self.refusal = None;
        }
        if self.script.is_empty() {
            self.is_wide = facts.is_wide();
            self.go_on_waiting();
        }
        let (mut input, mut at) = (std::mem::take(&mut self.input), 0);
        while !self.is_over
            && self.sequel.is_none()
            && self.later_steps.is_empty()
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
        if self.has_input_ended {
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
            self.watched.take();
        }
        refusal.is_in_multi = is_just("multi") || (refusal.is_in_multi && !is_release);
        refusal.refuse_one();
        true
    }

    /// The script has ended. Steps that the store did not get to stay in it, to be sent again.
    pub fn on_result(&mut self, result: Result<&[u8], ClientError>, facts: &Facts) {
        if !self.later_steps.is_empty() {
            self.script.extend(std::mem::take(&mut self.later_steps));
        }
        let script = Script::decode(&self.script).expect("it has encoded the script");
        let (mut steps, is_refused) = (
            script.steps(),
            result.as_ref().is_ok_and(|reply| kv::Reply::decode(reply) == Some(kv::Reply::Invalid)),
        );
        let error = match result.map(<[u8]>::split_first_chunk) {
            Ok(Some((count, replies))) if *count != [0; 4] => {
                let count = u32::from_le_bytes(*count) as usize;
                self.step_count = self.step_count.saturating_sub(count);
                if self.step_count == 0 {
                    self.script.clear();
                } else {
                    steps.by_ref().take(count).for_each(drop);
                    let seed = script.seed.rotate_left(13) ^ self.seed;
                    self.script = encoded(Script { seed, steps: steps.rest, ..script });
                }
                return self.on_replies(replies, facts);
            }
            Ok(Some((_, marker))) if marker == &SEND_ALONE[4..] => {
                steps.next();
                let length = self.script.len() - steps.rest.len();
                return self.later_steps = self.script.split_off(length);
            }
            // The port did not know yet that the cluster is at the first level.
            _ if is_refused && can_narrow(&script) => {
                return self.script = encoded(Script { is_wide: false, ..script });
            }
            _ if self.is_script_optional() => {
                self.script.clear();
                return self.on_replies(&[], facts);
            }
            Ok(_) => {
                "ERR the cluster does not run the key-value store, or not at this feature level"
                    .to_owned()
            }
            Err(error) if error.outcome() == Outcome::NotExecuted => format!("CLUSTERDOWN {error}"),
            // Of a script that ran, the later steps may not have.
            Err(error) if error.outcome() == Outcome::Executed => {
                "TIMEOUT outcome unknown: the reply was lost".to_owned()
            }
            Err(error) => format!("TIMEOUT {error}"),
        };
        self.refusal = Some(Box::new(Refusal::new(error, steps.count())));
        self.script.clear();
        match self.sequel.take() {
            Some(Sequel::Blocked(blocked)) => self.stop_waiting(&blocked),
            // The client cannot know which database it has.
            Some(Sequel::Select(_)) => self.has_input_ended = true,
            _ => {}
        }
    }

    #[inline]
    fn on_replies(&mut self, replies: &[u8], facts: &Facts) {
        match self.sequel.take() {
            None => {}
            Some(Sequel::Blocked(mut blocked)) => match Conversation::on_try(&mut blocked, replies)
            {
                true => return self.sequel = Some(Sequel::Blocked(blocked)),
                false => self.stop_waiting(&blocked),
            },
            Some(Sequel::Subscribe(verb, names)) => {
                let published = replies.get(1..).and_then(|line| integer(line.trim_ascii_end()));
                return self.start_subscriptions(verb, names, published.unwrap_or(0) as u64);
            }
            Some(Sequel::Info(wanted)) => {
                return self.out().verbatim(b"txt", wanted.render(facts, replies).as_bytes());
            }
            Some(Sequel::Select(database)) => {
                let has_run = matches!(replies, [b'*', b'0'..=b'9', ..])
                    || replies.starts_with(b"-ERR the command was executed");
                if has_run {
                    self.profile.database = database;
                }
            }
        }
        self.output.extend_from_slice(replies);
    }
}

fn encoded(script: Script<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    script.encode(&mut bytes);
    bytes
}

fn can_narrow(script: &Script<'_>) -> bool {
    let is_narrow = |verb: Verb| verb.spec().is_narrow() && verb.spec().family != Family::Control;
    script.is_wide && script.database == 0 && script.steps().all(|(verb, _)| is_narrow(verb))
}
