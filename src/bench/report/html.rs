//! Measurements as one page that needs no other file and no script.

use std::collections::BTreeSet;

use super::sweep::{Repeats, Sweep, mix};
use super::{grouped, plot};
use crate::bench::point::Layout;
use crate::bench::result::Measurement;
use crate::bench::suite::{Measure, Reference, references};
use crate::cluster::Protocol;

const STYLE: &str = "body { font: 15px/1.45 sans-serif; color: #222; background: #fff; max-width: 1160px; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 2em; border-top: 1px solid #ccc; padding-top: 1em }
svg { max-width: 100%; height: auto; vertical-align: top }
.table { overflow-x: auto }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { padding: 2px 10px; text-align: right; white-space: nowrap }
th { border-bottom: 1px solid #888 }
tr:nth-child(even) { background: #f4f4f4 }
.name { text-align: left }
summary { cursor: pointer; margin: .5em 0 }";

fn escape(text: &str) -> String {
    crate::util::printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// The first row is the heading, and the first `left` columns are names.
fn table(rows: &[Vec<String>], left: usize) -> String {
    let row = |(number, row): (usize, &Vec<String>)| {
        let tag = if number == 0 { "th" } else { "td" };
        let cell = |(column, cell): (usize, &String)| {
            format!(
                "<{tag}{}>{}</{tag}>",
                if column < left { " class=\"name\"" } else { "" },
                escape(cell)
            )
        };
        format!("<tr>{}</tr>\n", row.iter().enumerate().map(cell).collect::<String>())
    };
    format!(
        "<div class=\"table\"><table>\n{}</table></div>\n",
        rows.iter().enumerate().map(row).collect::<String>()
    )
}

fn comparison(sweep: &Sweep<'_>, reference: &Reference) -> Option<Vec<String>> {
    let Reference { protocol, conflict_rate, measure, figure } = *reference;
    let mut runs = (sweep.points.iter().map(Repeats::typical)).filter(|run| {
        run.settings.protocol == protocol && run.settings.conflict_rate == conflict_rate
    });
    let (name, ours) = match measure {
        Measure::Peak => {
            ("peak commands/s".to_owned(), runs.map(|run| run.throughput).reduce(f64::max)?)
        }
        Measure::Median(clients) => {
            let run = runs.find(|run| run.settings.clients == clients)?;
            (format!("median ms, clients {clients}"), run.latency_us.p50 / 1000.0)
        }
        Measure::Shaped(layout, leaders) => {
            let run = runs.find(|run| {
                run.settings.layout == Some(layout) && run.settings.leaders == leaders
            })?;
            let shape = if layout == Layout::Coupled {
                "coupled".to_owned()
            } else {
                format!("{leaders} leaders")
            };
            (format!("commands/s, {shape}"), run.throughput)
        }
        Measure::Batched => (
            "commands/s, batches of 1,000".to_owned(),
            runs.find(|run| run.settings.batch_size == 1000)?.throughput,
        ),
    };
    let show = |number: f64| {
        if matches!(measure, Measure::Median(_)) { format!("{number:.2}") } else { grouped(number) }
    };
    Some(vec![
        name,
        protocol.name().to_owned(),
        format!("{}%", conflict_rate * 100.0),
        show(ours),
        show(figure),
    ])
}

fn section(sweep: &Sweep<'_>) -> String {
    let title = sweep.experiment.unwrap_or("Results");
    let mut html =
        format!("<h2>{}</h2>\n<p>{}.</p>\n", escape(title), escape(&sweep.shared().join(", ")));
    html.extend(plot::plots(sweep));
    let mut rows: Vec<Vec<String>> =
        references(title).iter().filter_map(|reference| comparison(sweep, reference)).collect();
    if !rows.is_empty() {
        rows.insert(
            0,
            ["figure", "protocol", "conflicts", "here", "paper (other hardware)"]
                .map(String::from)
                .to_vec(),
        );
        html += "<p>The paper's figures (Whittaker et al., <i>Bipartisan Paxos</i>) come from other hardware: an \
                 m5.4xlarge for each node, with a network between them. They are not a like-for-like comparison.</p>\n";
        html += &table(&rows, 2);
    }
    let open = if sweep.points.len() <= 20 { " open" } else { "" };
    html += &format!(
        "<details{open}><summary>All points</summary>\n{}</details>\n",
        table(&sweep.rows(), sweep.varied().len())
    );
    html + &format!(
        "<details><summary>Cost per command at the fastest point</summary>\n{}</details>\n<details><summary>Threads</summary>\n{}</details>\n",
        table(&sweep.costs(), 2),
        table(&sweep.placement(), 3)
    )
}

/// Each protocol's fastest point that is verified and not overloaded. Where a search has a winner,
/// its short trials do not count.
fn peaks(sweeps: &[Sweep<'_>]) -> String {
    let has_winner = sweeps.iter().any(|sweep| sweep.experiment == Some("Peak"));
    let points = sweeps
        .iter()
        .filter(|sweep| !has_winner || sweep.experiment == Some("Peak"))
        .flat_map(|sweep| &sweep.points);
    let runs = points.map(Repeats::typical).filter(|run| run.verified && !run.overloaded);
    let describe = |protocol: Protocol| {
        let own = runs.clone().filter(|run| run.settings.protocol == protocol);
        let run = own.max_by(|one, other| one.throughput.total_cmp(&other.throughput))?;
        Some(format!(
            "<p><b>{}: {} commands/s</b>, {}, with a median of {:.2} ms and a p99 of {:.2} ms. Bottleneck: {}.<br><code>{}</code></p>\n",
            protocol.name(),
            grouped(run.throughput),
            mix(run),
            run.latency_us.p50 / 1000.0,
            run.latency_us.p99 / 1000.0,
            escape(&run.bottleneck),
            escape(&run.repeat_with)
        ))
    };
    let peaks: String = Protocol::ALL.into_iter().filter_map(describe).collect();
    if peaks.is_empty() { peaks } else { format!("<h2>The highest throughput</h2>\n{peaks}") }
}

/// The day in UTC.
fn date(seconds: f64) -> String {
    let (mut days, mut year, mut month) = ((seconds / 86_400.0).clamp(0.0, 3e6) as u32, 1970, 1);
    loop {
        let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        let length =
            [31, 28 + u32::from(is_leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month - 1];
        if days < length {
            return format!("{year}-{month:02}-{:02}", days + 1);
        }
        (days, year, month) = (days - length, year + month / 12, month % 12 + 1);
    }
}

pub(crate) fn render(measurements: &[Measurement]) -> String {
    let list = |field: &dyn Fn(&Measurement) -> String| {
        let values: BTreeSet<String> =
            measurements.iter().map(field).filter(|value| !value.is_empty()).collect();
        if values.is_empty() {
            "unknown".to_owned()
        } else {
            escape(&Vec::from_iter(values).join("; "))
        }
    };
    let (machines, versions) = (list(&|run| run.machine.clone()), list(&|run| run.version.clone()));
    let (dates, commands) =
        (list(&|run| date(run.started_at_s)), list(&|run| run.command_line.clone()));
    let is_debug = measurements.iter().any(|run| run.debug_build);
    let (debug, sweeps) =
        (if is_debug { super::DEBUG_BUILD } else { "" }, Sweep::split(measurements));
    let (runs, verified) =
        (measurements.len(), measurements.iter().filter(|run| run.verified).count());
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>bpaxos benchmark</title>\n<style>\n{STYLE}\n</style>\n<h1>bpaxos benchmark</h1>\n\
         <p>Version {versions}, on {dates} (UTC). <b>{debug}</b><br>Command: <code>{commands}</code><br>\
         Machine of the load, and of any cluster that it started: {machines}.</p>\n\
         <p>{verified} of {runs} runs are verified. Where a point was repeated, figures are those of the run with \
         the median throughput, and a vertical bar spans all its runs.</p>\n{}{}</html>\n",
        peaks(&sweeps),
        sweeps.iter().map(section).collect::<String>(),
    )
}

#[test]
fn dates_follow_the_calendar() {
    assert_eq!(
        [0.0, 951_782_400.0, 1_798_761_599.0].map(date),
        ["1970-01-01", "2000-02-29", "2026-12-31"]
    );
}
