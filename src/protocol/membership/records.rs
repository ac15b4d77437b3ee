//! A node's record on its way to the disk. Inputs change the wanted one; peers see the saved one.

use super::action::Action;
use super::record::{Record, Seat};
use crate::protocol::{Micros, NEVER};

const RETRY_US: Micros = 250_000;

pub(super) struct Records {
    pub saved: Record,
    pub wanted: Record,
    saving: Option<Record>,
    /// After a failed save, when to try again.
    retry_at: Option<Micros>,
}

impl Records {
    pub fn new(saved: Record) -> Records {
        Records { wanted: saved.clone(), saved, saving: None, retry_at: None }
    }

    pub fn are_equal(&self) -> bool {
        self.saved == self.wanted
    }

    pub fn is_failing(&self) -> bool {
        self.retry_at.is_some() && !self.are_equal()
    }

    /// Whether the roles of `seat` must not run, as it has lost its vote or has another level by now.
    /// One whose epoch has ended may run until that is on disk.
    pub fn forbid(&self, seat: &Seat) -> bool {
        let is_other = |own| {
            self.wanted.place(own) != Some((seat.node, seat.is_muted))
                || (own.epoch.level, own.identity())
                    != (seat.charter.epoch.level, seat.charter.identity())
        };
        (seat.votes() && self.wanted.incarnation != self.saved.incarnation)
            || self.wanted.charter(seat.epoch()).is_some_and(is_other)
    }

    pub fn due(&self) -> Micros {
        self.retry_at.filter(|_| self.saving.is_none() && !self.are_equal()).unwrap_or(NEVER)
    }

    pub fn next_save(&mut self, now: Micros) -> Option<Action> {
        let is_due = self.saving.is_none() && self.retry_at.is_none_or(|at| now >= at);
        (is_due && !self.are_equal()).then(|| {
            self.saving = Some(self.wanted.clone());
            Action::Save(Box::new((self.saved.clone(), self.wanted.clone())))
        })
    }

    pub fn on_saved(&mut self, is_saved: bool, now: Micros) {
        let record = self.saving.take().expect("a record was being saved");
        self.retry_at = (!is_saved).then_some(now + RETRY_US);
        if is_saved {
            self.saved = record;
        }
    }
}
