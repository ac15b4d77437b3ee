//! `bpaxos status`.

use std::time::Duration;

use bpaxos_wire::request::operation;
use serde::Serialize;

use super::{ClusterFile, Failure, print, print_json, values};
use crate::bench::report::table::align;
use crate::client::survey::{Survey, survey_at, survey_latest};
use crate::protocol::replica::ReplicaStatus;
use crate::status::NodeStatus;
use crate::{Client, ClientError, Cluster};

/// Up to this size of state, the test of the cluster is a barrier, which yields fresh digests.
const CHEAP_CHECKPOINT_BYTES: u64 = 16 << 20;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    cluster: ClusterFile,
    /// Print one JSON object, with every counter
    #[arg(long)]
    json: bool,
    /// How long to wait for a connection, and then for a commit
    #[arg(long, default_value = "2s", value_parser = values::positive_duration)]
    timeout: Duration,
}

#[derive(Serialize)]
struct Report<'a> {
    cluster: &'a str,
    faults: usize,
    storage: &'a str,
    epoch: u64,
    /// The feature level, and the nodes that are down or too old for the next.
    level: u32,
    level_held_back_by: Vec<&'a str>,
    /// Some replica has reached `max_memory`.
    is_out_of_memory: bool,
    /// A change has stopped halfway, or is under way.
    is_changing: bool,
    /// The cluster file has other members than the cluster.
    is_file_stale: bool,
    can_commit: bool,
    problem: Option<String>,
    nodes: Vec<NodeReport<'a>>,
}

#[derive(Serialize)]
struct NodeReport<'a> {
    name: &'a str,
    address: String,
    roles: Vec<&'a str>,
    up: bool,
    state: &'a str,
    problem: Option<String>,
    /// The vertices that another replica has executed, and this one has not.
    lag: Option<u64>,
    barrier: Option<u64>,
    digest: Option<String>,
    details: Option<&'a NodeStatus>,
}

/// Orders a request, and asks the nodes again afterwards.
fn examine(
    cluster: &Cluster,
    before: Survey,
    timeout: Duration,
) -> (Result<u64, ClientError>, Survey) {
    let mut replicas = before.iter().flatten().filter_map(NodeStatus::replica);
    let is_small = replicas.all(|replica| replica.checkpoint_bytes <= CHEAP_CHECKPOINT_BYTES);
    let operation = if is_small { operation::BARRIER } else { operation::PING };
    let outcome = Client::driver(cluster, timeout).and_then(|mut driver| {
        let number = driver.call(operation, timeout);
        if driver.core.is_log_full() { Err(ClientError::LogFull) } else { number }
    });
    match outcome {
        Ok(barrier) if is_small => (Ok(barrier), survey_at(cluster, barrier, timeout / 2)),
        outcome => (outcome, before),
    }
}

fn state(status: &NodeStatus) -> (&'static str, Option<String>) {
    let unreachable: Vec<&str> =
        status.shards.iter().flat_map(|shard| &shard.unreachable).map(String::as_str).collect();
    match status.ailment() {
        Some((state, problem)) => (state, Some(problem)),
        None if unreachable.is_empty() => ("up", None),
        None => ("up", Some(format!("cannot reach {}", unreachable.join(" ")))),
    }
}

/// The members that keep the level from rising, if any node's program has a higher one.
fn holding_back<'a>(level: u32, nodes: &[NodeReport<'a>]) -> Vec<&'a str> {
    let can_rise = |node: &NodeReport<'_>| node.details.is_some_and(|own| own.newest_level > level);
    let is_wanted = level < bpaxos_wire::level::NEWEST || nodes.iter().any(can_rise);
    nodes.iter().filter(|node| is_wanted && !can_rise(node)).map(|node| node.name).collect()
}

fn describe<'a>(cluster: &'a Cluster, survey: &'a Survey) -> Vec<NodeReport<'a>> {
    let replicas: Vec<&ReplicaStatus> =
        survey.iter().flatten().filter_map(NodeStatus::replica).collect();
    let lag = |replica: &ReplicaStatus| {
        let most =
            |column: usize| replicas.iter().filter_map(|other| other.executed.get(column)).max();
        replica
            .executed
            .iter()
            .enumerate()
            .map(|(column, own)| most(column).unwrap_or(own) - own)
            .sum()
    };
    let nodes = cluster.nodes.iter().zip(survey).map(|(member, status)| {
        let (state, problem) =
            status.as_ref().map_or_else(|error| ("down", Some(error.to_string())), state);
        let replica = status.as_ref().ok().and_then(NodeStatus::replica);
        let newest = replica.and_then(|replica| replica.digests.first());
        NodeReport {
            name: &member.name,
            address: member.address.to_string(),
            roles: member.role_names(),
            up: status.is_ok(),
            state,
            problem,
            lag: replica.map(lag),
            barrier: newest.map(|&(barrier, _)| barrier),
            digest: newest.map(|(_, digest)| format!("{digest:016x}")),
            details: status.as_ref().ok(),
        }
    });
    nodes.collect()
}

