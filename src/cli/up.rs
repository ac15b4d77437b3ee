//! `bpaxos up`.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use signal_hook::consts::{SIGCHLD, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::level_filters::LevelFilter;

use super::{Failure, print};
use crate::bench::processes::{NodeProcess, await_ready};
use crate::net::listen;
use crate::storage::lock::is_initialised;
use crate::{Cluster, Io, Node};

const NAMES: [&str; 3] = ["a", "b", "c"];
const RESTART_DELAY: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Where the cluster file and the nodes' data live
    #[arg(long, value_name = "DIR", default_value = "bpaxos-data")]
    data: PathBuf,
    /// The first of nine ports, when the cluster is made [default: 7101, with Redis on 6401 and metrics on 9101]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..65528))]
    port: Option<u16>,
    /// The kernel interface for sockets
    #[arg(long, value_enum, ignore_case = true, default_value_t)]
    io: Io,
}

/// A node's directory appears only once it is whole, so a run that is interrupted blocks no later one.
fn init_at_once(cluster: &Cluster, name: &str, data: &Path) -> Result<(), Failure> {
    let path = data.join(name);
    if path.exists() {
        return Ok(Node::init(cluster, name, path)?);
    }
    let draft = data.join(format!(".{name}-{:x}", crate::util::random()));
    Node::init(cluster, name, &draft)?;
    Ok(fs::rename(draft, path)?)
}

/// The cluster file is written last, so a directory that has one has all its nodes' too.
fn create(data: &Path, file: &Path, port: Option<u16>) -> Result<(), Failure> {
    let mut text = "name = \"local\"\nfaults = 1\nstorage = \"disk\"\n".to_owned();
    let firsts = port.map_or([7101, 6401, 9101], |port| [port, port + 3, port + 6]);
    for (offset, name) in (0..).zip(NAMES) {
        let [address, redis, metrics] =
            firsts.map(|first| format!("\"127.0.0.1:{}\"", first + offset));
        text += &format!(
            "\n[[node]]\nname = \"{name}\"\naddress = {address}\nredis = {redis}\nmetrics = {metrics}\n\
             roles = [\"leader\", \"proposer\", \"dependency\", \"acceptor\", \"replica\"]\n"
        );
    }
    let cluster: Cluster = text.parse()?;
    for name in NAMES.into_iter().filter(|name| !is_initialised(&data.join(name))) {
        init_at_once(&cluster, name, data)?;
    }
    File::open(data)?.sync_all()?;
    let draft = file.with_extension("new");
    fs::write(&draft, text)?;
    File::open(&draft)?.sync_all()?;
    Ok(fs::rename(draft, file)?)
}

/// Keeps any other `up` out of `data` until the result is dropped.
fn claim(data: &Path) -> Result<File, Failure> {
    let unusable = |error| Failure::Other(format!("cannot use the directory {data:?}: {error}"));
    let directory = fs::create_dir_all(data).and_then(|()| File::open(data)).map_err(unusable)?;
    match directory.try_lock() {
        Ok(()) => Ok(directory),
        Err(TryLockError::Error(error)) => Err(unusable(error)),
        Err(TryLockError::WouldBlock) => Err(Failure::Other(format!(
            "another `bpaxos up` is running in {data:?}; stop it, or give this one its own --data and --port"
        ))),
    }
}

/// Starts no node if a port is taken, as the others would take its owner for their peer. Any other
/// problem with an address is for the node to report.
fn check_ports(cluster: &Cluster, file: &Path) -> Result<(), Failure> {
    for node in &cluster.nodes {
        for address in [&node.address].into_iter().chain(&node.redis).chain(&node.metrics) {
            if listen::patiently(address)
                .is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
            {
                return Err(Failure::Other(format!(
                    "{address}, a port of node {:?}, is in use; stop the process that has it, or change the ports in {file:?}",
                    node.name
                )));
            }
        }
    }
    Ok(())
}

/// Waits until `node` has removed its `marker`. Only then is it sure that whoever answers on its
/// ports is this process, and not one of another cluster that took them a moment earlier.
fn await_listening(node: &mut NodeProcess, marker: &Path) -> Result<(), Failure> {
    while marker.exists() {
        node.check_starting()?;
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

pub(super) fn run(arguments: &Arguments, log: LevelFilter) -> Result<(), Failure> {
    let _claim = claim(&arguments.data)?;
    let file = arguments.data.join("cluster.toml");
    if !file.exists() {
        create(&arguments.data, &file, arguments.port)?;
    }
    let cluster = Cluster::load(&file)?;
    if arguments
        .port
        .is_some_and(|port| !cluster.nodes[0].address.to_string().ends_with(&format!(":{port}")))
    {
        return Err(Failure::Usage(format!(
            "the cluster has its ports already; change them in {file:?}"
        )));
    }
    let (io, log) = (arguments.io.resolve()?, log.min(LevelFilter::WARN).to_string());
    check_ports(&cluster, &file)?;
    let marker = |name: &str| arguments.data.join(format!(".{name}.starting"));
    let start = |name: &str| {
        File::create(marker(name))?;
        let flags = ["--io", io.name(), "--log", &log, "--data"].map(Into::into);
        let rest = [
            arguments.data.join(name).into(),
            "--remove-when-listening".into(),
            marker(name).into(),
        ];
        NodeProcess::start(&file, name, flags.into_iter().chain(rest).collect())
    };
    let mut nodes = cluster.node_names().map(start).collect::<io::Result<Vec<_>>>()?;
    for (node, name) in nodes.iter_mut().zip(cluster.node_names()) {
        await_listening(node, &marker(name))?;
    }
    await_ready(&cluster, &mut nodes)?;
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGCHLD])?;
    let mut banner =
        format!("Cluster {:?} is up. Its file is {file:?}. Ctrl-C stops it.\n", cluster.name);
    for (node, member) in nodes.iter().zip(&cluster.nodes) {
        let redis =
            member.redis.as_ref().map_or(String::new(), |address| format!(" Redis {address},"));
        banner += &format!(
            "  node {}: {},{redis} process {}\n",
            node.name,
            member.address,
            node.child.id()
        );
    }
    // Standard output may be the same full pipe as standard error.
    let (handle, (failed, failure)) = (signals.handle(), mpsc::sync_channel(1));
    std::thread::Builder::new().spawn(move || {
        if print(banner).is_err_and(|error| failed.send(error).is_ok()) {
            handle.close();
        }
    })?;
    while supervise(&mut nodes)? && signals.wait().all(|signal| signal == SIGCHLD) {
        if let Ok(failure) = failure.try_recv() {
            return Err(failure);
        }
    }
    nodes.iter_mut().for_each(NodeProcess::ask_to_stop);
    let mut is_clean = true;
    for node in &mut nodes {
        is_clean &= node.child.wait()?.success();
    }
    is_clean
        .then_some(())
        .ok_or_else(|| Failure::Other("a node has failed; see its error above".to_owned()))
}

/// Restarts the nodes that a signal has killed. Returns whether any node runs.
fn supervise(nodes: &mut [NodeProcess]) -> io::Result<bool> {
    let mut is_running = false;
    for node in nodes {
        let status = node.child.try_wait()?;
        if let Some(signal) = status.and_then(|status| status.signal()) {
            tracing::warn!(node = ?node.name, signal, "a node was killed; restarting it");
            std::thread::sleep(RESTART_DELAY);
            node.restart()?;
        }
        is_running |= status.is_none_or(|status| status.signal().is_some());
    }
    Ok(is_running)
}
