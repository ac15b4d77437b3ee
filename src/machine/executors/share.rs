//! One part's pieces of one job, and what comes of them.

use std::sync::Arc;

use super::buffers::{Commands, Output, Results, Span};
use super::dealer::Runner;
use super::router::{PART, Pieces};
use crate::machine::Machine;

#[derive(Default)]
pub(super) struct Share {
    /// Those of the whole job. None while the share is spare.
    pieces: Option<Arc<Pieces>>,
    /// Where its own are among them, and in their bytes.
    pub positions: Vec<u32>,
    spans: Vec<Span>,
    /// How many have run.
    applied: usize,
    pub results: Results,
    /// What each result takes, if all are there and equally long.
    pub stride_bytes: Option<usize>,
    /// How many of the results the replica's thread has taken.
    pub taken: usize,
    pub events: Results,
    /// Those of the part, after the pieces that have run.
    pub memory_bytes: u64,
    pub next_deadline_us: Option<u64>,
}

impl Share {
    /// Makes a spare share one of the job that has `pieces`.
    pub fn join(&mut self, pieces: Arc<Pieces>) {
        self.pieces = Some(pieces);
    }

    /// Finds the pieces of `part`. No branch depends on whose a piece is, as none could be predicted.
    pub fn pick(&mut self, part: u8, scratch: &mut Vec<u32>) {
        let pieces = self.pieces.as_ref().expect("it is of a job");
        scratch.resize(scratch.len().max(pieces.order.len()), 0);
        let mut count = 0;
        for (position, entry) in (0..).zip(&pieces.order) {
            scratch[count] = position;
            count += usize::from(entry & PART == part);
        }
        self.positions.extend_from_slice(&scratch[..count]);
        self.spans.extend(self.positions.iter().map(|&position| pieces.spans[position as usize]));
    }

    /// Applies the pieces that are left to `part`, until their results come to `limit_bytes`.
    pub fn apply(&mut self, part: &mut dyn Machine, runner: &mut Runner, limit_bytes: usize) {
        let pieces = self.pieces.as_ref().expect("it is of a job");
        part.stamp(pieces.time);
        let commands = Commands { bytes: &pieces.bytes, spans: &self.spans[self.applied..] };
        let output = Output { results: &mut self.results, limit_bytes, sink: None };
        self.applied += part.run_all(runner, commands, output);
        self.stride_bytes =
            self.results.stride_bytes().filter(|_| self.results.len() == self.spans.len());
        part.drain(&mut |event| self.events.push(event));
        self.memory_bytes = part.size_bytes();
        self.next_deadline_us = part.due_us();
    }

    pub fn capacity_bytes(&self) -> usize {
        let piece_bytes = size_of::<u32>() + size_of::<Span>();
        self.spans.capacity() * piece_bytes
            + self.results.capacity_bytes()
            + self.events.capacity_bytes()
    }

    /// Makes it spare.
    pub fn clear(&mut self) {
        self.pieces = None;
        self.positions.clear();
        self.spans.clear();
        self.results.clear();
        self.events.clear();
        self.applied = 0;
        self.taken = 0;
    }
}
