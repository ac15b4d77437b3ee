//! Searches clients, sessions, pipeline and batch size for the highest throughput.
//!
//! It climbs along one setting at a time, first in large steps. A noisy machine flatters some points, so the
//! best are tried again, and the winner's figure comes from a run of its own.

use std::time::Duration;

use super::point::Point;
use crate::MAX_PIPELINE;

/// From the start of a search, the time by which the climb should end, and by which all trials should.
const CLIMB: Duration = Duration::from_secs(60);
const SEARCH: Duration = Duration::from_secs(85);
const TRIAL_WARMUP: Duration = Duration::from_millis(300);
const TRIAL_WINDOW: Duration = Duration::from_millis(700);

/// A step has to gain this much to be followed.
const LEAST_GAIN: f64 = 1.02;
/// A trial has to stay below this share of the bound on latency, so that the long run does too.
const LATENCY_MARGIN: f64 = 0.85;
const FINALISTS: usize = 4;

const FIRST_IN_FLIGHT: usize = 12_800;
const FIRST_IN_FLIGHT_BYTES: usize = 4 << 20;

/// The settings that were not given.
#[derive(Clone, Copy)]
pub(crate) struct Free {
    pub clients: bool,
    pub sessions: bool,
    pub pipeline: bool,
    pub batch_size: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Figures {
    pub throughput: f64,
    pub p99: Duration,
}

/// What a search needs of its caller.
pub(crate) trait Bench {
    type Error;

    fn allows(&self, point: &Point) -> bool;
    fn measure(&mut self, point: &Point) -> Result<Figures, Self::Error>;
    fn elapsed(&self) -> Duration;
}

#[derive(Clone, Copy)]
enum Axis {
    /// All that is free grows with the commands in flight.
    Load,
    BatchSize,
    Sessions,
    /// Trades clients for a deeper pipeline.
    Pipeline,
}

struct Search<'a, B> {
    bench: &'a mut B,
    free: Free,
    max_p99: Duration,
    trials: Vec<(Point, Vec<Figures>)>,
    started: Duration,
    longest_trial: Duration,
}

impl Free {
    fn step(self, point: &Point, axis: Axis, factor: f64) -> Point {
        let scaled = |is_free: bool, count: usize, factor: f64| {
            if is_free { ((count as f64 * factor) as usize).max(1) } else { count }
        };
        let (mut next, sessions) = (point.clone(), point.sessions.unwrap_or(point.clients));
        match axis {
            Axis::Load => {
                next.clients = scaled(self.clients, point.clients, factor);
                next.pipeline =
                    scaled(self.pipeline && next.clients == point.clients, point.pipeline, factor);
                next.sessions = point.sessions.map(|count| scaled(self.sessions, count, factor));
                next.batch_size = scaled(self.batch_size, point.batch_size, factor);
            }
            Axis::BatchSize => next.batch_size = scaled(self.batch_size, point.batch_size, factor),
            Axis::Sessions => {
                next.sessions = Some(scaled(self.sessions, sessions, factor * factor))
            }
            Axis::Pipeline => {
                next.pipeline =
                    scaled(self.pipeline, point.pipeline, factor * factor).min(MAX_PIPELINE);
                next.clients = scaled(
                    self.clients,
                    point.clients,
                    point.pipeline as f64 / next.pipeline as f64,
                );
            }
        }
        self.tidy(next)
    }

    /// Gives every command in flight room in a session.
    fn tidy(self, mut point: Point) -> Point {
        let least = (point.clients * point.pipeline).div_ceil(MAX_PIPELINE).max(point.threads);
        point.sessions =
            point.sessions.map(|count| if self.sessions { count.max(least) } else { count });
        point.batch_size = point.batch_size.min(crate::cluster::MAX_BATCH_SIZE);
        point.sessions = point.sessions.filter(|&count| count < point.clients || !self.sessions);
        point
    }

    fn first(self, mut point: Point) -> Point {
        let in_flight = FIRST_IN_FLIGHT.min(FIRST_IN_FLIGHT_BYTES / point.value_size.max(1));
        if self.clients {
            point.clients = in_flight.div_ceil(point.pipeline);
        } else if self.pipeline {
            point.pipeline = (in_flight / point.clients).clamp(1, MAX_PIPELINE);
        }
        let in_flight = point.clients * point.pipeline;
        point.sessions =
            if self.sessions { Some(in_flight.div_ceil(MAX_PIPELINE / 2)) } else { point.sessions };
        point.batch_size = if self.batch_size { in_flight.div_ceil(4) } else { point.batch_size };
        self.tidy(point)
    }
}

