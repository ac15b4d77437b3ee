//! A connection's own settings, and the commands that change or show them.

use std::sync::{Arc, Mutex};

use super::registry::{Card, Facts};
use crate::store::number::integer;
use crate::store::resp::Writer;
use crate::store::script::words::{Outcome, SYNTAX, is, require, shown, unknown_subcommand};
use crate::util::locked;

/// The Redis whose replies these are. Clients choose their features by it.
pub(super) const REDIS_VERSION: &str = "7.0.0";
const MAX_NAME_BYTES: usize = 256;

/// Redis's own words, which ioredis and redis-py match on.
const NO_PASSWORD: &str = "ERR AUTH <password> called without any password configured for the \
    default user. Are you sure your configuration is correct?";
const HELLO_NEEDS_AUTH: &str = "NOAUTH HELLO must be called with the client already authenticated, \
    otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the client and \
    select the RESP protocol version at the same time";

#[derive(Default)]
pub(super) struct Profile {
    pub id: u64,
    pub is_resp3: bool,
    pub is_authenticated: bool,
    pub database: u8,
    pub card: Arc<Mutex<Card>>,
}

/// It goes into a line of `CLIENT LIST` as it is.
fn checked_name(name: &[u8]) -> Outcome<String> {
    require(
        name.iter().all(u8::is_ascii_graphic),
        "ERR Client names cannot contain spaces, newlines or special characters.",
    )?;
    require(name.len() <= MAX_NAME_BYTES, "ERR a client's name is up to 256 bytes")?;
    Ok(String::from_utf8_lossy(name).into_owned())
}

fn describe(id: u64, card: &Card, now_s: u64) -> String {
    let Card {
        addresses: [peer, own],
        name,
        library: [library, version],
        database,
        topics: [channels, patterns],
        ..
    } = card;
    let flags =
        [(card.is_blocked, "b"), (channels + patterns > 0, "P"), (card.queued.is_some(), "x")];
    let flags: String =
        flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).collect();
    format!(
        "id={id} addr={peer} laddr={own} name={name} age={} idle={} flags={} db={database} sub={channels} psub={patterns} \
         ssub=0 multi={} cmd={} user=default redir=-1 resp={} lib-name={library} lib-ver={version}\n",
        now_s.saturating_sub(card.opened_s),
        now_s.saturating_sub(card.active_s),
        if flags.is_empty() { "N" } else { &flags },
        card.queued.map_or(-1, |count| count as i64),
        card.last.map_or("NULL", |verb| verb.spec().name),
        2 + u8::from(card.is_resp3),
    )
}

fn list(filter: &[&[u8]], facts: &Facts) -> Outcome<String> {
    let (ids, wants_subscribers) = match filter {
        [] => (None, None),
        [what, kind] if is(what, "type") && (is(kind, "normal") || is(kind, "pubsub")) => {
            (None, Some(is(kind, "pubsub")))
        }
        [what, kind]
            if is(what, "type")
                && ["master", "replica", "slave"].iter().any(|name| is(kind, name)) =>
        {
            (Some(Vec::new()), None)
        }
        [what, ids @ ..] if is(what, "id") && !ids.is_empty() => (
            Some(
                ids.iter()
                    .map(|id| integer(id))
                    .collect::<Option<Vec<_>>>()
                    .ok_or("ERR Invalid client ID")?,
            ),
            None,
        ),
        _ => return Err(SYNTAX.into()),
    };
    let (clients, now_s) = (locked(&facts.clients), facts.uptime_s());
    let named = clients
        .open
        .iter()
        .filter(|(id, _)| ids.as_ref().is_none_or(|ids| ids.contains(&(**id as i64))));
    let cards = named.map(|(id, card)| (*id, locked(card)));
    let wanted = cards
        .filter(|(_, card)| wants_subscribers.is_none_or(|wants| wants == (card.topics != [0; 2])));
    Ok(wanted.map(|(id, card)| describe(id, &card, now_s)).collect())
}

