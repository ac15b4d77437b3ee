//! `bpaxos node`.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::{ClusterFile, Failure, values};
use crate::cluster::MAX_BATCH_SIZE;
use crate::node::pin::MAX_THREADS;
use crate::store::Store;
use crate::{Io, Node, NodeOptions, PinMap, RedisPort};

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    cluster: ClusterFile,
    /// The node's name in the cluster file
    #[arg(long)]
    name: String,
    /// The directory that `bpaxos init` has prepared
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Cores for roles, executors and threads of the Redis port, like leader=0,leader.1=3,executor.1=4,redis.0=2; or auto [default: one unpinned thread]
    #[arg(long)]
    pin: Option<PinMap>,
    /// The threads that apply the replica's commands, its own included [default: 1]
    #[arg(long, value_name = "N", value_parser = values::count::<1, MAX_THREADS>)]
    executors: Option<usize>,
    /// Keep pinned threads from sleeping; each needs a core to itself
    #[arg(long)]
    poll: bool,
    /// The kernel interface for sockets
    #[arg(long, value_enum, ignore_case = true, default_value_t)]
    io: Io,
    /// The most commands in a leader's batch [default: the cluster file's, or 1000]
    #[arg(long, value_name = "N", value_parser = values::count::<1, MAX_BATCH_SIZE>)]
    batch_size: Option<usize>,
    /// Where to listen [default: the node's address]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<String>,
    /// For a node without --data: wait until `bpaxos reconfigure` adds it to a running cluster
    #[arg(long)]
    join: bool,
    /// For `bench` and `up`, whose nodes must not outlive them
    #[arg(long, hide = true)]
    until_stdin_closes: bool,
    /// For `bench`: its scratch directory, which it cannot remove if it is killed
    #[arg(long, hide = true, requires = "until_stdin_closes")]
    then_remove: Option<PathBuf>,
    /// For `up`: a file to remove once this process holds all its ports
    #[arg(long, hide = true, requires = "until_stdin_closes")]
    remove_when_listening: Option<PathBuf>,
}

pub(super) fn run(arguments: Arguments) -> Result<(), Failure> {
    let Arguments {
        cluster, name, data, pin, io, batch_size, listen, join, executors, poll, ..
    } = arguments;
    // A write past a file size limit then fails like any other, instead of ending the process.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    let mut signals = Signals::new([SIGTERM, SIGINT])?;
    let options = NodeOptions {
        data,
        pin: pin.unwrap_or_default(),
        io,
        batch_size,
        listen,
        join,
        executors,
        poll,
    };
    let cluster = cluster.load()?;
    let redis = RedisPort::open(&cluster, &name)?;
    let mut node = Node::start::<Store>(&cluster, &name, options)?;
    redis.map_or(Ok(()), |redis| redis.serve(&mut node))?;
    if let Some(marker) = arguments.remove_when_listening {
        // After a restart it is gone already.
        let _ = std::fs::remove_file(marker);
    }
    let was_told = Arc::new(AtomicBool::new(false));
    let (stopper, told) = (node.stopper(), Arc::clone(&was_told));
    let stop = move || {
        told.store(true, Ordering::Release);
        stopper.stop();
    };
    if arguments.until_stdin_closes {
        let stop = stop.clone();
        std::thread::Builder::new().spawn(move || {
            // An error ends the pipe just as well.
            let _ = io::copy(&mut io::stdin(), &mut io::sink());
            stop();
        })?;
    }
    std::thread::Builder::new().spawn(move || signals.forever().for_each(|_| stop()))?;
    let outcome = node.wait();
    if let Some(scratch) = arguments.then_remove.filter(|_| was_told.load(Ordering::Acquire)) {
        // All nodes do this at once, and the last one succeeds.
        let _ = std::fs::remove_dir_all(scratch);
    }
    outcome?;
    tracing::info!(?name, "stopped");
    Ok(())
}
