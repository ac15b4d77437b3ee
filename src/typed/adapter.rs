//! Makes a [`Service`] a [`StateMachine`].

use std::io;

use super::codec;
use super::service::{Context, Service};
use crate::{Conditions, Footprint, RecordReader, Snapshot, StateMachine, Time};

pub(super) struct Adapter<S> {
    /// None only from `Default`, which the trait demands. Nodes and checks start from [`Adapter::new`].
    service: Option<S>,
    context: Context,
}

impl<S> Default for Adapter<S> {
    fn default() -> Self {
        Adapter { service: None, context: Context::default() }
    }
}

impl<S: Service> Adapter<S> {
    pub fn new(service: S) -> Self {
        Adapter { service: Some(service), context: Context::default() }
    }

    fn service(&mut self) -> &mut S {
        self.service.as_mut().expect("it was made by `new`")
    }
}

impl<S: Service> StateMachine for Adapter<S> {
    const NAME: &'static str = S::NAME;
    const KEEPS_TIME: bool = S::KEEPS_TIME;

    fn footprint(command: &[u8], footprint: &mut Footprint) {
        match codec::decode_command(command) {
            Ok(command) => S::footprint(&command, footprint),
            // A replica with a later version of the program may understand it.
            Err(_) => {
                footprint.write_everything();
                footprint.read_time();
            }
        }
    }

    fn apply(&mut self, command: &[u8], reply: &mut Vec<u8>) {
        let context = self.context;
        codec::put_reply(
            codec::decode_command(command).map(|command| self.service().apply(command, &context)),
            reply,
        );
    }

    fn set_conditions(&mut self, conditions: Conditions) {
        self.context.is_out_of_memory = conditions.is_out_of_memory;
    }

    fn set_time(&mut self, time: Time) {
        self.context.time = time;
    }

    fn next_deadline_us(&self) -> Option<u64> {
        self.service.as_ref()?.next_deadline_us()
    }

    fn wake(&mut self, now_us: u64) {
        self.service().wake(now_us);
    }

    fn memory_bytes(&self) -> u64 {
        self.service.as_ref().map_or(0, S::memory_bytes)
    }

    fn snapshot(&mut self) -> Snapshot {
        let frozen = self.service().clone();
        Snapshot::new(move |records| codec::save(&frozen, records))
    }

    fn restore(records: &mut RecordReader<'_>) -> io::Result<Self> {
        codec::load(records).map(Adapter::new)
    }
}