impl Profile {
    pub fn auth(&mut self, arguments: &[&[u8]], facts: &Facts) -> Outcome {
        match arguments {
            [_] if facts.password.is_none() => Err(NO_PASSWORD.into()),
            [password] => self.authenticate(b"default", password, facts),
            [user, password] => self.authenticate(user, password, facts),
            _ => Err(SYNTAX.into()),
        }
    }

    /// The comparison takes the same time wherever the first difference is.
    fn authenticate(&mut self, user: &[u8], given: &[u8], facts: &Facts) -> Outcome {
        let is_right = facts.password.as_ref().is_none_or(|password| {
            let pairs = given.iter().zip(password.iter().cycle());
            let difference =
                pairs.fold(0, |bits, (one, other)| std::hint::black_box(bits | (one ^ other)));
            difference == 0 && given.len() == password.len()
        });
        require(
            is_right && user == b"default",
            "WRONGPASS invalid username-password pair or user is disabled.",
        )?;
        self.is_authenticated = true;
        Ok(())
    }

    pub fn client(&mut self, arguments: &[&[u8]], facts: &Facts, out: &mut Writer<'_>) -> Outcome {
        match arguments {
            [what] if is(what, "id") => out.count(self.id as usize),
            [what] if is(what, "getname") => out
                .optional(Some(locked(&self.card).name.as_bytes()).filter(|name| !name.is_empty())),
            [what, name] if is(what, "setname") => {
                locked(&self.card).name = checked_name(name)?;
                out.simple("OK");
            }
            [what, field, value] if is(what, "setinfo") => {
                let position = ["lib-name", "lib-ver"].iter().position(|name| is(field, name));
                if let (Some(position), Ok(value)) = (position, checked_name(value)) {
                    locked(&self.card).library[position] = value;
                }
                out.simple("OK");
            }
            [what] if is(what, "info") => out.verbatim(
                b"txt",
                describe(self.id, &locked(&self.card), facts.uptime_s()).as_bytes(),
            ),
            [what, filter @ ..] if is(what, "list") => {
                out.verbatim(b"txt", list(filter, facts)?.as_bytes())
            }
            _ => return unknown_subcommand("client", arguments[0]),
        }
        Ok(())
    }

    pub fn hello(&mut self, arguments: &[&[u8]], facts: &Facts, out: &mut Writer<'_>) -> Outcome {
        let is_resp3 = match arguments.first().map(|version| integer(version)) {
            None => self.is_resp3,
            Some(Some(version @ (2 | 3))) => version == 3,
            Some(Some(_)) => return Err("NOPROTO unsupported protocol version".into()),
            Some(None) => {
                return Err("ERR Protocol version is not an integer or out of range".into());
            }
        };
        let mut options = arguments.get(1..).unwrap_or_default();
        while let Some(option) = options.first() {
            options = match options {
                [_, user, password, rest @ ..] if is(option, "auth") => {
                    self.authenticate(user, password, facts).map(|()| rest)?
                }
                [_, name, rest @ ..] if is(option, "setname") => {
                    locked(&self.card).name = checked_name(name)?;
                    rest
                }
                _ => {
                    return Err(
                        format!("ERR Syntax error in HELLO option '{}'", shown(option)).into()
                    );
                }
            };
        }
        require(self.is_authenticated, HELLO_NEEDS_AUTH)?;
        (self.is_resp3, out.is_resp3) = (is_resp3, is_resp3);
        out.map(7);
        ["server", "bpaxos", "version", REDIS_VERSION, "proto"]
            .iter()
            .for_each(|word| out.bulk(word.as_bytes()));
        out.count(2 + usize::from(is_resp3));
        out.bulk(b"id");
        out.count(self.id as usize);
        ["mode", "standalone", "role", "master", "modules"]
            .iter()
            .for_each(|word| out.bulk(word.as_bytes()));
        out.array(0);
        Ok(())
    }
}
