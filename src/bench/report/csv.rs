//! Measurements as CSV: a row for each run, with every figure that is a single value.

use serde_json::Value;

use super::text;
use crate::bench::result::Measurement;

fn fields(measurement: &Measurement) -> Vec<(String, String)> {
    let Ok(Value::Object(object)) = serde_json::to_value(measurement) else { return Vec::new() };
    let flatten = |(key, value): (String, Value)| match value {
        Value::Array(_) => Vec::new(),
        Value::Object(inner) => {
            inner.iter().map(|(name, value)| (format!("{key}_{name}"), text(value))).collect()
        }
        value => vec![(key, text(&value))],
    };
    object.into_iter().flat_map(flatten).collect()
}

/// A spreadsheet would run a cell that starts like a formula, so it gets an apostrophe.
fn quote(cell: String) -> String {
    let cell = if cell.starts_with(['=', '+', '-', '@']) { format!("'{cell}") } else { cell };
    if cell.contains([',', '"']) { format!("\"{}\"", cell.replace('"', "\"\"")) } else { cell }
}

pub(crate) fn render(measurements: &[Measurement]) -> String {
    let line =
        |cells: Vec<String>| cells.into_iter().map(quote).collect::<Vec<_>>().join(",") + "\n";
    let heading =
        measurements.first().map(|first| fields(first).into_iter().map(|(key, _)| key).collect());
    let rows =
        measurements.iter().map(|run| fields(run).into_iter().map(|(_, value)| value).collect());
    heading.into_iter().chain(rows).map(line).collect()
}