impl<B: Bench> Search<'_, B> {
    /// The mean throughput. If the p99 is too high, it is minus the p99, so any point within the
    /// bound ranks higher.
    fn score(&self, runs: &[Figures]) -> f64 {
        let mean =
            |figure: fn(&Figures) -> f64| runs.iter().map(figure).sum::<f64>() / runs.len() as f64;
        let p99_s = mean(|run| run.p99.as_secs_f64());
        if p99_s <= self.max_p99.as_secs_f64() * LATENCY_MARGIN {
            mean(|run| run.throughput)
        } else {
            -p99_s
        }
    }

    fn has_time(&self, limit: Duration) -> bool {
        self.bench.elapsed() - self.started + self.longest_trial < limit
    }

    /// Runs `point` briefly, and returns its score over all its trials.
    fn try_out(&mut self, point: &Point) -> Result<f64, B::Error> {
        let (warmup, duration) = (point.warmup.min(TRIAL_WARMUP), point.duration.min(TRIAL_WINDOW));
        let before = self.bench.elapsed();
        let figures = self.bench.measure(&Point {
            experiment: Some("Search"),
            warmup,
            duration,
            ..point.clone()
        })?;
        self.longest_trial = self.longest_trial.max(self.bench.elapsed() - before);
        let at =
            self.trials.iter().position(|(tried, _)| tried == point).unwrap_or(self.trials.len());
        self.trials.extend((at == self.trials.len()).then(|| (point.clone(), Vec::new())));
        self.trials[at].1.push(figures);
        Ok(self.score(&self.trials[at].1))
    }

    fn climb(&mut self, mut best: Point) -> Result<(), B::Error> {
        let mut best_score = self.try_out(&best)?;
        for step in [4.0, 2.0, 2.0, 1.4] {
            for axis in [Axis::Load, Axis::BatchSize, Axis::Sessions, Axis::Pipeline] {
                for factor in [step, 1.0 / step] {
                    loop {
                        let next = self.free.step(&best, axis, factor);
                        let is_new = self.trials.iter().all(|(tried, _)| *tried != next);
                        if !is_new || !self.bench.allows(&next) || !self.has_time(CLIMB) {
                            break;
                        }
                        let score = self.try_out(&next)?;
                        if score <= best_score.max(best_score * LEAST_GAIN) {
                            break;
                        }
                        (best, best_score) = (next, score);
                    }
                }
            }
            // If it has won by luck, a second trial lets its neighbours past.
            if self.has_time(CLIMB) {
                best_score = self.try_out(&best)?;
            }
        }
        Ok(())
    }

    fn finalists(&self) -> Vec<Point> {
        let mut ranked: Vec<_> = self.trials.iter().collect();
        ranked.sort_by(|one, other| self.score(&other.1).total_cmp(&self.score(&one.1)));
        ranked.into_iter().take(FINALISTS).map(|(point, _)| point.clone()).collect()
    }
}

/// Returns whether the last point that it has measured is a winner within `max_p99`.
pub(crate) fn search<B: Bench>(
    bench: &mut B,
    given: Point,
    free: Free,
    max_p99: Duration,
) -> Result<bool, B::Error> {
    let (started, first) =
        (bench.elapsed(), Some(free.first(given.clone())).filter(|first| bench.allows(first)));
    let mut search =
        Search { bench, free, max_p99, trials: Vec::new(), started, longest_trial: Duration::ZERO };
    search.climb(first.unwrap_or(given))?;
    for _ in 0..3 {
        for point in search.finalists() {
            if search.trials.len() > 1 && search.has_time(SEARCH) {
                search.try_out(&point)?;
            }
        }
    }
    let mut winner = search.finalists().remove(0);
    for _ in 0..4 {
        if search.bench.measure(&Point { experiment: Some("Peak"), ..winner.clone() })?.p99
            <= max_p99
        {
            return Ok(true);
        }
        let lighter = free.step(&winner, Axis::Load, 0.6);
        if lighter == winner {
            break;
        }
        winner = lighter;
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A million commands a second at most, with 4,000 in flight for half of that, and batches of 500.
    struct Model(Vec<Point>, Duration);

    impl Bench for Model {
        type Error = ();

        fn allows(&self, point: &Point) -> bool {
            point.clients <= 200_000
        }

        fn measure(&mut self, point: &Point) -> Result<Figures, ()> {
            self.0.push(point.clone());
            let in_flight = (point.clients * point.pipeline) as f64;
            let throughput = 1e6 * in_flight
                / (in_flight + 4000.0)
                / (1.0 + (point.batch_size as f64 / 500.0).ln().abs() / 4.0);
            Ok(Figures { throughput, p99: Duration::from_secs_f64(in_flight / throughput) })
        }

        fn elapsed(&self) -> Duration {
            self.1 * self.0.len() as u32
        }
    }

    const ALL: Free = Free { clients: true, sessions: true, pipeline: true, batch_size: true };

    fn run(free: Free, max_p99_ms: u64, trial_s: u64) -> (bool, Model) {
        let mut model = Model(Vec::new(), Duration::from_secs(trial_s));
        (
            search(&mut model, Point::default(), free, Duration::from_millis(max_p99_ms)).unwrap(),
            model,
        )
    }

    #[test]
    fn it_ends_near_the_best_point_within_the_bound() {
        let (is_found, mut model) = run(ALL, 40, 1);
        let winner = model.0.pop().unwrap();
        let figures = model.measure(&winner).unwrap();
        assert!(is_found && winner.experiment == Some("Peak") && figures.p99.as_millis() <= 40);
        assert!(figures.throughput > 800_000.0, "{winner:?}");
    }

    #[test]
    fn it_keeps_what_was_given_and_to_its_time_and_admits_defeat() {
        let (_, model) = run(Free { clients: false, sessions: false, ..ALL }, 1000, 10);
        assert!(model.0.iter().all(|point| (point.clients, point.sessions) == (3200, None)));
        assert!(model.elapsed() < Duration::from_secs(120));
        assert!(!run(ALL, 1, 1).0);
    }
}
