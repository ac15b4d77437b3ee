//! Asks every node of a cluster for its status.

use std::io;
use std::time::{Duration, Instant};

use bpaxos_wire::handshake::purpose;
use bpaxos_wire::ids::Role;

use crate::cluster::Cluster;
use crate::net::dial;
use crate::status::NodeStatus;

/// One entry for each node, in the cluster's order.
pub(crate) type Survey = Vec<io::Result<NodeStatus>>;

pub(crate) fn survey(cluster: &Cluster) -> Survey {
    let ask = |node: usize| -> io::Result<NodeStatus> {
        let hello = dial::hello(cluster, purpose::STATUS, node);
        Ok(serde_json::from_slice(&dial::dial(cluster, &hello, &[])?.tail)?)
    };
    std::thread::scope(|scope| {
        let start = |node| std::thread::Builder::new().spawn_scoped(scope, move || ask(node));
        let threads: Vec<_> = (0..cluster.nodes.len()).map(start).collect();
        let panicked = |_| io::Error::other("the thread that asked has failed");
        threads.into_iter().map(|thread| thread?.join().map_err(panicked)?).collect()
    })
}

/// The digest at `barrier` of each replica in `survey`, or `None` for one that has not told it.
pub(crate) fn digests_at(cluster: &Cluster, survey: &Survey, barrier: u64) -> Vec<Option<u64>> {
    let replicas =
        (cluster.nodes.iter().zip(survey)).filter(|(node, _)| node.roles.contains(&Role::Replica));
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
