//! Makes a measurement of what the load and the nodes have counted.

use std::collections::BTreeSet;
use std::time::SystemTime;

use bpaxos_wire::ids::Role;

use super::bottleneck::{self, Signs};
use super::costs::Spent;
use super::load::Tally;
use super::point::Point;
use super::result::{self, Latency, Measurement, Placement, Settings};
use crate::client::survey::{Survey, survey_latest};
use crate::cluster::Cluster;
use crate::protocol::Event;
use crate::status::{NodeStatus, process_cpu_ns};

/// An open loop that gets replies for less than this share of its rate is overloaded.
const KEPT_SHARE: f64 = 0.95;

/// The counters at one end of the timed window.
pub(super) struct Sample {
    cluster: Cluster,
    nodes: Survey,
    core_ticks: [u64; 2],
    load_cpu_ns: u64,
}

impl Sample {
    pub fn take(cluster: &Cluster) -> Sample {
        let (core_ticks, (cluster, nodes)) = (bottleneck::core_ticks(), survey_latest(cluster));
        Sample { cluster, nodes, core_ticks, load_cpu_ns: process_cpu_ns() }
    }

    /// The CPU time of all nodes since `first`. None if one did not tell its own, or has restarted.
    fn nodes_cpu_ns_since(&self, first: &Sample) -> Option<u64> {
        let spent_ns = |node: usize| {
            let cpu_ns = |sample: &Sample| sample.nodes.get(node)?.as_ref().ok()?.cpu_ns;
            cpu_ns(self)?.checked_sub(cpu_ns(first)?)
        };
        (0..self.nodes.len()).map(spent_ns).sum()
    }

    fn executor_ns(&self) -> u64 {
        self.nodes
            .iter()
            .flatten()
            .flat_map(|node| &node.threads)
            .map(|thread| thread.executor_ns)
            .sum()
    }

    fn most_unacknowledged_bytes(&self) -> u64 {
        let of_node =
            |node: &NodeStatus| node.shards.iter().map(|shard| shard.unacknowledged_bytes).sum();
        self.nodes.iter().flatten().map(of_node).max().unwrap_or(0)
    }

    fn placement(&self, point: &Point) -> Vec<Placement> {
        let load = |thread| Placement {
            node: "load".to_owned(),
            roles: vec![format!("client.{thread}")],
            core: point.load_core(thread),
        };
        let mut placement = Vec::new();
        for (name, node) in self.cluster.node_names().zip(&self.nodes) {
            for thread in node.iter().flat_map(|node| &node.threads) {
                placement.push(Placement {
                    node: name.to_owned(),
                    roles: thread.roles.clone(),
                    core: thread.core,
                });
            }
        }
        placement.into_iter().chain((0..point.threads).map(load)).collect()
    }
}

fn settings(point: &Point, cluster: &Cluster, nodes: &Survey) -> Settings {
    let ios: BTreeSet<&str> = nodes.iter().flatten().map(|node| node.io.as_str()).collect();
    let leaders = (cluster.nodes.iter().zip(nodes))
        .filter(|(member, _)| member.roles.contains(&Role::Leader));
    let leaders_limit = leaders.filter_map(|(_, node)| Some(node.as_ref().ok()?.batch_size)).max();
    let executors = |node: &NodeStatus| {
        node.threads
            .iter()
            .flat_map(|thread| &thread.roles)
            .filter(|role| role.starts_with("executor"))
            .count()
    };
    Settings {
        experiment: point.experiment.map(String::from),
        protocol: cluster.membership.protocol,
        thrifty: cluster.is_thrifty,
        layout: None,
        faults: cluster.membership.faults,
        leaders: cluster.membership.count(Role::Leader),
        replicas: cluster.membership.count(Role::Replica),
        storage: cluster.storage.name().to_owned(),
        io: crate::util::printable(&Vec::from_iter(ios).join("+")),
        workload: point.workload,
        reads: point.reads,
        conflict_rate: point.conflict_rate,
        keys: point.keys,
        value_size: point.value_size,
        clients: point.clients,
        sessions: point.sessions.unwrap_or(point.clients),
        pipeline: point.pipeline,
        threads: point.threads,
        rate: point.rate,
        batch_size: point.batch_size.min(leaders_limit.unwrap_or(usize::MAX)),
        pin: point.pin.to_string(),
        executors: nodes.iter().flatten().map(executors).fold(1, usize::max),
        poll: point.poll,
        warmup_s: point.warmup.as_secs_f64(),
        duration_s: point.duration.as_secs_f64(),
    }
}

