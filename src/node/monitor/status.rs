//! Gathers a node's status, and judges its health from that.

use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::level;

use crate::cluster::{Membership, VOTING_ROLES};
use crate::node::state::NodeState;
use crate::node::view::View;
use crate::status::{NodeStatus, process_cpu_ns};
use crate::util::locked;

pub(in crate::node) fn node_status(node: &NodeState, view: &View) -> NodeStatus {
    let current = view.current();
    let shards = current.map(|epoch| epoch.ask_shards()).unwrap_or_default();
    let (repair, is_save_failing) = {
        let decider = node.decider();
        (decider.repair().map(str::to_owned), decider.is_save_failing())
    };
    let unsaved = is_save_failing.then(|| "it cannot write node.json".to_owned());
    NodeStatus {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        io: node.options.io.name().to_owned(),
        batch_size: current.map_or(0, |epoch| epoch.config.batch_size),
        is_outside: current.is_none(),
        is_admitted: current.is_some_and(|epoch| epoch.is_admitted()),
        level: view.cluster.epoch.level,
        newest_level: level::NEWEST,
        repair,
        disk_error: locked(&node.disk_error).clone().or(unsaved),
        disk_wait_us: node
            .disk_calls
            .as_ref()
            .map_or(0, |calls| calls.longest().as_micros() as u64),
        cpu_ns: Some(process_cpu_ns()),
        silent_shards: current.map_or(0, |epoch| epoch.shards.len()) - shards.len(),
        shards,
        threads: current.map(|epoch| crate::node::placement::threads(epoch)).unwrap_or_default(),
    }
}

/// Why this node cannot do its part, as far as it can tell without ordering a request.
pub(super) fn health_problem(status: &NodeStatus, membership: &Membership) -> Option<String> {
    let is_lost = |instance: &Instance| {
        status.shards.iter().any(|shard| shard.unreachable.contains(&instance.to_string()))
    };
    let is_cut_off = |role: &Role| {
        let reached = membership.instances().filter(|one| one.role == *role && !is_lost(one));
        let needed = match VOTING_ROLES.contains(role) {
            true => membership.quorum(*role),
            false => membership.count(*role).min(1),
        };
        reached.count() < needed
    };
    let cut_off = Role::ALL.into_iter().find(is_cut_off);
    let cut_off = cut_off.map(|role| ("cut-off", format!("it reaches too few of role {role}")));
    let (state, problem) = status.ailment().or(cut_off)?;
    Some(format!("{state}: {}", crate::util::printable(&problem)))
}
