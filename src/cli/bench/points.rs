//! The points that the flags of `bpaxos bench` ask for.

use std::time::{Duration, SystemTime};

use bpaxos_wire::limits::MAX_PIPELINE;

use super::arguments::{Arguments, MAX_CLIENTS};
use crate::bench::point::{Point, Workload};
use crate::bench::suite;
use crate::{Cluster, Io};

const MAX_POINTS: usize = 10_000;
const MAX_IN_FLIGHT: usize = 4_000_000;
const MAX_IN_FLIGHT_BYTES: usize = 512 << 20;
const MAX_DATA_BYTES: u64 = 8 << 30;
const DEFAULT_DATA_BYTES: u64 = 128 << 20;

/// Replaces each point by one for each of `values`, if there are any.
fn vary<T: Clone>(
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
            set(&mut point, value.clone());
            point
        };
        *points =
            points.iter().flat_map(|point| values.iter().map(|value| with(point, value))).collect();
    }
    Ok(())
}

pub(super) fn points(arguments: &Arguments, ios: &[Io]) -> Result<Vec<Point>, String> {
    let mut points = vec![Point {
        start_at: arguments
            .start_at
            .map(|seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds as u64)),
        poll: arguments.poll,
        warmup: arguments.warmup,
        duration: arguments.duration,
        ..Point::default()
    }];
    let is_default_sweep = arguments.batch_size.is_empty()
        && arguments.cluster.is_none()
        && arguments.suite.is_none()
        && !arguments.peak;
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
    vary(&mut points, &arguments.executors, |point, count| point.executors = count)?;
    vary(&mut points, &arguments.pin, |point, pin| point.pin = pin)?;
    vary(&mut points, &arguments.workload, |point, workload| point.workload = workload)?;
    vary(&mut points, &arguments.reads, |point, reads| point.reads = reads)?;
    vary(&mut points, &arguments.conflict_rate, |point, share| point.conflict_rate = share)?;
    vary(&mut points, &arguments.value_size, |point, bytes| {
        point.value_size = bytes;
        point.keys = point.keys.min(DEFAULT_DATA_BYTES / bytes.max(1) as u64);
    })?;
    vary(&mut points, &arguments.keys, |point, keys| point.keys = keys as u64)?;
    vary(&mut points, &arguments.clients, |point, clients| point.clients = clients)?;
    vary(&mut points, &arguments.sessions, |point, count| point.sessions = Some(count))?;
    vary(&mut points, &arguments.threads, |point, count| point.threads = count)?;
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
        // A search keeps the sessions and threads that were given, whatever clients it tries.
        let Point { sessions, threads, .. } = point;
        let point = if arguments.peak {
            Point { sessions, threads, ..point.normalised() }
        } else {
            point.normalised()
        };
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

/// Finds what is wrong with a point before any is run. Returns what is only odd.
pub(super) fn check(point: &Point, running: Option<&Cluster>) -> Result<Vec<String>, String> {
    let in_flight = point.clients * point.pipeline;
    if point.clients > MAX_CLIENTS || point.pipeline > MAX_PIPELINE {
        return Err(format!(
            "the limits are {MAX_CLIENTS} clients and a pipeline of {MAX_PIPELINE}"
        ));
    } else if in_flight > MAX_IN_FLIGHT || in_flight * point.value_size > MAX_IN_FLIGHT_BYTES {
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
    point.pin.check(|role| cluster.membership.count(role))?;
    let mut warnings = point.pin_warnings(&cluster, running.is_none());
    if point.sessions.is_some_and(|sessions| in_flight > sessions * MAX_PIPELINE) {
        warnings.push(format!("a session takes {MAX_PIPELINE} commands at once, so some clients will wait; raise --sessions"));
    }
    Ok(warnings)
}

/// A list like `3,200` may have been meant as one number.
pub(super) fn doubtful_lists(arguments: &Arguments) -> impl Iterator<Item = String> {
    let Arguments { clients, keys, value_size, rate, batch_size, .. } = arguments;
    let lists = [
        ("clients", clients),
        ("keys", keys),
        ("value-size", value_size),
        ("rate", rate),
        ("batch-size", batch_size),
    ];
    lists.into_iter().filter_map(|(flag, list)| match list[..] {
        [first @ 1..100, second @ 101..1000] => Some(format!(
            "--{flag} {first},{second} runs {first} and then {second}; one number has no comma"
        )),
        _ => None,
    })
}
