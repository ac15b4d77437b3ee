//! The chosen vertices that wait for execution, and the head rule that picks the next one.
//!
//! Each column runs in order, and its *head* is its first unexecuted vertex. One head points to
//! another if its dependency vector covers it. The next vertex is the least head, by index and then
//! column, of a strongly connected component of heads that is wholly chosen and has no way out.
//!
//! Running one such component changes no other, and two conflicting heads always share an edge, so
//! every replica runs conflicts in one order, whatever order the vertices arrive in.

use std::collections::VecDeque;

use bpaxos_wire::U64;
use bpaxos_wire::ids::members;
use bpaxos_wire::limits::{MAX_COUNTER, MAX_INSTANCES};
use bpaxos_wire::request::Value;

use crate::protocol::support::config::VERTEX_OVERHEAD_BYTES;
use crate::protocol::support::pool::Pool;
use crate::protocol::{Config, Event, Outbox};

pub(super) struct Vertex {
    pub value: Vec<u8>,
    /// The replica that answers its clients, unless it was fetched late.
    pub replier: Option<u8>,
}

/// Consecutive vertices of a column.
#[derive(Default)]
struct Run {
    vertices: VecDeque<Vertex>,
    bytes: usize,
}

impl Run {
    fn push(&mut self, vertex: Vertex) {
        self.bytes += vertex.value.len() + VERTEX_OVERHEAD_BYTES;
        self.vertices.push_back(vertex);
    }

    fn pop(&mut self) -> Option<Vertex> {
        let vertex = self.vertices.pop_front()?;
        self.bytes -= vertex.value.len() + VERTEX_OVERHEAD_BYTES;
        Some(vertex)
    }
}

#[derive(Default)]
struct Queue {
    /// Starts at the head.
    ready: Run,
    /// The latest vertices from beyond a gap. With them, a replica that fetches its way across the
    /// gap rejoins the stream, instead of staying one round trip behind it.
    ahead: Run,
    ahead_from: u64,
}

pub(super) struct Graph {
    executed: Vec<u64>,
    /// For each column, the highest count that a read or a vertex of another column has depended on.
    wanted: Vec<u64>,
    queues: Vec<Queue>,
    column_bytes: usize,
    pool: Pool,
}

impl Graph {
    pub fn new(config: &Config) -> Graph {
        let columns = config.columns();
        Graph {
            executed: vec![0; columns],
            wanted: vec![0; columns],
            queues: (0..columns).map(|_| Queue::default()).collect(),
            column_bytes: config.limits.graph_bytes / columns,
            pool: Pool::new(config.limits.graph_bytes / 4),
        }
    }

    pub fn executed(&self) -> &[u64] {
        &self.executed
    }

    pub fn wanted(&self, column: usize) -> u64 {
        self.wanted[column]
    }

    /// A read waits for everything that `vector` covers.
    pub fn want(&mut self, vector: impl Iterator<Item = u64>) {
        self.wanted.iter_mut().zip(vector).for_each(|(wanted, count)| *wanted = count.max(*wanted));
    }

    /// The first index of `column` that is neither executed nor ready.
    pub fn end(&self, column: usize) -> u64 {
        self.executed[column] + self.queues[column].ready.vertices.len() as u64
    }

    /// Where the gap after [`Graph::end`] closes, if anything is held beyond it.
    pub fn gap_end(&self, column: usize) -> Option<u64> {
        let queue = &self.queues[column];
        (!queue.ahead.vertices.is_empty()).then_some(queue.ahead_from)
    }

    pub fn has_room(&self, column: usize) -> bool {
        self.queues[column].ready.bytes < self.column_bytes
    }

    /// The other columns whose heads a vertex of `column` with these `dependencies` points to.
    #[inline]
    fn edges(&self, column: usize, dependencies: &[U64]) -> u64 {
        let covers =
            dependencies.iter().zip(&self.executed).map(|(count, head)| count.get() > *head);
        covers.enumerate().fold(0, |mask, (other, edge)| mask | u64::from(edge) << other)
            & !(1 << column)
    }

    /// If the vertex can run at once, counts it as executed, so that it is never copied.
    #[inline]
    pub fn pass_through(&mut self, column: usize, index: u64, value: &Value<'_>) -> bool {
        let queue = &self.queues[column];
        let can_run = index == self.executed[column]
            && queue.ready.vertices.is_empty()
            && queue.ahead.vertices.is_empty()
            && self.edges(column, value.dependencies) == 0;
        self.executed[column] += u64::from(can_run);
        can_run
    }

