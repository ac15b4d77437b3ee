//! Remembers how far each voter's logs have come in one epoch.
//!
//! A voter reports its position only once it is synced, and ahead of anything that relies on that
//! sync. So a process that starts from less has lost votes or promises that it may have acknowledged.

use bpaxos_wire::U64;
use bpaxos_wire::ids::Role;
use bpaxos_wire::message::Position;

use crate::cluster::Sighting;

/// The place of a voting role's log in a [`Position`].
pub(crate) fn log_slot(role: Role) -> usize {
    usize::from(role == Role::Acceptor)
}

/// Whether logs that were opened at `start` lack something of `end`.
pub(super) fn is_behind(start: [u64; 2], end: [u64; 2]) -> bool {
    start.iter().zip(end).any(|(&start, end)| start < end)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Witness {
    /// The furthest from each node. The incarnation is 0 where there has been none.
    pub positions: Vec<Position>,
}

impl Witness {
    pub fn new(nodes: usize) -> Witness {
        Witness { positions: vec![Position::default(); nodes] }
    }

    /// Returns false, and keeps what it knows, if the report is from a process that has started
    /// behind. Nothing from that process may count.
    #[inline]
    pub fn observe(&mut self, node: usize, report: &Position) -> bool {
        let seen = &mut self.positions[node];
        if (seen.incarnation, seen.life) == (report.incarnation, report.life) {
            seen.end = [0, 1].map(|slot| seen.end[slot].max(report.end[slot]));
        } else if seen.incarnation == report.incarnation
            && is_behind(report.start.map(U64::get), seen.end.map(U64::get))
        {
            return false;
        } else {
            *seen = *report;
        }
        true
    }

    pub fn sightings(&self, epoch: u64) -> impl Iterator<Item = Sighting> {
        self.positions.iter().filter(|seen| seen.incarnation != 0).map(move |seen| Sighting {
            epoch,
            incarnation: seen.incarnation.get(),
            life: seen.life.get(),
            end: seen.end.map(U64::get),
        })
    }
}
