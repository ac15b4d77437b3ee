//! The state machine that a node works for in one epoch, which its handshakes tell and check.
//!
//! Only leaders and replicas use the machine, so any other node may be of any program. Such a node, and one
//! whose machine has no name, takes the name of the first peer that has one. So no two names reach a quorum through it.

use std::io;
use std::sync::Mutex;

use bpaxos_wire::ids::Role;
use bpaxos_wire::level;

use crate::cluster::{Member, Profile};
use crate::machine::name;
use crate::net::dial;
use crate::protocol::membership::Seat;
use crate::util::locked;

/// Stands before a name, which may be empty.
const NAMED: u8 = 1;

pub(super) struct Allegiance {
    name: Mutex<Option<String>>,
    is_told: bool,
    /// The length of the roster that starts a handshake's tail, with its feature level.
    roster_bytes: usize,
}

fn uses_machine(node: &Member) -> bool {
    node.roles.iter().any(|role| matches!(role, Role::Leader | Role::Replica))
}

/// Why `me`, whose program has the machine `own`, and `peer` would refuse each other, if they would.
pub(super) fn rivalry(me: &Member, own: &str, peer: &Member, profile: &Profile) -> Option<String> {
    let theirs = name::read(profile.machine.as_ref()?.as_bytes());
    (uses_machine(me) && uses_machine(peer) && !name::may_mix(own, &theirs)).then(|| {
        format!(
            "it runs {}, and node {:?} runs {}",
            name::describe(own),
            peer.name,
            name::describe(&theirs)
        )
    })
}

impl Allegiance {
    pub fn new(seat: &Seat, own: &str) -> Allegiance {
        Allegiance {
            name: Mutex::new(uses_machine(seat.member()).then(|| own.to_owned())),
            is_told: seat.charter.epoch.level >= level::APPLICATIONS,
            roster_bytes: 8 * (seat.charter.nodes.len() + 1),
        }
    }

    pub fn append(&self, mut roster: Vec<u8>) -> Vec<u8> {
        if let Some(name) = locked(&self.name).as_ref().filter(|_| self.is_told) {
            roster.push(NAMED);
            roster.extend_from_slice(name.as_bytes());
        }
        roster
    }

    /// A peer's roster, and its name if it has told one.
    pub fn split<'a>(&self, tail: &'a [u8]) -> (&'a [u8], Option<String>) {
        match tail.split_at_checked(self.roster_bytes) {
            Some((roster, [NAMED, name @ ..])) => (roster, Some(name::read(name))),
            _ => (tail, None),
        }
    }

    pub fn check_peer(&self, theirs: String) -> io::Result<()> {
        match &mut *locked(&self.name) {
            Some(own) if !name::may_mix(own, &theirs) => {
                let [own, theirs] = [own.as_str(), &theirs].map(name::describe);
                let problem = format!(
                    "one of the two works for {own} and the other for {theirs}; stop the wrong one, \
                     and if this goes on, restart the nodes that it has met"
                );
                return Err(io::Error::new(dial::MISMATCH, problem));
            }
            own if own.as_ref().is_none_or(String::is_empty) => *own = Some(theirs),
            _ => {}
        }
        Ok(())
    }

    /// A client that names no machine takes any.
    pub fn check_client(&self, tail: &[u8]) -> io::Result<()> {
        let wanted = name::read(tail);
        match &*locked(&self.name) {
            Some(own) if !wanted.is_empty() && !name::may_serve(own, &wanted) => {
                let [own, wanted] = [own.as_str(), &wanted].map(name::describe);
                Err(io::Error::new(
                    dial::MISMATCH,
                    format!("it runs {own}, and this client is for {wanted}"),
                ))
            }
            _ => Ok(()),
        }
    }
}
