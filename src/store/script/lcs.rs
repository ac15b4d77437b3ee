//! `LCS`: the longest common subsequence of two strings.

use std::ops::Range;

use super::call::Call;
use super::words::{Outcome, SYNTAX, choice, int, require};

/// The cells of its table, of four bytes each.
const MAX_CELLS: usize = 1 << 24;

/// Where the subsequence lies in each string, in runs, from the last to the first.
fn runs(one: &[u8], other: &[u8]) -> Vec<[Range<usize>; 2]> {
    let width = other.len() + 1;
    let mut lengths = vec![0u32; (one.len() + 1) * width];
    for (row, column) in
        (0..one.len()).flat_map(|row| (0..other.len()).map(move |column| (row, column)))
    {
        let at = row * width + column;
        lengths[at + width + 1] = match one[row] == other[column] {
            true => lengths[at] + 1,
            false => lengths[at + 1].max(lengths[at + width]),
        };
    }
    let (mut row, mut column, mut runs) = (one.len(), other.len(), Vec::<[Range<usize>; 2]>::new());
    while row > 0 && column > 0 {
        if one[row - 1] == other[column - 1] {
            let run = runs.pop_if(|[down, across]| (down.start, across.start) == (row, column));
            let (row_end, column_end) =
                run.map_or((row, column), |[down, across]| (down.end, across.end));
            (row, column) = (row - 1, column - 1);
            runs.push([row..row_end, column..column_end]);
        } else if lengths[(row - 1) * width + column] > lengths[row * width + column - 1] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    runs
}

impl Call<'_> {
    pub(super) fn run_lcs(&mut self) -> Outcome {
        let (database, words) = (&*self.database, self.words);
        let string = |at: usize| {
            database
                .string(words[at])
                .map_err(|_| "ERR The specified keys must contain string values")
        };
        let (one, other) = (string(0)?.unwrap_or_default(), string(1)?.unwrap_or_default());
        let (mut given, mut least, mut options) = ([false; 3], 0, self.words_from(2).iter());
        while let Some(option) = options.next() {
            match choice(option, &["len", "idx", "withmatchlen", "minmatchlen"])? {
                3 => least = int(options.next().ok_or(SYNTAX)?)?.max(0) as usize,
                position => given[position] = true,
            }
        }
        let [wants_length, wants_places, wants_run_lengths] = given;
        require(
            !(wants_length && wants_places),
            "ERR If you want both the length and indexes, please just use IDX.",
        )?;
        let cells = (one.len() + 1) * (other.len() + 1);
        require(
            cells <= MAX_CELLS,
            "ERR the product of the two lengths is over the limit of 16777216",
        )?;
        self.context.budget.charge_bytes(8 * cells)?;
        let (mut runs, out) = (runs(one, other), &mut self.out);
        let common: Vec<u8> =
            runs.iter().rev().flat_map(|[run, _]| &one[run.clone()]).copied().collect();
        if !wants_places {
            if wants_length {
                out.count(common.len())
            } else {
                out.bulk(&common)
            }
            return Ok(());
        }
        runs.retain(|[run, _]| run.len() >= least);
        out.map(2);
        out.bulk(b"matches");
        out.array(runs.len());
        for run in runs {
            out.array(2 + usize::from(wants_run_lengths));
            for side in &run {
                out.array(2);
                out.count(side.start);
                out.count(side.end - 1);
            }
            if wants_run_lengths {
                out.count(run[0].len());
            }
        }
        out.bulk(b"len");
        out.count(common.len());
        Ok(())
    }
}
