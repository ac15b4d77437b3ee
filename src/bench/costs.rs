//! What each role spent on a command, from the nodes' counters at both ends of the timed window.

use bpaxos_wire::ids::Role;
use serde::{Deserialize, Serialize};

use crate::client::survey::Survey;
use crate::protocol::Event;
use crate::status::{ShardStatus, Traffic};

/// As in the paper, the figures are those of one instance, for each command that it has a part in.
/// Leaders and proposers divide the commands among them. The other roles have a part in all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct RoleCost {
    pub role: String,
    pub instances: usize,
    pub messages_per_command: f64,
    pub control_messages_per_command: f64,
    pub bytes_per_command: f64,
    /// The part of those bytes that has crossed the network.
    pub sent_bytes_per_command: f64,
    pub received_bytes_per_command: f64,
    /// Of the whole thread, together with the roles in `shares_thread_with`.
    pub cpu_ns_per_command: f64,
    pub shares_thread_with: Vec<String>,
    /// The share of the window in which its busiest thread ran.
    pub busy: f64,
    /// The bytes of its busiest instance, as a multiple of the mean.
    #[serde(default)]
    pub imbalance: f64,
}

impl RoleCost {
    pub fn scale(&mut self, factor: f64) {
        self.messages_per_command *= factor;
        self.control_messages_per_command *= factor;
        self.bytes_per_command *= factor;
        self.sent_bytes_per_command *= factor;
        self.received_bytes_per_command *= factor;
        self.cpu_ns_per_command *= factor;
    }
}

/// Each shard's counters before and after.
pub(super) struct Spent<'a>(Vec<(&'a ShardStatus, &'a ShardStatus)>);

impl<'a> Spent<'a> {
    pub fn between(before: &'a Survey, after: &'a Survey) -> Spent<'a> {
        let shards = |survey: &'a Survey| survey.iter().flatten().flat_map(|node| &node.shards);
        let pair = |old: &'a ShardStatus| {
            Some((old, shards(after).find(|new| new.instances == old.instances)?))
        };
        Spent(shards(before).filter_map(pair).collect())
    }

    /// How much `counter` rose on each shard. A node that restarted counts for nothing.
    pub fn rises(&self, counter: impl Fn(&ShardStatus) -> u64) -> impl Iterator<Item = u64> {
        self.0.iter().map(move |(old, new)| counter(new).saturating_sub(counter(old)))
    }

    pub fn total(&self, counter: impl Fn(&ShardStatus) -> u64) -> u64 {
        self.rises(counter).sum()
    }

    pub fn events(&self, event: Event) -> u64 {
        self.total(|shard| shard.events.get(event.name()).copied().unwrap_or(0))
    }

    pub fn role(&self, role: Role, commands: u64, window_ns: f64) -> Option<RoleCost> {
        let has = |shard: &ShardStatus, role: Role| shard.traffic.contains_key(role.name());
        let own = Spent(self.0.iter().copied().filter(|(shard, _)| has(shard, role)).collect());
        let shards = || own.0.iter().map(|(shard, _)| *shard);
        let instances = shards()
            .flat_map(|shard| &shard.instances)
            .filter(|name| name.starts_with(role.name()))
            .count();
        let mates: Vec<Role> = (Role::ALL.into_iter())
            .filter(|&other| other != role && shards().any(|shard| has(shard, other)))
            .collect();
        let per_command = |total: u64, divides: bool| {
            total as f64 / commands.max(1) as f64 / if divides { 1.0 } else { own.0.len() as f64 }
        };
        let traffic = |field: fn(&Traffic) -> u64| {
            per_command(
                own.total(|shard| shard.traffic.get(role.name()).map_or(0, field)),
                role.repeats(),
            )
        };
        let thread_divides = role.repeats() && mates.iter().all(|mate| mate.repeats());
        let bytes =
            |shard: &ShardStatus| shard.traffic.get(role.name()).map_or(0, |traffic| traffic.bytes);
        Some(RoleCost {
            imbalance: (own.rises(bytes).max()? * own.0.len() as u64) as f64
                / own.total(bytes).max(1) as f64,
            role: role.to_string(),
            instances,
            busy: own.rises(|shard| shard.cpu_ns).max()? as f64 / window_ns,
            messages_per_command: traffic(|traffic| traffic.messages),
            control_messages_per_command: traffic(|traffic| traffic.control_messages),
            bytes_per_command: traffic(|traffic| traffic.bytes),
            sent_bytes_per_command: traffic(|traffic| traffic.sent_bytes),
            received_bytes_per_command: traffic(|traffic| traffic.received_bytes),
            cpu_ns_per_command: per_command(own.total(|shard| shard.cpu_ns), thread_divides),
            shares_thread_with: mates.iter().map(Role::to_string).collect(),
        })
    }
}
