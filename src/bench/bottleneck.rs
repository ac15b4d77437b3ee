//! Names what kept a run from going faster.

use super::costs::RoleCost;
use crate::node::pin;

/// From these shares of the time on, a thread, all cores or a disk count as full.
const BUSY_THREAD: f64 = 0.9;
const BUSY_CORES: f64 = 0.8;
const BUSY_DISK: f64 = 0.6;

/// With this much that is sent and not acknowledged, a host waits for its link.
const QUEUED_BYTES: u64 = 16 << 10;

#[derive(Clone, Copy, Default)]
pub(super) struct Signs<'a> {
    pub roles: &'a [RoleCost],
    /// The share of the time in which the load's busiest thread ran, the cores of its machine were in
    /// use, and the busiest log was being synced.
    pub load: f64,
    pub cores: f64,
    pub disk: f64,
    /// The most of any host, if the cluster is on a network.
    pub unacknowledged_bytes: u64,
    /// A thread that polls is always busy.
    pub is_polling: bool,
    /// An open loop has kept to its rate.
    pub has_kept_up: bool,
}

/// The time that the cores which this process may use have been busy, and their whole time.
pub(super) fn core_ticks() -> [u64; 2] {
    let (text, cores) =
        (std::fs::read_to_string("/proc/stat").unwrap_or_default(), pin::allowed_cores());
    let mut sums = [0; 2];
    for mut words in
        text.lines().filter_map(|line| line.strip_prefix("cpu")).map(|rest| rest.split(' '))
    {
        if words.next().and_then(|core| core.parse().ok()).is_some_and(|core| cores.contains(&core))
        {
            for (column, ticks) in words.take(8).map(|word| word.parse().unwrap_or(0)).enumerate() {
                let is_idle = column == 3 || column == 4;
                sums = [sums[0] + if is_idle { 0 } else { ticks }, sums[1] + ticks];
            }
        }
    }
    sums
}

pub(super) fn name(signs: Signs<'_>) -> String {
    let busiest = signs.roles.iter().rev().max_by(|left, right| left.busy.total_cmp(&right.busy));
    let word = match busiest {
        _ if signs.has_kept_up => "nothing",
        None => "unknown",
        _ if signs.is_polling => "unknown",
        Some(cost) if signs.load >= BUSY_THREAD.max(cost.busy) => "client",
        Some(cost) if cost.busy >= BUSY_THREAD && cost.shares_thread_with.len() == 4 => "all roles",
        Some(cost) if cost.busy >= BUSY_THREAD => {
            return cost
                .shares_thread_with
                .iter()
                .fold(cost.role.clone(), |name, mate| format!("{name}+{mate}"));
        }
        _ if signs.cores >= BUSY_CORES => "cores",
        _ if signs.unacknowledged_bytes >= QUEUED_BYTES => "link",
        _ if signs.disk >= BUSY_DISK => "disk",
        _ => "nothing",
    };
    word.to_owned()
}

#[test]
fn only_what_is_full_is_named() {
    let role = |busy| {
        [RoleCost {
            role: "leader".into(),
            shares_thread_with: vec!["proposer".into()],
            busy,
            ..RoleCost::default()
        }]
    };
    let (idle, full) = (role(0.3), role(0.95));
    let calm = Signs { roles: &idle, load: 0.5, cores: 0.5, disk: 0.2, ..Signs::default() };
    let cases = [
        (calm, "nothing"),
        (Signs { roles: &full, cores: 1.0, ..calm }, "leader+proposer"),
        (Signs { roles: &full, load: 0.99, ..calm }, "client"),
        (Signs { cores: 0.9, disk: 0.9, ..calm }, "cores"),
        (Signs { disk: 0.9, ..calm }, "disk"),
        (Signs { disk: 0.9, has_kept_up: true, ..calm }, "nothing"),
        (Signs { unacknowledged_bytes: 100_000, ..calm }, "link"),
        (Signs { roles: &full, is_polling: true, ..calm }, "unknown"),
    ];
    cases.into_iter().for_each(|(signs, expected)| assert_eq!(name(signs), expected));
}
