//! Finds the shape of a list of measurements: its experiments, their repeats, and what varies.

use std::collections::BTreeSet;

use serde_json::{Map, Value};

use super::{grouped, text};
use crate::bench::result::Measurement;

/// Settings in the order in which they are taken to explain a difference between two points.
pub(super) const SETTINGS: [&str; 24] = [
    "protocol",
    "layout",
    "storage",
    "io",
    "workload",
    "reads",
    "thrifty",
    "conflict_rate",
    "value_size",
    "batch_size",
    "clients",
    "sessions",
    "pipeline",
    "threads",
    "rate",
    "keys",
    "faults",
    "leaders",
    "replicas",
    "executors",
    "pin",
    "poll",
    "warmup_s",
    "duration_s",
];

/// The repeats of one point, from the slowest to the fastest.
pub(super) struct Repeats<'a> {
    pub settings: Map<String, Value>,
    pub runs: Vec<&'a Measurement>,
}

/// The points of one experiment.
pub(super) struct Sweep<'a> {
    pub experiment: Option<&'a str>,
    pub points: Vec<Repeats<'a>>,
}

pub(super) fn label(key: &str) -> String {
    key.strip_suffix("_s").map_or_else(|| key.replace('_', " "), |name| format!("{name} (s)"))
}

/// What the commands of a run are.
pub(super) fn mix(run: &Measurement) -> String {
    match (run.settings.workload.get_share(run.settings.conflict_rate) * 1000.0).round() / 10.0 {
        100.0 => "all gets".to_owned(),
        0.0 => "all sets".to_owned(),
        percent => format!("{percent}% gets"),
    }
}

impl<'a> Repeats<'a> {
    /// The run with the median throughput.
    pub fn typical(&self) -> &'a Measurement {
        self.runs[(self.runs.len() - 1) / 2]
    }

    pub fn range(&self, figure: fn(&Measurement) -> f64) -> (f64, f64) {
        let figures = self.runs.iter().map(|run| figure(run));
        (figures.clone().fold(f64::MAX, f64::min), figures.fold(0.0, f64::max))
    }

    fn values(&self, keys: &[&str]) -> Vec<&Value> {
        keys.iter().map(|key| &self.settings[*key]).collect()
    }
}

impl<'a> Sweep<'a> {
    pub fn split(measurements: &'a [Measurement]) -> Vec<Sweep<'a>> {
        let mut sweeps: Vec<Sweep<'a>> = Vec::new();
        for run in measurements {
            let Ok(Value::Object(settings)) = serde_json::to_value(&run.settings) else { continue };
            let experiment = run.settings.experiment.as_deref();
            let at = sweeps
                .iter()
                .position(|sweep| sweep.experiment == experiment)
                .unwrap_or(sweeps.len());
            if at == sweeps.len() {
                sweeps.push(Sweep { experiment, points: Vec::new() });
            }
            match sweeps[at].points.iter_mut().find(|point| point.settings == settings) {
                Some(point) => {
                    let place =
                        point.runs.partition_point(|other| other.throughput < run.throughput);
                    point.runs.insert(place, run);
                }
                None => sweeps[at].points.push(Repeats { settings, runs: vec![run] }),
            }
        }
        sweeps
    }

    /// The settings that tell the points apart, without those that just follow from others.
    pub fn varied(&self) -> Vec<&'static str> {
        let mut keys = Vec::new();
        for key in SETTINGS {
            let differs = |one: &Repeats<'_>, other: &Repeats<'_>| {
                one.settings[key] != other.settings[key] && one.values(&keys) == other.values(&keys)
            };
            if self.points.iter().any(|one| self.points.iter().any(|other| differs(one, other))) {
                keys.push(key);
            }
        }
        keys
    }

    /// The settings that all points have in common.
    pub fn shared(&self) -> Vec<String> {
        let first = &self.points[0].settings;
        let is_shared =
            |key: &&str| self.points.iter().all(|point| point.settings[*key] == first[*key]);
        let shared =
            SETTINGS.into_iter().filter(is_shared).filter(|key| !text(&first[*key]).is_empty());
        let describe = |key| match (key, self.points[0].typical()) {
            ("workload", run) if is_shared(&"conflict_rate") => {
                format!("workload {} ({})", text(&first[key]), mix(run))
            }
            _ => format!("{} {}", label(key), text(&first[key])),
        };
        shared.map(describe).collect()
    }

