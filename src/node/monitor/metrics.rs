//! A node's status in Prometheus's text format.

use std::fmt::Write;

use crate::protocol::support::histogram::Histogram;
use crate::status::{NodeStatus, ShardStatus};

/// No label holds a user's text: Prometheus itself adds the one that tells the nodes apart.
pub(super) fn render(status: &NodeStatus, is_healthy: bool, epoch: u64) -> String {
    let mut text = String::new();
    let mut family = |name: &str, kind: &str, help: &str, samples: Vec<(String, f64)>| {
        let _ = writeln!(text, "# HELP bpaxos_{name} {help}\n# TYPE bpaxos_{name} {kind}");
        text.extend(
            samples.iter().map(|(labels, value)| format!("bpaxos_{name}{labels} {value}\n")),
        );
    };
    let plain =
        |value: Option<f64>| value.map(|value| (String::new(), value)).into_iter().collect();
    let sum =
        |figure: &dyn Fn(&ShardStatus) -> u64| status.shards.iter().map(figure).sum::<u64>() as f64;
    family("healthy", "gauge", "1 if /health succeeds.", plain(Some(is_healthy.into())));
    family(
        "epoch",
        "gauge",
        "The latest epoch that this node knows of.",
        plain(Some(epoch as f64)),
    );
    family(
        "clients",
        "gauge",
        "Native client connections.",
        plain(Some(sum(&|shard| shard.clients as u64))),
    );
    family(
        "unreachable_peers",
        "gauge",
        "Role instances that a shard cannot reach.",
        plain(Some(sum(&|shard| shard.unreachable.len() as u64))),
    );
    family(
        "queued_bytes",
        "gauge",
        "Batches that wait for a leader's pipeline.",
        plain(Some(sum(&|shard| shard.queued_bytes))),
    );
    family(
        "shard_cpu_seconds_total",
        "counter",
        "Processor time of the shards.",
        plain(Some(sum(&|shard| shard.cpu_ns) / 1e9)),
    );
    let gauges: [(&str, &str, u64); 3] = [
        ("feature_level", "The feature level of that epoch.", status.level.into()),
        (
            "log_bytes",
            "The votes that this acceptor may not drop yet.",
            sum(&|shard| shard.log_bytes) as u64,
        ),
        (
            "disk_wait_microseconds",
            "The age of the oldest unfinished call to the disk.",
            status.longest_disk_wait_us(),
        ),
    ];
    for (name, help, value) in gauges {
        family(name, "gauge", help, plain(Some(value as f64)));
    }
    family(
        "log_lines_dropped_total",
        "counter",
        "Log lines for which standard error had no room.",
        plain(Some(crate::logs::dropped_lines() as f64)),
    );
    // One that waits for its state has yet to take over the count of commands.
    let replica = status.replica().filter(|replica| !replica.is_blank);
    family(
        "state_bytes",
        "gauge",
        "The memory that the state takes, which max_memory limits.",
        plain(replica.map(|replica| replica.memory_bytes as f64)),
    );
    family(
        "out_of_memory",
        "gauge",
        "1 while the state may not grow.",
        plain(replica.map(|replica| replica.is_out_of_memory.into())),
    );
    family(
        "commands_total",
        "counter",
        "Commands that this replica has executed.",
        plain(replica.map(|replica| replica.commands as f64)),
    );
    family(
        "lag_vertices",
        "gauge",
        "Vertices known to be chosen and not yet executed.",
        plain(replica.map(|replica| replica.lag as f64)),
    );
    family(
        "sessions",
        "gauge",
        "Open sessions.",
        plain(replica.map(|replica| replica.sessions as f64)),
    );
    family(
        "checkpoint_bytes",
        "gauge",
        "The size of the last checkpoint.",
        plain(replica.map(|replica| replica.checkpoint_bytes as f64)),
    );
    let event = |event: &crate::protocol::Event| {
        (
            format!("{{event=\"{}\"}}", event.name()),
            sum(&|shard| shard.events.get(event.name()).copied().unwrap_or(0)),
        )
    };
    family(
        "events_total",
        "counter",
        "Batches, recoveries, checkpoints and the like.",
        crate::protocol::Event::ALL.iter().map(event).collect(),
    );
    let mut histogram = |name: &str, help: &str, unit: f64, of: fn(&ShardStatus) -> &Histogram| {
        let below = |bucket: usize| sum(&|shard| of(shard).counts[..=bucket].iter().sum());
        let last = Histogram::default().counts.len() - 1;
        let mut samples: Vec<(String, f64)> = (0..last)
            .map(|bucket| {
                (format!("_bucket{{le=\"{}\"}}", f64::from(1 << bucket) / unit), below(bucket))
            })
            .collect();
        samples.extend(
            [
                ("_bucket{le=\"+Inf\"}", below(last)),
                ("_count", below(last)),
                ("_sum", sum(&|shard| of(shard).sum) / unit),
            ]
            .map(|(end, value)| (end.to_owned(), value)),
        );
        family(name, "histogram", help, samples);
    };
    histogram("batch_requests", "The requests in a batch.", 1.0, |shard| &shard.batch_sizes);
    histogram(
        "commit_seconds",
        "From a vertex's start until its leader learns that it is chosen.",
        1e6,
        |shard| &shard.commit_us,
    );
    histogram("sync_seconds", "A log's write with its sync.", 1e6, |shard| &shard.sync_us);
    text
}