    /// Adds a chosen vertex. One that there is no room for is dropped, to be fetched later.
    pub fn insert(&mut self, column: usize, index: u64, value: &[u8], replier: Option<u8>) {
        let end = self.end(column);
        if index < end {
            return;
        }
        let dependencies = Value::read(value, self.queues.len()).dependencies;
        for (other, count) in dependencies.iter().enumerate().filter(|&(other, _)| other != column)
        {
            // A value is opaque to the wire format, so its vector has not been checked.
            self.wanted[other] = self.wanted[other].max(count.get().min(MAX_COUNTER));
        }
        let has_room = self.has_room(column);
        let vertex = Vertex { value: self.pool.copy_of(value), replier };
        let queue = &mut self.queues[column];
        let ahead_end = queue.ahead_from + queue.ahead.vertices.len() as u64;
        if index == end && has_room {
            queue.ready.push(vertex);
        } else if index == ahead_end {
            queue.ahead.push(vertex);
        } else if index > ahead_end || queue.ahead.vertices.is_empty() {
            (queue.ahead, queue.ahead_from) = (Run::default(), index);
            queue.ahead.push(vertex);
        }
        self.close_gap(column);
    }

    /// Trims what is held ahead, and moves to the ready run whatever now follows on from it.
    fn close_gap(&mut self, column: usize) {
        while let Some(from) = self.gap_end(column) {
            let end = self.end(column);
            let follows_on = from == end && self.has_room(column);
            let queue = &mut self.queues[column];
            if !follows_on && from >= end && queue.ahead.bytes <= self.column_bytes / 4 {
                return;
            }
            let vertex = queue.ahead.pop().expect("a vertex is held ahead");
            queue.ahead_from += 1;
            if follows_on { queue.ready.push(vertex) } else { self.pool.give(vertex.value) }
        }
    }

    /// Takes out the vertex that the head rule runs next, and returns it with its column.
    pub fn next(&mut self, out: &mut Outbox) -> Option<(usize, Vertex)> {
        let column = self.runnable_column(out)?;
        let vertex = self.queues[column].ready.pop()?;
        self.executed[column] += 1;
        self.close_gap(column);
        Some((column, vertex))
    }

    fn runnable_column(&self, out: &mut Outbox) -> Option<usize> {
        let heads = (self.queues.iter().enumerate())
            .filter_map(|(column, queue)| Some((column, &queue.ready.vertices.front()?.value)))
            .map(|(column, value)| {
                (column, self.edges(column, Value::read(value, self.queues.len()).dependencies))
            });
        let mut chosen = 0u64;
        for (column, edges) in heads.clone() {
            if edges == 0 {
                return Some(column);
            }
            chosen |= 1 << column;
        }
        if chosen.count_ones() < 2 {
            return None;
        }
        let mut reach = [0u64; MAX_INSTANCES];
        heads.for_each(|(column, edges)| reach[column] = edges | 1 << column);
        for via in members(chosen).map(usize::from) {
            for from in members(chosen).map(usize::from) {
                if reach[from] >> via & 1 == 1 {
                    reach[from] |= reach[via];
                }
            }
        }
        // A component has no way out if all that it reaches reach just the same. An unchosen head
        // reaches nothing here, so it fails that test.
        let is_closed = |&component: &u64| {
            members(component).all(|column| reach[usize::from(column)] == component)
        };
        let component = members(chosen).map(|column| reach[usize::from(column)]).find(is_closed)?;
        out.count(Event::CycleBroken);
        members(component).map(usize::from).min_by_key(|&column| (self.executed[column], column))
    }

    pub fn recycle(&mut self, vertex: Vertex) {
        self.pool.give(vertex.value);
    }

    /// Counts everything that `vector` covers as executed. Returns whether that is any more.
    pub fn skip_to(&mut self, vector: impl Iterator<Item = u64>) -> bool {
        let mut has_skipped = false;
        for (column, count) in vector.enumerate() {
            let skipped = count.saturating_sub(self.executed[column]);
            (0..skipped).map_while(|_| self.queues[column].ready.pop()).for_each(drop);
            self.executed[column] += skipped;
            self.close_gap(column);
            has_skipped |= skipped > 0;
        }
        has_skipped
    }
}
