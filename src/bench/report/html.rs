//! Measurements as one page that needs no other file and no script.

use std::collections::BTreeSet;

use super::sweep::{Repeats, Sweep};
use super::{grouped, plot};
use crate::bench::point::Layout;
use crate::bench::result::Measurement;
use crate::bench::suite::{Measure, Reference, references};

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
        "<details><summary>Cost per command at the fastest point</summary>\n{}</details>\n",
        table(&sweep.costs(), 2)
    )
}

pub(crate) fn render(measurements: &[Measurement]) -> String {
    let machines: BTreeSet<&str> = measurements.iter().map(|run| run.machine.as_str()).collect();
    let (runs, verified) =
        (measurements.len(), measurements.iter().filter(|run| run.verified).count());
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>bpaxos benchmark</title>\n<style>\n{STYLE}\n</style>\n<h1>bpaxos benchmark</h1>\n\
         <p>Machine of the load, and of any cluster that it started: {}.</p>\n\
         <p>{verified} of {runs} runs are verified. Where a point was repeated, figures are those of the run with \
         the median throughput, and a vertical bar spans all its runs.</p>\n{}</html>\n",
        escape(&Vec::from_iter(machines).join("; ")),
        Sweep::split(measurements).iter().map(section).collect::<String>(),
    )
}
