//! `bpaxos bench`.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use bpaxos_wire::limits::{MAX_INSTANCES, MAX_PIPELINE};
use indicatif::{ProgressBar, ProgressStyle};

use super::report::Output;
use super::values::{count, duration, positive_duration, share};
use super::{Failure, print_json};
use crate::bench::point::{Layout, Point, Reads, Shape, Workload};
use crate::bench::{self, report, suite};
use crate::cluster::{MAX_BATCH_SIZE, Protocol, Storage};
use crate::store::MAX_VALUE_BYTES;
use crate::{Cluster, Io, PinMap};

const MAX_POINTS: usize = 10_000;
const MAX_IN_FLIGHT: usize = 4_000_000;
const MAX_IN_FLIGHT_BYTES: usize = 512 << 20;
const MAX_DATA_BYTES: u64 = 8 << 30;
const DEFAULT_KEYS: u64 = 100_000;
const DEFAULT_DATA_BYTES: u64 = 128 << 20;
const SHAPE: &str = "Local cluster";
const LOAD: &str = "Load";

#[derive(clap::Args)]
#[command(
    after_help = "Counts, sizes, rates, --protocol, --layout, --workload, --reads, --storage and --io take comma lists. The run covers every combination."
)]
pub(super) struct Arguments {
    /// Load this running cluster instead of starting one
    #[arg(long, value_name = "FILE", conflicts_with_all = ["protocol", "thrifty", "layout", "faults", "leaders", "replicas", "storage"])]
    cluster: Option<PathBuf>,
    /// Run every experiment of the paper's evaluation
    #[arg(long, value_parser = ["paper"], conflicts_with_all = [
        "cluster", "protocol", "layout", "faults", "leaders", "replicas", "storage", "batch_size",
        "clients", "pipeline", "rate", "workload", "reads", "conflict_rate",
    ])]
    suite: Option<String>,
    /// Make the suite take a few minutes: short windows, 10,000 keys and no repeats
    #[arg(long, requires = "suite", conflicts_with_all = ["warmup", "duration", "keys"])]
    quick: bool,
    /// The baselines run in memory, laid out as in the paper
    #[arg(long, value_enum, value_delimiter = ',', default_value = "bpaxos", help_heading = SHAPE)]
    protocol: Vec<Protocol>,
    /// Whether to ask a bare quorum first, and not every voter
    #[arg(long, value_name = "BOOL", value_delimiter = ',', default_value = "true", help_heading = SHAPE)]
    thrifty: Vec<bool>,
    /// How roles are laid out over processes
    #[arg(long, value_enum, value_delimiter = ',', default_value = "split", help_heading = SHAPE)]
    layout: Vec<Layout>,
    /// How many failed nodes the cluster outlives
    #[arg(long, value_name = "F", value_delimiter = ',', default_value = "1", value_parser = count::<1, 31>, help_heading = SHAPE)]
    faults: Vec<usize>,
    /// Leaders, each with its proposer [default: f+1, or coupled 2f+1]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = count::<1, MAX_INSTANCES>, help_heading = SHAPE)]
    leaders: Vec<usize>,
    /// Replicas [default: f+1, or coupled 2f+1]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = count::<1, MAX_INSTANCES>, help_heading = SHAPE)]
    replicas: Vec<usize>,
    /// Where votes and checkpoints live; disk uses a directory under TMPDIR
    #[arg(long, value_enum, value_delimiter = ',', default_value = "memory", help_heading = SHAPE)]
    storage: Vec<Storage>,
    /// The most commands in a vertex; 1 is the paper's unbatched case [default: 1,10,100,1000, or a running cluster's own]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = count::<1, MAX_BATCH_SIZE>)]
    batch_size: Vec<usize>,
    /// Closed-loop clients, each its own session
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "3200", value_parser = count::<1, 200_000>, help_heading = LOAD)]
    clients: Vec<usize>,
    /// Commands in flight for each client
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1", value_parser = count::<1, MAX_PIPELINE>, help_heading = LOAD)]
    pipeline: Vec<usize>,
    /// Commands a second, in an open loop; latency counts from the planned send time
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = count::<1, 1_000_000_000>, help_heading = LOAD)]
    rate: Vec<usize>,
    /// The mix of commands
    #[arg(long, value_enum, value_delimiter = ',', default_value = "paper", help_heading = LOAD)]
    workload: Vec<Workload>,
    /// The path that gets take
    #[arg(long, value_enum, value_delimiter = ',', default_value = "ordered", help_heading = LOAD)]
    reads: Vec<Reads>,
    /// The share of the paper's workload that sets one key
    #[arg(long, value_name = "SHARE", value_delimiter = ',', default_value = "0", value_parser = share, help_heading = LOAD)]
    conflict_rate: Vec<f64>,
    /// Keys of 8 bytes, all set before timing starts [default: 100000, or as many as make 128 MiB]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = count::<1, 100_000_000>, help_heading = LOAD)]
    keys: Vec<usize>,
    /// The bytes of a value
    #[arg(long, value_name = "BYTES", value_delimiter = ',', default_value = "8", value_parser = count::<0, MAX_VALUE_BYTES>, help_heading = LOAD)]
    value_size: Vec<usize>,
    /// Load before the timed window
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = duration, help_heading = LOAD)]
    warmup: Duration,
    /// The timed window
    #[arg(long, value_name = "TIME", default_value = "4s", value_parser = positive_duration, help_heading = LOAD)]
    duration: Duration,
    /// Cores for roles and the load, like leader=0,leader.1=3,client=2; or auto
    #[arg(long)]
    pin: Option<PinMap>,
    /// The kernel interface for sockets
    #[arg(long, value_enum, value_delimiter = ',', default_value = "auto")]
    io: Vec<Io>,
    /// Run every point this many times, to see the spread [default: 1, or 3 for a full suite]
    #[arg(long, value_name = "N", value_parser = count::<1, 100>)]
    repeat: Option<usize>,
    /// Begin the load at this time, in seconds since 1970, together with other machines
    #[arg(long, value_name = "SECONDS", requires = "cluster", value_parser = count::<0, { u32::MAX as usize }>)]
    start_at: Option<usize>,
    #[command(flatten)]
    output: Output,
}

