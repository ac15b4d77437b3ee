//! Asks every node how it is, and tests whether the cluster can commit.

use std::time::Duration;

use bpaxos_wire::request::operation;
use serde::Serialize;

use crate::client::survey::{Survey, survey_at, survey_latest};
use crate::protocol::replica::ReplicaStatus;
use crate::status::NodeStatus;
use crate::{Client, ClientError, Cluster};

/// Up to this size of state, the test of the cluster is a barrier, which yields fresh digests.
const CHEAP_CHECKPOINT_BYTES: u64 = 16 << 20;

/// What [`status`] has found. As JSON it is the output of `bpaxos status --json`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The cluster's name.
    pub cluster: String,
    /// How many nodes may fail.
    pub faults: usize,
    /// `disk` or `memory`.
    pub storage: &'static str,
    /// Counts the changes of members.
    pub epoch: u64,
    /// The feature level.
    pub level: u32,
    /// The nodes that are down, or too old for the next level.
    pub level_held_back_by: Vec<String>,
    /// Some replica has reached `max_memory`.
    pub is_out_of_memory: bool,
    /// A change of members has stopped halfway, or is under way.
    pub is_changing: bool,
    /// The cluster has other members than the [`Cluster`] that was given.
    pub is_file_stale: bool,
    /// A test request has had its reply.
    pub can_commit: bool,
    /// Why not.
    pub problem: Option<String>,
    /// Sorted by name.
    pub nodes: Vec<NodeReport>,
}

/// One member in a [`Status`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct NodeReport {
    /// Its name.
    pub name: String,
    /// Where the others reach it.
    pub address: String,
    /// Its roles.
    pub roles: Vec<&'static str>,
    /// Whether it has answered.
    pub up: bool,
    /// `up`, `down`, or one of the states in `docs/operations.md`.
    pub state: &'static str,
    /// What is wrong with it.
    pub problem: Option<String>,
    /// The batches that another replica has executed, and this one has not.
    pub lag: Option<u64>,
    /// The number of its replica's latest checkpoint.
    pub barrier: Option<u64>,
    /// A hash of the state there, which is the same on all replicas.
    pub digest: Option<String>,
    pub(crate) details: Option<NodeStatus>,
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
fn holding_back(level: u32, nodes: &[NodeReport]) -> Vec<String> {
    let can_rise =
        |node: &NodeReport| node.details.as_ref().is_some_and(|own| own.newest_level > level);
    let is_wanted = level < bpaxos_wire::level::NEWEST || nodes.iter().any(can_rise);
    nodes.iter().filter(|node| is_wanted && !can_rise(node)).map(|node| node.name.clone()).collect()
}

fn describe(cluster: &Cluster, survey: &Survey) -> Vec<NodeReport> {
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
            name: member.name.clone(),
            address: member.address.to_string(),
            roles: member.role_names(),
            up: status.is_ok(),
            state,
            problem,
            lag: replica.map(lag),
            barrier: newest.map(|&(barrier, _)| barrier),
            digest: newest.map(|(_, digest)| format!("{digest:016x}")),
            details: status.as_ref().ok().cloned(),
        }
    });
    nodes.collect()
}

/// Asks every node, and orders a test request. It waits up to `timeout` for a connection, and as long for the
/// commit. Up to 16 MiB of state that request makes the replicas save a checkpoint, so the digests are fresh.
pub fn status(file: &Cluster, timeout: Duration) -> Status {
    let (cluster, survey) = survey_latest(file);
    let (outcome, survey) = examine(&cluster, survey, timeout);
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
    Status {
        level,
        level_held_back_by: holding_back(level, &nodes),
        is_out_of_memory: statuses()
            .filter_map(NodeStatus::replica)
            .any(|own| own.is_out_of_memory),
        cluster: cluster.name.clone(),
        faults: cluster.membership.faults,
        storage: cluster.storage.name(),
        epoch: cluster.epoch.number,
        is_changing: cluster.epoch.waypoint.is_some(),
        is_file_stale: file.charter().fingerprint() != cluster.charter().fingerprint(),
        can_commit: problem.is_none(),
        problem,
        nodes,
    }
}
