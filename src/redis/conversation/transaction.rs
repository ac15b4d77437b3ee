//! `MULTI`, `EXEC`, `DISCARD`, `WATCH` and `UNWATCH`.

use std::collections::BTreeSet;

use super::{Conversation, Sequel};
use crate::store::script::words::{Outcome, require};
use crate::store::script::{Verb, put_step};

const MAX_WATCHED_BYTES: usize = 128 << 10;

#[derive(Default)]
pub(super) struct Transaction {
    pub steps: Vec<u8>,
    pub count: usize,
    pub is_doomed: bool,
    /// The one that its last `SELECT` has chosen.
    pub database: Option<u8>,
}

#[derive(Default)]
pub(super) struct Watched {
    /// Each after a byte for its database.
    keys: BTreeSet<Vec<u8>>,
    pub bytes: usize,
    /// Names the watches. It changes each time that they are let go.
    token: [u64; 2],
}

impl Watched {
    pub fn new(nonce: u64) -> Watched {
        Watched { token: [nonce, 0], ..Watched::default() }
    }

    /// The connection then no longer has them.
    pub fn take(&mut self) -> Watched {
        std::mem::replace(
            self,
            Watched { token: [self.token[0], self.token[1] + 1], ..Watched::default() },
        )
    }
}

impl Conversation {
    pub(super) fn queue<'a>(
        &mut self,
        verb: Verb,
        arguments: impl Iterator<Item = &'a [u8]> + Clone,
    ) -> Outcome {
        let (limit_bytes, transaction) =
            (self.limit_bytes(), self.transaction.get_or_insert_default());
        put_step(verb, arguments, &mut transaction.steps);
        transaction.count += 1;
        if transaction.steps.len() > limit_bytes {
            transaction.steps.clear();
            return Err(
                format!("ERR the transaction is over the limit of {limit_bytes} bytes").into()
            );
        }
        self.out().simple("QUEUED");
        Ok(())
    }

    /// An error that is returned dooms a transaction. One that is written does not.
    pub(super) fn run_control(&mut self, verb: Verb, keys: &[&[u8]]) -> Outcome {
        match (verb, self.transaction.is_some()) {
            (Verb::Multi, false) => {
                self.transaction = Some(Transaction::default());
                self.out().simple("OK");
            }
            (Verb::Multi, true) => self.out().error("ERR MULTI calls can not be nested"),
            (Verb::Watch, true) => self.out().error("ERR WATCH inside MULTI is not allowed"),
            (Verb::Watch, false) => return self.watch(keys),
            (Verb::Exec | Verb::Discard, false) => {
                self.out().error(&format!("ERR {} without MULTI", verb.spec().name.to_uppercase()))
            }
            (Verb::Exec, true) => {
                match self.transaction.take().filter(|transaction| !transaction.is_doomed) {
                    Some(transaction) => {
                        self.release(Verb::Transaction, &transaction.steps);
                        self.sequel = transaction.database.map(Sequel::Select);
                    }
                    None => self.release(
                        Verb::DropWatches,
                        b"-EXECABORT Transaction discarded because of previous errors.\r\n",
                    ),
                }
            }
            (Verb::Unwatch, true) => {
                return self.queue(Verb::Literal, [&b"+OK\r\n"[..]].into_iter());
            }
            _ => {
                self.transaction = None;
                self.release(Verb::DropWatches, b"+OK\r\n");
            }
        }
        Ok(())
    }

    fn add_watch_step(
        &mut self,
        verb: Verb,
        first: &[u8],
        token: [u64; 2],
        keys: &BTreeSet<Vec<u8>>,
    ) {
        let (token, skipped) = (token.map(u64::to_le_bytes), usize::from(!self.is_wide));
        self.add_step(
            verb,
            [first, token.as_flattened()].into_iter().chain(keys.iter().map(|key| &key[skipped..])),
        );
    }

    /// A key that is watched already is left out: watching it again would hide a write since then.
    fn watch(&mut self, keys: &[&[u8]]) -> Outcome {
        let named = keys.iter().map(|key| [&[self.profile.database], *key].concat());
        let mut fresh: BTreeSet<Vec<u8>> =
            named.filter(|key| !self.watched.keys.contains(key)).collect();
        let bytes = self.watched.bytes + fresh.iter().map(|key| key.len() + 3).sum::<usize>();
        require(
            bytes <= MAX_WATCHED_BYTES,
            "ERR the watched keys would be over the limit of 131072 bytes",
        )?;
        self.add_watch_step(Verb::AddWatches, b"+OK\r\n", self.watched.token, &fresh);
        self.watched.bytes = bytes;
        self.watched.keys.append(&mut fresh);
        Ok(())
    }

    /// Lets the watches go, in a step whose first argument is a transaction or else the reply.
    pub(super) fn release(&mut self, verb: Verb, first: &[u8]) {
        let Watched { keys, token, .. } = self.watched.take();
        if verb == Verb::DropWatches && keys.is_empty() {
            return self.output.extend_from_slice(first);
        }
        self.add_watch_step(verb, first, token, &keys);
    }
}
