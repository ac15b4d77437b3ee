//! The epochs that lead from one set of members to another.
//!
//! State passes from one epoch to the next only within a node, as a copy would pause the clients.
//! So a change that brings new replicas takes two epochs. In the first, the *waypoint*, they join the
//! old members, and catch up like any replica that is behind.

use bpaxos_wire::ids::Role;

use serde::{Deserialize, Serialize};

use super::{Charter, Epoch, Member, Storage, Waypoint};

/// Asks a node whether it could run as the member `place`. Asking changes nothing.
#[derive(Serialize, Deserialize)]
pub(crate) struct Vetting {
    pub place: Member,
    pub storage: Storage,
    /// It does not answer at the address of that place yet.
    pub is_moving: bool,
    /// The others that it has to reach, where they answer now.
    pub peers: Vec<Member>,
}

/// The charter of the next epoch on the way from `current` to `target`, unless it is there. Both must
/// give the same incarnation for a node that keeps its data, and `target` must name the founders.
pub(crate) fn next_charter(current: &Charter, target: &Charter) -> Option<Charter> {
    let is_target =
        |charter: &Charter| (charter.faults, &charter.nodes) == (target.faults, &target.nodes);
    if is_target(current) {
        return None;
    }
    let epoch = Epoch { number: current.epoch.number + 1, waypoint: None, ..target.epoch.clone() };
    let has_state = |name: &str| {
        // One that has moved may be cut off until the others know its address.
        let holder = |charter: &Charter| {
            charter.member(name).map(|node| (node.incarnation, node.address.clone()))
        };
        current.replicas().any(|old| old == name) && holder(current) == holder(target)
    };
    let mut waypoint = Charter {
        // The lower of the two is the one that the replicas which run are sure to meet.
        faults: current.faults.min(target.faults),
        nodes: with_replicas_of(target, current),
        epoch: epoch.clone(),
        ..current.clone()
    };
    if target.replicas().all(has_state) || is_target(&waypoint) {
        return Some(Charter { epoch, ..target.clone() });
    }
    let from = current.epoch.waypoint.map_or_else(|| current.fingerprint(), |earlier| earlier.from);
    waypoint.epoch.waypoint = Some(Waypoint { from, to: target.fingerprint() });
    Some(waypoint)
}

/// The nodes of `current`, at the addresses of `target` and with its replicas added.
fn with_replicas_of(target: &Charter, current: &Charter) -> Vec<Member> {
    let mut nodes = current.nodes.clone();
    for new in &target.nodes {
        let is_replica = new.is_replica();
        match nodes.binary_search_by(|old| old.name.cmp(&new.name)) {
            Ok(at) => {
                let old = &mut nodes[at];
                old.address = new.address.clone();
                if is_replica {
                    old.incarnation = new.incarnation;
                    old.roles.retain(|&role| role != Role::Replica);
                    old.roles.push(Role::Replica);
                }
            }
            Err(at) if is_replica => {
                nodes.insert(at, Member { roles: vec![Role::Replica], ..new.clone() })
            }
            Err(_) => {}
        }
    }
    nodes
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each step as its faults, and the number of roles of each node.
    fn steps(mut current: Charter, mut target: Charter) -> Vec<String> {
        target.epoch.founders = vec![1];
        let next = || {
            let next = next_charter(&current, &target)?;
            assert!(current.may_lead_to(&next) && next.check().is_ok());
            current = next;
            let nodes =
                current.nodes.iter().map(|node| format!(" {}:{}", node.name, node.roles.len()));
            Some(format!("f={}{}", current.faults, nodes.collect::<String>()))
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn only_a_change_that_relies_on_new_replicas_has_a_waypoint() {
        let (all, none) = (Role::ALL.to_vec(), Vec::new());
        let of = |faults, nodes: &[&Vec<Role>]| {
            Charter::for_tests(faults, &nodes.iter().copied().cloned().collect::<Vec<_>>())
        };
        let old = || of(1, &[&all, &all, &all]);
        assert_eq!(steps(old(), old()), [""; 0]);
        for role in [Role::Leader, Role::Replica] {
            let added = steps(old(), of(1, &[&all, &all, &all, &vec![role]]));
            assert_eq!(added, ["f=1 n00:5 n01:5 n02:5 n03:1"]);
        }
        assert_eq!(
            steps(old(), of(1, &[&none, &all, &all, &all])),
            ["f=1 n00:5 n01:5 n02:5 n03:1", "f=1 n01:5 n02:5 n03:5"]
        );
        assert_eq!(
            steps(old(), of(2, &[&all; 5])),
            ["f=1 n00:5 n01:5 n02:5 n03:1 n04:1", "f=2 n00:5 n01:5 n02:5 n03:5 n04:5"]
        );
        assert_eq!(steps(of(2, &[&all; 5]), old()), ["f=1 n00:5 n01:5 n02:5"]);
        let mut moved = old();
        moved.nodes[2].address = "elsewhere:1".parse().unwrap();
        assert_eq!(steps(old(), moved.clone()).len(), 1);
        assert_eq!(steps(of(2, &[&all; 5]), moved).len(), 2);
        let mut renewed = old();
        renewed.nodes[2].incarnation = 9;
        assert_eq!(steps(old(), renewed), ["f=1 n00:5 n01:5 n02:5"]);
    }
}
