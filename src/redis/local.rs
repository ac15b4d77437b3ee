//! The commands that describe the port: `COMMAND`, `CONFIG`, `FUNCTION` and `PUBSUB`.

use super::registry::{Facts, MAX_TOPIC_BYTES, hears};
use crate::store::number::integer;
use crate::store::resp::Writer;
use crate::store::script::glob;
use crate::store::script::verbs::{
    BLOCKS, Family, GROWS, Keys, NO_AUTH, NO_LUA, SPECS, Spec, WRITES,
};
use crate::store::script::words::{Outcome, is, require, shown, unknown_subcommand};
use crate::store::{DATABASES, MAX_STRING_BYTES};
use crate::util::locked;

/// The silence after which TCP starts to probe a client, as in Redis.
pub(super) const KEEPALIVE_S: u64 = 300;

/// Settings that only choose among Redis's encodings, with its defaults. They can be set, to no effect.
const ENCODINGS: [(&str, i64); 13] = [
    ("hash-max-listpack-entries", 128),
    ("hash-max-listpack-value", 64),
    ("hash-max-ziplist-entries", 128),
    ("hash-max-ziplist-value", 64),
    ("list-compress-depth", 0),
    ("list-max-listpack-size", -2),
    ("list-max-ziplist-size", -2),
    ("set-max-intset-entries", 512),
    ("stream-node-max-entries", 100),
    ("zset-max-listpack-entries", 128),
    ("zset-max-listpack-value", 64),
    ("zset-max-ziplist-entries", 128),
    ("zset-max-ziplist-value", 64),
];

fn commands() -> impl Iterator<Item = &'static Spec> {
    SPECS.iter().filter(|spec| spec.arity != 0)
}

fn describe(spec: &Spec, out: &mut Writer<'_>) {
    let places = match spec.keys {
        Keys::No | Keys::Counted(_) | Keys::Streams => [0, 0, 0],
        Keys::One | Keys::Stored => [1, 1, 1],
        Keys::Second => [2, 2, 1],
        Keys::Two => [1, 2, 1],
        Keys::Every => [1, -1, 1],
        Keys::Alternate => [1, -1, 2],
        Keys::AllButFirst => [2, -1, 1],
        Keys::AllButLast => [1, -2, 1],
    };
    let flags = [
        (spec.has(WRITES), "write"),
        (!spec.has(WRITES) && spec.family != Family::Port, "readonly"),
        (spec.has(GROWS), "denyoom"),
        (spec.has(NO_LUA), "noscript"),
        (spec.has(BLOCKS), "blocking"),
        (spec.has(NO_AUTH), "no_auth"),
        (matches!(spec.keys, Keys::Counted(_) | Keys::Stored | Keys::Streams), "movablekeys"),
    ];
    out.array(10);
    out.bulk(spec.name.as_bytes());
    out.integer(spec.arity.into());
    out.set(flags.iter().filter(|(is_set, _)| *is_set).count());
    flags.into_iter().filter(|(is_set, _)| *is_set).for_each(|(_, flag)| out.simple(flag));
    places.into_iter().for_each(|number| out.integer(number));
    (0..4).for_each(|_| out.array(0));
}

pub(super) fn command(arguments: &[&[u8]], out: &mut Writer<'_>) -> Outcome {
    match arguments {
        [] | [_] if arguments.iter().all(|what| is(what, "info")) => {
            out.array(commands().count());
            commands().for_each(|spec| describe(spec, out));
        }
        [what] if is(what, "count") => out.count(commands().count()),
        [what] if is(what, "list") => {
            out.bulks(Vec::from_iter(commands().map(|spec| spec.name.as_bytes())).into_iter())
        }
        [what, names @ ..] if is(what, "info") => {
            out.array(names.len());
            for name in names {
                match Spec::named(name) {
                    Some(spec) => describe(spec, out),
                    None => out.null(),
                }
            }
        }
        [what, name, words @ ..] if is(what, "getkeys") => {
            let spec = Spec::named(name).ok_or("ERR Invalid command specified")?;
            require(spec.keys != Keys::No, "ERR The command has no key arguments")?;
            require(
                spec.takes(words.len() + 1),
                "ERR Invalid number of arguments specified for command",
            )?;
            out.bulks(Vec::from_iter(spec.keys(words.iter().copied())).into_iter());
        }
        _ => return unknown_subcommand("command", arguments[0]),
    }
    Ok(())
}

