//! Nodes as child processes that cannot outlive their parent.
//!
//! Each child reads a pipe that only the parent holds, and stops when the pipe closes. That works
//! however the parent ends.

use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::client::survey::survey_latest;
use crate::cluster::Cluster;
use crate::status::NodeStatus;

const START_TIMEOUT: Duration = Duration::from_secs(120);

pub(crate) struct NodeProcess {
    pub name: String,
    command: Command,
    pub child: Child,
}

impl NodeProcess {
    pub fn start(file: &Path, name: &str, flags: Vec<OsString>) -> io::Result<NodeProcess> {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(["node", "--until-stdin-closes", "--name", name, "--cluster"])
            .arg(file)
            .args(flags);
        command.stdin(Stdio::piped()).stdout(Stdio::null());
        Ok(NodeProcess { name: name.to_owned(), child: command.spawn()?, command })
    }

    /// Fails if the node, which should be starting, has exited.
    pub fn check_starting(&mut self) -> io::Result<()> {
        let Some(status) = self.child.try_wait()? else { return Ok(()) };
        Err(io::Error::other(format!(
            "node {:?} did not start ({status}); see its error above",
            self.name
        )))
    }

    pub fn restart(&mut self) -> io::Result<()> {
        self.child = self.command.spawn()?;
        Ok(())
    }

    pub fn ask_to_stop(&mut self) {
        self.child.stdin.take();
    }
}

impl Drop for NodeProcess {
    fn drop(&mut self) {
        // Both fail only for a child that has ended and been waited for.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Waits until all `nodes` are up, and connected unless the cluster has gained other members.
pub(crate) fn await_ready(cluster: &Cluster, nodes: &mut [NodeProcess]) -> io::Result<()> {
    let start = Instant::now();
    loop {
        let (latest, survey) = survey_latest(cluster);
        let is_own = |name: &str| nodes.iter().any(|node| node.name == name);
        let is_whole = latest.node_names().all(is_own);
        let is_up = |status: &NodeStatus| {
            let is_connected = status.shards.iter().all(|shard| shard.unreachable.is_empty());
            status.is_admitted && (is_connected || !is_whole)
        };
        let mut own = latest.node_names().zip(&survey).filter(|(name, _)| is_own(name));
        let is_ready = own.all(|(_, status)| status.as_ref().is_ok_and(is_up));
        drop(own);
        nodes.iter_mut().try_for_each(NodeProcess::check_starting)?;
        if is_ready {
            return Ok(());
        } else if start.elapsed() > START_TIMEOUT {
            return Err(io::Error::other("the nodes did not connect to each other in two minutes"));
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}
