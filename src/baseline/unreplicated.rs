//! One server with no replication: each batch goes straight to the replica on the same thread.

use std::sync::Arc;

use bpaxos_wire::ids::{Column, VertexId};
use bpaxos_wire::message::{Chosen, Message};

use crate::protocol::support::intake::Intake;
use crate::protocol::{Actor, Config, Micros, NEVER, Outbox};

pub(super) struct Sequencer {
    intake: Intake,
    next: u64,
    /// The bytes handed over at `handed_at`. The replica gets no more in a turn than it can run.
    handed_bytes: usize,
    handed_at: Micros,
    turn_bytes: usize,
}

impl Sequencer {
    pub fn new(config: Arc<Config>) -> Sequencer {
        let turn_bytes = config.limits.turn_bytes / 2;
        Sequencer {
            intake: Intake::new(config, super::total_order),
            next: 0,
            handed_bytes: 0,
            handed_at: 0,
            turn_bytes,
        }
    }
}

impl Actor for Sequencer {
    fn on_message(&mut self, from: u64, message: Message<'_>, _: Micros, out: &mut Outbox) {
        self.intake.on_message(from, message, out);
    }

    fn end_turn(&mut self, now: Micros, out: &mut Outbox) -> Micros {
        if std::mem::replace(&mut self.handed_at, now) != now {
            self.handed_bytes = 0;
        }
        while self.handed_bytes < self.turn_bytes
            && let Some(batch) = self.intake.next(0, 0, out)
        {
            let chosen = Chosen { vertex: VertexId::new(Column::new(0), self.next), replier: 0 };
            out.send_payload((0, 1), &chosen, &[], batch.payload());
            self.next += 1;
            self.handed_bytes += batch.weight();
            self.intake.pool.recycle(batch.bytes);
        }
        if self.intake.is_empty() { NEVER } else { now }
    }

    fn queued_bytes(&self) -> usize {
        self.intake.waiting_bytes()
    }
}
