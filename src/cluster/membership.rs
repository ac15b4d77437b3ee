//! Which node runs which instance of which role.
//!
//! A `Membership` always has enough nodes of each role to outlive its fault count.

use bpaxos_wire::ids::{Instance, InstanceSet, Role, first};
use bpaxos_wire::limits::MAX_INSTANCES;

use super::Protocol;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Membership {
    pub protocol: Protocol,
    pub faults: usize,
    /// For each role, the node of each instance.
    placement: [Vec<usize>; 5],
}

impl Membership {
    /// Numbers the instances of `nodes`, which lists each node's roles.
    pub fn new(protocol: Protocol, faults: usize, nodes: &[&[Role]]) -> Result<Membership, String> {
        let mut placement: [Vec<usize>; 5] = Default::default();
        for (node, roles) in nodes.iter().enumerate() {
            for &role in *roles {
                placement[role as usize].push(node);
            }
        }
        if let Some(layout) = protocol.layout(faults) {
            let has = |&(roles, count): &(&[Role], usize)| {
                nodes.iter().filter(|node| **node == roles).count() == count
            };
            let fits = |layout: &Vec<(&[Role], usize)>| {
                layout.iter().all(has)
                    && nodes.len() == layout.iter().map(|(_, count)| count).sum::<usize>()
            };
            if !fits(&layout) && !protocol.coupled_layout(faults).iter().any(fits) {
                let describe = |(roles, count): &(&[Role], usize)| {
                    format!(
                        "{count} with roles {:?}",
                        roles.iter().map(|role| role.name()).collect::<Vec<_>>()
                    )
                };
                let needed = layout.iter().map(describe).collect::<Vec<_>>().join(" and ");
                return Err(format!(
                    "protocol {:?} needs exactly these nodes: {needed}",
                    protocol.name()
                ));
            }
            return Ok(Membership { protocol, faults, placement });
        }
        for role in Role::ALL {
            let needed = match role {
                Role::Dependency | Role::Acceptor => 2 * faults + 1,
                Role::Leader | Role::Proposer | Role::Replica => faults + 1,
            };
            let found = nodes.iter().filter(|roles| roles.contains(&role)).count();
            if found < needed {
                return Err(format!(
                    "faults = {faults} needs role \"{role}\" on at least {needed} nodes, but it is \
                     on {found}; add it to {} more",
                    needed - found
                ));
            }
            let count = placement[role as usize].len();
            if count > MAX_INSTANCES {
                return Err(format!(
                    "role \"{role}\" is listed {count} times; the limit is {MAX_INSTANCES}"
                ));
            }
        }
        Ok(Membership { protocol, faults, placement })
    }

    pub fn count(&self, role: Role) -> usize {
        self.placement[role as usize].len()
    }

    /// The length of a dependency vector.
    pub fn columns(&self) -> usize {
        if self.protocol == Protocol::Multipaxos { 1 } else { self.count(Role::Leader) }
    }

    /// The mask of all instances of `role`.
    pub fn all(&self, role: Role) -> u64 {
        first(self.count(role))
    }

    /// A majority of `role`: f+1 of 2f+1. Any two of them overlap, also with spare instances.
    pub fn quorum(&self, role: Role) -> usize {
        self.count(role).min(self.count(role) / 2 + 1)
    }

    pub fn node_of(&self, instance: Instance) -> usize {
        self.placement[instance.role as usize][usize::from(instance.index)]
    }

    pub fn instances(&self) -> impl Iterator<Item = Instance> + '_ {
        (Role::ALL.into_iter())
            .flat_map(|role| (0..self.count(role) as u8).map(move |index| Instance { role, index }))
    }

    pub fn instances_on(&self, node: usize) -> InstanceSet {
        self.instances().filter(|&instance| self.node_of(instance) == node).collect()
    }

    /// The first instance of `role` on the node of `instance`.
    pub fn beside(&self, instance: Instance, role: Role) -> Option<u8> {
        let node = self.node_of(instance);
        self.placement[role as usize]
            .iter()
            .position(|&other| other == node)
            .map(|index| index as u8)
    }

    /// The instance of `role` that `instance` turns to first: one on its own node if there is any.
    /// Otherwise leaders, proposers and acceptors are shared out, as they carry the commands. Else all use
    /// the same voters, whose turns then serve more vertices each.
    pub fn nearest(&self, instance: Instance, role: Role) -> u8 {
        let local = self.instances_on(self.node_of(instance));
        let rank = (local.mask(instance.role) & first(instance.index.into())).count_ones();
        // With fewer proposers than acceptors, the busiest acceptor would be spared little or nothing.
        let is_spread = (role, instance.role) == (Role::Acceptor, Role::Proposer)
            && self.count(Role::Proposer) >= self.count(role);
        match local.mask(role) {
            0 if role.repeats() || is_spread => instance.index % self.count(role).max(1) as u8,
            0 => 0,
            mask => (mask.trailing_zeros() + rank % mask.count_ones()) as u8,
        }
    }
}
