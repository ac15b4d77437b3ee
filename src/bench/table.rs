//! The results as text for a terminal.

use serde_json::{Map, Value};

use super::result::Measurement;

/// `1234567` as `1,234,567`.
pub(crate) fn grouped(number: f64) -> String {
    let digits = format!("{number:.0}");
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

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

fn settings(measurement: &Measurement) -> Map<String, Value> {
    match serde_json::to_value(&measurement.settings) {
        Ok(Value::Object(settings)) => settings,
        _ => Map::new(),
    }
}

fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    }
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

/// The settings that all points share, a row for each point, and the roles' costs at the fastest.
pub(crate) fn render(measurements: &[Measurement]) -> String {
    let all: Vec<Map<String, Value>> = measurements.iter().map(settings).collect();
    let Some(first) = all.first() else { return String::new() };
    let varies =
        |key: &&String| *key == "batch_size" || all.iter().any(|other| other[*key] != first[*key]);
    let (varied, shared): (Vec<&String>, Vec<&String>) = first.keys().partition(varies);
    let label = |key: &String| key.replace("_s", " s").replace('_', " ");
    let shared =
        shared.into_iter().filter(|key| !text(&first[*key]).is_empty()).map(|key| {
            match key.strip_suffix("_s") {
                Some(name) => format!("{name} {} s", text(&first[key])),
                None => format!("{} {}", label(key), text(&first[key])),
            }
        });
    let figures =
        ["commands/s", "p50 ms", "p99 ms", "p99.9 ms", "max ms", "mean batch", "verified"];
    let mut rows =
        vec![varied.iter().map(|key| label(key)).chain(figures.map(String::from)).collect()];
    for (measurement, settings) in measurements.iter().zip(&all) {
        let mut row: Vec<String> = varied.iter().map(|key| text(&settings[*key])).collect();
        let latency = measurement.latency_us;
        row.push(grouped(measurement.throughput));
        row.extend(
            [latency.p50, latency.p99, latency.p999, latency.max]
                .map(|us| format!("{:.3}", us / 1000.0)),
        );
        row.push(format!("{:.1}", measurement.mean_batch));
        row.push(if measurement.verified { "yes" } else { "NO" }.to_owned());
        rows.push(row);
    }
    let fastest =
        measurements.iter().max_by(|left, right| left.throughput.total_cmp(&right.throughput));
    format!("{}\n\n{}\n{}", wrap(shared), align(&rows, 0), fastest.map_or(String::new(), costs))
}

fn costs(measurement: &Measurement) -> String {
    let mut rows = vec![
        ["role", "thread shared with", "instances", "messages", "bytes", "CPU ns", "busy"]
            .map(String::from)
            .to_vec(),
    ];
    rows.extend(measurement.roles.iter().map(|cost| {
        vec![
            cost.role.clone(),
            match cost.shares_thread_with.len() {
                4 => "all".to_owned(),
                _ => cost.shares_thread_with.join(", "),
            },
            cost.instances.to_string(),
            format!("{:.4}", cost.messages_per_command),
            format!("{:.1}", cost.bytes_per_command),
            format!("{:.1}", cost.cpu_ns_per_command),
            format!("{:.0}%", cost.busy * 100.0),
        ]
    }));
    format!("Cost per command at the fastest point:\n{}", align(&rows, 2))
}
