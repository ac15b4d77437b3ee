//! Gathers requests into the value of a vertex, and their keys into its footprint.

use bpaxos_wire::U64;
use bpaxos_wire::bytes::append;
use bpaxos_wire::request::{Entries, Group, Request, operation, session_slot};
use zerocopy::{FromBytes, IntoBytes};

use crate::machine::Footprint;
use crate::protocol::support::config::{Config, VERTEX_OVERHEAD_BYTES};
use crate::protocol::support::pool::Pool;

/// A closed batch.
#[derive(Clone, Debug, Hash)]
pub(super) struct Batch {
    /// The value, which starts with the dependency vector, and then the encoded footprint.
    bytes: Vec<u8>,
    value_length: usize,
    pub scope: u8,
    /// The dependency nodes that were asked, and those that have answered.
    pub asked: u64,
    pub answered: u64,
}

impl Batch {
    pub fn value(&self) -> &[u8] {
        &self.bytes[..self.value_length]
    }

    pub fn footprint(&self) -> &[u8] {
        &self.bytes[self.value_length..]
    }

    /// What it counts for in byte limits.
    pub fn weight(&self) -> usize {
        self.value_length + VERTEX_OVERHEAD_BYTES
    }

    /// Takes the union with one dependency node's answer.
    pub fn add_dependencies(&mut self, answer: &[U64]) {
        let (vector, _) = <[U64]>::mut_from_prefix_with_elems(&mut self.bytes, answer.len())
            .expect("a value starts with a whole vector");
        for (count, other) in vector.iter_mut().zip(answer) {
            *count = (*count).max(*other);
        }
    }

    pub fn recycle(self, pool: &mut Pool) {
        pool.give(self.bytes);
    }
}

/// The batch that requests are being added to.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct OpenBatch {
    value: Vec<u8>,
    footprint: Footprint,
    requests: usize,
    /// The lowest batch size that its clients asked for.
    size_limit: usize,
    /// The client of the last group, and where that group starts.
    group: Option<(u64, usize)>,
}

impl OpenBatch {
    pub fn requests(&self) -> usize {
        self.requests
    }

    /// Whether a request whose client allows batches of `size_limit` still fits.
    #[inline]
    pub fn has_room(&self, size_limit: usize, config: &Config) -> bool {
        self.requests == 0
            || (self.requests < self.size_limit.min(size_limit)
                && self.value.len() < config.limits.batch_bytes)
    }

    /// Makes `client` the sender of the requests that are added next.
    pub fn start_group(&mut self, client: u64, size_limit: usize, config: &Config) {
        if self.value.is_empty() {
            self.value.resize(config.columns() * size_of::<U64>(), 0);
            self.size_limit = size_limit;
        }
        self.size_limit = self.size_limit.min(size_limit);
        if self.group.is_none_or(|(last, _)| last != client) {
            self.end_group();
            self.group = Some((client, self.value.len()));
            self.value.extend_from_slice(Group::default().as_bytes());
        }
    }

    fn end_group(&mut self) {
        if let Some((client, start)) = self.group.take() {
            let (header, requests) = self.value[start..].split_at_mut(size_of::<Group>());
            let group = Group { client: client.into(), length: (requests.len() as u32).into() };
            header.copy_from_slice(group.as_bytes());
        }
    }

    /// Moves requests into the batch until it is full.
    pub fn fill(
        &mut self,
        requests: &mut Entries<'_, Request>,
        config: &Config,
        declare: fn(&[u8], &mut Footprint),
    ) {
        let all = requests.rest();
        let stop_at =
            all.len().saturating_sub(config.limits.batch_bytes.saturating_sub(self.value.len()));
        while let Some((request, command)) = requests.next() {
            self.requests += 1;
            if !self.footprint.covers_everything() {
                self.declare(request, command, declare);
            }
            if self.requests >= self.size_limit || requests.rest().len() <= stop_at {
                break;
            }
        }
        append(&mut self.value, &all[..all.len() - requests.rest().len()]);
    }

    #[inline]
    fn declare(&mut self, request: &Request, command: &[u8], declare: fn(&[u8], &mut Footprint)) {
        let slot = session_slot(request.session.get());
        match request.operation {
            operation::COMMAND => {
                self.footprint.session(slot);
                declare(command, &mut self.footprint);
            }
            operation::SKIP | operation::CLOSE => self.footprint.session(slot),
            operation::PING => {}
            // A barrier conflicts with everything by definition. So does an open: it has to come
            // before the first request of a session whose slot is not known yet.
            _ => self.footprint.write_everything(),
        }
    }

    pub fn close(&mut self, pool: &mut Pool) -> Batch {
        self.end_group();
        let mut bytes = std::mem::replace(&mut self.value, pool.take());
        let (value_length, scope) = (bytes.len(), self.footprint.scope());
        self.footprint.encode(&mut bytes);
        self.footprint.clear();
        self.requests = 0;
        Batch { bytes, value_length, scope, asked: 0, answered: 0 }
    }
}
