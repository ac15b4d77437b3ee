//! `bpaxos report`, and the output flags that it shares with `bench`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::{Failure, print, print_json, progress};
use crate::bench::merge::merge;
use crate::bench::report::{compare, csv, html, table};
use crate::bench::result::Measurement;

const MAX_FILE_BYTES: u64 = 256 << 20;

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub(super) struct Output {
    /// Print one JSON object for each run
    #[arg(long)]
    pub json: bool,
    /// Print CSV, with a row for each run
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Also write a self-contained page with plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Files written by `bench --json`
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Add up the files line by line: each is from another load machine, with the same --start-at
    #[arg(long)]
    merge: bool,
    /// Set two files side by side, the old one first, with each point's ratio and whether it exceeds the noise
    #[arg(long, conflicts_with_all = ["merge", "csv", "report"])]
    compare: bool,
    #[command(flatten)]
    output: Output,
}

fn unwritable(path: &Path) -> impl Fn(std::io::Error) -> Failure {
    move |error| Failure::Other(format!("cannot write the report {path:?}: {error}"))
}

impl Output {
    /// Finds a report that could not be written before the time is spent.
    pub fn check(&self) -> Result<(), Failure> {
        let Some(path) = &self.report else { return Ok(()) };
        let is_new = !path.exists();
        File::options().append(true).create(true).open(path).map_err(unwritable(path))?;
        if is_new { fs::remove_file(path).map_err(unwritable(path)) } else { Ok(()) }
    }

    pub fn is_table(&self) -> bool {
        !self.json && !self.csv
    }

    /// Writes everything but JSON, which goes out run by run.
    pub fn finish(&self, measurements: &[Measurement]) -> Result<(), Failure> {
        if let Some(path) = self.report.as_ref().filter(|_| !measurements.is_empty()) {
            fs::write(path, html::render(measurements)).map_err(unwritable(path))?;
        }
        match (self.json, self.csv) {
            (true, _) => Ok(()),
            (_, true) => print(csv::render(measurements)),
            _ => print(table::render(measurements)),
        }
    }
}

fn read(path: &Path) -> Result<Vec<Measurement>, String> {
    let bytes = crate::util::read_at_most(path, MAX_FILE_BYTES).map_err(|error| error.to_string());
    let text = bytes.and_then(|bytes| crate::cluster::decode_text(&bytes));
    let text = text.map_err(|problem| format!("cannot read {path:?}: {problem}"))?;
    let parse = |(number, line): (usize, &str)| {
        let mut run: Measurement = serde_json::from_str(line).map_err(|error| {
            format!("line {number} of {path:?} is not from `bench --json`: {error}")
        })?;
        run.settings.sessions =
            Some(run.settings.sessions).filter(|&count| count > 0).unwrap_or(run.settings.clients);
        Ok::<_, String>(run)
    };
    let runs = (1..)
        .zip(text.lines())
        .filter(|(_, line)| !line.trim().is_empty())
        .map(parse)
        .collect::<Result<Vec<_>, _>>()?;
    if runs.is_empty() { Err(format!("{path:?} holds no run")) } else { Ok(runs) }
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let files = arguments
        .files
        .iter()
        .map(|path| read(path))
        .collect::<Result<Vec<_>, _>>()
        .map_err(Failure::Usage)?;
    if arguments.compare {
        let [old, new] = &files[..] else {
            return Err(Failure::Usage(
                "--compare takes two files: the old one, and then the new one".to_owned(),
            ));
        };
        let outcome = compare::compare(old, new).map_err(Failure::Usage)?;
        return match arguments.output.json {
            true => outcome.comparisons.iter().try_for_each(print_json),
            false => print(outcome.render()),
        };
    }
    let measurements = if !arguments.merge {
        if compare::overlap(&files) {
            progress(
                "warning: the files have points in common, which count as repeats; to tell them apart, use --compare",
            );
        }
        files.concat()
    } else if files.iter().any(|runs| runs.len() != files[0].len()) {
        return Err(Failure::Usage(
            "the files hold different numbers of runs; use the same flags".to_owned(),
        ));
    } else {
        let join = |line: usize| merge(&files.iter().map(|runs| &runs[line]).collect::<Vec<_>>());
        (0..files[0].len()).map(join).collect::<Result<_, _>>().map_err(Failure::Usage)?
    };
    measurements.iter().filter(|_| arguments.output.json).try_for_each(print_json)?;
    arguments.output.finish(&measurements)
}