fn render(report: &Report<'_>) -> String {
    let Report { cluster, faults, storage, epoch, .. } = report;
    let verdict = if report.can_commit { "can commit" } else { "CANNOT COMMIT" };
    let mut rows = vec![
        ["node", "address", "state", "roles", "lag", "barrier", "digest"]
            .map(String::from)
            .to_vec(),
    ];
    let mut notes = String::new();
    for node in &report.nodes {
        let number =
            |number: Option<u64>| number.map_or(String::new(), |number| number.to_string());
        let (name, state, digest) =
            (node.name.to_owned(), node.state.to_owned(), node.digest.clone().unwrap_or_default());
        rows.push(vec![
            name,
            node.address.clone(),
            state,
            node.roles.join(","),
            number(node.lag),
            number(node.barrier),
            digest,
        ]);
        notes.extend(
            node.problem
                .iter()
                .map(|problem| format!("{}: {}\n", node.name, crate::util::printable(problem))),
        );
    }
    if !report.level_held_back_by.is_empty() {
        let (level, names) = (report.level, report.level_held_back_by.join(", "));
        notes += &format!(
            "The feature level stays at {level} until these nodes run a newer bpaxos: {names}.\n"
        );
    }
    if report.is_out_of_memory {
        notes += "A replica has reached max_memory, so commands that would grow the state fail.\n";
    }
    if report.is_changing {
        notes += "A change of members is not finished; if it has stopped, run `bpaxos reconfigure` again.\n";
    } else if report.is_file_stale {
        notes += "The cluster file has other members than these; replace it, or if it is the newer, run `bpaxos reconfigure`.\n";
    }
    let mut threads = vec![["node", "core", "thread"].map(String::from).to_vec()];
    for node in &report.nodes {
        for thread in node.details.iter().flat_map(|details| &details.threads) {
            threads.push(vec![node.name.to_owned(), thread.core_name(), thread.role_names()]);
        }
    }
    let threads =
        if threads.len() > 1 { format!("\n{}", align(&threads, 3)) } else { String::new() };
    let gap = if notes.is_empty() { "" } else { "\n" };
    format!(
        "Cluster {cluster:?} (faults {faults}, storage {storage}, epoch {epoch}) {verdict}.\n\n{}{threads}{gap}{notes}",
        align(&rows, 4)
    )
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let file = arguments.cluster.load()?;
    let (cluster, survey) = survey_latest(&file);
    let (outcome, survey) = examine(&cluster, survey, arguments.timeout);
    let problem = outcome.err().map(|error| match error {
        ClientError::Unreachable(_) => {
            "no leader and replica can be reached; start the nodes".to_owned()
        }
        ClientError::LogFull => {
            "the log is full until f+1 replicas have saved a checkpoint".to_owned()
        }
        _ => "a test request got no reply in time; bring back the nodes that are down".to_owned(),
    });
    let nodes = describe(&cluster, &survey);
    // The file knows nothing of the level, and all that have taken part agree on it.
    let statuses = || survey.iter().flatten().filter(|status| !status.is_outside);
    let level = statuses()
        .max_by_key(|status| status.is_admitted)
        .map_or(cluster.epoch.level, |status| status.level);
    let report = Report {
        level,
        level_held_back_by: holding_back(level, &nodes),
        is_out_of_memory: statuses()
            .filter_map(NodeStatus::replica)
            .any(|own| own.is_out_of_memory),
        cluster: &cluster.name,
        faults: cluster.membership.faults,
        storage: cluster.storage.name(),
        epoch: cluster.epoch.number,
        is_changing: cluster.epoch.waypoint.is_some(),
        is_file_stale: file.charter().fingerprint() != cluster.charter().fingerprint(),
        can_commit: problem.is_none(),
        problem,
        nodes,
    };
    if arguments.json { print_json(&report) } else { print(render(&report)) }?;
    report.problem.map_or(Ok(()), |problem| {
        Err(Failure::Other(format!("the cluster cannot commit: {problem}")))
    })
}
