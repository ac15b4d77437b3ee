//! When a replica gives a sign of life to the proposers, and when it reports to acceptors and peers.

use crate::protocol::Micros;
use crate::protocol::support::config::Timing;

/// A busy replica reports once for this many signs of life.
const PROGRESS_PER_REPORT: u64 = 10;

/// When something was last sent, and whether there is more to tell.
#[derive(Default)]
pub(super) struct Beat {
    sent_at: Option<Micros>,
    pub has_news: bool,
}

#[derive(Default)]
pub(super) struct Beats {
    pub progress: Beat,
    pub report: Beat,
}

impl Beat {
    fn due(&self, busy_us: Micros, idle_us: Micros) -> Micros {
        self.sent_at.map_or(0, |at| at + if self.has_news { busy_us } else { idle_us })
    }
}

impl Beats {
    fn dues(&self, timing: &Timing) -> [Micros; 2] {
        [
            self.progress.due(timing.progress_us, timing.idle_us),
            self.report.due(PROGRESS_PER_REPORT * timing.progress_us, timing.idle_us),
        ]
    }

    pub fn due(&self, timing: &Timing) -> Micros {
        self.dues(timing).into_iter().fold(Micros::MAX, Micros::min)
    }

    /// None unless a sign of life is to be sent now. Then, whether a report goes with it.
    pub fn take(&mut self, is_urgent: bool, timing: &Timing, now: Micros) -> Option<bool> {
        let [progress_due, report_due] = self.dues(timing);
        let (reports, sent) =
            (is_urgent || now >= report_due, || Beat { sent_at: Some(now), has_news: false });
        if reports {
            self.report = sent();
        }
        (reports || now >= progress_due).then(|| self.progress = sent()).map(|()| reports)
    }
}
