//! The state machine that a node works for in one epoch, which its handshakes tell and check.
//!
//! Only leaders and replicas use the machine. Any other node may be of any program: it takes the name of
//! the first peer that has one, and so keeps that peer's rivals from reaching a quorum through it.

use std::io;
use std::sync::Mutex;

use bpaxos_wire::ids::Role;
use bpaxos_wire::level;

use crate::machine::name;
use crate::net::dial;
use crate::protocol::membership::Seat;
use crate::util::locked;

/// Stands before a name, which may be empty.
const NAMED: u8 = 1;

pub(super) struct Allegiance {
    name: Mutex<Option<String>>,
    uses_machine: bool,
    is_told: bool,
    /// With the level.
    roster_bytes: usize,
}

impl Allegiance {
    pub fn new(seat: &Seat, own: &str) -> Allegiance {
        let uses_machine =
            seat.member().roles.iter().any(|role| matches!(role, Role::Leader | Role::Replica));
        Allegiance {
            name: Mutex::new(uses_machine.then(|| own.to_owned())),
            uses_machine,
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
                    "one of the two works for {own} and the other for {theirs}; stop the wrong one"
                );
                return Err(io::Error::new(dial::MISMATCH, problem));
            }
            own if !self.uses_machine && own.as_ref().is_none_or(String::is_empty) => {
                *own = Some(theirs)
            }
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
