//! `INFO`. A field that the port cannot know is left out.

use std::fmt::Write;

use super::profile::REDIS_VERSION;
use super::registry::Facts;
use crate::store::script::words::is;
use crate::util::locked;

const SECTIONS: [&str; 9] = [
    "Server",
    "Clients",
    "Memory",
    "Persistence",
    "Stats",
    "Replication",
    "CPU",
    "Cluster",
    "Keyspace",
];

/// Which of the sections were asked for.
#[derive(Clone, Copy)]
pub(super) struct Wanted([bool; SECTIONS.len()]);

type Fields = Vec<(String, String)>;

fn fields<const COUNT: usize>(pairs: [(&str, &dyn ToString); COUNT]) -> Fields {
    pairs.into_iter().map(|(name, value)| (name.to_owned(), value.to_string())).collect()
}

/// A number of this process from `/proc`, by its position after the program's name.
fn process_figure(position: usize) -> u64 {
    let text = std::fs::read_to_string("/proc/self/stat").unwrap_or_default();
    text.rsplit_once(") ")
        .and_then(|(_, rest)| rest.split(' ').nth(position)?.parse().ok())
        .unwrap_or(0)
}

impl Wanted {
    pub fn new(names: &[&[u8]]) -> Wanted {
        let is_named = |section: &str| names.iter().any(|name| is(name, section));
        Wanted(SECTIONS.map(|section| {
            names.is_empty() || [section, "default", "all", "everything"].into_iter().any(is_named)
        }))
    }

    /// Whether any of them has figures of the store.
    pub fn needs_census(self) -> bool {
        SECTIONS.iter().zip(self.0).any(|(section, is_wanted)| {
            is_wanted && ["Memory", "Stats", "Keyspace"].contains(section)
        })
    }

    /// `census` is the store's reply to the `Census` step, if it has given one.
    pub fn render(self, facts: &Facts, census: &[u8]) -> String {
        let words = census
            .strip_prefix(b"+")
            .and_then(|line| str::from_utf8(line).ok())
            .unwrap_or_default();
        let census: Vec<u64> =
            words.split_whitespace().filter_map(|word| word.parse().ok()).collect();
        let mut text = String::new();
        for (section, _) in SECTIONS.iter().zip(self.0).filter(|(_, is_wanted)| *is_wanted) {
            let _ = write!(text, "{}# {section}\r\n", if text.is_empty() { "" } else { "\r\n" });
            section_fields(section, facts, &census)
                .iter()
                .for_each(|(name, value)| _ = write!(text, "{name}:{value}\r\n"));
        }
        text
    }
}

fn section_fields(section: &str, facts: &Facts, census: &[u64]) -> Fields {
    let counted = |name: &str, position: usize| {
        census.get(position).map(|count| (name.to_owned(), count.to_string()))
    };
    let clients = locked(&facts.clients);
    let cards = || clients.open.values().map(|card| locked(card));
    let mut own = match section {
        "Server" => fields([
            ("redis_version", &REDIS_VERSION),
            ("bpaxos_version", &env!("CARGO_PKG_VERSION")),
            ("redis_mode", &"standalone"),
            ("os", &"Linux"),
            ("arch_bits", &usize::BITS),
            ("process_id", &std::process::id()),
            ("run_id", &format!("{:040x}", facts.run_id)),
            ("tcp_port", &facts.port),
            ("uptime_in_seconds", &facts.uptime_s()),
            ("uptime_in_days", &(facts.uptime_s() / 86_400)),
        ]),
        "Clients" => fields([
            ("connected_clients", &clients.open.len()),
            ("maxclients", &facts.max_clients),
            ("blocked_clients", &cards().filter(|card| card.is_blocked).count()),
        ]),
        "Memory" => fields([
            ("used_memory_rss", &(process_figure(21) * rustix::param::page_size() as u64)),
            ("maxmemory", &facts.max_memory_bytes),
            ("maxmemory_policy", &"noeviction"),
        ]),
        "Persistence" => fields([("loading", &0), ("aof_enabled", &u8::from(facts.is_durable))]),
        "Stats" => {
            let topics = locked(&facts.topics);
            let patterns = topics.range((true, Vec::new())..).count();
            fields([
                ("total_connections_received", &(clients.ended.0 + clients.open.len() as u64)),
                (
                    "total_commands_processed",
                    &(clients.ended.1 + cards().map(|card| card.commands).sum::<u64>()),
                ),
                ("evicted_keys", &0),
                ("pubsub_channels", &(topics.len() - patterns)),
                ("pubsub_patterns", &patterns),
            ])
        }
        "Replication" => fields([("role", &"master"), ("connected_slaves", &0)]),
        "CPU" => {
            let seconds = |position| {
                process_figure(position) as f64 / rustix::param::clock_ticks_per_second() as f64
            };
            fields([("used_cpu_sys", &seconds(12)), ("used_cpu_user", &seconds(11))])
        }
        "Cluster" => fields([("cluster_enabled", &0)]),
        _ => {
            let databases =
                census.get(3..).unwrap_or_default().as_chunks::<2>().0.iter().enumerate();
            let used = databases.filter(|(_, [keys, _])| *keys > 0);
            // Clients parse this line whole. To Redis too, 0 means that the average is not known.
            used.map(|(number, [keys, deadlines])| {
                (format!("db{number}"), format!("keys={keys},expires={deadlines},avg_ttl=0"))
            })
            .collect()
        }
    };
    if section == "Memory" {
        let readable = census.first().map(|bytes| {
            ("used_memory_human".to_owned(), format!("{:.2}M", *bytes as f64 / 1_048_576.0))
        });
        own.splice(
            ..0,
            [counted("used_memory", 0), readable, counted("number_of_cached_scripts", 2)]
                .into_iter()
                .flatten(),
        );
    }
    own.extend(counted("expired_keys", 1).filter(|_| section == "Stats"));
    own
}
