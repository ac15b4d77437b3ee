//! Writes command lines that a shell reads back as they were meant.

use std::path::Path;
use std::time::Duration;

use clap::ValueEnum;

use super::point::{Point, Workload};
use crate::util::printable;

pub(crate) fn shell_line(words: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "%+,-./:=@_".contains(c);
    let quote = |word: &str| match !word.is_empty() && word.chars().all(is_plain) {
        true => word.to_owned(),
        false => format!("'{}'", printable(word).replace('\'', r"'\''")),
    };
    words.into_iter().map(|word| quote(word.as_ref())).collect::<Vec<_>>().join(" ")
}

fn name(value: &impl ValueEnum) -> String {
    value.to_possible_value().map_or(String::new(), |value| value.get_name().to_owned())
}

/// The command that measures `point`, on the cluster of `file` if there is one.
pub(crate) fn repeating(point: &Point, file: Option<&Path>) -> String {
    let (shape, usual) = (&point.shape, Point::default());
    let count = |count: usize, usual: usize| (count != usual).then(|| count.to_string());
    let unusual = |own: String, usual: String| (own != usual).then_some(own);
    let time = |time: Duration| Some(format!("{}s", time.as_secs_f64()));
    let flags = [
        ("cluster", file.map(|file| file.to_string_lossy().into_owned())),
        ("protocol", unusual(name(&shape.protocol), name(&usual.shape.protocol))),
        ("layout", unusual(name(&shape.layout), name(&usual.shape.layout))),
        ("storage", unusual(name(&shape.storage), name(&usual.shape.storage))),
        ("thrifty", (!shape.is_thrifty).then(|| "false".to_owned())),
        ("faults", count(shape.faults.max(1), 1)),
        ("leaders", shape.leaders.map(|count| count.to_string())),
        ("replicas", shape.replicas.map(|count| count.to_string())),
        ("executors", count(point.executors, 1)),
        ("workload", Some(name(&point.workload))),
        (
            "conflict-rate",
            (point.workload == Workload::Paper).then(|| point.conflict_rate.to_string()),
        ),
        ("reads", unusual(name(&point.reads), name(&usual.reads))),
        ("keys", Some(point.keys.to_string())),
        ("value-size", count(point.value_size, usual.value_size)),
        ("clients", Some(point.clients.to_string())),
        ("sessions", point.sessions.map(|count| count.to_string())),
        ("pipeline", count(point.pipeline, 1)),
        ("threads", count(point.threads, 1)),
        ("rate", point.rate.map(|rate| rate.to_string())),
        ("batch-size", Some(point.batch_size.to_string())),
        ("io", Some(name(&point.io))),
        ("pin", unusual(point.pin.to_string(), String::new())),
        ("warmup", time(point.warmup)),
        ("duration", time(point.duration)),
    ];
    let given =
        flags.into_iter().filter_map(|(flag, value)| Some([format!("--{flag}"), value?])).flatten();
    let start = ["bpaxos", "bench"].map(String::from).into_iter();
    shell_line(start.chain(given).chain(point.poll.then(|| "--poll".to_owned())))
}

#[test]
fn a_word_stays_one_word_and_runs_nothing() {
    assert_eq!(shell_line(["a=1,b", "", "it's $(x)\n"]), r"a=1,b '' 'it'\''s $(x)\n'");
}
