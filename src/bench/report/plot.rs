//! Draws a sweep as SVG: one line for each series, with a bar for the range of its repeats.

use plotters::prelude::*;

use super::sweep::{Repeats, Sweep, label, mix};
use super::text;
use crate::bench::result::Measurement;

/// The settings that can be an axis, in order of preference.
const AXES: [&str; 13] = [
    "clients",
    "rate",
    "batch_size",
    "leaders",
    "pipeline",
    "sessions",
    "executors",
    "threads",
    "value_size",
    "keys",
    "conflict_rate",
    "replicas",
    "faults",
];

/// One of Okabe and Ito's colours, which the colour-blind can tell apart, for each protocol. Its series
/// differ in their shade and their marks.
const COLOURS: [[u8; 3]; 4] = [[0, 114, 178], [213, 94, 0], [0, 158, 115], [204, 121, 167]];

const WIDTH: u32 = 560;
const HEIGHT: u32 = 340;
const LEGEND_ROW: u32 = 18;

type Figure = fn(&Measurement) -> f64;
type Series<'a> = (String, Vec<&'a Repeats<'a>>);

/// Maps values onto 0 to 1: by their logarithm if they span more than a factor of 20.
struct Axis {
    title: String,
    is_logarithmic: bool,
    low: f64,
    high: f64,
    ticks: Vec<(f64, String)>,
}

