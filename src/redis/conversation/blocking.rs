//! A blocking command: the connection tries it, and tries again whenever it is signalled, until it has a
//! result or its time is up.
//!
//! It becomes a waiter before its first try is sent, so no write after that try goes unnoticed. It never
//! tries once its client has left.

use super::{Conversation, Interest, Sequel};
use crate::store::events::Kind;
use crate::store::number::integer;
use crate::store::script::Verb;
use crate::store::script::verbs::{Family, Spec};
use crate::store::script::words::{is, timeout_us};

pub(super) struct Blocked {
    verb: Verb,
    words: Vec<Vec<u8>>,
    /// A try has found nothing.
    pub has_waited: bool,
    is_signalled: bool,
    was_signalled: bool,
    is_late: bool,
}

impl Blocked {
    pub fn held_bytes(&self) -> usize {
        // The waiters hold each key twice more.
        self.words.iter().map(|word| 3 * word.len() + 256).sum()
    }
}

/// None unless the command is to wait. The store says what is wrong with a malformed one.
fn patience_us(spec: &Spec, words: &[&[u8]]) -> Option<u64> {
    let wait_us = match spec.verb {
        Verb::XRead => {
            let options =
                words.as_chunks::<2>().0.iter().take_while(|[name, _]| !is(name, "streams"));
            let [_, ms] = options.filter(|[name, _]| is(name, "block")).last()?;
            u64::try_from(integer(ms)?).ok()?.saturating_mul(1000)
        }
        Verb::BLMPop | Verb::BZMPop => timeout_us(words.first()?).ok()?,
        _ => timeout_us(words.last()?).ok()?,
    };
    Some(if wait_us == 0 { u64::MAX } else { wait_us })
}

impl Conversation {
    pub(super) fn block(&mut self, spec: &Spec, words: &[&[u8]]) {
        let Some(patience_us) = patience_us(spec, words) else {
            return self.add_step(spec.verb, words.iter().copied());
        };
        let (kind, verb) = match spec.family {
            Family::Streams => (Kind::Stream, Verb::XAwait),
            Family::Sorted => (Kind::Sorted, spec.verb),
            _ => (Kind::List, spec.verb),
        };
        let sources = spec
            .keys(words.iter().copied())
            .take(if matches!(verb, Verb::BLMove | Verb::BRPopLPush) { 1 } else { usize::MAX });
        self.interests.push(Interest::Wait(
            sources.map(|key| (self.profile.database, kind, key.to_vec())).collect(),
            patience_us,
        ));
        self.add_step(verb, words.iter().copied());
        let words = words.iter().map(|word| word.to_vec()).collect();
        let blocked = Blocked {
            verb,
            words,
            has_waited: false,
            is_signalled: false,
            was_signalled: false,
            is_late: false,
        };
        self.sequel = Some(Sequel::Blocked(Box::new(blocked)));
    }

    pub(super) fn blocked(&mut self) -> Option<&mut Blocked> {
        if let Some(Sequel::Blocked(blocked)) = &mut self.sequel { Some(blocked) } else { None }
    }

    /// One of its keys may have something.
    pub fn signal(&mut self) {
        self.blocked()
            .into_iter()
            .for_each(|blocked| (blocked.is_signalled, blocked.was_signalled) = (true, true));
    }

    pub fn time_out(&mut self) {
        self.blocked().into_iter().for_each(|blocked| blocked.is_late = true);
    }

    pub(super) fn stop_waiting(&mut self, blocked: &Blocked) {
        self.interests.push(Interest::Leave { passes_turn: blocked.was_signalled });
    }

    /// Returns whether the try has found nothing.
    pub(super) fn on_try(blocked: &mut Blocked, reply: &[u8]) -> bool {
        // A key that has become another type meanwhile is waited out, unless that would hide another key.
        let has_one_key =
            || blocked.verb.spec().keys(blocked.words.iter().map(Vec::as_slice)).count() == 1;
        let is_taken = blocked.has_waited && reply.starts_with(b"-WRONGTYPE") && has_one_key();
        if let (Verb::XAwait, Some(ids)) = (blocked.verb, reply.strip_prefix(b"+")) {
            // `$` has to keep the meaning that it had at the first try.
            let ids = ids.trim_ascii_end().rsplit(|byte| *byte == b' ');
            blocked.words.iter_mut().rev().zip(ids).for_each(|(word, id)| *word = id.to_vec());
        } else if !matches!(reply, b"*-1\r\n" | b"$-1\r\n" | b"_\r\n") && !is_taken {
            return false;
        }
        blocked.has_waited = true;
        true
    }

    /// Between two tries: starts the next, or ends the wait.
    pub(super) fn go_on_waiting(&mut self) {
        let Some(Sequel::Blocked(mut blocked)) = self.sequel.take() else { return };
        if self.has_input_ended || self.is_over {
            self.is_over = true;
            return self.stop_waiting(&blocked);
        } else if blocked.is_late {
            self.out().null_array();
            return self.stop_waiting(&blocked);
        } else if std::mem::take(&mut blocked.is_signalled) {
            self.add_step(blocked.verb, blocked.words.iter().map(Vec::as_slice));
        }
        self.sequel = Some(Sequel::Blocked(blocked));
    }
}
