//! The commands that concern only a connection, and so need no cluster.

use crate::store::resp::Writer;
use crate::store::script::{NOT_INTEGER, SPECS, SYNTAX, integer};

/// Names and arities, as in [`SPECS`], of the commands that the port itself deals with.
pub(super) const LOCAL: &[(&str, i32)] = &[
    ("ping", -1),
    ("echo", 2),
    ("hello", -1),
    ("auth", -2),
    ("select", 2),
    ("client", -2),
    ("command", -1),
    ("config", -2),
    ("info", -1),
    ("quit", -1),
    ("multi", 1),
    ("exec", 1),
    ("discard", 1),
    ("watch", -2),
    ("unwatch", 1),
];

/// The Redis whose replies these are. Clients choose their features by it.
const REDIS_VERSION: &str = "7.0.0";
const MAX_NAME_BYTES: usize = 256;

/// The silence after which TCP starts to probe a client, as in Redis.
pub(super) const KEEPALIVE_S: u64 = 300;

/// Redis's own words, which ioredis and redis-py match on.
const NO_PASSWORD: &str = "ERR AUTH <password> called without any password configured for the \
    default user. Are you sure your configuration is correct?";
const HELLO_NEEDS_AUTH: &str = "NOAUTH HELLO must be called with the client already authenticated, \
    otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the client and \
    select the RESP protocol version at the same time";

/// What the whole port shares.
pub(crate) struct Facts {
    pub password: Option<Vec<u8>>,
    pub is_durable: bool,
}

#[derive(Default)]
pub(super) struct Profile {
    pub id: u64,
    pub is_resp3: bool,
    pub is_authenticated: bool,
    name: Vec<u8>,
}

pub(super) fn quoted(word: &[u8]) -> String {
    format!("'{}'", String::from_utf8_lossy(&word[..word.len().min(128)]))
}

fn is(word: &[u8], name: &str) -> bool {
    word.eq_ignore_ascii_case(name.as_bytes())
}

impl Profile {
    /// `name` is from [`LOCAL`], and the arity has been checked.
    pub fn run(
        &mut self,
        name: &str,
        arguments: &[&[u8]],
        facts: &Facts,
        out: &mut Writer<'_>,
    ) -> Result<(), String> {
        match (name, arguments) {
            ("ping", []) => out.simple("PONG"),
            ("ping" | "echo", [text]) => out.bulk(text),
            ("ping", _) => {
                return Err("ERR wrong number of arguments for 'ping' command".to_owned());
            }
            ("hello", _) => self.hello(arguments, facts, out)?,
            ("auth", [_]) if facts.password.is_none() => {
                return Err(NO_PASSWORD.to_owned());
            }
            ("auth", [password]) => {
                self.authenticate(b"default", password, facts).map(|()| out.simple("OK"))?
            }
            ("auth", [user, password]) => {
                self.authenticate(user, password, facts).map(|()| out.simple("OK"))?
            }
            ("select", [number]) => match integer(number) {
                Some(0) => out.simple("OK"),
                Some(_) => return Err("ERR DB index is out of range".to_owned()),
                None => return Err(NOT_INTEGER.to_owned()),
            },
            ("client", [what]) if is(what, "id") => out.count(self.id as usize),
            ("client", [what]) if is(what, "getname") => {
                out.optional(Some(&self.name[..]).filter(|name| !name.is_empty()))
            }
            ("client", [what, name]) if is(what, "setname") => {
                self.rename(name).map(|()| out.simple("OK"))?
            }
            ("client", [what, _, _]) if is(what, "setinfo") => out.simple("OK"),
            ("command", []) => describe_commands(out),
            ("command", [what]) if is(what, "count") => out.count(commands().count()),
            ("config", [what, names @ ..]) if is(what, "get") && !names.is_empty() => {
                configuration(names, facts, out)
            }
            ("info", _) => out.bulk(information().as_bytes()),
            ("client" | "command" | "config", [what, ..]) => {
                return Err(format!(
                    "ERR unknown subcommand {}, or wrong arguments, for '{name}'",
                    quoted(what)
                ));
            }
            _ => return Err(SYNTAX.to_owned()),
        }
        Ok(())
    }

