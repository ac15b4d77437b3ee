//! Measures a cluster: starts it if need be, loads it, and checks what it did.

mod costs;
mod load;
mod local;
pub(crate) mod merge;
pub(crate) mod point;
pub(crate) mod processes;
pub(crate) mod report;
pub(crate) mod result;
pub(crate) mod suite;
mod workload;

use std::collections::BTreeSet;
use std::error::Error;
use std::time::{Duration, Instant, SystemTime};

use bpaxos_wire::ids::Role;
use bpaxos_wire::request::operation;
use costs::Spent;
use load::{Faults, Load, Tally};
use local::LocalCluster;
use point::{Point, Reads};
use result::{Latency, Measurement, Settings};

use crate::client::driver::Driver;
use crate::client::survey::{Survey, digests_at, survey_at, survey_latest};
use crate::cluster::{Cluster, Protocol};
use crate::node::pin;
use crate::protocol::Event;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const VERIFY_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) type Failure = Box<dyn Error + Send + Sync>;

/// Measures `point` on the `running` cluster, or else on one of its own. `on_stage` is told what
/// is going on.
pub(crate) fn measure(
    point: &Point,
    running: Option<&Cluster>,
    on_stage: &(dyn Fn(&str) + Sync),
) -> Result<Measurement, Failure> {
    on_stage("starting");
    let local = running.is_none().then(|| LocalCluster::start(point)).transpose()?;
    let cluster =
        running.or(local.as_ref().map(|local| &local.cluster)).expect("one of the two is there");
    // The load has a thread of its own, so that pinning it does not pin the next point's nodes.
    let mut measurement = std::thread::scope(|scope| {
        let load = std::thread::Builder::new().name("load".to_owned());
        load.spawn_scoped(scope, || drive(point, cluster, on_stage))?
            .join()
            .map_err(|_| "the load has panicked")?
    })?;
    measurement.settings.layout =
        local.map(|_| point.shape.layout).filter(|_| point.shape.protocol == Protocol::Bpaxos);
    if running.is_none() {
        measurement.histogram_ns.clear();
    }
    Ok(measurement)
}

fn drive(
    point: &Point,
    cluster: &Cluster,
    on_stage: &dyn Fn(&str),
) -> Result<Measurement, Failure> {
    let automatic = || pin::physical_cores().first().copied().filter(|_| point.pin.is_auto);
    point.pin.client_core().or_else(automatic).map_or(Ok(()), pin::pin_thread)?;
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
    let mut load = Load::new(&mut driver, point);
    on_stage("loading keys");
    load.fill().map_err(|error| format!("cannot load the keys: {error}"))?;

    if let Some(at) = point.start_at {
        on_stage("waiting for --start-at");
        let wait = at.duration_since(SystemTime::now());
        std::thread::sleep(
            wait.map_err(|_| "--start-at passed before the keys were loaded; give a later time")?,
        );
    }
    on_stage("measuring");
    let (start, started_at) = (Instant::now(), SystemTime::now());
    let sample_at = |offset: Duration| {
        std::thread::sleep(offset.saturating_sub(start.elapsed()));
        survey_latest(cluster)
    };
    let (tally, samples) = std::thread::scope(|scope| {
        let sampler = scope.spawn(|| [point.warmup, point.warmup + point.duration].map(sample_at));
        (load.run(start), sampler.join())
    });
    let (tally, [(first, before), (last, after)]) =
        (tally?, samples.map_err(|_| "the sampler has panicked")?);

    on_stage("verifying");
    let mut problems = describe(&load.faults);
    match driver.call(operation::BARRIER, CONNECT_TIMEOUT) {
        Ok(barrier) => problems.extend(compare_digests(&driver.cluster, barrier)),
        Err(error) => problems.push(format!("the closing barrier failed: {error}")),
    }
    // Nodes count anew in each epoch, so costs cannot be told across a change of members.
    let before = if first.epoch == last.epoch { before } else { Survey::new() };
    Ok(summarise(
        settings(point, &last, &after),
        &tally,
        &Spent::between(&before, &after),
        problems,
        started_at,
    ))
}

