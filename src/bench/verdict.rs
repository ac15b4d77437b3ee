//! Decides whether a run is verified.

use std::collections::BTreeSet;
use std::time::Duration;

use bpaxos_wire::request::operation;

use super::audit::Findings;
use super::load::Faults;
use crate::Client;
use crate::client::survey::{digests_at, survey_at};
use crate::cluster::Cluster;

const BARRIER_TIMEOUT: Duration = Duration::from_secs(5);
const CHANCE_KEYS: usize = 32;
const VERIFY_TIMEOUT: Duration = Duration::from_secs(60);

/// What one thread of the load has seen.
pub(super) struct Evidence {
    pub faults: Faults,
    /// In the workload, and when the audited keys were read afterwards.
    pub during: Findings,
    pub after: Findings,
}

/// The problems that the replies show. Others may write to a cluster unless it `is_local`.
pub(super) fn judge(threads: &[Evidence], is_local: bool, has_rivals: bool) -> Vec<String> {
    let sum = |count: fn(&Evidence) -> u64| threads.iter().map(count).sum::<u64>();
    let foreign = sum(|one| one.during.foreign_values + one.after.foreign_values);
    let dead_keys = threads.iter().flat_map(|one| one.during.dead_keys.union(&one.after.dead_keys));
    // The stamps of another load can look like old ones of this load by chance, but only on a few keys.
    let is_sure = is_local
        || (foreign == 0 && !has_rivals)
        || BTreeSet::from_iter(dead_keys).len() > CHANCE_KEYS;
    let first_error = threads.iter().find_map(|one| one.faults.first_error.as_ref());
    let counts = [
        (sum(|one| one.faults.invalid_replies), "replies were wrong".to_owned()),
        (
            sum(|one| one.faults.errors),
            first_error.map_or(String::new(), |error| format!("commands failed: {error}")),
        ),
        (u64::from(is_local) * foreign, "gets returned a value that nobody has set".to_owned()),
        (
            u64::from(is_sure) * sum(|one| one.during.dead_values),
            "gets returned a stale value".to_owned(),
        ),
        (u64::from(is_sure) * sum(|one| one.after.dead_values), "keys have lost a set".to_owned()),
    ];
    counts
        .into_iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, text)| format!("{count} {text}"))
        .collect()
}

/// Orders a barrier, and returns what is wrong with the replicas' digests there.
pub(super) fn check_digests(cluster: &Cluster) -> Option<String> {
    let ordered = Client::driver(cluster, BARRIER_TIMEOUT)
        .and_then(|mut driver| Ok((driver.call(operation::BARRIER, BARRIER_TIMEOUT)?, driver)));
    match ordered {
        Ok((barrier, driver)) => compare_digests(&driver.cluster, barrier),
        Err(error) => Some(format!("the closing barrier failed: {error}")),
    }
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
