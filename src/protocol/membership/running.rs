//! The epochs whose roles run on a node, and the actions that bring them in line with its record.
//!
//! Roles start only for an epoch that is on disk, and end only once the epoch after it is settled.

use super::action::{Action, Arrangement};
use super::record::Seat;
use super::records::Records;
use crate::cluster::{Address, KnownEpochs, Member};
use crate::protocol::replica::FinalState;

struct Epoch {
    seat: Seat,
    /// Where its logs ended when they were opened.
    start: [u64; 2],
    is_admitted: bool,
    is_superseded: bool,
}

#[derive(Default)]
pub(super) struct Running {
    /// Oldest first.
    epochs: Vec<Epoch>,
    /// The epochs that the host has last been told to arrange, and to clean up after.
    arranged: Option<KnownEpochs>,
    swept: Option<KnownEpochs>,
    /// The state that an ended epoch has left, with the number of the epoch that starts from it.
    pub final_state: Option<(u64, Box<FinalState>)>,
}

impl Running {
    pub fn has_arranged(&self) -> bool {
        self.arranged.is_some()
    }

    /// Where the logs of `epoch` ended when they were opened, if it runs.
    pub fn start_of(&self, epoch: u64) -> Option<[u64; 2]> {
        self.epochs.iter().find(|own| own.seat.epoch() == epoch).map(|own| own.start)
    }

    pub fn on_started(&mut self, seat: Seat, start: [u64; 2]) {
        let position = self.epochs.partition_point(|other| other.seat.epoch() < seat.epoch());
        self.epochs
            .insert(position, Epoch { seat, start, is_admitted: false, is_superseded: false });
    }

    pub fn next_halt(&mut self, records: &Records) -> Option<Action> {
        let position = self.epochs.iter().position(|own| records.forbid(&own.seat))?;
        Some(Action::Halt(self.epochs.remove(position).seat.epoch()))
    }

    pub fn next_arrangement(
        &mut self,
        records: &Records,
        listens_at: &dyn Fn(&Address) -> bool,
    ) -> Option<Action> {
        let (saved, known) = (&records.saved, records.saved.known.as_ref()?);
        // A place without a vote may pass to another incarnation. If two claim it, it belongs to the
        // one that listens at its address.
        let is_holder = |seat: &Seat| {
            let Member { incarnation, address, .. } = seat.member();
            seat.charter.is_founding()
                || *incarnation == saved.incarnation
                || saved.retired.contains(incarnation)
                || listens_at(address)
        };
        let idle = known.charters().filter(|own| self.start_of(own.epoch.number).is_none());
        let seats = idle.filter_map(|charter| saved.seat(charter));
        let start: Vec<Seat> =
            seats.filter(|seat| is_holder(seat) && !records.forbid(seat)).collect();
        (!start.is_empty() || self.arranged.as_ref() != Some(known)).then(|| {
            self.arranged = Some(known.clone());
            Action::Arrange(Arrangement { known: known.clone(), start })
        })
    }

    /// Passes state and clients on to a later epoch, and then ends the earlier ones.
    pub fn next_handover(&mut self, records: &Records) -> Option<Action> {
        let Records { saved, wanted, .. } = records;
        let (heir, saved_epoch) =
            (self.final_state.as_ref().map(|(epoch, _)| *epoch), saved.current()?.epoch.number);
        if heir.is_some_and(|epoch| self.start_of(epoch).is_some()) {
            return self
                .final_state
                .take()
                .map(|(epoch, final_state)| Action::Inherit(epoch, final_state));
        }
        self.final_state.take_if(|(epoch, _)| *epoch <= saved_epoch && records.are_equal());
        // Clients must not be kept in an epoch that has ended, even if that cannot be written down.
        let latest = if records.is_failing() { wanted } else { saved }.current()?;
        let is_past =
            |own: &&mut Epoch| !own.is_superseded && own.seat.epoch() < latest.epoch.number;
        if let Some(past) = self.epochs.iter_mut().find(is_past) {
            past.is_superseded = true;
            return Some(Action::Supersede(past.seat.epoch(), latest.clone()));
        }
        (self.swept != saved.known).then(|| {
            self.swept = saved.known.clone();
            let over = self.epochs.extract_if(.., |own| saved.charter(own.seat.epoch()).is_none());
            Action::Retire(over.map(|own| own.seat.epoch()).collect(), Box::new(saved.clone()))
        })
    }

    pub fn next_admission(&mut self, may_connect: impl Fn(&Seat) -> bool) -> Option<Action> {
        let own = self.epochs.iter_mut().find(|own| !own.is_admitted && may_connect(&own.seat))?;
        own.is_admitted = true;
        Some(Action::Admit(own.seat.epoch()))
    }
}