pub(super) fn summarise(
    point: &Point,
    is_local: bool,
    tally: &Tally,
    [mut first, last]: [Sample; 2],
    mut problems: Vec<String>,
    started_at: SystemTime,
) -> Measurement {
    // Nodes count anew in each epoch, so costs cannot be told across a change of members.
    if first.cluster.epoch != last.cluster.epoch {
        first.nodes.clear();
    }
    let (settings, spent) =
        (settings(point, &last.cluster, &last.nodes), Spent::between(&first.nodes, &last.nodes));
    let (commands, window_ns) = (tally.latency_ns.len(), settings.duration_s * 1e9);
    if commands == 0 {
        problems.push("no reply came in the timed window".to_owned());
    }
    let roles: Vec<_> =
        Role::ALL.iter().filter_map(|&role| spent.role(role, commands, window_ns)).collect();
    let ratio = |part: u64, whole: u64| part as f64 / whole.max(1) as f64;
    let overloaded = point.rate.is_some_and(|rate| {
        (commands as f64 + 1.0) < KEPT_SHARE * rate as f64 * settings.duration_s
    });
    let [busy_ticks, all_ticks] =
        [0, 1].map(|at| last.core_ticks[at].saturating_sub(first.core_ticks[at]));
    let of_nodes = first.most_unacknowledged_bytes().midpoint(last.most_unacknowledged_bytes());
    let signs = Signs {
        roles: &roles,
        load: tally.busy,
        cores: ratio(busy_ticks, all_ticks),
        disk: spent.rises(|shard| shard.sync_us.sum).max().unwrap_or(0) as f64 * 1000.0 / window_ns,
        unacknowledged_bytes: if is_local {
            0
        } else {
            of_nodes.max(tally.unacknowledged_bytes as u64)
        },
        is_polling: point.poll
            || last
                .nodes
                .iter()
                .flatten()
                .flat_map(|node| &node.threads)
                .any(|thread| thread.is_polling),
        has_kept_up: point.rate.is_some() && !overloaded,
    };
    let (batches, executor_ns) =
        (spent.events(Event::BatchStarted), last.executor_ns().saturating_sub(first.executor_ns()));
    let load_cpu_ns = last.load_cpu_ns - first.load_cpu_ns;
    let cpu_ns = last.nodes_cpu_ns_since(&first).map(|nodes_ns| nodes_ns + load_cpu_ns);
    Measurement {
        commands,
        throughput: commands as f64 / settings.duration_s,
        latency_us: Latency::in_microseconds(&tally.latency_ns),
        unanswered: tally.unanswered,
        resent: tally.resent,
        overloaded,
        longest_pause_us: tally.longest_pause_ns as f64 / 1000.0,
        verified: problems.is_empty(),
        problems,
        mean_batch: ratio(spent.events(Event::RequestBatched), batches),
        all_keys_share: (batches > 0)
            .then(|| ratio(spent.events(Event::BatchUnlisted), batches).min(1.0)),
        recoveries: spent.events(Event::SettleAsked) + spent.events(Event::ColumnOrphaned),
        checkpoints: spent.events(Event::CheckpointSaved),
        system_calls_per_command: ratio(
            spent.total(|shard| shard.system_calls) + tally.system_calls,
            commands,
        ),
        cpu_ns_per_command: cpu_ns.map(|cpu_ns| ratio(cpu_ns, commands)),
        load_cpu_ns_per_command: ratio(load_cpu_ns, commands),
        bottleneck: bottleneck::name(signs),
        roles,
        executor_ns_per_command: (executor_ns > 0 && !first.nodes.is_empty())
            .then(|| ratio(executor_ns, commands * settings.replicas as u64)),
        connections: tally.connections,
        placement: last.placement(point),
        machine: result::machine(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        debug_build: cfg!(debug_assertions),
        command_line: String::new(),
        repeat_with: String::new(),
        started_at_s: started_at
            .duration_since(SystemTime::UNIX_EPOCH)
            .map_or(0.0, |since| since.as_secs_f64()),
        histogram_ns: result::buckets(&tally.latency_ns),
        settings,
    }
}
