//! `bpaxos status`.

use std::time::Duration;

use bpaxos_wire::request::operation;
use serde::Serialize;

use super::{ClusterFile, Failure, print, print_json, values};
use crate::bench::report::table::align;
use crate::client::survey::{Survey, survey_at, survey_latest};
use crate::protocol::replica::{ReplicaStatus, Standing};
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
    match Client::driver(cluster, timeout).and_then(|mut driver| driver.call(operation, timeout)) {
        Ok(barrier) if is_small => (Ok(barrier), survey_at(cluster, barrier, timeout / 2)),
        outcome => (outcome, before),
    }
}

fn state(status: &NodeStatus) -> (&'static str, Option<String>) {
    let disk_error = status.shards.iter().find_map(|shard| shard.disk_error.clone());
    let unreachable: Vec<&str> =
        status.shards.iter().flat_map(|shard| &shard.unreachable).map(String::as_str).collect();
    match status.replica().map(|replica| replica.standing) {
        _ if status.is_outside => {
            ("outside", Some("it is not a member; `bpaxos reconfigure` makes it one".to_owned()))
        }
        _ if !status.is_admitted => {
            ("waiting", Some("too few of its peers have started".to_owned()))
        }
        _ if disk_error.is_some() => ("disk-error", disk_error),
        Some(Standing::Diverged) => {
            ("diverged", Some("its digest is outvoted, so it answers nobody".to_owned()))
        }
        Some(Standing::Disputed) => {
            ("disputed", Some("its digest differs from a peer's".to_owned()))
        }
        _ if status.replica().is_some_and(|replica| replica.is_blank) => {
            ("copying", Some("its replica has no state yet".to_owned()))
        }
        _ if status.shards.is_empty() => ("stalled", Some("its shards do not answer".to_owned())),
        _ => (
            "up",
            (!unreachable.is_empty()).then(|| format!("cannot reach {}", unreachable.join(" "))),
        ),
    }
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
    if report.is_changing {
        notes += "A change of members is not finished; if it has stopped, run `bpaxos reconfigure` again.\n";
    } else if report.is_file_stale {
        notes += "The cluster file has other members than these; replace it, or if it is the newer, run `bpaxos reconfigure`.\n";
    }
    let gap = if notes.is_empty() { "" } else { "\n" };
    format!(
        "Cluster {cluster:?} (faults {faults}, storage {storage}, epoch {epoch}) {verdict}.\n\n{}{gap}{notes}",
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
        _ => "a test request got no reply in time; bring back the nodes that are down".to_owned(),
    });
    let report = Report {
        cluster: &cluster.name,
        faults: cluster.membership.faults,
        storage: cluster.storage.name(),
        epoch: cluster.epoch.number,
        is_changing: cluster.epoch.waypoint.is_some(),
        is_file_stale: file.charter().fingerprint() != cluster.charter().fingerprint(),
        can_commit: problem.is_none(),
        problem,
        nodes: describe(&cluster, &survey),
    };
    if arguments.json { print_json(&report) } else { print(render(&report)) }?;
    report.problem.map_or(Ok(()), |problem| {
        Err(Failure::Other(format!("the cluster cannot commit: {problem}")))
    })
}
