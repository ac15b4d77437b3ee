//! `bpaxos init`.

use std::path::PathBuf;

use super::{ClusterFile, Failure, print};
use crate::Node;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    cluster: ClusterFile,
    /// The node's name in the cluster file
    #[arg(long)]
    name: String,
    /// The directory to prepare: a new or an empty one
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let Arguments { cluster, name, data } = arguments;
    Node::init(&cluster.load()?, name, data)?;
    print(format!("Prepared {data:?} for node {name:?}.\n"))
}
