//! `bpaxos backup`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{Failure, print, progress, values};
use crate::Cluster;
use crate::admin::backup;
use crate::storage::backup::{Head, check_target};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The file of a running cluster
    #[arg(long, value_name = "FILE", required_unless_present = "data")]
    cluster: Option<PathBuf>,
    /// For a lost quorum: the directory of a stopped replica. The latest commands may be missing
    #[arg(long, value_name = "DIR", conflicts_with = "cluster")]
    data: Option<PathBuf>,
    /// The file to write. An earlier backup there is replaced once the new one is whole
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
    /// How long to wait for a replica's checkpoint
    #[arg(long, default_value = "5m", value_parser = values::positive_duration)]
    timeout: Duration,
}

fn from_directory(data: &Path, output: &Path) -> Result<Head, Failure> {
    let (head, written_at) = backup::of_directory(data, output)
        .map_err(|error| Failure::Other(format!("data directory {data:?}: {error}")))?;
    progress(&format!(
        "warning: acknowledged commands may be missing. This backup holds only the replica's last \
         checkpoint, of barrier {}, which was written {} seconds ago; whatever ran after that is not \
         in it. If other replicas are left, back them up too and use the highest barrier.",
        head.barrier,
        written_at.elapsed().unwrap_or_default().as_secs()
    ));
    Ok(head)
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let Arguments { cluster, data, output, timeout } = arguments;
    let cluster = cluster.as_ref().map(Cluster::load).transpose()?;
    check_target(output).map_err(|error| Failure::Other(format!("output {output:?}: {error}")))?;
    let head = match (cluster, data) {
        (Some(cluster), _) => {
            backup::of_cluster(&cluster, output, *timeout).map_err(Failure::Other)?
        }
        (None, data) => from_directory(data.as_ref().expect("one of the two is required"), output)?,
    };
    let bytes = output.metadata()?.len();
    print(format!(
        "Saved cluster {:?} as of barrier {} to {output:?}: {bytes} bytes.\n",
        head.cluster, head.barrier
    ))
}
