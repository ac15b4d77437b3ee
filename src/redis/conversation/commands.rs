//! Decides what becomes of a request: a step of the script, a part of a transaction, or a reply from here.

use super::{Conversation, Facts, Sequel};
use crate::redis::info::Wanted;
use crate::redis::local;
use crate::redis::registry::MAX_TOPIC_BYTES;
use crate::store::resp::Writer;
use crate::store::script::Verb;
use crate::store::script::verbs::{BLOCKS, Family, NO_AUTH, QUEUES, SUBSCRIBED, Spec};
use crate::store::script::words::{self, Outcome, is, require, shown};
use crate::util::locked;

const TOO_EARLY: &str =
    "ERR this command needs feature level 2; upgrade every node, and see `bpaxos status`";

impl Conversation {
    /// Returns false if the request has to wait for the script before it.
    #[inline]
    pub(super) fn take<'a>(
        &mut self,
        mut words: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        facts: &Facts,
    ) -> bool {
        let Some(name) = words.next() else { return true };
        let spec = Spec::named(name);
        if self.is_subscribed() && !self.may_pipeline(spec, words.clone().next()) {
            return false;
        }
        // In RESP3 a message is a push, which a client can tell from the replies around it.
        let only_listens = !self.profile.is_resp3 && self.is_subscribed();
        let is_ordinary =
            self.profile.is_authenticated && self.transaction.is_none() && !only_listens;
        let fits = |spec: &&Spec| {
            is_ordinary && spec.takes(words.len() + 1) && (self.is_wide || spec.is_narrow())
        };
        let is_plain = |spec: &&Spec| {
            !matches!(spec.family, Family::Port | Family::Store) && !spec.has(BLOCKS)
        };
        // Messages may be pipelined. The rest that is not plain is rare enough to go alone.
        let may_join = |spec: &Spec| {
            spec.verb == Verb::Publish
                && words.clone().take(1).all(|channel| channel.len() <= MAX_TOPIC_BYTES)
        };
        if let Some(spec) = spec.filter(fits).filter(is_plain) {
            self.add_step(spec.verb, words);
        } else if self.script.is_empty() || spec.filter(fits).is_some_and(may_join) {
            self.last = spec.map(|spec| spec.verb);
            self.take_slowly(name, spec, &words.collect::<Vec<_>>(), facts);
        } else {
            return false;
        }
        (self.last, self.commands) = (spec.map(|spec| spec.verb), self.commands + 1);
        true
    }

    fn take_slowly(&mut self, name: &[u8], spec: Option<&Spec>, words: &[&[u8]], facts: &Facts) {
        // A web page can make a browser send HTTP here, with commands in its body.
        self.is_over = is(name, "post") || is(name, "host:");
        let unknown = || {
            format!(
                "ERR unknown command '{}'; bpaxos has only the commands that COMMAND lists",
                shown(name)
            )
            .into()
        };
        match spec
            .ok_or_else(unknown)
            .and_then(|spec| self.admit(spec, words).and_then(|()| self.run(spec, words, facts)))
        {
            Ok(()) => {}
            Err(error) if is(name, "exec") && self.profile.is_authenticated => {
                self.transaction = None;
                self.release(
                    Verb::DropWatches,
                    format!("-EXECABORT Transaction discarded because of: {}\r\n", &error[4..])
                        .as_bytes(),
                );
            }
            Err(error) => {
                self.transaction.iter_mut().for_each(|transaction| transaction.is_doomed = true);
                self.out().error(&error);
            }
        }
    }

    fn admit(&self, spec: &Spec, words: &[&[u8]]) -> Outcome {
        if !spec.takes(words.len() + 1) {
            return Err(spec.arity_error().into());
        }
        require(
            self.profile.is_authenticated || spec.has(NO_AUTH),
            "NOAUTH Authentication required.",
        )?;
        if self.is_subscribed() && !self.profile.is_resp3 && !spec.has(SUBSCRIBED) {
            let allowed = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
            return Err(format!("ERR Can't execute '{}': {allowed}", spec.name).into());
        }
        let is_local = spec.verb == Verb::Select
            || (spec.family == Family::Port
                && !matches!(spec.verb, Verb::Subscribe | Verb::PSubscribe));
        require(self.is_wide || spec.is_narrow() || is_local, TOO_EARLY)
    }

    /// An error that is returned dooms a transaction. One that is written does not.
    fn run(&mut self, spec: &Spec, words: &[&[u8]], facts: &Facts) -> Outcome {
        use Verb::*;
        match (spec.verb, &mut self.transaction) {
            (Multi | Exec | Discard | Watch | Unwatch, _) => {
                return self.run_control(spec.verb, words);
            }
            (Quit, _) => {
                self.out().simple("OK");
                self.is_over = true;
            }
            (Reset, _) => self.reset(facts),
            (Publish, _) => {
                require(
                    words[0].len() <= MAX_TOPIC_BYTES,
                    "ERR a channel or a pattern is up to 1024 bytes",
                )?;
                let count = facts.audience_of(words[0]).to_string();
                return self.submit(Publish, &[words[0], words[1], count.as_bytes()]);
            }
            (Select, Some(transaction)) if self.is_wide => {
                transaction.database = words::database(words[0]).ok().or(transaction.database);
                return self.submit(Select, words);
            }
            (_, None) if spec.has(BLOCKS) => self.block(spec, words),
            (verb, _) if spec.family != Family::Port && verb != Select => {
                return self.submit(verb, words);
            }
            (Subscribe | PSubscribe, None) => return self.subscribe(spec.verb, words, facts),
            (Unsubscribe | PUnsubscribe, None) => self.unsubscribe(spec.verb, words),
            (Info, None) if self.is_wide && Wanted::new(words).needs_census() => {
                self.add_step(Census, std::iter::empty());
                self.sequel = Some(Sequel::Info(Wanted::new(words)));
            }
            (verb, Some(_)) if !spec.has(QUEUES) && verb != Select => {
                return Err("ERR Command not allowed inside a transaction".into());
            }
            (verb, _) => {
                let mut reply = Vec::new();
                let mut out = Writer::new(&mut reply, self.profile.is_resp3);
                self.answer(verb, words, facts, &mut out).unwrap_or_else(|error| out.error(&error));
                if self.transaction.is_some() {
                    return self.queue(Literal, [&reply[..]].into_iter());
                }
                self.output.append(&mut reply);
            }
        }
        Ok(())
    }

    fn submit(&mut self, verb: Verb, words: &[&[u8]]) -> Outcome {
        if self.transaction.is_some() {
            return self.queue(verb, words.iter().copied());
        }
        self.add_step(verb, words.iter().copied());
        Ok(())
    }

    fn answer(
        &mut self,
        verb: Verb,
        words: &[&[u8]],
        facts: &Facts,
        out: &mut Writer<'_>,
    ) -> Outcome {
        match verb {
            Verb::Ping if self.is_subscribed() && !out.is_resp3 && words.len() < 2 => {
                out.bulks([b"pong", words.first().copied().unwrap_or_default()].into_iter());
            }
            Verb::Ping | Verb::Echo => return words::ping(verb == Verb::Ping, words, out),
            Verb::Select => {
                let database = words::database(words[0])?;
                require(database == 0 || self.is_wide, TOO_EARLY)?;
                self.profile.database = database;
                out.simple("OK");
            }
            Verb::Hello => return self.profile.hello(words, facts, out),
            Verb::Auth => self.profile.auth(words, facts).map(|()| out.simple("OK"))?,
            Verb::Client => {
                self.update_card(facts.uptime_s());
                return self.profile.client(words, facts, out);
            }
            Verb::Info => out.verbatim(b"txt", Wanted::new(words).render(facts, &[]).as_bytes()),
            Verb::Command => return local::command(words, out),
            Verb::Config => return local::config(words, facts, out),
            Verb::PubSub => return local::pubsub(words, facts, out),
            _ => return local::function(words, out),
        }
        Ok(())
    }

    fn reset(&mut self, facts: &Facts) {
        self.drop_subscriptions();
        locked(&self.profile.card).name.clear();
        (self.transaction, self.profile.database, self.profile.is_resp3) = (None, 0, false);
        self.release(Verb::DropWatches, b"+RESET\r\n");
        self.profile.is_authenticated = facts.password.is_none();
    }
}
