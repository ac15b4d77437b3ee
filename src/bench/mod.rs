//! Measures a cluster: starts it if need be, loads it, and checks what it did.

mod audit;
mod bottleneck;
pub(crate) mod command;
mod costs;
mod load;
mod local;
pub(crate) mod merge;
pub(crate) mod peak;
pub(crate) mod point;
pub(crate) mod processes;
pub(crate) mod report;
pub(crate) mod result;
pub(crate) mod suite;
mod summary;
mod verdict;
mod workload;

use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::{Receiver, Sender, unbounded};
use load::{Load, Tally};
use local::LocalCluster;
use point::{Layout, Point, Reads};
use result::Measurement;
use summary::Sample;
use verdict::Evidence;

use crate::client::driver::Driver;
use crate::cluster::{Cluster, Protocol};
use crate::node::pin;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) type Failure = Box<dyn Error + Send + Sync>;

/// Measures `point` on the `running` cluster, or else on one of its own. `on_stage` is told what
/// is going on.
pub(crate) fn measure(
    point: &Point,
    running: Option<&Cluster>,
    on_stage: &dyn Fn(&str),
) -> Result<Measurement, Failure> {
    on_stage("starting");
    let local = running.is_none().then(|| LocalCluster::start(point)).transpose()?;
    let cluster =
        running.or(local.as_ref().map(|local| &local.cluster)).expect("one of the two is there");
    let mut measurement = drive(point, cluster, running.is_none(), on_stage)?;
    let has_layout =
        point.shape.protocol == Protocol::Bpaxos || point.shape.layout == Layout::Coupled;
    measurement.settings.layout = local.map(|_| point.shape.layout).filter(|_| has_layout);
    if running.is_none() {
        measurement.histogram_ns.clear();
    }
    Ok(measurement)
}

/// One thread of the load. It tells when it is `ready`, and waits for the `start`. It also returns the
/// cluster as its client last knew it, as the members may change during a run.
fn run_thread(
    (point, cluster): (&Point, &Cluster),
    (seed, thread): (u64, usize),
    (ready, start): (Sender<()>, Receiver<Instant>),
) -> Result<Option<(Tally, Evidence, Arc<Cluster>)>, Failure> {
    let core = point.load_core(thread);
    core.map_or(Ok(()), pin::pin_thread)?;
    crate::net::finish_turns_undisturbed();
    let mut driver =
        Driver::new(cluster, crate::net::Waker::new()?, |waker| point.io.reactor(waker))?;
    driver.connect(CONNECT_TIMEOUT)?;
    if point.reads == Reads::Quorum && !driver.core.has_readers() {
        return Err(
            "--reads quorum needs a BPaxos cluster at feature level 2; see `bpaxos status`".into(),
        );
    }
    driver.core.limit_batches(point.batch_size);
    driver.is_polling = point.poll && core.is_some();
    let mut load = Load::new(&mut driver, point, seed, thread);
    if thread == 0 {
        load.fill().map_err(|error| format!("cannot load the keys: {error}"))?;
    }
    ready.send(())?;
    drop(ready);
    // Without a start, another thread has failed.
    let Ok(start) = start.recv() else { return Ok(None) };
    let tally = load.run(start)?;
    let during = std::mem::take(&mut load.generator.audit.findings);
    load.read_back()?;
    let evidence = Evidence { faults: load.faults, during, after: load.generator.audit.findings };
    Ok(Some((tally, evidence, Arc::clone(&driver.cluster))))
}

fn await_start(point: &Point, on_stage: &dyn Fn(&str)) -> Result<(), Failure> {
    if let Some(at) = point.start_at {
        on_stage("waiting for --start-at");
        let wait = at.duration_since(SystemTime::now());
        std::thread::sleep(
            wait.map_err(|_| "--start-at passed before the keys were loaded; give a later time")?,
        );
    }
    Ok(())
}

/// The load has threads of its own, so that pinning them does not pin the next point's nodes.
fn drive(
    point: &Point,
    cluster: &Cluster,
    is_local: bool,
    on_stage: &dyn Fn(&str),
) -> Result<Measurement, Failure> {
    on_stage("loading keys");
    let (samples, outcomes) = std::thread::scope(|scope| -> Result<_, Failure> {
        let (seed, (ready, readies), (starts, start)) =
            (crate::util::random(), unbounded(), unbounded());
        let spawn = |thread: usize| {
            let channels = (ready.clone(), start.clone());
            let builder = std::thread::Builder::new().name("load".to_owned());
            builder
                .spawn_scoped(scope, move || run_thread((point, cluster), (seed, thread), channels))
        };
        let threads = (0..point.threads).map(spawn).collect::<Result<Vec<_>, _>>()?;
        drop(ready);
        let mut samples = None;
        if readies.iter().count() == point.threads {
            await_start(point, on_stage)?;
            on_stage("measuring");
            let (start, started_at) = (Instant::now(), SystemTime::now());
            (0..point.threads).try_for_each(|_| starts.send(start))?;
            let sample_at = |offset: Duration| {
                std::thread::sleep(offset.saturating_sub(start.elapsed()));
                Sample::take(cluster)
            };
            samples =
                Some((started_at, [point.warmup, point.warmup + point.duration].map(sample_at)));
        }
        drop(starts);
        let outcomes =
            threads.into_iter().map(|thread| thread.join().map_err(|_| "the load has panicked")?);
        Ok((samples, outcomes.collect::<Result<Vec<_>, Failure>>()?))
    })?;

    on_stage("verifying");
    let (tallies, evidence, clusters): (Vec<_>, Vec<_>, Vec<_>) =
        outcomes.into_iter().flatten().collect();
    let ((started_at, samples), tally) =
        samples.zip(tallies.into_iter().reduce(Tally::join)).ok_or("the load did not start")?;
    let mut problems = verdict::judge(&evidence, is_local, point.start_at.is_some());
    problems.extend(verdict::check_digests(&clusters[0]));
    Ok(summary::summarise(point, is_local, &tally, samples, problems, started_at))
}
