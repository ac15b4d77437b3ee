//! The steps that the Redis port makes of `MULTI`, `EXEC`, `WATCH` and `UNWATCH`.
//!
//! The first argument is the steps of a transaction, or else the reply. The second names a watcher, and the
//! rest are its keys.

use super::call::Context;
use super::steps::Script;
use super::verbs::{GROWS, Verb};
use super::words::Outcome;
use crate::store::Store;
use crate::store::resp::Writer;

impl Store {
    pub(super) fn run_control(
        &mut self,
        verb: Verb,
        words: &[&[u8]],
        context: &mut Context,
        out: &mut Writer<'_>,
    ) -> Outcome {
        let [first, token] = [0, 1].map(|at| words.get(at).copied().unwrap_or_default());
        let (token, form) = (
            bpaxos_wire::hash::hash(token),
            Script { is_wide: context.is_wide, ..Script::default() },
        );
        let mut is_untouched = true;
        for (number, key) in words.iter().skip(2).map(|word| form.watched(word)) {
            let database = self.database(number);
            match verb {
                Verb::Literal => {}
                Verb::AddWatches => {
                    // It would otherwise count as touched when it is freed.
                    if database.is_stale(key) {
                        database.remove(key);
                    }
                    database.watches.add(key, token);
                }
                _ => is_untouched &= database.watches.remove(key, token) && !database.is_stale(key),
            }
        }
        if verb != Verb::Transaction {
            out.bytes.extend_from_slice(first);
        } else if self.refuses_growth()
            && form.inner_steps(first).any(|(verb, _)| verb.spec().has(GROWS))
        {
            return Err(format!(
                "EXECABORT Transaction discarded because of: {}",
                super::OUT_OF_MEMORY
            )
            .into());
        } else if is_untouched {
            out.array(form.inner_steps(first).count());
            for (verb, arguments) in form.inner_steps(first) {
                self.run_step(verb, arguments, context, out);
                // A reply that is over the limit will be thrown away, so it need not grow further.
                out.bytes.truncate(out.limit_bytes + 1);
            }
        } else {
            out.null_array();
        }
        Ok(())
    }
}