fn describe(faults: &Faults) -> Vec<String> {
    let invalid = (faults.invalid_replies > 0)
        .then(|| format!("{} replies were wrong", faults.invalid_replies));
    let failed = faults
        .first_error
        .as_ref()
        .map(|error| format!("{} commands failed: {error}", faults.errors));
    invalid.into_iter().chain(failed).collect()
}

/// Other load can put a later barrier in the place of `barrier`, so any from it on will do.
fn compare_digests(cluster: &Cluster, barrier: u64) -> Option<String> {
    let survey = survey_at(cluster, barrier, VERIFY_TIMEOUT);
    let told = survey
        .iter()
        .flatten()
        .filter_map(|node| node.replica())
        .flat_map(|replica| &replica.digests);
    let mut tables =
        told.filter(|(at, _)| *at >= barrier).map(|&(at, _)| digests_at(cluster, &survey, at));
    match tables.find(|digests| digests.iter().all(Option::is_some)) {
        None => Some("not every replica has reported its digest".to_owned()),
        Some(digests) => (digests.iter().any(|digest| *digest != digests[0]))
            .then(|| "the replicas' digests differ".to_owned()),
    }
}

fn settings(point: &Point, cluster: &Cluster, nodes: &Survey) -> Settings {
    let ios: BTreeSet<&str> = nodes.iter().flatten().map(|node| node.io.as_str()).collect();
    let leaders = (cluster.nodes.iter().zip(nodes))
        .filter(|(member, _)| member.roles.contains(&Role::Leader));
    let leaders_limit = leaders.filter_map(|(_, node)| Some(node.as_ref().ok()?.batch_size)).max();
    Settings {
        experiment: point.experiment.map(String::from),
        protocol: cluster.membership.protocol,
        thrifty: cluster.is_thrifty,
        layout: None,
        faults: cluster.membership.faults,
        leaders: cluster.membership.count(Role::Leader),
        replicas: cluster.membership.count(Role::Replica),
        storage: cluster.storage.name().to_owned(),
        io: crate::util::printable(&Vec::from_iter(ios).join("+")),
        workload: point.workload,
        reads: point.reads,
        conflict_rate: point.conflict_rate,
        keys: point.keys,
        value_size: point.value_size,
        clients: point.clients,
        pipeline: point.pipeline,
        rate: point.rate,
        batch_size: point.batch_size.min(leaders_limit.unwrap_or(usize::MAX)),
        pin: point.pin.to_string(),
        warmup_s: point.warmup.as_secs_f64(),
        duration_s: point.duration.as_secs_f64(),
    }
}

fn summarise(
    settings: Settings,
    tally: &Tally,
    spent: &Spent<'_>,
    mut problems: Vec<String>,
    started_at: SystemTime,
) -> Measurement {
    let commands = tally.latency_ns.len();
    if commands == 0 {
        problems.push("no reply came in the timed window".to_owned());
    }
    let roles: Vec<_> = Role::ALL
        .iter()
        .filter_map(|&role| spent.role(role, commands, settings.duration_s * 1e9))
        .collect();
    let system_calls = spent.total(|shard| shard.system_calls) + tally.system_calls;
    Measurement {
        commands,
        throughput: commands as f64 / settings.duration_s,
        latency_us: Latency::in_microseconds(&tally.latency_ns),
        longest_pause_us: tally.longest_pause_ns as f64 / 1000.0,
        verified: problems.is_empty(),
        problems,
        mean_batch: spent.events(Event::RequestBatched) as f64
            / spent.events(Event::BatchStarted).max(1) as f64,
        recoveries: spent.events(Event::SettleAsked) + spent.events(Event::ColumnOrphaned),
        checkpoints: spent.events(Event::CheckpointSaved),
        system_calls_per_command: system_calls as f64 / commands.max(1) as f64,
        bottleneck: costs::bottleneck(&roles, tally.busy),
        roles,
        machine: result::machine(),
        started_at_s: started_at
            .duration_since(SystemTime::UNIX_EPOCH)
            .map_or(0.0, |since| since.as_secs_f64()),
        histogram_ns: result::buckets(&tally.latency_ns),
        settings,
    }
}
