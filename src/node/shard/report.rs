//! What a shard tells the outside: its status when asked, and log lines when all is not well.

use std::io;

use bpaxos_wire::ids::{Instance, InstanceSet};

use super::log_writer::LogWriter;
use super::roles::Roles;
use crate::cluster::Member;
use crate::node::epoch_state::{EpochState, ShardAddress};
use crate::protocol::support::delays::Delay;
use crate::protocol::support::event::EventCounts;
use crate::protocol::{Delays, Event, Micros};
use crate::status::{PeerDelay, ShardStatus, thread_cpu_ns};

/// One kind of event is logged at most this often.
const NOTICE_EVERY_US: Micros = 5_000_000;

const NOTICES: [(Event, &str); 9] = [
    (Event::SettleAsked, "a vertex is overdue; asking a proposer to settle its column"),
    (Event::FetchCollected, "this replica is too far behind for the log; fetching a checkpoint"),
    (Event::RequestsDropped, "a leader's queue is full; its clients will resend"),
    (Event::VoteRefused, "this acceptor takes no votes, as its disk is behind"),
    (
        Event::ClientHeldBack,
        "the log is nearly full, so new commands are refused; it shrinks once f+1 replicas run and \
         have saved a checkpoint",
    ),
    (Event::AlarmRaised, "a replica's state has reached max_memory, so it may not grow"),
    (Event::AlarmCleared, "a replica's state is below max_memory again"),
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
                    Event::Disputed
                    | Event::Diverged
                    | Event::VoteRefused
                    | Event::ClientHeldBack => {
                        tracing::error!(count, "{text}")
                    }
                    _ => tracing::warn!(count, "{text}"),
                }
                (*logged, *next_at) = (count, now + NOTICE_EVERY_US);
            }
        }
    }
}

pub(super) fn link_lost(epoch: &EpochState, instances: InstanceSet) {
    if let Some(instance) = instances.iter().next()
        && !epoch.life.is_over()
        && epoch.node.may_warn()
    {
        let peer = &epoch.cluster.nodes[epoch.cluster.membership.node_of(instance)].name;
        tracing::warn!(?peer, "lost the connection to a peer");
    }
}

pub(super) fn dial_failed(epoch: &EpochState, node: usize, error: &io::Error) {
    let peer = &epoch.cluster.nodes[node];
    if crate::net::dial::is_passing(error) {
        tracing::debug!(peer = ?peer.name, address = %peer.address, %error, "cannot reach a peer");
    } else if epoch.node.may_warn() {
        tracing::warn!(peer = ?peer.name, address = %peer.address, %error, "cannot reach a peer");
    }
}

/// All of it that the roles know.
pub(super) fn status(address: &ShardAddress, roles: &Roles, now: Micros) -> ShardStatus {
    let logs = || roles.hosted.iter().filter_map(|role| role.actor.log_status(now));
    let writers = || roles.hosted.iter().filter_map(|role| role.log.as_ref());
    let waited_us = |log: &LogWriter| log.busy_since.elapsed().as_micros() as u64;
    let traffic = |Instance { role, .. }| (role.to_string(), roles.traffic[role as usize]);
    let count = |&event: &Event| (event.name().to_owned(), roles.out.events[event as usize]);
    let Delays { config, timing, nodes, .. } = roles.gauge.delays();
    let describe = |(member, delay): (&Member, &Option<Delay>)| {
        let Delay { distance_us, jitter_us, disk_us, is_silent } = (*delay)?;
        Some((
            member.name.clone(),
            PeerDelay { round_trip_us: distance_us, jitter_us, sync_us: disk_us, is_silent },
        ))
    };
    ShardStatus {
        timeout_us: timing.recovery_us,
        delays: config.charter.nodes.iter().zip(nodes).filter_map(describe).collect(),
        instances: address.instances.iter().map(|instance| instance.to_string()).collect(),
        core: address.core,
        cpu_ns: thread_cpu_ns(),
        disk_error: writers().find_map(|log| log.error.clone()),
        sync_wait_us: writers().filter(|log| log.is_busy()).map(waited_us).max().unwrap_or(0),
        log_bytes: logs().map(|(bytes, _)| bytes as u64).sum(),
        is_log_full: logs().any(|(_, fill)| fill != bpaxos_wire::message::fill::ROOMY),
        traffic: address.instances.iter().map(traffic).collect(),
        events: Event::ALL.iter().map(count).filter(|&(_, count)| count > 0).collect(),
        queued_bytes: roles.hosted.iter().map(|role| role.actor.queued_bytes() as u64).sum(),
        batch_sizes: roles.out.batch_sizes,
        commit_us: roles.out.commit_us,
        sync_us: roles.sync_us,
        replica: roles.hosted.iter().find_map(|role| role.actor.replica_status()),
        ..ShardStatus::default()
    }
}
