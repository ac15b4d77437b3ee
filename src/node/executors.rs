//! Starts and ends the threads of a node's executors.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use super::pin;
use super::state::{self, NodeState};
use crate::net::Team;

/// A pinned executor stays awake for this long, which under load bridges the gap between two vertices.
const SPIN: Duration = Duration::from_micros(100);

/// Dropping it ends the threads.
pub(super) struct ExecutorThreads {
    pub team: Arc<Team>,
    /// For each executor, the core of its thread, or None for the one on the replica's thread.
    pub cores: Vec<Option<Option<usize>>>,
    threads: Vec<JoinHandle<()>>,
}

impl ExecutorThreads {
    /// `taken` are the cores of the shards. None if the replica's thread does all the work.
    pub fn start(
        node: &Arc<NodeState>,
        replica_core: Option<usize>,
        taken: &[usize],
    ) -> io::Result<Option<ExecutorThreads>> {
        let pins = node.options.pin.executor_cores(node.options.executors.unwrap_or(1), taken);
        let own = |(number, core): (usize, Option<usize>)| {
            (number > 0 || core.is_some() && core != replica_core).then_some(core)
        };
        let cores: Vec<_> = pins.into_iter().enumerate().map(own).collect();
        let team = Arc::new(Team::new(cores.len()));
        let mut started = ExecutorThreads { team, cores: cores.clone(), threads: Vec::new() };
        for (number, core) in
            cores.into_iter().enumerate().filter_map(|(number, core)| Some((number, core?)))
        {
            let team = Arc::clone(&started.team);
            started.threads.push(node.spawn("executor", move |node| {
                core.map_or(Ok(()), pin::pin_thread)?;
                let spin = if node.options.poll { Duration::MAX } else { SPIN };
                team.serve(number, core.map_or(Duration::ZERO, |_| spin));
                Ok(())
            })?);
        }
        Ok((!started.threads.is_empty()).then_some(started))
    }
}

impl Drop for ExecutorThreads {
    fn drop(&mut self) {
        self.team.dismiss();
        self.threads.iter().for_each(|thread| thread.thread().unpark());
        state::join(&mut self.threads);
    }
}
