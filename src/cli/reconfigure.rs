//! `bpaxos reconfigure`.

use std::path::PathBuf;
use std::time::Duration;

use super::{ClusterFile, Failure, print, progress, values};
use crate::Cluster;
use crate::admin::plan::{Plan, check_files};
use crate::admin::reconfigure::Change;
use crate::cluster::Member;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    cluster: ClusterFile,
    /// The cluster file with the members that it is to have
    #[arg(long, value_name = "FILE")]
    to: PathBuf,
    /// Check the change and print its plan, but change nothing
    #[arg(long)]
    dry_run: bool,
    /// How long to wait for each step, such as the copy of the state
    #[arg(long, default_value = "5m", value_parser = values::positive_duration)]
    timeout: Duration,
}

fn roles(node: &Member) -> String {
    node.role_names().join(", ")
}

fn differences(plan: &Plan) -> Vec<String> {
    let Plan { current, target, .. } = plan;
    let mut lines = Vec::new();
    for new in &target.nodes {
        let name = &new.name;
        let Some(old) = current.member(name) else {
            lines.push(format!("add {name:?} at {}: {}", new.address, roles(new)));
            continue;
        };
        lines.extend(
            (old.incarnation != new.incarnation)
                .then(|| format!("replace {name:?}, which has new data")),
        );
        lines.extend(
            (old.address != new.address)
                .then(|| format!("move {name:?} from {} to {}", old.address, new.address)),
        );
        lines.extend(
            (old.roles != new.roles)
                .then(|| format!("give {name:?} the roles {} (now {})", roles(new), roles(old))),
        );
    }
    let gone = current.nodes.iter().filter(|old| target.member(&old.name).is_none());
    lines.extend(gone.map(|old| format!("remove {:?}", old.name)));
    lines.extend(
        (current.faults != target.faults)
            .then(|| format!("change faults from {} to {}", current.faults, target.faults)),
    );
    lines
}

fn describe(plan: &Plan, old: &Cluster, new: &Cluster) -> String {
    let mut text = format!("Cluster {:?} is in epoch {}. ", old.name, plan.current.epoch.number);
    text += match plan.steps().len() {
        0 => "It has these members already.\n",
        1 => "Plan, in one step:\n",
        _ => "Plan, in two steps, so that new replicas copy the state first:\n",
    };
    text.extend(differences(plan).iter().map(|line| format!("  {line}\n")));
    text.extend(plan.absent.iter().map(|(node, problem)| {
        format!(
            "Node {:?} is down ({}), and keeps its place.\n",
            node.name,
            crate::util::printable(problem)
        )
    }));
    let settings = |file: &Cluster| (file.batch_size, file.timeout_ms, file.is_thrifty);
    let ports = |node: &Member| (node.redis.clone(), node.metrics.clone());
    let has_other_ports = |node: &Member| {
        new.nodes.iter().any(|same| same.name == node.name && ports(same) != ports(node))
    };
    if settings(old) != settings(new) || old.nodes.iter().any(has_other_ports) {
        text += "The files also differ in settings, which each node takes up when it restarts.\n";
    }
    text
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let (old, new) = (&arguments.cluster.load()?, &Cluster::load(&arguments.to)?);
    check_files(old, new).map_err(Failure::Usage)?;
    let change = Change { old, new, timeout: arguments.timeout, on_progress: &progress };
    let plan = change
        .prepare()
        .map_err(|problem| Failure::Other(format!("nothing was changed: {problem}")))?;
    print(describe(&plan, old, new))?;
    if arguments.dry_run {
        return print("Nothing was changed, as this is a dry run.\n");
    }
    let epoch = change.run(plan).map_err(Failure::Other)?;
    let mut text =
        format!("Done: the cluster is in epoch {epoch}. Use {:?} from now on.\n", arguments.to);
    let gone = old.node_names().filter(|&name| new.find(name).is_err());
    text.extend(gone.map(|name| format!("Node {name:?} can be stopped.\n")));
    print(text)
}
