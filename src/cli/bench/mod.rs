//! `bpaxos bench`.

mod arguments;
mod points;

use std::collections::BTreeSet;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

pub(super) use arguments::Arguments;
use indicatif::{ProgressBar, ProgressStyle};

use super::{Failure, print, print_json, progress};
use crate::bench::peak::{self, Bench, Figures, Free};
use crate::bench::point::Point;
use crate::bench::report::{DEBUG_BUILD, grouped};
use crate::bench::result::Measurement;
use crate::bench::{self, command};
use crate::{Cluster, Io};

/// Measures one point after the other, and tells how it is going.
struct Runner<'a> {
    arguments: &'a Arguments,
    running: Option<Cluster>,
    bar: ProgressBar,
    started: Instant,
    measurements: Vec<Measurement>,
}

impl Runner<'_> {
    fn run(&mut self, point: &Point) -> Result<Measurement, Failure> {
        let (point, bar) = (&point.clone().normalised(), &self.bar);
        let mut measurement = bench::measure(point, self.running.as_ref(), &|stage| {
            bar.set_message(stage.to_owned())
        })
        .map_err(|error| Failure::Other(error.to_string()))?;
        let typed = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned());
        measurement.command_line =
            command::shell_line(["bpaxos".to_owned()].into_iter().chain(typed));
        measurement.repeat_with = command::repeating(point, self.arguments.cluster.as_deref());
        bar.inc(1);
        let of_all = bar.length().map_or(String::new(), |count| format!(" of {count}"));
        let line = format!(
            "point {}{of_all}: {} commands/s",
            bar.position(),
            grouped(measurement.throughput)
        );
        if let Some(rate) = point.rate.filter(|_| measurement.overloaded) {
            let (share, unanswered) = (
                100.0 * measurement.throughput / rate as f64,
                grouped(measurement.unanswered as f64),
            );
            bar.suspend(|| progress(&format!("warning: {line} is overloaded: {share:.0}% of --rate, with {unanswered} commands unanswered")));
        } else if !std::io::stderr().is_terminal() {
            progress(&line);
        }
        Ok(measurement)
    }

    fn keep(&mut self, measurement: Measurement) -> Result<(), Failure> {
        if self.arguments.output.json {
            self.bar.suspend(|| print_json(&measurement))?;
        }
        self.measurements.push(measurement);
        Ok(())
    }

    /// Searches from each of `points`. The winners come last, the best of them at the very end.
    fn find_peaks(&mut self, points: Vec<Point>) -> Result<(), Failure> {
        let Arguments { clients, sessions, pipeline, batch_size, max_p99, .. } = self.arguments;
        let free = Free {
            clients: clients.is_empty(),
            sessions: sessions.is_empty(),
            pipeline: pipeline.is_empty(),
            batch_size: batch_size.is_empty(),
        };
        let (mut winners, count) = (Vec::new(), points.len());
        let outcome = points.into_iter().try_for_each(|point| {
            let mut search = Search { runner: self, candidate: None };
            let is_within =
                peak::search(&mut search, point, free, max_p99.unwrap_or(Duration::MAX))?;
            winners.extend(search.candidate.take_if(|run| is_within && run.verified));
            search.reject_candidate()
        });
        let is_whole = winners.len() == count;
        winners.sort_by(|one, other| one.throughput.total_cmp(&other.throughput));
        winners.into_iter().try_for_each(|winner| self.keep(winner))?;
        outcome?;
        let is_sound = self.measurements.iter().all(|run| run.verified);
        (is_whole || !is_sound).then_some(()).ok_or_else(|| {
            Failure::Other("a search has found no setting within --max-p99; raise it".to_owned())
        })
    }
}

struct Search<'a, 'b> {
    runner: &'a mut Runner<'b>,
    /// The long run that may be the winner.
    candidate: Option<Measurement>,
}

impl Search<'_, '_> {
    fn reject_candidate(&mut self) -> Result<(), Failure> {
        let Some(mut rejected) = self.candidate.take() else { return Ok(()) };
        rejected.settings.experiment = Some("Rejected".to_owned());
        self.runner.keep(rejected)
    }
}

impl Bench for Search<'_, '_> {
    type Error = Failure;

    fn allows(&self, point: &Point) -> bool {
        points::check(&point.clone().normalised(), self.runner.running.as_ref()).is_ok()
    }

    fn measure(&mut self, point: &Point) -> Result<Figures, Failure> {
        self.reject_candidate()?;
        let mut measurement = self.runner.run(point)?;
        let p99 = Duration::from_secs_f64(measurement.latency_us.p99 / 1e6);
        let figures = Figures {
            throughput: measurement.throughput,
            p99: if measurement.commands == 0 { Duration::MAX } else { p99 },
        };
        match point.experiment {
            Some("Peak") => self.candidate = Some(measurement),
            _ => {
                measurement.histogram_ns.clear();
                self.runner.keep(measurement)?;
            }
        }
        Ok(figures)
    }

    fn elapsed(&self) -> Duration {
        self.runner.started.elapsed()
    }
}

fn progress_bar(points: Option<usize>) -> ProgressBar {
    let (bar, template) = match points {
        Some(count) => {
            (ProgressBar::new(count as u64), "{spinner} [{bar:30}] {pos}/{len} {elapsed} {msg}")
        }
        None => (ProgressBar::no_length(), "{spinner} searching, {pos} points in {elapsed}: {msg}"),
    };
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    if std::io::stderr().is_terminal() {
        bar.enable_steady_tick(Duration::from_millis(250));
    }
    bar.with_style(style.progress_chars("=> ")).with_finish(indicatif::ProgressFinish::AndClear)
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let running = arguments.cluster.as_ref().map(Cluster::load).transpose()?;
    let ios = arguments.io.iter().map(|io| io.resolve()).collect::<Result<Vec<Io>, _>>()?;
    let points = points::points(arguments, &ios).map_err(Failure::Usage)?;
    let mut warnings: BTreeSet<String> = points::doubtful_lists(arguments).collect();
    for point in &points {
        warnings.extend(points::check(point, running.as_ref()).map_err(Failure::Usage)?);
    }
    arguments.output.check()?;
    warnings.extend(cfg!(debug_assertions).then(|| DEBUG_BUILD.to_owned()));
    warnings.iter().for_each(|warning| progress(&format!("warning: {warning}")));

    let bar = progress_bar(Some(points.len()).filter(|_| !arguments.peak));
    let mut runner =
        Runner { arguments, running, bar, started: Instant::now(), measurements: Vec::new() };
    let outcome = match arguments.peak {
        true => runner.find_peaks(points),
        false => {
            points.iter().try_for_each(|point| runner.run(point).and_then(|run| runner.keep(run)))
        }
    };
    runner.bar.finish_and_clear();
    arguments.output.finish(&runner.measurements)?;
    for winner in
        runner.measurements.iter().filter(|run| run.settings.experiment.as_deref() == Some("Peak"))
    {
        let (throughput, p99_ms) = (grouped(winner.throughput), winner.latency_us.p99 / 1000.0);
        let line = format!(
            "Peak: {throughput} commands/s at a p99 of {p99_ms:.2} ms. To repeat it: {}",
            winner.repeat_with
        );
        if arguments.output.is_table() { print(format!("\n{line}\n"))? } else { progress(&line) }
    }
    outcome?;
    match runner.measurements.iter().enumerate().find(|(_, run)| !run.verified) {
        Some((at, run)) => Err(Failure::Other(format!(
            "point {} is not verified: {}",
            at + 1,
            run.problems.join("; ")
        ))),
        None => Ok(()),
    }
}
