//! One point's settings and figures: a line of `--json`.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::costs::RoleCost;
use super::point::{Layout, Reads, Workload};
use crate::cluster::Protocol;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub experiment: Option<String>,
    pub protocol: Protocol,
    pub thrifty: bool,
    /// None for a baseline as the paper has it, and for a cluster that was already running.
    pub layout: Option<Layout>,
    pub faults: usize,
    pub leaders: usize,
    pub replicas: usize,
    pub storage: String,
    pub io: String,
    pub workload: Workload,
    #[serde(default)]
    pub reads: Reads,
    pub conflict_rate: f64,
    pub keys: u64,
    pub value_size: usize,
    pub clients: usize,
    /// 0 in a file of a version that gave each client its own.
    #[serde(default)]
    pub sessions: usize,
    pub pipeline: usize,
    #[serde(default = "one")]
    pub threads: usize,
    pub rate: Option<u64>,
    pub batch_size: usize,
    pub pin: String,
    #[serde(default = "one")]
    pub executors: usize,
    #[serde(default)]
    pub poll: bool,
    pub warmup_s: f64,
    pub duration_s: f64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Latency {
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Latency {
    pub fn in_microseconds(nanoseconds: &Histogram<u64>) -> Latency {
        let at = |quantile| nanoseconds.value_at_quantile(quantile) as f64 / 1000.0;
        Latency { p50: at(0.5), p99: at(0.99), p999: at(0.999), max: at(1.0) }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Measurement {
    #[serde(flatten)]
    pub settings: Settings,
    pub commands: u64,
    pub throughput: f64,
    pub latency_us: Latency,
    /// The commands that were due in the window, and had no reply at its end.
    #[serde(default)]
    pub unanswered: u64,
    /// The commands that the load sent more than once, in the warm-up or the window. The requests that open
    /// sessions count too.
    #[serde(default)]
    pub resent: u64,
    /// An open loop has fallen behind its rate.
    #[serde(default)]
    pub overloaded: bool,
    /// The longest time in which no client of some thread got a reply.
    pub longest_pause_us: f64,
    pub verified: bool,
    /// Why it is not verified.
    pub problems: Vec<String>,
    pub mean_batch: f64,
    /// The share of the batches that counted as touching every key.
    #[serde(default)]
    pub all_keys_share: Option<f64>,
    /// How often a replica asked for a column to be settled.
    pub recoveries: u64,
    /// Saved in the window, by all replicas together.
    pub checkpoints: u64,
    /// Of all shards and the load together.
    pub system_calls_per_command: f64,
    /// Of all nodes and the load together. None if some node did not tell its own.
    #[serde(default)]
    pub cpu_ns_per_command: Option<f64>,
    /// The load's part of that.
    #[serde(default)]
    pub load_cpu_ns_per_command: f64,
    pub bottleneck: String,
    pub roles: Vec<RoleCost>,
    /// The time that a replica's executors together spend on a command, where it has several.
    #[serde(default)]
    pub executor_ns_per_command: Option<f64>,
    #[serde(default)]
    pub connections: usize,
    #[serde(default)]
    pub placement: Vec<Placement>,
    pub machine: String,
    /// That of the load's program, and whether it was built without optimisation.
    #[serde(default)]
    pub version: String,
    #[serde(default)]
    pub debug_build: bool,
    /// What was typed, and the command that measures just this point.
    #[serde(default)]
    pub command_line: String,
    #[serde(default)]
    pub repeat_with: String,
    /// When the warm-up began, in seconds since 1970.
    pub started_at_s: f64,
    /// Latencies with their counts. Only a run on a running cluster has them, for merging.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub histogram_ns: Vec<(u64, u64)>,
}

/// One thread of a node, or of the load.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Placement {
    pub node: String,
    pub roles: Vec<String>,
    pub core: Option<usize>,
}

fn one() -> usize {
    1
}

pub(super) fn buckets(histogram: &Histogram<u64>) -> Vec<(u64, u64)> {
    histogram
        .iter_recorded()
        .map(|bucket| (bucket.value_iterated_to(), bucket.count_at_value()))
        .collect()
}

/// The processor, the cores that the calling thread may use, and the kernel.
pub(super) fn machine() -> String {
    let processors = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model =
        processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    let (cores, system) =
        (std::thread::available_parallelism().map_or(1, usize::from), rustix::system::uname());
    let model = model.map_or(system.machine().to_string_lossy(), |(_, model)| model.trim().into());
    format!("{model}, {cores} cores, Linux {}", system.release().to_string_lossy())
}
