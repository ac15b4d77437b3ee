//! Draws a cluster: its layout, its limits and its programs.

use std::collections::BTreeSet;

use bpaxos_wire::ids::Role;
use bpaxos_wire::level;

use super::pick;
use crate::cluster::{Charter, Protocol, Storage};
use crate::protocol::Config;
use crate::protocol::support::config::Limits;

pub fn random_cluster(protocol: Protocol, random: &mut fastrand::Rng) -> (Config, usize) {
    let faults = pick(random, &[1, 1, 2]);
    // Half of the clusters with f=1 are three nodes with every role, which take the short route.
    let is_coupled = faults == 1 && random.bool();
    let counts = Role::ALL.map(|role| match role {
        _ if is_coupled => 3,
        Role::Dependency | Role::Acceptor => 2 * faults + 1 + usize::from(random.u8(..8) == 0),
        _ => faults + 1 + random.usize(..=faults),
    });
    // From all roles on every node, to a node for each instance.
    let (widest, total) = (*counts.iter().max().unwrap(), counts.iter().sum());
    let spread = pick(random, &[widest, widest + 2, total]);
    let mut nodes = vec![Vec::new(); if is_coupled { widest } else { spread }];
    let mut places = (0..nodes.len()).cycle();
    for (role, count) in Role::ALL.into_iter().zip(counts) {
        places.by_ref().take(count).for_each(|node| nodes[node].push(role));
    }
    let mut config = Config::for_tests(faults, &nodes, random.u8(..4) > 0);
    let faults = if protocol == Protocol::Unreplicated { 0 } else { faults };
    let coupled = protocol.coupled_layout(faults).filter(|_| random.bool());
    if let Some(layout) = coupled.or(protocol.layout(faults)) {
        nodes = layout.into_iter().flat_map(|(roles, count)| vec![roles.to_vec(); count]).collect();
        let storage = Storage::Memory;
        config = config.under(&Charter { protocol, storage, ..Charter::for_tests(faults, &nodes) });
    }
    (config.batch_size, config.is_thrifty) = (pick(random, &[1, 3, 100]), random.u8(..8) > 0);
    config.limits = Limits {
        batch_bytes: pick(random, &[100, 4096]),
        waiting_bytes: pick(random, &[400, 100_000]),
        eager_vertices: pick(random, &[1, 4]),
        window_vertices: pick(random, &[2, 8]),
        unexecuted_bytes: pick(random, &[600, 100_000]),
        key_slots: pick(random, &[2, 64]),
        session_slots: pick(random, &[2, 16]),
        reserved_ids: pick(random, &[1, 4, 20]),
        page_bytes: pick(random, &[100, 300, 4096]),
        segment_bytes: pick(random, &[400, 2000]),
        unsynced_bytes: pick(random, &[500, 100_000]),
        checkpoint_log_bytes: pick(random, &[300, 2000, 100_000]),
        graph_bytes: pick(random, &[1000, 100_000]),
        turn_bytes: pick(random, &[100, 100_000]),
        read_bytes: pick(random, &[100, 100_000, 100_000]),
        kept_bytes: pick(random, &[200, 100_000, 100_000]),
        sessions: pick(random, &[4, 100, 100]),
        cached_log_bytes: pick(random, &[0, 1000, 100_000]),
        memory_bytes: pick(random, &[12, u64::MAX, u64::MAX]),
        ..config.limits
    };
    // An unreplicated server has nowhere to fetch what its replica has no room for.
    if protocol == Protocol::Unreplicated {
        config.limits.graph_bytes = 1 << 20;
    }
    (config, nodes.len())
}

/// The level of each host's program. Most have the same, and the `doomed` may have the other.
pub fn random_programs(
    nodes: usize,
    doomed: &BTreeSet<usize>,
    random: &mut fastrand::Rng,
) -> Vec<u32> {
    let (is_old, is_mixed) = (random.u8(..4) == 0, random.u8(..4) == 0);
    let is_old = |node| is_old != (is_mixed && doomed.contains(&node));
    (0..nodes).map(|node| if is_old(node) { level::FIRST } else { level::NEWEST }).collect()
}

/// Just above what can stay in a log however much is collected: a segment, or a block of each column.
pub fn small_log_bytes(config: &Config) -> usize {
    let Limits { segment_bytes, page_bytes, .. } = config.limits;
    3000 + if config.is_durable { 2 * segment_bytes } else { 4 * page_bytes * config.columns() }
}