    /// A heading, and for each map of pins a row for each core. All columns are names.
    pub fn placement(&self) -> Vec<Vec<String>> {
        let mut rows = vec![["pin", "core", "threads"].map(String::from).to_vec()];
        let (mut runs, mut seen): (Vec<_>, _) =
            (self.points.iter().map(Repeats::typical).collect(), BTreeSet::new());
        runs.sort_by(|one, other| other.throughput.total_cmp(&one.throughput));
        for run in runs.into_iter().filter(|run| seen.insert(&run.settings.pin)) {
            for core in BTreeSet::from_iter(run.placement.iter().map(|thread| thread.core)) {
                let threads = run.placement.iter().filter(|thread| thread.core == core);
                let names: Vec<String> = threads.map(|thread| thread.roles.join("+")).collect();
                let pin = if run.settings.pin.is_empty() { "none" } else { &run.settings.pin };
                let core = core.map_or("any".to_owned(), |core| core.to_string());
                rows.push([pin, &core, &names.join(", ")].map(crate::util::printable).to_vec());
            }
        }
        rows
    }

    /// A heading, and a row for each point. The first `varied().len()` columns are settings.
    pub fn rows(&self) -> Vec<Vec<String>> {
        let (keys, has_repeats) =
            (self.varied(), self.points.iter().any(|point| point.runs.len() > 1));
        let mut heading: Vec<String> = keys.iter().map(|key| label(key)).collect();
        heading.push("commands/s".to_owned());
        heading.extend(has_repeats.then(|| "range of repeats".to_owned()));
        heading.extend(
            [
                "p50 ms",
                "p99 ms",
                "p99.9 ms",
                "max ms",
                "unanswered",
                "mean batch",
                "of all keys",
                "bottleneck",
                "verified",
            ]
            .map(String::from),
        );
        let row = |point: &Repeats<'_>| {
            let (run, (least, most)) = (point.typical(), point.range(|run| run.throughput));
            let mut row: Vec<String> = point
                .values(&keys)
                .into_iter()
                .map(|value| {
                    Some(text(value)).filter(|text| !text.is_empty()).unwrap_or("none".to_owned())
                })
                .collect();
            row.push(grouped(run.throughput));
            row.extend(has_repeats.then(|| format!("{} to {}", grouped(least), grouped(most))));
            let latency = run.latency_us;
            row.extend(
                [latency.p50, latency.p99, latency.p999, latency.max]
                    .map(|us| format!("{:.3}", us / 1000.0)),
            );
            let is_overloaded = point.runs.iter().any(|run| run.overloaded);
            row.push(
                grouped(run.unanswered as f64) + if is_overloaded { " OVERLOADED" } else { "" },
            );
            let of_all_keys =
                run.all_keys_share.map_or(String::new(), |share| format!("{:.0}%", share * 100.0));
            row.extend([
                format!("{:.1}", run.mean_batch),
                of_all_keys,
                crate::util::printable(&run.bottleneck),
            ]);
            row.push(
                if point.runs.iter().all(|run| run.verified) { "yes" } else { "NO" }.to_owned(),
            );
            row
        };
        [heading].into_iter().chain(self.points.iter().map(row)).collect()
    }

    /// A heading, and a row for each role of the fastest point. The first two columns are names.
    pub fn costs(&self) -> Vec<Vec<String>> {
        let fastest = self
            .points
            .iter()
            .map(Repeats::typical)
            .max_by(|left, right| left.throughput.total_cmp(&right.throughput));
        let heading =
            ["role", "thread shared with", "instances", "messages", "bytes", "CPU ns", "busy"];
        let rows = fastest.into_iter().flat_map(|run| &run.roles).map(|cost| {
            let mates = if cost.shares_thread_with.len() == 4 {
                "all".to_owned()
            } else {
                cost.shares_thread_with.join(", ")
            };
            vec![
                crate::util::printable(&cost.role),
                crate::util::printable(&mates),
                cost.instances.to_string(),
                format!("{:.4}", cost.messages_per_command),
                format!("{:.1}", cost.bytes_per_command),
                format!("{:.1}", cost.cpu_ns_per_command),
                format!("{:.0}%", cost.busy * 100.0),
            ]
        });
        [heading.map(String::from).to_vec()].into_iter().chain(rows).collect()
    }
}