/// Replaces each point by one for each of `values`, if there are any.
fn vary<T: Copy>(
    points: &mut Vec<Point>,
    values: &[T],
    set: fn(&mut Point, T),
) -> Result<(), String> {
    if points.len() * values.len() > MAX_POINTS {
        return Err(format!("the lists make over {MAX_POINTS} combinations; shorten them"));
    }
    if !values.is_empty() {
        let with = |point: &Point, value: &T| {
            let mut point = point.clone();
            set(&mut point, *value);
            point
        };
        *points =
            points.iter().flat_map(|point| values.iter().map(|value| with(point, value))).collect();
    }
    Ok(())
}

fn points(arguments: &Arguments, ios: &[Io]) -> Result<Vec<Point>, String> {
    let mut points = vec![Point {
        experiment: None,
        start_at: arguments
            .start_at
            .map(|seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds as u64)),
        shape: Shape {
            protocol: Protocol::Bpaxos,
            is_thrifty: true,
            layout: Layout::Split,
            faults: 1,
            leaders: None,
            replicas: None,
            storage: Storage::Memory,
        },
        clients: 1,
        pipeline: 1,
        rate: None,
        workload: Workload::Paper,
        reads: Reads::Ordered,
        conflict_rate: 0.0,
        keys: DEFAULT_KEYS,
        value_size: 0,
        batch_size: MAX_BATCH_SIZE,
        io: Io::Epoll,
        pin: arguments.pin.clone().unwrap_or_default(),
        warmup: arguments.warmup,
        duration: arguments.duration,
    }];
    let is_default_sweep =
        arguments.batch_size.is_empty() && arguments.cluster.is_none() && arguments.suite.is_none();
    let batch_sizes =
        if is_default_sweep { &[1, 10, 100, 1000] } else { &arguments.batch_size[..] };
    vary(&mut points, &arguments.protocol, |point, protocol| point.shape.protocol = protocol)?;
    vary(&mut points, &arguments.thrifty, |point, is_thrifty| point.shape.is_thrifty = is_thrifty)?;
    vary(&mut points, &arguments.layout, |point, layout| point.shape.layout = layout)?;
    vary(&mut points, &arguments.storage, |point, storage| point.shape.storage = storage)?;
    vary(&mut points, ios, |point, io| point.io = io)?;
    vary(&mut points, &arguments.faults, |point, faults| point.shape.faults = faults)?;
    vary(&mut points, &arguments.leaders, |point, count| point.shape.leaders = Some(count))?;
    vary(&mut points, &arguments.replicas, |point, count| point.shape.replicas = Some(count))?;
    vary(&mut points, &arguments.workload, |point, workload| point.workload = workload)?;
    vary(&mut points, &arguments.reads, |point, reads| point.reads = reads)?;
    vary(&mut points, &arguments.conflict_rate, |point, share| point.conflict_rate = share)?;
    vary(&mut points, &arguments.value_size, |point, bytes| {
        point.value_size = bytes;
        point.keys = DEFAULT_KEYS.min(DEFAULT_DATA_BYTES / bytes.max(1) as u64);
    })?;
    vary(&mut points, &arguments.keys, |point, keys| point.keys = keys as u64)?;
    vary(&mut points, &arguments.clients, |point, clients| point.clients = clients)?;
    vary(&mut points, &arguments.pipeline, |point, depth| point.pipeline = depth)?;
    vary(&mut points, &arguments.rate, |point, rate| point.rate = Some(rate as u64))?;
    vary(&mut points, batch_sizes, |point, size| point.batch_size = size)?;
    if arguments.quick {
        let (warmup, duration) = (Duration::from_millis(200), Duration::from_millis(700));
        points.iter_mut().for_each(|point| {
            (point.warmup, point.duration, point.keys) = (warmup, duration, 10_000)
        });
    }
    if arguments.suite.is_some() {
        points = points.iter().flat_map(suite::paper).collect();
    }
    let mut distinct = Vec::new();
    for point in points {
        // The baselines order every read.
        let reads =
            if point.shape.protocol == Protocol::Bpaxos { point.reads } else { Reads::Ordered };
        let point = Point { shape: point.shape.normalised(), reads, ..point };
        if !distinct.contains(&point) {
            distinct.push(point);
        }
    }
    // Repeats go round the whole sweep, so that a slow spell of the machine does not hit one point.
    let repeats = arguments.repeat.unwrap_or(if arguments.suite.is_some() && !arguments.quick {
        3
    } else {
        1
    });
    if arguments.start_at.is_some() && distinct.len() * repeats > 1 {
        return Err("--start-at times a single point; leave out lists and --repeat".to_owned());
    }
    Ok(vec![distinct; repeats].concat())
}

