//! Which thread of a node runs what, and on which core.

use bpaxos_wire::ids::Role;

use super::epoch_state::EpochState;
use crate::status::{ThreadStatus, shared_polling_cores};

pub(super) fn threads(epoch: &EpochState) -> Vec<ThreadStatus> {
    let options = &epoch.node.options;
    let thread = |core: Option<usize>, roles: Vec<String>| ThreadStatus {
        roles,
        core,
        is_polling: options.poll && core.is_some(),
        executor_ns: 0,
    };
    let names = |instances: bpaxos_wire::ids::InstanceSet| {
        instances.iter().map(|one| one.to_string()).collect()
    };
    let mut threads: Vec<_> =
        epoch.shards.iter().map(|shard| thread(shard.core, names(shard.instances))).collect();
    let redis_cores = epoch.node.me.redis.iter().flat_map(|_| options.pin.redis_cores());
    for (number, core) in redis_cores.enumerate() {
        let at = threads.iter().position(|thread| thread.core == core).unwrap_or(threads.len());
        threads.extend((at == threads.len()).then(|| thread(core, Vec::new())));
        threads[at].roles.push(format!("redis.{number}"));
    }
    let replica = epoch.shards.iter().position(|shard| shard.instances.mask(Role::Replica) != 0);
    for (executors, replica) in epoch.executors.iter().zip(replica) {
        for (number, own_core) in executors.cores.iter().enumerate() {
            let at = if own_core.is_some() { threads.len() } else { replica };
            threads.extend(own_core.map(|core| thread(core, Vec::new())));
            threads[at].roles.push(format!("executor.{number}"));
            threads[at].executor_ns = executors.team.busy_ns(number);
        }
    }
    threads
}

pub(super) fn log(epoch: &EpochState) {
    let threads = threads(epoch);
    threads.iter().for_each(|thread| tracing::info!(core = %thread.core_name(), "a thread runs {}", thread.role_names()));
    if epoch.node.options.poll && !threads.iter().any(|thread| thread.is_polling) {
        tracing::warn!("--poll has no effect: only pinned threads poll, so add --pin");
    }
    for core in shared_polling_cores(&threads) {
        tracing::warn!(
            "several threads poll on core {core}, and take it from each other; give each its own"
        );
    }
}
