//! What a proposer knows of the room in the acceptors' logs.
//!
//! One full acceptor must not stop the cluster, as it may only be cut off from the replicas. So it is
//! passed over while the others form a quorum.

use bpaxos_wire::ids::{Role, mask_of, members};
use bpaxos_wire::message::fill::{FULL, ROOMY};

use crate::protocol::support::fill::FillReport;
use crate::protocol::support::peers::Peers;
use crate::protocol::{Config, Micros};

#[derive(Clone, Debug, Hash)]
pub(super) struct Room {
    reports: Vec<FillReport>,
    /// The fill of the fullest acceptor whose vote is needed.
    pub fill: u8,
    /// The acceptors to ask, while some are short of room.
    pub voters: Option<u64>,
}

impl Room {
    pub fn new(config: &Config) -> Room {
        let reports = vec![FillReport::default(); config.membership.count(Role::Acceptor)];
        Room { reports, fill: ROOMY, voters: None }
    }

    pub fn on_report(&mut self, acceptor: u8, report: FillReport) {
        self.reports[usize::from(acceptor)] = report;
    }

    pub fn review(&mut self, acceptors: &Peers, now: Micros, config: &Config) {
        let fullest = self.reports.iter().map(|report| report.at(now)).max().unwrap_or(ROOMY);
        (self.fill, self.voters) = (fullest, None);
        let within = |fill: u8| {
            let fits = |acceptor: &u8| self.reports[usize::from(*acceptor)].at(now) <= fill;
            (fill, mask_of(members(acceptors.trusted()).filter(fits)))
        };
        let quorum = config.membership.quorum(Role::Acceptor) as u32;
        let mut emptier = (ROOMY..fullest.min(FULL)).map(within);
        if let Some((fill, voters)) = emptier.find(|(_, voters)| voters.count_ones() >= quorum) {
            (self.fill, self.voters) = (fill, Some(voters));
        }
    }
}
