//! The flags of `bpaxos bench`.

use std::path::PathBuf;
use std::time::Duration;

use bpaxos_wire::limits::{MAX_INSTANCES, MAX_PIPELINE};

use crate::bench::point::{Layout, Reads, Workload};
use crate::cli::report::Output;
use crate::cli::terms;
use crate::cli::values::{count, duration, positive_duration, share};
use crate::cluster::{MAX_BATCH_SIZE, Protocol, Storage};
use crate::node::pin::MAX_THREADS;
use crate::store::MAX_VALUE_BYTES;
use crate::{Io, PinMap};

pub(super) const MAX_CLIENTS: usize = 200_000;
const SHAPE: &str = "Local cluster";
const LOAD: &str = "Load";

#[derive(clap::Args)]
#[command(
    after_help = terms::define(&[
        terms::PAPER, terms::BASELINE, terms::POINT, terms::ROLE, terms::EXECUTOR, terms::FAULTS,
        terms::VOTER, terms::QUORUM, terms::LOG, terms::CHECKPOINT, terms::SESSION,
    ]) + "\n\nCounts, sizes, rates, --protocol, --layout, --workload, --reads, --storage and --io take comma lists. The run covers every combination."
)]
pub(in crate::cli) struct Arguments {
    /// Load this running cluster instead of starting one
    #[arg(long, value_name = "FILE", conflicts_with_all = ["protocol", "thrifty", "layout", "faults", "leaders", "replicas", "storage", "executors"])]
    pub cluster: Option<PathBuf>,
    /// Run every experiment of the paper's evaluation
    #[arg(long, value_parser = ["paper"], conflicts_with_all = [
        "cluster", "protocol", "layout", "faults", "leaders", "replicas", "storage", "batch_size",
        "clients", "sessions", "pipeline", "rate", "workload", "reads", "conflict_rate",
    ])]
    pub suite: Option<String>,
    /// Make the suite take a few minutes: short windows, 10,000 keys and no repeats
    #[arg(long, requires = "suite", conflicts_with_all = ["warmup", "duration", "keys"])]
    pub quick: bool,
    /// Search the clients, sessions, pipeline and batch size that are not given for the highest throughput
    #[arg(long, conflicts_with_all = ["suite", "rate", "repeat", "start_at"])]
    pub peak: bool,
    /// The highest p99 latency that a peak may have
    #[arg(long, value_name = "TIME", requires = "peak", value_parser = positive_duration)]
    pub max_p99: Option<Duration>,
    /// The baselines run in memory, laid out as in the paper
    #[arg(long, value_enum, ignore_case = true, value_delimiter = ',', default_value = "bpaxos", help_heading = SHAPE)]
    pub protocol: Vec<Protocol>,
    /// Whether to ask just a quorum first, instead of every voter
    #[arg(long, value_name = "BOOL", value_delimiter = ',', default_value = "true", help_heading = SHAPE)]
    pub thrifty: Vec<bool>,
    /// How roles are laid out over processes
    #[arg(long, value_enum, ignore_case = true, value_delimiter = ',', default_value = "split", help_heading = SHAPE)]
    pub layout: Vec<Layout>,
    /// How many failed nodes the cluster outlives
    #[arg(long, value_name = "F", value_delimiter = ',', default_value = "1", value_parser = count::<1, 31>, help_heading = SHAPE)]
    pub faults: Vec<usize>,
    /// Leaders, each with its proposer [default: f+1, or coupled 2f+1]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = count::<1, MAX_INSTANCES>, help_heading = SHAPE)]
    pub leaders: Vec<usize>,
    /// Replicas [default: f+1, or coupled 2f+1]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = count::<1, MAX_INSTANCES>, help_heading = SHAPE)]
    pub replicas: Vec<usize>,
    /// The threads that apply commands in each replica, its own included
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1", value_parser = count::<1, MAX_THREADS>, help_heading = SHAPE)]
    pub executors: Vec<usize>,
    /// Where votes and checkpoints live; disk uses a directory under TMPDIR
    #[arg(long, value_enum, ignore_case = true, value_delimiter = ',', default_value = "memory", help_heading = SHAPE)]
    pub storage: Vec<Storage>,
    /// The most commands in a leader's batch; 1 is the paper's unbatched case [default: 1,10,100,1000, or a running cluster's own]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = count::<1, MAX_BATCH_SIZE>)]
    pub batch_size: Vec<usize>,
    /// Clients, which each send a new command when one is answered, unless --rate is given [default: 3200]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = count::<1, MAX_CLIENTS>, help_heading = LOAD)]
    pub clients: Vec<usize>,
    /// The clients share this many sessions, as the callers of one library client do [default: one each]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = count::<1, MAX_CLIENTS>, help_heading = LOAD)]
    pub sessions: Vec<usize>,
    /// The threads of the load, each with its own connections
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1", value_parser = count::<1, MAX_THREADS>, help_heading = LOAD)]
    pub threads: Vec<usize>,
    /// Commands in flight for each client [default: 1]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = count::<1, MAX_PIPELINE>, help_heading = LOAD)]
    pub pipeline: Vec<usize>,
    /// Commands a second, sent on a fixed schedule (an open loop); latency counts from the planned send time
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = count::<1, 1_000_000_000>, help_heading = LOAD)]
    pub rate: Vec<usize>,
    /// The mix of commands
    #[arg(long, value_enum, ignore_case = true, value_delimiter = ',', default_value = "paper", help_heading = LOAD)]
    pub workload: Vec<Workload>,
    /// The path that gets take
    #[arg(long, value_enum, ignore_case = true, value_delimiter = ',', default_value = "ordered", help_heading = LOAD)]
    pub reads: Vec<Reads>,
    /// The share of the paper's workload that sets one key
    #[arg(long, value_name = "SHARE", value_delimiter = ',', default_value = "0", value_parser = share, help_heading = LOAD)]
    pub conflict_rate: Vec<f64>,
    /// Keys of 8 bytes, all set before timing starts [default: 100000, or as many as make 128 MiB]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = count::<1, 100_000_000>, help_heading = LOAD)]
    pub keys: Vec<usize>,
    /// The bytes of a value
    #[arg(long, value_name = "BYTES", value_delimiter = ',', default_value = "8", value_parser = count::<0, MAX_VALUE_BYTES>, help_heading = LOAD)]
    pub value_size: Vec<usize>,
    /// Load before the timed window
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = duration, help_heading = LOAD)]
    pub warmup: Duration,
    /// The timed window
    #[arg(long, value_name = "TIME", default_value = "4s", value_parser = positive_duration, help_heading = LOAD)]
    pub duration: Duration,
    /// Cores for roles, executors and the load, like leader=0,leader.1=3,executor.1=4,client=2; or auto, or none. Repeat it to compare placements
    #[arg(long)]
    pub pin: Vec<PinMap>,
    /// Keep pinned threads from sleeping; each needs a core to itself
    #[arg(long)]
    pub poll: bool,
    /// The kernel interface for sockets
    #[arg(long, value_enum, ignore_case = true, value_delimiter = ',', default_value = "auto")]
    pub io: Vec<Io>,
    /// Run every point this many times, to see the spread [default: 1, or 3 for a full suite]
    #[arg(long, value_name = "N", value_parser = count::<1, 100>)]
    pub repeat: Option<usize>,
    /// Begin the load at this time, in seconds since 1970, together with other machines
    #[arg(long, value_name = "SECONDS", requires = "cluster", value_parser = count::<0, { u32::MAX as usize }>)]
    pub start_at: Option<usize>,
    #[command(flatten)]
    pub(in crate::cli) output: Output,
}
