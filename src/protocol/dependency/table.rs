//! Remembers, for each slot and column, the last vertex that wrote and the last that read.
//!
//! Keys that share a slot count as one key. That adds dependencies, which is safe, and in return the
//! table has a fixed size and never needs collecting. Every entry is a count: an index plus one.

use bpaxos_wire::message::{Hashes, READS_EVERYTHING, WRITES_EVERYTHING};
use bpaxos_wire::{U32, U64};
use prefetch_index::prefetch_index;

use crate::protocol::Config;

#[derive(Clone, Debug, Hash)]
pub(crate) struct Table {
    /// A row for each slot: the writers' vector, then the readers'.
    keys: Vec<U64>,
    /// A row for each slot: the vector of its users.
    sessions: Vec<U64>,
    key_mask: usize,
    session_mask: usize,
    any: Vec<U64>,
    any_writer: Vec<U64>,
    reader_of_all: Vec<U64>,
    writer_of_all: Vec<U64>,
}

#[inline]
fn union(vector: &mut [U64], other: &[U64]) {
    for (count, other) in vector.iter_mut().zip(other) {
        count.set(count.get().max(other.get()));
    }
}

#[inline]
fn row(table: &mut [U64], hash: U32, mask: usize, width: usize) -> &mut [U64] {
    &mut table[(hash.get() as usize & mask) * width..][..width]
}

impl Table {
    pub fn new(config: &Config) -> Table {
        let (columns, limits) = (config.columns(), &config.limits);
        Table {
            keys: vec![U64::ZERO; limits.key_slots * 2 * columns],
            sessions: vec![U64::ZERO; limits.session_slots * columns],
            key_mask: limits.key_slots - 1,
            session_mask: limits.session_slots - 1,
            any: vec![U64::ZERO; columns],
            any_writer: vec![U64::ZERO; columns],
            reader_of_all: vec![U64::ZERO; columns],
            writer_of_all: vec![U64::ZERO; columns],
        }
    }

    /// Makes every later answer cover the first `count` vertices of `column`.
    pub fn raise_floor(&mut self, column: usize, count: u64) {
        for vector in [&mut self.any, &mut self.writer_of_all] {
            vector[column] = vector[column].max(count.into());
        }
    }

    /// Fetches the rows that [`Table::answer`] will need.
    #[inline]
    pub fn prefetch(&self, hashes: Hashes<'_>) {
        let columns = self.any.len();
        for hash in hashes.reads.iter().chain(hashes.writes) {
            prefetch_index(&self.keys, (hash.get() as usize & self.key_mask) * 2 * columns);
        }
        for slot in hashes.sessions {
            prefetch_index(&self.sessions, (slot.get() as usize & self.session_mask) * columns);
        }
    }

    /// Fills `answer` with a vector that covers every vertex that writes one of these keys.
    pub fn writers(&self, scope: u8, keys: &[U32], answer: &mut [U64]) {
        answer.copy_from_slice(&self.writer_of_all);
        if scope != 0 {
            return union(answer, &self.any_writer);
        }
        let width = 2 * answer.len();
        for hash in keys {
            union(answer, &self.keys[(hash.get() as usize & self.key_mask) * width..]);
        }
    }

    /// Fills `answer` with a vector that covers the vertices of other columns that conflict with
    /// this footprint, and records it. A column runs in order, so its own count is just `index`.
    pub fn answer(
        &mut self,
        column: usize,
        index: u64,
        scope: u8,
        hashes: Hashes<'_>,
        answer: &mut [U64],
    ) {
        let record = |vector: &mut [U64]| vector[column] = vector[column].max((index + 1).into());
        answer.copy_from_slice(&self.writer_of_all);
        if scope >= WRITES_EVERYTHING {
            union(answer, &self.any);
            record(&mut self.writer_of_all);
        } else if scope == READS_EVERYTHING {
            union(answer, &self.any_writer);
            record(&mut self.reader_of_all);
        }
        if !hashes.writes.is_empty() {
            union(answer, &self.reader_of_all);
            record(&mut self.any_writer);
        }
        record(&mut self.any);

        let columns = answer.len();
        for &hash in hashes.reads {
            let row = row(&mut self.keys, hash, self.key_mask, 2 * columns);
            let (writers, readers) = row.split_at_mut(columns);
            union(answer, writers);
            record(readers);
        }
        for &hash in hashes.writes {
            let row = row(&mut self.keys, hash, self.key_mask, 2 * columns);
            let (writers, readers) = row.split_at_mut(columns);
            union(answer, writers);
            union(answer, readers);
            record(writers);
        }
        for &slot in hashes.sessions {
            let users = row(&mut self.sessions, slot, self.session_mask, columns);
            union(answer, users);
            record(users);
        }
        answer[column] = index.into();
    }
}

#[cfg(test)]
mod tests {
    use bpaxos_wire::ids::Role;

    use super::*;

    fn table() -> Table {
        Table::new(&Config::for_tests(1, &vec![Role::ALL.to_vec(); 4], false))
    }

    fn ask(
        table: &mut Table,
        (column, index): (usize, u64),
        scope: u8,
        lists: [&[u32]; 3],
    ) -> [u64; 4] {
        let [reads, writes, sessions] =
            &lists.map(|list| list.iter().map(|&hash| hash.into()).collect::<Vec<U32>>());
        let mut answer = [U64::ZERO; 4];
        table.answer(column, index, scope, Hashes { reads, writes, sessions }, &mut answer);
        answer.map(U64::get)
    }

    #[test]
    fn paper_compaction_figure_gives_one_count_for_each_column() {
        let table = &mut table();
        for vertex in [(0, 1), (0, 0), (1, 2), (1, 0), (2, 1)] {
            ask(table, vertex, 0, [&[], &[7], &[]]);
        }
        assert_eq!(ask(table, (3, 0), 0, [&[], &[7], &[]]), [2, 3, 2, 0]);
    }

    #[test]
    fn exactly_the_conflicting_footprints_get_an_edge() {
        let footprints: [(u8, [&[u32]; 3]); 7] = [
            (0, [&[], &[], &[]]),
            (0, [&[1], &[], &[]]),
            (0, [&[], &[1], &[]]),
            (0, [&[], &[2], &[]]),
            (0, [&[], &[], &[1]]),
            (READS_EVERYTHING, [&[], &[], &[]]),
            (WRITES_EVERYTHING, [&[], &[], &[]]),
        ];
        let conflicts =
            ["......x", "..x...x", ".xx..xx", "...x.xx", "....x.x", "..xx..x", "xxxxxxx"];
        for ((scope, lists), row) in footprints.into_iter().zip(conflicts) {
            for ((later_scope, later_lists), mark) in footprints.into_iter().zip(row.chars()) {
                let table = &mut table();
                ask(table, (0, 0), scope, lists);
                assert_eq!(
                    ask(table, (1, 0), later_scope, later_lists)[0],
                    u64::from(mark == 'x'),
                    "{row}"
                );
            }
        }
    }
}
