//! `bpaxos restore`.

use std::path::PathBuf;

use super::init::Target;
use super::{Failure, print};
use crate::Node;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    target: Target,
    /// A file of `bpaxos backup`. Use the same one for every node
    #[arg(long, value_name = "FILE")]
    from: PathBuf,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let Arguments { target: Target { cluster, name, data }, from } = arguments;
    Node::restore(&cluster.load()?, name, data, from)?;
    print(format!("Prepared {data:?} for node {name:?} from {from:?}.\n"))
}