fn brief(number: f64) -> String {
    let (scaled, unit) = [(1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(size, _)| number >= *size)
        .map_or((number, ""), |(size, unit)| (number / size, unit));
    format!("{}{unit}", (scaled * 1000.0).round() / 1000.0)
}

impl Axis {
    /// For a measured figure, with round numbers as ticks.
    fn measured(
        title: &str,
        values: impl Iterator<Item = f64> + Clone,
        may_be_logarithmic: bool,
    ) -> Axis {
        let (least, most) =
            (values.clone().fold(f64::MAX, f64::min), values.fold(1e-3, f64::max).min(1e15));
        let is_logarithmic = may_be_logarithmic && least >= 1e-6 && most > 20.0 * least;
        let power = |number: f64| 10f64.powf(number.log10().floor());
        let (low, ticks): (f64, Vec<f64>) = if is_logarithmic {
            let ticks = (0..24).flat_map(|step| {
                [1.0, 2.0, 5.0].map(|digit| digit * power(least) * 10f64.powi(step))
            });
            (least / 1.2, ticks.collect())
        } else {
            let step = [1.0, 2.0, 5.0, 10.0]
                .map(|digit| digit * power(most / 6.0))
                .into_iter()
                .find(|step| step * 6.0 >= most);
            (0.0, (0..8).map(|count| f64::from(count) * step.unwrap_or(most)).collect())
        };
        let high = most * if is_logarithmic { 1.2 } else { 1.06 };
        let ticks = ticks
            .into_iter()
            .filter(|tick| (low..=high).contains(tick))
            .map(|tick| (tick, brief(tick)))
            .collect();
        Axis { title: title.to_owned(), is_logarithmic, low, high, ticks }
    }

    /// For a setting, with its values as ticks.
    fn given(title: String, ticks: Vec<(f64, String)>) -> Axis {
        let values = ticks.iter().map(|&(value, _)| value);
        let (least, most) = (values.clone().fold(f64::MAX, f64::min), values.fold(0.0, f64::max));
        let is_logarithmic = least > 0.0 && most > 20.0 * least;
        let margin = if most > least { (most - least) / 12.0 } else { 1.0 };
        let (low, high) = if is_logarithmic {
            (least / 1.3, most * 1.3)
        } else {
            (least - margin, most + margin)
        };
        Axis { title, is_logarithmic, low, high, ticks }
    }

    fn place(&self, value: f64) -> f64 {
        let scale = |value: f64| if self.is_logarithmic { value.ln() } else { value };
        ((scale(value) - scale(self.low)) / (scale(self.high) - scale(self.low))).clamp(0.0, 1.0)
    }
}

fn draw(
    series: &[Series<'_>],
    (x, along): (Axis, &dyn Fn(&Repeats<'_>) -> f64),
    (y, figure): (Axis, Figure),
) -> Option<String> {
    let mut svg = String::new();
    let legend_rows = if series.len() > 1 { series.len().div_ceil(2) as u32 } else { 0 };
    let root = SVGBackend::with_string(&mut svg, (WIDTH, HEIGHT + legend_rows * LEGEND_ROW))
        .into_drawing_area();
    root.fill(&WHITE).ok()?;
    let (left, right, top, bottom) =
        (62.0, f64::from(WIDTH) - 16.0, 28.0, f64::from(HEIGHT) - 50.0);
    let across = |value| (left + x.place(value) * (right - left)) as i32;
    let up = |value| (bottom - y.place(value) * (bottom - top)) as i32;
    let write = |words: &str, at: (i32, i32), side: plotters::style::text_anchor::HPos| {
        let anchor = plotters::style::text_anchor::Pos::new(
            side,
            plotters::style::text_anchor::VPos::Center,
        );
        root.draw(&Text::new(words, at, ("sans-serif", 15).into_font().color(&BLACK).pos(anchor)))
            .ok()
    };
    let line = |points: Vec<(i32, i32)>, style: ShapeStyle| {
        root.draw(&PathElement::new(points, style)).ok()
    };
    use plotters::style::text_anchor::HPos::{Center, Left, Right};
    let grid = RGBColor(225, 225, 225).stroke_width(1);
    for (value, words) in &x.ticks {
        line(vec![(across(*value), top as i32), (across(*value), bottom as i32)], grid)?;
        write(words, (across(*value), bottom as i32 + 12), Center)?;
    }
    for (value, words) in &y.ticks {
        line(vec![(left as i32, up(*value)), (right as i32, up(*value))], grid)?;
        write(words, (left as i32 - 6, up(*value)), Right)?;
    }
    write(&x.title, ((left + right) as i32 / 2, bottom as i32 + 32), Center)?;
    write(&y.title, (10, 12), Left)?;
    for (number, (name, points)) in series.iter().enumerate() {
        let protocol = |points: &[&Repeats<'_>]| points[0].typical().settings.protocol as usize;
        let variant = series[..number]
            .iter()
            .filter(|(_, other)| protocol(other) == protocol(points))
            .count();
        let shade = |part: u8| [part, part / 2 + 112, part / 2][variant % 3];
        let [red, green, blue] = COLOURS[protocol(points)].map(shade);
        let colour = RGBColor(red, green, blue);
        let at = |point: &Repeats<'_>| (across(along(point)), up(figure(point.typical())));
        let mark = |(x, y): (i32, i32), size: i32| match variant % 4 {
            0 => root.draw(&Circle::new((x, y), size, colour.filled())).ok(),
            1 => root
                .draw(&Rectangle::new(
                    [(x - size, y - size), (x + size, y + size)],
                    colour.filled(),
                ))
                .ok(),
            2 => root.draw(&TriangleMarker::new((x, y), size + 2, colour.filled())).ok(),
            _ => root.draw(&Cross::new((x, y), size + 1, colour.stroke_width(2))).ok(),
        };
        line(points.iter().map(|point| at(point)).collect(), colour.stroke_width(2))?;
        for point in points {
            let (centre, (least, most)) = (at(point), point.range(figure));
            line(vec![(centre.0, up(least)), (centre.0, up(most))], colour.stroke_width(1))?;
            mark(centre, 3)?;
        }
        if legend_rows > 0 {
            let key = (
                20 + (number % 2) as i32 * WIDTH as i32 / 2,
                (HEIGHT + number as u32 / 2 * LEGEND_ROW) as i32 + 4,
            );
            mark(key, 5)?;
            write(name, (key.0 + 12, key.1), Left)?;
        }
    }
    root.present().ok()?;
    drop(root);
    Some(svg)
}

/// Throughput and latency along the setting that suits best, with a series for each of the others.
pub(super) fn plots<'a>(sweep: &'a Sweep<'a>) -> Vec<String> {
    let mut keys = sweep.varied();
    let axis = AXES.into_iter().find(|axis| keys.contains(axis));
    keys.retain(|key| Some(*key) != axis);
    let mut series: Vec<Series<'a>> = Vec::new();
    for point in &sweep.points {
        let describe = |key: &&str| match &point.settings[*key] {
            word if word.is_string() || word.is_null() => text(word),
            other => format!("{} {other}", label(key)),
        };
        let name = keys
            .iter()
            .map(describe)
            .filter(|words| !words.is_empty())
            .collect::<Vec<_>>()
            .join(", ");
        match series.iter_mut().find(|(known, _)| *known == name) {
            Some((_, points)) => points.push(point),
            None => series.push((name, vec![point])),
        }
    }
    // With no numeric setting to go along, the series stand side by side.
    let position = |point: &Repeats<'_>| match axis {
        Some(axis) => point.settings[axis].as_f64().unwrap_or(0.0),
        None => sweep.points.iter().position(|other| other.settings == point.settings).unwrap_or(0)
            as f64,
    };
    let given = || {
        let mut ticks: Vec<(f64, String)> = sweep
            .points
            .iter()
            .map(|point| (position(point), axis.map_or(String::new(), |_| brief(position(point)))))
            .collect();
        ticks.sort_by(|left, right| left.0.total_cmp(&right.0));
        ticks.dedup();
        Axis::given(axis.map_or(String::new(), label), ticks)
    };
    let measured = |title: &str, figure: Figure, may_be_logarithmic| {
        let values = sweep.points.iter().flat_map(|point| &point.runs).map(move |run| figure(run));
        (Axis::measured(title, values, may_be_logarithmic), figure)
    };
    let first = sweep.points[0].typical();
    let is_one_mix = sweep.points.iter().all(|point| mix(point.typical()) == mix(first));
    let title =
        if is_one_mix { format!("commands/s, {}", mix(first)) } else { "commands/s".to_owned() };
    let throughput = || measured(&title, |run| run.throughput, false);
    let latency = |title, figure: Figure| match axis {
        Some("clients" | "rate") => draw(
            &series,
            (throughput().0, &|point| point.typical().throughput),
            measured(title, figure, true),
        ),
        _ => draw(&series, (given(), &position), measured(title, figure, true)),
    };
    let plots = [
        draw(&series, (given(), &position), throughput()),
        latency("median latency, ms", |run| run.latency_us.p50 / 1000.0),
        latency("p99 latency, ms", |run| run.latency_us.p99 / 1000.0),
    ];
    plots.into_iter().flatten().collect()
}
