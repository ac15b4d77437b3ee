//! `bpaxos status`.

use std::time::Duration;

use super::{ClusterFile, Failure, print, print_json, values};
use crate::admin::{Status, status};
use crate::bench::report::table::align;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    cluster: ClusterFile,
    /// Print one JSON object, with every counter
    #[arg(long)]
    json: bool,
    /// How long to wait for a connection, and then for a commit
    #[arg(long, default_value = "2s", value_parser = values::positive_duration)]
    timeout: Duration,
}

fn render(report: &Status) -> String {
    let Status { cluster, faults, storage, epoch, .. } = report;
    let verdict = if report.can_commit { "can commit" } else { "CANNOT COMMIT" };
    let mut rows = vec![
        ["node", "address", "state", "roles", "lag", "barrier", "digest"]
            .map(String::from)
            .to_vec(),
    ];
    let mut notes = String::new();
    for node in &report.nodes {
        let number =
            |number: Option<u64>| number.map_or(String::new(), |number| number.to_string());
        let (name, state, digest) =
            (node.name.clone(), node.state.to_owned(), node.digest.clone().unwrap_or_default());
        rows.push(vec![
            name,
            node.address.clone(),
            state,
            node.roles.join(","),
            number(node.lag),
            number(node.barrier),
            digest,
        ]);
        notes.extend(
            node.problem
                .iter()
                .map(|problem| format!("{}: {}\n", node.name, crate::util::printable(problem))),
        );
    }
    if !report.level_held_back_by.is_empty() {
        let (level, names) = (report.level, report.level_held_back_by.join(", "));
        notes += &format!(
            "The feature level stays at {level} until these nodes run a newer bpaxos: {names}.\n"
        );
    }
    if report.is_out_of_memory {
        notes += "A replica has reached max_memory, so commands that would grow the state fail.\n";
    }
    if report.is_changing {
        notes += "A change of members is not finished; if it has stopped, run `bpaxos reconfigure` again.\n";
    } else if report.is_file_stale {
        notes += "The cluster file has other members than these; replace it, or if it is the newer, run `bpaxos reconfigure`.\n";
    }
    let mut threads = vec![["node", "core", "thread"].map(String::from).to_vec()];
    for node in &report.nodes {
        for thread in node.details.iter().flat_map(|details| &details.threads) {
            threads.push(vec![node.name.clone(), thread.core_name(), thread.role_names()]);
        }
    }
    let threads =
        if threads.len() > 1 { format!("\n{}", align(&threads, 3)) } else { String::new() };
    let gap = if notes.is_empty() { "" } else { "\n" };
    format!(
        "Cluster {cluster:?} (faults {faults}, storage {storage}, epoch {epoch}) {verdict}.\n\n{}{threads}{gap}{notes}",
        align(&rows, 4)
    )
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let report = status(&arguments.cluster.load()?, arguments.timeout);
    if arguments.json { print_json(&report) } else { print(render(&report)) }?;
    report.problem.map_or(Ok(()), |problem| {
        Err(Failure::Other(format!("the cluster cannot commit: {problem}")))
    })
}
