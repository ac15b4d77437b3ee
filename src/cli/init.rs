//! `bpaxos init`.

use std::path::PathBuf;

use super::{ClusterFile, Failure, print};
use crate::Node;

#[derive(clap::Args)]
pub(super) struct Target {
    #[command(flatten)]
    pub cluster: ClusterFile,
    /// The node's name in the cluster file
    #[arg(long)]
    pub name: String,
    /// The directory to prepare: a new or an empty one
    #[arg(long, value_name = "DIR")]
    pub data: PathBuf,
}

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    target: Target,
    /// For a cluster that runs already: the node waits until `bpaxos reconfigure` adds it
    #[arg(long)]
    join: bool,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let Target { cluster, name, data } = &arguments.target;
    if arguments.join {
        Node::init_joining(&cluster.load()?, name, data)?;
        return print(format!(
            "Prepared {data:?} for node {name:?}. Start it, and then run `bpaxos reconfigure`.\n"
        ));
    }
    Node::init(&cluster.load()?, name, data)?;
    print(format!("Prepared {data:?} for node {name:?}.\n"))
}
