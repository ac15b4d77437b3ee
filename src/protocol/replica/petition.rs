//! Asks leaders, in turn, to order something until it has happened.

use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::message::Fixed;

use crate::protocol::support::peers::Peers;
use crate::protocol::support::retry::Retry;
use crate::protocol::{Config, Delays, Micros, NEVER, Outbox};

pub(super) struct Petition<M> {
    replica: u8,
    pub leaders: Peers,
    asked: Option<M>,
    retry: Retry,
}

impl<M: Fixed + Copy + PartialEq> Petition<M> {
    pub fn new(me: Instance, config: &Config) -> Petition<M> {
        Petition {
            replica: me.index,
            leaders: Peers::new(config, me, Role::Leader, 1),
            asked: None,
            retry: Retry::new(config.timing.client_us),
        }
    }

    pub fn on_delays(&mut self, delays: &Delays, now: Micros) {
        self.leaders.on_delays(delays, now);
        self.retry.set_wait(delays.timing.client_us);
    }

    pub fn end_turn(&mut self, wanted: Option<M>, now: Micros, out: &mut Outbox) -> Micros {
        if std::mem::replace(&mut self.asked, wanted) != wanted {
            self.retry.reset();
        }
        let is_first = self.retry.due() == NEVER;
        let is_again = self.retry.poll(wanted.is_some(), now);
        if is_again {
            self.leaders.suspect(self.leaders.picked(), now);
        }
        if let Some(request) = wanted.filter(|_| is_first || is_again) {
            out.send(self.replica, self.leaders.one(), &request, &[]);
        }
        self.retry.due()
    }
}
