//! What a shard tells the outside: its status when asked, and log lines when all is not well.

use std::io;

use bpaxos_wire::ids::{Instance, InstanceSet};

use super::context::Context;
use super::shard::Shard;
use crate::protocol::support::event::EventCounts;
use crate::protocol::{Event, Micros};
use crate::status::{ShardStatus, thread_cpu_ns};

/// One kind of event is logged at most this often.
const NOTICE_EVERY_US: Micros = 5_000_000;

const NOTICES: [(Event, &str); 6] = [
    (Event::SettleAsked, "a vertex is overdue; asking a proposer to settle its column"),
    (Event::FetchCollected, "this replica is too far behind for the log; fetching a checkpoint"),
    (Event::RequestsDropped, "a leader's queue is full; its clients will resend"),
    (
        Event::VoteRefused,
        "this acceptor takes no votes, as its disk is behind or its log is full; the log shrinks \
         only while f+1 replicas run and can save checkpoints, so start or restart them",
    ),
    (
        Event::Disputed,
        "this replica's digest differs from a peer's; it answers nobody until others decide",
    ),
    (
        Event::Diverged,
        "this replica has diverged from the others and stops answering; mend the state machine's \
         footprint or determinism, then restart the node",
    ),
];

/// For each notice, the count that was last logged, and when the next may be.
#[derive(Default)]
pub(super) struct Notices([(u64, Micros); NOTICES.len()]);

impl Notices {
    pub fn log(&mut self, events: &EventCounts, now: Micros) {
        for ((event, text), (logged, next_at)) in NOTICES.iter().zip(&mut self.0) {
            let count = events[*event as usize];
            if count > *logged && now >= *next_at {
                match event {
                    Event::Disputed | Event::Diverged | Event::VoteRefused => {
                        tracing::error!(count, "{text}")
                    }
                    _ => tracing::warn!(count, "{text}"),
                }
                (*logged, *next_at) = (count, now + NOTICE_EVERY_US);
            }
        }
    }
}

pub(super) fn link_lost(context: &Context, instances: InstanceSet) {
    if let Some(instance) = instances.iter().next()
        && !context.life.is_over()
        && context.home.may_warn()
    {
        let peer = &context.cluster.nodes[context.cluster.membership.node_of(instance)].name;
        tracing::warn!(?peer, "lost the connection to a peer");
    }
}

pub(super) fn dial_failed(context: &Context, node: usize, error: &io::Error) {
    let peer = &context.cluster.nodes[node];
    if crate::net::dial::is_passing(error) {
        tracing::debug!(peer = ?peer.name, address = %peer.address, %error, "cannot reach a peer");
    } else if context.home.may_warn() {
        tracing::warn!(peer = ?peer.name, address = %peer.address, %error, "cannot reach a peer");
    }
}

pub(super) fn status(shard: &Shard) -> ShardStatus {
    let (address, crew) = (&shard.context.shards[shard.number], &shard.crew);
    let unreachable = shard.partners.iter().filter(|&other| shard.links.route(other).is_none());
    let traffic = |Instance { role, .. }| (role.to_string(), crew.traffic[role as usize]);
    let count = |&event: &Event| (event.name().to_owned(), crew.out.events[event as usize]);
    ShardStatus {
        instances: address.instances.iter().map(|instance| instance.to_string()).collect(),
        core: address.core,
        cpu_ns: thread_cpu_ns(),
        system_calls: shard.reactor.system_calls(),
        clients: shard.links.clients().len(),
        unreachable: unreachable.map(|instance| instance.to_string()).collect(),
        disk_error: crew.hands.iter().find_map(|hand| hand.log.as_ref()?.error.clone()),
        traffic: address.instances.iter().map(traffic).collect(),
        events: Event::ALL.iter().map(count).filter(|&(_, count)| count > 0).collect(),
        queued_bytes: crew.hands.iter().map(|hand| hand.actor.queued_bytes() as u64).sum(),
        batch_sizes: crew.out.batch_sizes,
        commit_us: crew.out.commit_us,
        sync_us: crew.sync_us,
        replica: crew.hands.iter().find_map(|hand| hand.actor.replica_status()),
    }
}
