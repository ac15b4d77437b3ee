//! The results as text for a terminal.

use super::sweep::Sweep;
use crate::bench::result::Measurement;

/// Lines with their columns aligned: the first `left` to the left, and the rest to the right.
pub(crate) fn align(rows: &[Vec<String>], left: usize) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max()
    };
    let line = |row: &Vec<String>| {
        let pad = |(column, cell): (usize, &String)| match width(column).unwrap_or(0) {
            width if column < left => format!("{cell:<width$}"),
            width => format!("{cell:>width$}"),
        };
        format!("{}\n", row.iter().enumerate().map(pad).collect::<Vec<_>>().join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

fn wrap(items: impl Iterator<Item = String>) -> String {
    let mut lines = vec![String::new()];
    for item in items {
        match lines.last_mut().filter(|line| line.len() + item.len() < 90) {
            Some(line) if line.is_empty() => *line = item,
            Some(line) => *line = format!("{line}, {item}"),
            None => lines.push(item),
        }
    }
    lines.join(",\n")
}

/// For each experiment: the settings that its points share, a row for each, and the roles' costs.
pub(crate) fn render(measurements: &[Measurement]) -> String {
    let render = |sweep: &Sweep<'_>| {
        let title = sweep
            .experiment
            .map_or(String::new(), |name| format!("== {}\n", crate::util::printable(name)));
        let (settings, rows) = (wrap(sweep.shared().into_iter()), align(&sweep.rows(), 0));
        let threads = Some(sweep.placement()).filter(|rows| rows.len() > 1);
        let placement = threads.map_or(String::new(), |rows| format!("\n{}", align(&rows, 3)));
        format!(
            "{title}{settings}\n\n{rows}\nCost per command at the fastest point:\n{}{placement}",
            align(&sweep.costs(), 2)
        )
    };
    let debug =
        measurements.iter().any(|run| run.debug_build).then(|| format!("{}\n", super::DEBUG_BUILD));
    Sweep::split(measurements).iter().map(render).chain(debug).collect::<Vec<_>>().join("\n")
}