/// Finds what is wrong with a point before any is run.
fn check(point: &Point, running: Option<&Cluster>) -> Result<(), String> {
    let in_flight = point.clients * point.pipeline;
    if in_flight > MAX_IN_FLIGHT || in_flight * point.value_size > MAX_IN_FLIGHT_BYTES {
        return Err(format!(
            "{in_flight} commands of {} bytes in flight are over the limit of {MAX_IN_FLIGHT} or 512 MiB; \
             lower --clients or --pipeline",
            point.value_size
        ));
    } else if point.keys * point.value_size as u64 > MAX_DATA_BYTES {
        return Err("--keys times --value-size is over the limit of 8 GiB; lower one".to_owned());
    } else if point.workload == Workload::Paper && point.keys < 2 {
        return Err(
            "--workload paper sets one key and gets others; use --keys 2 or more".to_owned()
        );
    } else if point.workload != Workload::Paper && point.conflict_rate > 0.0 {
        return Err("--conflict-rate belongs to --workload paper; leave it out".to_owned());
    }
    if running.is_some() && point.pin.pins_roles() {
        return Err("--pin can only pin the client of a running cluster; pin roles with `bpaxos node --pin`".to_owned());
    }
    let cluster = running.map_or_else(|| point.shape.plan(), |cluster| Ok(cluster.clone()))?;
    point.pin.check(|role| cluster.membership.count(role))
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let running = arguments.cluster.as_ref().map(Cluster::load).transpose()?;
    let ios = arguments.io.iter().map(|io| io.resolve()).collect::<Result<Vec<Io>, _>>()?;
    let points = points(arguments, &ios).map_err(Failure::Usage)?;
    points.iter().try_for_each(|point| check(point, running.as_ref())).map_err(Failure::Usage)?;

    arguments.output.check()?;

    let style = ProgressStyle::with_template("{spinner} [{bar:30}] {pos}/{len} {elapsed} {msg}");
    let style = style.expect("the template is valid").progress_chars("=> ");
    let bar = ProgressBar::new(points.len() as u64)
        .with_style(style)
        .with_finish(indicatif::ProgressFinish::AndClear);
    let is_terminal = std::io::stderr().is_terminal();
    if is_terminal {
        bar.enable_steady_tick(Duration::from_millis(250));
    }
    let mut measurements = Vec::new();
    for point in &points {
        let measurement = match bench::measure(point, running.as_ref(), &|stage| {
            bar.set_message(stage.to_owned())
        }) {
            Ok(measurement) => measurement,
            Err(error) => {
                bar.finish_and_clear();
                return arguments
                    .output
                    .finish(&measurements)
                    .and(Err(Failure::Other(error.to_string())));
            }
        };
        bar.inc(1);
        if !is_terminal {
            let throughput = report::grouped(measurement.throughput);
            let _ = writeln!(
                std::io::stderr(),
                "point {} of {}: {throughput} commands/s",
                bar.position(),
                points.len()
            );
        }
        if arguments.output.json {
            bar.suspend(|| print_json(&measurement))?;
        }
        measurements.push(measurement);
    }
    bar.finish_and_clear();
    arguments.output.finish(&measurements)?;
    match measurements.iter().position(|measurement| !measurement.verified) {
        Some(at) => Err(Failure::Other(format!(
            "point {} is not verified: {}",
            at + 1,
            measurements[at].problems.join("; ")
        ))),
        None => Ok(()),
    }
}
