//! `/metrics` for Prometheus, and `/health`. Shards only count; this thread asks them when scraped.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::io;
use std::net::TcpListener;
use std::time::{Duration, Instant};

use bpaxos_wire::ids::{Instance, Role};

use super::context::Context;
use super::door;
use crate::net::{Event, Io, Token};
use crate::protocol::replica::Standing;
use crate::protocol::support::histogram::Histogram;
use crate::status::{NodeStatus, ShardStatus};

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 8 << 10;
const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) fn serve(context: &Context, listener: TcpListener) -> io::Result<()> {
    let mut reactor = Io::Epoll.reactor(context.metrics.clone())?;
    reactor.listen(listener)?;
    // For each connection, when it came, and its request until that is answered.
    let mut open: BTreeMap<Token, (Instant, Option<Vec<u8>>)> = BTreeMap::new();
    while !context.is_stopping() {
        reactor.wait(if open.is_empty() {
            Duration::from_secs(3600)
        } else {
            Duration::from_millis(20)
        })?;
        let mut accepted = Vec::new();
        reactor.drain(&mut |event| match event {
            Event::Accepted(stream) => accepted.push(stream),
            Event::Received(token, bytes) => {
                if let Some((_, Some(request))) = open.get_mut(&token) {
                    request.extend(bytes.iter().take(MAX_REQUEST_BYTES - request.len()));
                }
            }
            Event::Closed(token, _) => drop(open.remove(&token)),
            Event::Written(..) => {}
        });
        for stream in accepted.into_iter().take(MAX_CONNECTIONS - open.len()) {
            open.extend(
                reactor
                    .attach(stream.into())
                    .map(|token| (token, (Instant::now(), Some(Vec::new())))),
            );
        }
        for (&token, (since, request)) in &mut open {
            let is_whole = |request: &mut Vec<u8>| {
                request.len() == MAX_REQUEST_BYTES
                    || request.ends_with(b"\n\r\n")
                    || request.ends_with(b"\n\n")
            };
            if let Some(request) = request.take_if(is_whole) {
                reactor.queue(token).push(respond(context, &request).as_bytes());
            } else if since.elapsed() > TIMEOUT
                || (request.is_none() && reactor.queue(token).is_empty())
            {
                reactor.close(token);
            }
        }
    }
    Ok(())
}

fn respond(context: &Context, request: &[u8]) -> String {
    let mut words = request.split(|byte| b" ?\r\n".contains(byte));
    let (code, body) = match (words.next(), words.next()) {
        (Some(b"GET"), Some(b"/metrics")) => ("200 OK", render(context, &door::status(context))),
        (Some(b"GET"), Some(b"/health")) => match ailment(context, &door::status(context)) {
            None => ("200 OK", "ok\n".to_owned()),
            Some(problem) => ("503 Service Unavailable", format!("{problem}\n")),
        },
        _ => ("404 Not Found", "there are GET /metrics and GET /health\n".to_owned()),
    };
    let kind = "text/plain; version=0.0.4; charset=utf-8";
    format!(
        "HTTP/1.1 {code}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    )
}

/// Why this node cannot do its part, as far as it can tell without ordering a request.
fn ailment(context: &Context, status: &NodeStatus) -> Option<String> {
    let membership = &context.cluster.membership;
    let is_cut_off = |role: &Role| {
        let is_lost = |instance: &Instance| {
            status.shards.iter().any(|shard| shard.unreachable.contains(&instance.to_string()))
        };
        let reached = membership
            .instances()
            .filter(|instance| instance.role == *role && !is_lost(instance))
            .count();
        reached
            < if matches!(role, Role::Dependency | Role::Acceptor) {
                membership.quorum(*role)
            } else {
                membership.count(*role).min(1)
            }
    };
    let problem = match status.replica().map(|replica| replica.standing) {
        _ if !status.is_admitted => "too few of its peers have started",
        _ if status.shards.len() < context.shards.len() => "a shard does not answer",
        _ if status.shards.iter().any(|shard| shard.disk_error.is_some()) => {
            "its log cannot be written"
        }
        Some(Standing::Disputed | Standing::Diverged) => "its digest differs from a peer's",
        _ => {
            return Role::ALL
                .iter()
                .find(|role| is_cut_off(role))
                .map(|role| format!("it reaches too few of role {role}"));
        }
    };
    Some(problem.to_owned())
}

/// No label holds a user's text: Prometheus itself adds the one that tells the nodes apart.
fn render(context: &Context, status: &NodeStatus) -> String {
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
    family(
        "healthy",
        "gauge",
        "1 if /health succeeds.",
        plain(Some(ailment(context, status).is_none().into())),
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
    let replica = status.replica();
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
