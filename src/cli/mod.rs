//! The command line. Results go to standard output, and progress and logs to standard error.

mod backup;
mod bench;
mod certs;
mod init;
mod kv;
mod node;
mod reconfigure;
mod report;
mod restore;
mod status;
mod terms;
mod up;
mod values;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::level_filters::LevelFilter;

use crate::{ClientError, Cluster, ClusterError, NodeError, logs};

/// Bipartisan Paxos: a replicated state machine on thread-per-core io_uring shards
#[derive(Parser)]
#[command(
    name = "bpaxos",
    version,
    after_help = terms::define(&[terms::ROLE, terms::SHARD, terms::FAULTS, terms::LAG, terms::DIGEST])
        + "\n\nExit status: 0 on success, 2 for bad usage or a bad cluster file, 1 for any other failure."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How much to log: off, error, warn, info or debug
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info")]
    log: LevelFilter,
}

#[derive(Subcommand)]
enum Command {
    /// Measure throughput and latency, on a local cluster or a running one
    Bench(Box<bench::Arguments>),
    /// Turn saved results into a table, CSV or a page, compare two, or merge those of several load machines
    #[command(after_help = terms::define(&[terms::POINT]))]
    Report(report::Arguments),
    /// Run a durable local cluster of three nodes in the foreground
    Up(up::Arguments),
    /// Prepare a node's data directory, once
    Init(init::Arguments),
    /// Make or renew the certificates of a cluster that uses TLS
    Certs(certs::Arguments),
    /// Run one node
    #[command(after_help = terms::define(&[terms::ROLE, terms::EXECUTOR]))]
    Node(node::Arguments),
    /// Get, set or delete one key
    Kv(kv::Arguments),
    /// Show nodes, roles, lag and digests; succeeds if the cluster can commit
    #[command(after_help = terms::define(&[
        terms::ROLE, terms::FAULTS, terms::EPOCH, terms::LAG, terms::CHECKPOINT, terms::BARRIER,
        terms::DIGEST,
    ]))]
    Status(status::Arguments),
    /// Move a running cluster to other nodes, roles, addresses or faults
    #[command(after_help = terms::define(&[terms::ROLE, terms::FAULTS, terms::EPOCH]))]
    Reconfigure(reconfigure::Arguments),
    /// Save a consistent copy of a cluster's state to one file
    #[command(after_help = terms::define(&[terms::ROLE, terms::QUORUM, terms::CHECKPOINT, terms::BARRIER]))]
    Backup(backup::Arguments),
    /// Prepare a node's data directory from a backup, for a new cluster
    Restore(restore::Arguments),
    /// Print the script that completes bpaxos commands in a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
struct ClusterFile {
    /// The cluster file
    #[arg(long = "cluster", value_name = "FILE")]
    path: PathBuf,
}

impl ClusterFile {
    fn load(&self) -> Result<Cluster, ClusterError> {
        Cluster::load(&self.path)
    }
}

enum Failure {
    Usage(String),
    Other(String),
    /// Whoever reads standard output has stopped reading, and wants no message.
    OutputClosed,
}

impl From<ClusterError> for Failure {
    fn from(error: ClusterError) -> Failure {
        Failure::Usage(error.to_string())
    }
}

impl From<NodeError> for Failure {
    fn from(error: NodeError) -> Failure {
        match error {
            NodeError::Usage(problem) => Failure::Usage(problem),
            NodeError::Failed(problem) => Failure::Other(problem),
        }
    }
}

impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Failure {
        Failure::Other(error.to_string())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Failure {
        Failure::Other(error.to_string())
    }
}

fn print(bytes: impl AsRef<[u8]>) -> Result<(), Failure> {
    let mut output = io::stdout().lock();
    output.write_all(bytes.as_ref()).and_then(|()| output.flush()).map_err(|error| {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Failure::OutputClosed,
            _ => Failure::Other(format!("cannot write the output: {error}")),
        }
    })
}

fn progress(line: &str) {
    logs::write((crate::util::printable(line) + "\n").as_bytes());
}

fn print_json(value: &impl serde::Serialize) -> Result<(), Failure> {
    print(serde_json::to_string(value).map_err(io::Error::other)? + "\n")
}

/// Runs the program.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    // A server must not wait for its log. Other commands do, so that a pager loses no line.
    let is_server = matches!(cli.command, Command::Node(_) | Command::Up(_));
    let _detached = match is_server.then(logs::detach).transpose() {
        Ok(detached) => detached,
        Err(error) => {
            progress(&format!("error: cannot start the thread that writes the log: {error}"));
            return ExitCode::FAILURE;
        }
    };
    let logger = tracing_subscriber::fmt().with_writer(|| logs::Log).log_internal_errors(false);
    logger.with_max_level(cli.log).with_target(false).init();
    // Each connection takes a descriptor. If the limit cannot be raised, the lower one will do.
    let descriptors = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: descriptors, maximum: descriptors });
    let outcome = match cli.command {
        Command::Bench(arguments) => bench::run(&arguments),
        Command::Report(arguments) => report::run(&arguments),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "bpaxos", &mut script);
            print(script)
        }
        Command::Certs(arguments) => certs::run(&arguments),
        Command::Up(arguments) => up::run(&arguments, cli.log),
        Command::Init(arguments) => init::run(&arguments),
        Command::Node(arguments) => node::run(arguments),
        Command::Kv(arguments) => kv::run(arguments),
        Command::Status(arguments) => status::run(&arguments),
        Command::Reconfigure(arguments) => reconfigure::run(&arguments),
        Command::Backup(arguments) => backup::run(&arguments),
        Command::Restore(arguments) => restore::run(&arguments),
    };
    let (code, problem) = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::OutputClosed) => return ExitCode::FAILURE,
        Err(Failure::Usage(problem)) => (2, problem),
        Err(Failure::Other(problem)) => (1, problem),
    };
    progress(&format!("error: {problem}"));
    ExitCode::from(code)
}
