//! Joins the measurements that several load machines made of one cluster at the same time.

use super::load::histogram;
use super::result::{Latency, Measurement};

/// `parts` holds one run from each machine. Counts add up, and latencies come from the joint
/// histogram. Each machine saw the whole cluster's costs but only its own commands.
pub(crate) fn merge(parts: &[&Measurement]) -> Result<Measurement, String> {
    let mut whole = (*parts.first().ok_or("there is nothing to merge")?).clone();
    let comparable = |part: &Measurement| {
        let settings = super::result::Settings {
            clients: 0,
            sessions: 0,
            threads: 0,
            rate: None,
            pin: String::new(),
            ..part.settings.clone()
        };
        serde_json::to_value(settings).ok()
    };
    let mut latencies = histogram();
    for part in parts {
        if part.histogram_ns.is_empty() {
            return Err(
                "a run has no histogram; only `bench --cluster --json` writes one".to_owned()
            );
        } else if comparable(part) != comparable(&whole) {
            return Err(
                "the runs differ in more than --clients, --sessions, --threads, --rate and --pin; use the same flags"
                    .to_owned(),
            );
        } else if (part.started_at_s - whole.started_at_s).abs() > whole.settings.duration_s / 20.0
        {
            return Err("the runs were not timed at the same moment; give all the same --start-at"
                .to_owned());
        }
        part.histogram_ns
            .iter()
            .for_each(|&(value, count)| latencies.saturating_record_n(value, count));
    }
    let sum = |figure: fn(&Measurement) -> u64| {
        parts.iter().map(|part| figure(part)).fold(0, u64::saturating_add)
    };
    let share = whole.commands as f64 / latencies.len().max(1) as f64;
    whole.roles.iter_mut().for_each(|cost| cost.scale(share));
    whole.system_calls_per_command *= share;
    let nodes_ns = whole.cpu_ns_per_command.map(|ns| (ns - whole.load_cpu_ns_per_command) * share);
    let loads_ns = parts.iter().map(|part| part.load_cpu_ns_per_command * part.commands as f64);
    whole.load_cpu_ns_per_command = loads_ns.sum::<f64>() / latencies.len().max(1) as f64;
    whole.cpu_ns_per_command = nodes_ns.map(|ns| ns + whole.load_cpu_ns_per_command);
    whole.settings.clients = sum(|part| part.settings.clients as u64) as usize;
    whole.settings.sessions = sum(|part| part.settings.sessions as u64) as usize;
    whole.settings.threads = sum(|part| part.settings.threads as u64) as usize;
    whole.connections = sum(|part| part.connections as u64) as usize;
    whole.executor_ns_per_command = whole.executor_ns_per_command.map(|ns| ns * share);
    (whole.unanswered, whole.overloaded) =
        (sum(|part| part.unanswered), parts.iter().any(|part| part.overloaded));
    whole.resent = sum(|part| part.resent);
    whole.settings.rate = whole.settings.rate.map(|_| sum(|part| part.settings.rate.unwrap_or(0)));
    whole.commands = latencies.len();
    whole.throughput = whole.commands as f64 / whole.settings.duration_s;
    whole.longest_pause_us = parts.iter().map(|part| part.longest_pause_us).fold(0.0, f64::max);
    whole.verified = parts.iter().all(|part| part.verified);
    whole.problems = parts.iter().flat_map(|part| part.problems.clone()).collect();
    (whole.latency_us, whole.histogram_ns) =
        (Latency::in_microseconds(&latencies), super::result::buckets(&latencies));
    Ok(whole)
}
