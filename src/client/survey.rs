//! Asks every node of a cluster for its status.

use std::io;
use std::time::{Duration, Instant};

use bpaxos_wire::handshake::purpose;

use crate::cluster::Cluster;
use crate::net::dial;
use crate::status::NodeStatus;

/// One entry for each node, in the cluster's order.
pub(crate) type Survey = Vec<io::Result<NodeStatus>>;

fn survey(cluster: &Cluster) -> Survey {
    dial::ask_all(0..cluster.nodes.len(), |node| status_of(cluster, node))
}

pub(crate) fn status_of(cluster: &Cluster, node: usize) -> io::Result<NodeStatus> {
    let hello = dial::hello(cluster, purpose::STATUS, node);
    Ok(serde_json::from_slice(&dial::dial(cluster, &hello, &[])?.tail)?)
}

/// Surveys the latest epoch that the nodes lead to, and returns that too.
pub(crate) fn survey_latest(cluster: &Cluster) -> (Cluster, Survey) {
    let mut cluster = cluster.clone();
    loop {
        let survey = survey(&cluster);
        let errors = survey.iter().filter_map(|status| status.as_ref().err());
        let others = survey.iter().flatten().filter(|status| !status.is_outside).count();
        match dial::later_epoch(&cluster.epoch, errors, others) {
            Some(later) => cluster = cluster.under(later),
            None => return (cluster, survey),
        }
    }
}

/// The digest at `barrier` of each replica in `survey`, or `None` for one that has not told it.
pub(crate) fn digests_at(cluster: &Cluster, survey: &Survey, barrier: u64) -> Vec<Option<u64>> {
    let replicas = (cluster.nodes.iter().zip(survey)).filter(|(node, _)| node.is_replica());
    let digest = |status: &io::Result<NodeStatus>| {
        let digests = &status.as_ref().ok()?.replica()?.digests;
        digests.iter().find(|(number, _)| *number == barrier).map(|&(_, digest)| digest)
    };
    replicas.map(|(_, status)| digest(status)).collect()
}

/// Surveys until every replica that answers has saved `barrier`, or `timeout` has passed.
pub(crate) fn survey_at(cluster: &Cluster, barrier: u64, timeout: Duration) -> Survey {
    let start = Instant::now();
    loop {
        let survey = survey(cluster);
        let mut replicas = survey.iter().flatten().filter_map(NodeStatus::replica);
        let is_there = replicas.all(|replica| replica.digests.iter().any(|&(at, _)| at >= barrier));
        if is_there || start.elapsed() >= timeout {
            return survey;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}