    /// The comparison takes the same time wherever the first difference is.
    fn authenticate(&mut self, user: &[u8], given: &[u8], facts: &Facts) -> Result<(), String> {
        let is_right = facts.password.as_ref().is_none_or(|password| {
            let difference = given
                .iter()
                .zip(password.iter().cycle())
                .fold(0, |bits, (one, other)| std::hint::black_box(bits | (one ^ other)));
            difference == 0 && given.len() == password.len()
        });
        if !is_right || user != b"default" {
            return Err("WRONGPASS invalid username-password pair or user is disabled.".to_owned());
        }
        self.is_authenticated = true;
        Ok(())
    }

    fn rename(&mut self, name: &[u8]) -> Result<(), String> {
        if !name.iter().all(u8::is_ascii_graphic) {
            return Err("ERR Client names cannot contain spaces, newlines or special characters."
                .to_owned());
        } else if name.len() > MAX_NAME_BYTES {
            return Err(format!("ERR a client's name is up to {MAX_NAME_BYTES} bytes"));
        }
        self.name = name.to_vec();
        Ok(())
    }

    fn hello(
        &mut self,
        arguments: &[&[u8]],
        facts: &Facts,
        out: &mut Writer<'_>,
    ) -> Result<(), String> {
        let is_resp3 = match arguments.first().map(|version| integer(version)) {
            None => self.is_resp3,
            Some(Some(version @ (2 | 3))) => version == 3,
            Some(Some(_)) => return Err("NOPROTO unsupported protocol version".to_owned()),
            Some(None) => {
                return Err("ERR Protocol version is not an integer or out of range".to_owned());
            }
        };
        let mut options = arguments.get(1..).unwrap_or_default();
        while let Some(option) = options.first() {
            options = match options {
                [_, user, password, rest @ ..] if is(option, "auth") => {
                    self.authenticate(user, password, facts).map(|()| rest)?
                }
                [_, name, rest @ ..] if is(option, "setname") => {
                    self.rename(name).map(|()| rest)?
                }
                _ => return Err(format!("ERR Syntax error in HELLO option {}", quoted(option))),
            };
        }
        if !self.is_authenticated {
            return Err(HELLO_NEEDS_AUTH.to_owned());
        }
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

/// Each command's name, arity, and the distance between its keys.
fn commands() -> impl Iterator<Item = (&'static str, i32, usize)> {
    let stored = SPECS
        .iter()
        .filter(|spec| spec.arity != 0)
        .map(|spec| (spec.name, spec.arity, spec.stride));
    stored.chain(LOCAL.iter().map(|&(name, arity)| (name, arity, usize::from(name == "watch"))))
}

fn describe_commands(out: &mut Writer<'_>) {
    out.array(commands().count());
    for (name, arity, stride) in commands() {
        out.array(10);
        out.bulk(name.as_bytes());
        out.integer(arity.into());
        out.array(0);
        let keys = match stride {
            0 => [0, 0, 0],
            1 | 2 => [1, -1, stride as i64],
            _ => [1, 1, 1],
        };
        keys.into_iter().for_each(|number| out.integer(number));
        (0..4).for_each(|_| out.array(0));
    }
}

fn configuration(names: &[&[u8]], facts: &Facts, out: &mut Writer<'_>) {
    let is_logged = if facts.is_durable { "yes" } else { "no" };
    let keepalive = KEEPALIVE_S.to_string();
    let all = [
        ("save", ""),
        ("appendonly", is_logged),
        ("appendfsync", "always"),
        ("databases", "1"),
        ("maxmemory", "0"),
        ("maxmemory-policy", "noeviction"),
        ("tcp-keepalive", &keepalive),
    ];
    let is_asked = |(key, _): &&(&str, &str)| {
        names.iter().any(|name| {
            crate::store::script::glob::matches(
                &name[..name.len().min(64)].to_ascii_lowercase(),
                key.as_bytes(),
            )
        })
    };
    out.map(all.iter().filter(is_asked).count());
    all.iter()
        .filter(is_asked)
        .flat_map(|(key, value)| [key, value])
        .for_each(|word| out.bulk(word.as_bytes()));
}

fn information() -> String {
    format!(
        "# Server\r\nredis_version:{REDIS_VERSION}\r\nbpaxos_version:{}\r\nredis_mode:standalone\r\n\r\n\
         # Persistence\r\nloading:0\r\n\r\n# Replication\r\nrole:master\r\n\r\n# Cluster\r\ncluster_enabled:0\r\n",
        env!("CARGO_PKG_VERSION")
    )
}
