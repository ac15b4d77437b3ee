//! Measurements as a table, as CSV, and as a page with plots.

pub(crate) mod compare;
pub(crate) mod csv;
pub(crate) mod html;
mod plot;
mod sweep;
pub(crate) mod table;

pub(crate) const DEBUG_BUILD: &str =
    "These figures are from a debug build, which is several times slower. Build with --release.";

/// `1234567` as `1,234,567`.
pub(crate) fn grouped(number: f64) -> String {
    let digits = format!("{number:.0}");
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// A JSON value as it would be typed as a flag.
fn text(value: &serde_json::Value) -> String {
    match value {
        serde_json::Value::String(text) => crate::util::printable(text),
        serde_json::Value::Null => String::new(),
        other => other.to_string(),
    }
}
