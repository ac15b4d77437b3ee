//! Sets two results side by side, point by point.

use serde::Serialize;
use serde_json::{Map, Value};

use super::sweep::{Repeats, SETTINGS, Sweep, label};
use super::table::align;
use super::{grouped, text};
use crate::bench::result::Measurement;

/// The noise that is assumed for a single run, and the least that repeats count for, each way.
const SINGLE_RUN_NOISE: f64 = 0.05;
const LEAST_NOISE: f64 = 0.015;

/// A line of `report --compare --json`.
#[derive(Serialize)]
pub(crate) struct Comparison {
    #[serde(flatten)]
    settings: Map<String, Value>,
    /// Those of the runs with the median throughput.
    old_throughput: f64,
    new_throughput: f64,
    ratio: f64,
    p99_ratio: f64,
    /// The share by which the ratio may differ from 1 by chance.
    noise: f64,
    exceeds_noise: bool,
    /// False if a side has a single run, so that its noise is assumed.
    is_noise_measured: bool,
    /// All runs were verified, and none was overloaded.
    verified: bool,
}

pub(crate) struct Outcome {
    pub comparisons: Vec<Comparison>,
    /// The points that only the old file has, and those that only the new one has.
    unmatched: [usize; 2],
    machines_differ: bool,
    has_debug_build: bool,
}

/// The settings in which two points differ. The length of a run does not count.
fn differences(one: &Repeats<'_>, other: &Repeats<'_>) -> Vec<&'static str> {
    let keys = SETTINGS.into_iter().chain(["experiment"]).filter(|key| !key.ends_with("_s"));
    keys.filter(|&key| one.settings[key] != other.settings[key]).collect()
}

/// How far the repeats reach from their median, upwards or downwards, as a share of it.
fn reach(point: &Repeats<'_>, is_upwards: bool) -> f64 {
    let ((least, most), median) = (point.range(|run| run.throughput), point.typical().throughput);
    let share = (if is_upwards { most - median } else { median - least }) / median.max(1.0);
    if point.runs.len() > 1 { share.max(LEAST_NOISE) } else { SINGLE_RUN_NOISE }
}

fn pair(old: &Repeats<'_>, new: &Repeats<'_>) -> Comparison {
    let (before, after) = (old.typical(), new.typical());
    let ratio = after.throughput / before.throughput.max(1.0);
    // The ranges of the repeats overlap unless the medians are this far apart.
    let noise = reach(old, ratio >= 1.0) + ratio * reach(new, ratio < 1.0);
    Comparison {
        settings: new.settings.clone(),
        old_throughput: before.throughput,
        new_throughput: after.throughput,
        ratio,
        p99_ratio: after.latency_us.p99 / before.latency_us.p99.max(1.0),
        noise,
        exceeds_noise: (ratio - 1.0).abs() > noise,
        is_noise_measured: old.runs.len().min(new.runs.len()) > 1,
        verified: old.runs.iter().chain(&new.runs).all(|run| run.verified && !run.overloaded),
    }
}

pub(crate) fn compare(old: &[Measurement], new: &[Measurement]) -> Result<Outcome, String> {
    let points =
        |runs| Sweep::split(runs).into_iter().flat_map(|sweep| sweep.points).collect::<Vec<_>>();
    let (old_points, new_points) = (points(old), points(new));
    let partner = |point| old_points.iter().find(|other| differences(other, point).is_empty());
    let comparisons: Vec<_> =
        new_points.iter().filter_map(|point| Some(pair(partner(point)?, point))).collect();
    if comparisons.is_empty() {
        let pairs = old_points
            .iter()
            .flat_map(|one| new_points.iter().map(move |other| differences(one, other)));
        let closest = pairs.min_by_key(Vec::len).unwrap_or_default().join(", ");
        return Err(format!(
            "the files have no point in common; the closest differ in {closest}. Without --compare they share one table"
        ));
    }
    Ok(Outcome {
        unmatched: [old_points.len(), new_points.len()]
            .map(|count| count.saturating_sub(comparisons.len())),
        comparisons,
        machines_differ: old.iter().any(|one| one.machine != new[0].machine),
        has_debug_build: old.iter().chain(new).any(|run| run.debug_build),
    })
}

/// Whether two of `files` have a point in common, whose runs would count as repeats.
pub(crate) fn overlap(files: &[Vec<Measurement>]) -> bool {
    let count = |runs: &[Measurement]| {
        Sweep::split(runs).iter().map(|sweep| sweep.points.len()).sum::<usize>()
    };
    count(&files.concat()) < files.iter().map(|runs| count(runs)).sum()
}

impl Outcome {
    pub fn render(&self) -> String {
        let all = &self.comparisons;
        let is_varied =
            |key: &&str| all.iter().any(|one| one.settings[*key] != all[0].settings[*key]);
        let keys: Vec<&str> =
            ["experiment"].into_iter().chain(SETTINGS).filter(is_varied).collect();
        let figures =
            ["old commands/s", "new commands/s", "ratio", "noise", "p99 ratio", "verdict"];
        let heading = keys.iter().map(|key| label(key)).chain(figures.map(String::from)).collect();
        let row = |one: &Comparison| {
            let verdict = match (one.verified, one.exceeds_noise) {
                (false, _) => "NOT VERIFIED, or overloaded",
                (_, false) => "within the noise",
                _ if one.ratio < 1.0 => "SLOWER",
                _ => "faster",
            };
            let noise = format!(
                "{:.0}%{}",
                one.noise * 100.0,
                if one.is_noise_measured { "" } else { "*" }
            );
            let figures = [
                grouped(one.old_throughput),
                grouped(one.new_throughput),
                format!("{:.2}", one.ratio),
                noise,
                format!("{:.2}", one.p99_ratio),
                verdict.to_owned(),
            ];
            keys.iter().map(|key| text(&one.settings[*key])).chain(figures).collect()
        };
        let [old, new] = self.unmatched;
        let unmatched = format!(
            "Left out: {old} points that only the old file has, and {new} that only the new one has."
        );
        let notes = [
            (
                all.iter().any(|one| !one.is_noise_measured),
                "* Assumed, as a side has one run. Measure it with `bench --repeat 5`.",
            ),
            (old + new > 0, &unmatched),
            (self.machines_differ, "The files are from different machines."),
            (self.has_debug_build, super::DEBUG_BUILD),
        ];
        let table = align(&[heading].into_iter().chain(all.iter().map(row)).collect::<Vec<_>>(), 0);
        notes
            .into_iter()
            .filter(|(applies, _)| *applies)
            .fold(table, |text, (_, note)| format!("{text}{note}\n"))
    }
}
