//! Finds the checkpoint that a backup is made from: in a running cluster, or in a stopped node.

use std::io::{self, BufReader};
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use bpaxos_wire::handshake::purpose;
use bpaxos_wire::request::operation;

use crate::Client;
use crate::client::survey::survey_latest;
use crate::cluster::Cluster;
use crate::net::dial;
use crate::storage::backup::{self, Head};
use crate::storage::directory::newest_checkpoint;
use crate::storage::{cluster_of, lock};

const POLL: Duration = Duration::from_millis(25);
const READ_TIMEOUT: Duration = Duration::from_secs(30);

/// A copy that breaks off is tried again, but not for ever: the fault may be with the output.
const MAX_COPIES: usize = 3;

/// Orders a barrier, which comes after everything that has been acknowledged, and copies the first
/// checkpoint that any replica has from there on.
pub(crate) fn of_cluster(file: &Cluster, output: &Path, timeout: Duration) -> Result<Head, String> {
    let patience = timeout.min(READ_TIMEOUT / 3);
    let mut driver = Client::driver(file, patience).map_err(|error| error.to_string())?;
    let barrier = driver.call(operation::BARRIER, patience).map_err(|_| {
        "the cluster cannot commit; see `bpaxos status`. If its quorum is lost for good, stop a \
         replica and back it up with --data"
    })?;
    let (start, mut cluster, mut copies) = (Instant::now(), Cluster::clone(&driver.cluster), 0);
    drop(driver);
    for turn in 0.. {
        let replicas = (0..cluster.nodes.len()).filter(|&node| cluster.nodes[node].is_replica());
        let node = replicas.cycle().nth(turn).expect("a cluster has a replica");
        let hello = dial::hello(&cluster, purpose::BACKUP, node);
        let copy = dial::dial(&cluster, &hello, &barrier.to_le_bytes()).and_then(|answer| {
            copies += 1;
            answer.stream.stream.set_read_timeout(Some(READ_TIMEOUT))?;
            backup::save(&mut BufReader::new(answer.stream), &cluster.name, output)
        });
        match copy {
            Ok(head) => return Ok(head),
            Err(error) if copies == MAX_COPIES || start.elapsed() >= timeout => {
                return Err(format!(
                    "cannot copy a checkpoint of node {:?} to {output:?}: {error}",
                    cluster.nodes[node].name
                ));
            }
            Err(error) => {
                if dial::moved_to(&error)
                    .is_some_and(|later| later.epoch.may_follow(&cluster.epoch))
                {
                    cluster = survey_latest(&cluster).0;
                }
            }
        }
        std::thread::sleep(POLL);
    }
    unreachable!("the loop ends at its timeout")
}

/// It writes nothing to `data`, and needs only a sound checkpoint there. Also returns when that was
/// written.
pub(crate) fn of_directory(data: &Path, output: &Path) -> io::Result<(Head, SystemTime)> {
    if !lock::is_initialised(data) {
        return Err(io::Error::other("it is not a data directory; check the path"));
    }
    let lock = lock::open(data)?;
    let cluster = cluster_of(data).unwrap_or_else(|| "unknown".to_owned());
    let name = newest_checkpoint(&*lock.folder)?
        .ok_or_else(|| io::Error::other("it holds no checkpoint; try another replica's"))?;
    let file = std::fs::File::open(lock.folder.path(&name))?;
    let written_at = file.metadata()?.modified()?;
    let saved = backup::save(&mut BufReader::new(file), &cluster, output);
    let named = |error| io::Error::other(format!("cannot copy {name} to {output:?}: {error}"));
    Ok((saved.map_err(named)?, written_at))
}