pub(super) fn config(arguments: &[&[u8]], facts: &Facts, out: &mut Writer<'_>) -> Outcome {
    let mut settings = locked(&facts.settings);
    let fixed = [
        ("save", String::new()),
        ("appendonly", if facts.is_durable { "yes" } else { "no" }.to_owned()),
        ("appendfsync", "always".to_owned()),
        ("databases", DATABASES.to_string()),
        ("maxclients", facts.max_clients.to_string()),
        ("maxmemory", facts.max_memory_bytes.to_string()),
        ("maxmemory-policy", "noeviction".to_owned()),
        ("notify-keyspace-events", String::new()),
        ("proto-max-bulk-len", MAX_STRING_BYTES.to_string()),
        ("tcp-keepalive", KEEPALIVE_S.to_string()),
    ];
    match arguments {
        [what, patterns @ ..] if is(what, "get") && !patterns.is_empty() => {
            let chosen = ENCODINGS
                .map(|(name, default)| (name, settings.get(name).unwrap_or(&default).to_string()));
            let is_asked = |name: &str| {
                patterns.iter().any(|pattern| {
                    glob::matches(
                        &pattern[..pattern.len().min(64)].to_ascii_lowercase(),
                        name.as_bytes(),
                    )
                })
            };
            let asked =
                Vec::from_iter(fixed.iter().chain(&chosen).filter(|(name, _)| is_asked(name)));
            out.map(asked.len());
            asked
                .into_iter()
                .flat_map(|(name, value)| [name, &**value])
                .for_each(|word| out.bulk(word.as_bytes()));
        }
        [what, words @ ..]
            if is(what, "set")
                && let (pairs @ [_, ..], []) = words.as_chunks::<2>() =>
        {
            let mut changes = Vec::new();
            for [name, value] in pairs.iter().filter(|[name, value]| {
                !fixed.iter().any(|(own, now)| is(name, own) && is(value, now))
            }) {
                let change = ENCODINGS
                    .iter()
                    .map(|(own, _)| *own)
                    .find(|own| is(name, own))
                    .zip(integer(value));
                changes.push(change.ok_or_else(|| format!("ERR CONFIG SET cannot change '{}' to that; settings are in the cluster file", shown(name)))?);
            }
            settings.extend(changes);
            out.simple("OK");
        }
        _ => return unknown_subcommand("config", arguments[0]),
    }
    Ok(())
}

/// There never are any functions.
pub(super) fn function(arguments: &[&[u8]], out: &mut Writer<'_>) -> Outcome {
    match arguments[0] {
        what if is(what, "flush") => out.simple("OK"),
        what if is(what, "list") => out.array(0),
        _ => return Err("ERR bpaxos has no functions; use EVAL".into()),
    }
    Ok(())
}

/// Of this node alone, as in a Redis Cluster.
pub(super) fn pubsub(arguments: &[&[u8]], facts: &Facts, out: &mut Writer<'_>) -> Outcome {
    let topics = locked(&facts.topics);
    match arguments {
        [what, pattern @ ..] if is(what, "channels") && pattern.len() < 2 => {
            require(
                pattern.iter().all(|pattern| pattern.len() <= MAX_TOPIC_BYTES),
                "ERR the pattern is over the limit of 1024 bytes",
            )?;
            let channels = topics.range(..(true, Vec::new())).map(|((_, channel), _)| &channel[..]);
            out.bulks(
                Vec::from_iter(
                    channels
                        .filter(|channel| pattern.iter().all(|pattern| hears(pattern, channel))),
                )
                .into_iter(),
            );
        }
        [what, channels @ ..] if is(what, "numsub") => {
            out.array(2 * channels.len());
            for channel in channels {
                out.bulk(channel);
                out.count(topics.get(&(false, channel.to_vec())).copied().unwrap_or(0));
            }
        }
        [what] if is(what, "numpat") => out.count(topics.range((true, Vec::new())..).count()),
        _ => return unknown_subcommand("pubsub", arguments[0]),
    }
    Ok(())
}
