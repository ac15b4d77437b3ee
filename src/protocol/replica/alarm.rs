//! Decides when a replica's memory alarm is to be raised or cleared.
//!
//! Replicas run commuting commands in different orders, so no command may fail for what the total is
//! at that moment. The alarms are replicated state instead, and change only by ordered requests.

use bpaxos_wire::ids::{Role, members};
use bpaxos_wire::message::AlarmRequest;

use crate::protocol::{Config, Micros};

/// A replica that has not kept up for this many idle beats has its alarm cleared by the others. It
/// may be down, stuck or diverged, and then cannot do that itself.
const SILENT_BEATS: u64 = 5;

pub(super) struct Alarm {
    replica: u8,
    /// When each peer has last reported progress, or had none to make.
    heard_at: Vec<Micros>,
    /// The alarms as they last were.
    raised: u64,
}

impl Alarm {
    pub fn new(replica: u8, config: &Config) -> Alarm {
        let heard_at = vec![0; config.membership.count(Role::Replica)];
        Alarm { replica, heard_at, raised: 0 }
    }

    pub fn on_keeping_up(&mut self, peer: usize, now: Micros) {
        self.heard_at[peer] = now;
    }

    /// The change that the mask of raised `alarms` needs, if any.
    pub fn wanted(
        &mut self,
        alarms: u64,
        state_bytes: u64,
        now: Micros,
        config: &Config,
    ) -> Option<AlarmRequest> {
        // One that raises its alarm is at work, even if this replica does not hear from it.
        let fresh = alarms & !std::mem::replace(&mut self.raised, alarms);
        for peer in members(fresh & config.membership.all(Role::Replica)) {
            self.on_keeping_up(peer.into(), now);
        }
        let is_over = state_bytes >= config.limits.memory_bytes;
        if is_over != (alarms >> self.replica & 1 == 1) {
            return Some(AlarmRequest { replica: self.replica, raised: is_over.into() });
        }
        let is_silent = |peer: &u8| {
            let heard_at = self.heard_at.get(usize::from(*peer));
            heard_at.is_none_or(|at| now > at + SILENT_BEATS * config.timing.idle_us)
        };
        let silent = members(alarms & !(1 << self.replica)).find(is_silent);
        silent.map(|replica| AlarmRequest { replica, raised: 0 })
    }
}
