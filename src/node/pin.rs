//! Which role runs on which core.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use bpaxos_wire::ids::{Instance, InstanceSet, Role};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::cluster::parse_role;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Target {
    Client,
    /// One thread of the load.
    Load(u8),
    Executor(u8),
    Role(Role),
    One(Instance),
    /// A thread of the Redis port.
    Redis(u8),
}

/// The most threads of one Redis port, of one replica's executors, or of one load.
pub(crate) const MAX_THREADS: usize = 64;

/// Pins roles to cores, parsed from `auto` or a list like `leader=0,leader.1=3,replica=2`.
///
/// Roles of a node that share a core share a thread. Those that are not named share one thread that
/// is not pinned, so the default is a single thread. The Redis port counts as a role here, and has as many
/// threads as are named: `redis.0=4,redis.1=5`. `executor.1=6` pins one of the replica's executors.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PinMap {
    pub(crate) is_auto: bool,
    entries: Vec<(Target, usize)>,
}

/// What there is to pin.
pub(crate) struct Threads<Count> {
    /// Gives the instances of a role.
    pub count: Count,
    pub executors: usize,
    pub loads: usize,
    pub has_redis: bool,
}

pub(crate) fn allowed_cores() -> Vec<usize> {
    let allowed = sched_getaffinity(None).unwrap_or_default();
    (0..CpuSet::MAX_CPU).filter(|core| allowed.is_set(*core)).collect()
}

/// One allowed thread of each physical core.
pub(crate) fn physical_cores() -> Vec<usize> {
    let mut seen = BTreeSet::new();
    let is_first = |core: &usize| {
        let path = format!("/sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list");
        seen.insert(std::fs::read_to_string(path).unwrap_or_else(|_| core.to_string()))
    };
    allowed_cores().into_iter().filter(is_first).collect()
}

pub(crate) fn pin_thread(core: usize) -> Result<(), String> {
    let mut only = CpuSet::new();
    if core < CpuSet::MAX_CPU {
        only.set(core);
    }
    sched_setaffinity(None, &only)
        .ok()
        .ok_or_else(|| format!("the system refuses to pin a thread to core {core}; choose another"))
}

impl PinMap {
    /// Checks the cores, and that each numbered instance is among the `count` of its role.
    pub(crate) fn check(&self, count: impl Fn(Role) -> usize) -> Result<(), String> {
        let allowed = allowed_cores();
        for &(target, core) in &self.entries {
            if !allowed.contains(&core) {
                return Err(format!(
                    "--pin {target}={core}: this process may not use core {core}; use one of {allowed:?}"
                ));
            }
            if let Target::One(Instance { role, index }) = target
                && usize::from(index) >= count(role)
            {
                return Err(format!(
                    "--pin {target}: there are {} of role \"{role}\" here, numbered from 0",
                    count(role)
                ));
            }
        }
        Ok(())
    }

    fn find(&self, wanted: Target) -> Option<usize> {
        self.entries.iter().find(|(target, _)| *target == wanted).map(|&(_, core)| core)
    }

    pub(crate) fn core_of(&self, instance: Instance) -> Option<usize> {
        self.find(Target::One(instance)).or(self.find(Target::Role(instance.role)))
    }

    pub(crate) fn pins_roles(&self) -> bool {
        self.entries.iter().any(|(target, _)| !matches!(target, Target::Client | Target::Load(_)))
    }

    /// The core of each thread of the Redis port. There is one at least.
    pub(crate) fn redis_cores(&self) -> Vec<Option<usize>> {
        let cores: Vec<_> = (0..MAX_THREADS as u8)
            .filter_map(|index| self.find(Target::Redis(index)))
            .map(Some)
            .collect();
        if cores.is_empty() { vec![None] } else { cores }
    }

    pub(crate) fn client_core(&self, thread: usize) -> Option<usize> {
        self.find(Target::Load(thread as u8)).or(self.find(Target::Client))
    }

    /// The core of each of `count` executors. `auto` leaves the first to the replica's thread, and gives
    /// the others the cores that are not `taken`, whole ones first.
    pub(crate) fn executor_cores(&self, count: usize, taken: &[usize]) -> Vec<Option<usize>> {
        let mut seen = BTreeSet::from_iter(taken.iter().copied());
        let all =
            if self.is_auto { [physical_cores(), allowed_cores()].concat() } else { Vec::new() };
        let mut spare = all.into_iter().filter(|&core| seen.insert(core));
        let core = |number| {
            self.find(Target::Executor(number)).or_else(|| (number > 0).then(|| spare.next())?)
        };
        (0..count as u8).map(core).collect()
    }

    /// The entries that name nothing that `exists`.
    pub(crate) fn idle_entries(&self, exists: &Threads<impl Fn(Role) -> usize>) -> Vec<String> {
        let is_idle = |(target, _): &&(Target, usize)| match *target {
            Target::Client => exists.loads == 0,
            Target::Load(number) => usize::from(number) >= exists.loads,
            Target::Executor(number) => {
                usize::from(number) >= exists.executors || (exists.count)(Role::Replica) == 0
            }
            Target::Role(role) | Target::One(Instance { role, .. }) => (exists.count)(role) == 0,
            Target::Redis(_) => !exists.has_redis,
        };
        self.entries
            .iter()
            .filter(is_idle)
            .map(|(target, core)| format!("{target}={core}"))
            .collect()
    }

    /// A map for a node that runs `instances`, each on the core that `core_of` gives, and executors on `cores`.
    pub(crate) fn for_node(
        instances: InstanceSet,
        core_of: impl Fn(Instance) -> Option<usize>,
        cores: &[Option<usize>],
    ) -> PinMap {
        let entry = |instance| Some((Target::One(within(instances, instance)), core_of(instance)?));
        let executors = (0..)
            .zip(cores)
            .filter_map(|(number, core)| Some((Target::Executor(number), (*core)?)));
        PinMap {
            is_auto: false,
            entries: instances.iter().filter_map(entry).chain(executors).collect(),
        }
    }

    /// Groups a node's instances into shards, each with its core.
    pub(crate) fn shards(&self, instances: InstanceSet) -> Vec<(Option<usize>, InstanceSet)> {
        let cores = if self.is_auto { physical_cores() } else { Vec::new() };
        let placed: Vec<(Instance, Option<usize>)> = match cores.is_empty() {
            true => {
                instances.iter().map(|one| (one, self.core_of(within(instances, one)))).collect()
            }
            false => spread(instances, &cores),
        };
        let on = |core| placed.iter().filter(move |(_, other)| *other == core).map(|&(one, _)| one);
        let cores: BTreeSet<Option<usize>> = placed.iter().map(|&(_, core)| core).collect();
        cores.into_iter().map(|core| (core, on(core).collect())).collect()
    }
}

/// `instance`, numbered among the node's own `instances` of its role.
fn within(instances: InstanceSet, instance: Instance) -> Instance {
    Instance {
        index: instance.index - instances.mask(instance.role).trailing_zeros() as u8,
        ..instance
    }
}

/// Deals instances out over `cores`. If those are too few, each proposer joins its leader.
fn spread(instances: InstanceSet, cores: &[usize]) -> Vec<(Instance, Option<usize>)> {
    let is_tight = instances.iter().count() > cores.len();
    let leaders = instances.mask(Role::Leader).count_ones() as usize;
    let mut turns = 0..;
    let place = |instance: Instance| {
        let rank = usize::from(within(instances, instance).index);
        let joins = is_tight && instance.role == Role::Proposer && rank < leaders;
        let turn = if joins { rank } else { turns.next().unwrap_or(0) };
        (instance, Some(cores[turn % cores.len()]))
    };
    instances.iter().map(place).collect()
}

impl FromStr for PinMap {
    type Err = String;

    fn from_str(text: &str) -> Result<PinMap, String> {
        let mut map =
            PinMap { is_auto: text.trim().eq_ignore_ascii_case("auto"), entries: Vec::new() };
        for entry in
            text.split(',').filter(|_| !map.is_auto && !text.trim().eq_ignore_ascii_case("none"))
        {
            let wrong =
                || format!("{entry:?} is not like leader=0 or leader.1=3; or use auto alone");
            let (name, core) = entry.split_once('=').ok_or_else(wrong)?;
            let (name, number) = name
                .split_once('.')
                .map_or((name, None), |(name, number)| (name, Some(number.trim())));
            let thread = || {
                let number = number.map_or(Some(0), |number| number.parse::<u8>().ok());
                number.filter(|&number| usize::from(number) < MAX_THREADS).ok_or_else(|| {
                    format!("{entry:?}: these threads are numbered from 0 to {}", MAX_THREADS - 1)
                })
            };
            let target = match (&*name.trim().to_ascii_lowercase(), number) {
                ("client", None) => Target::Client,
                ("client", _) => Target::Load(thread()?),
                ("redis", _) => Target::Redis(thread()?),
                ("executor", _) => Target::Executor(thread()?),
                (_, None) => Target::Role(parse_role(name)?),
                (_, Some(index)) => Target::One(Instance {
                    role: parse_role(name)?,
                    index: index.parse().map_err(|_| wrong())?,
                }),
            };
            if map.find(target).is_some() {
                return Err(format!("{target} is pinned twice; keep one"));
            }
            map.entries.push((target, core.trim().parse().map_err(|_| wrong())?));
        }
        Ok(map)
    }
}

impl fmt::Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Target::Client => formatter.pad("client"),
            Target::Load(index) => write!(formatter, "client.{index}"),
            Target::Executor(index) => write!(formatter, "executor.{index}"),
            Target::Redis(index) => write!(formatter, "redis.{index}"),
            Target::Role(role) => role.fmt(formatter),
            Target::One(instance) => instance.fmt(formatter),
        }
    }
}

impl fmt::Display for PinMap {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entries = self.entries.iter().map(|(target, core)| format!("{target}={core}"));
        let list = entries.collect::<Vec<String>>().join(",");
        formatter.pad(if self.is_auto { "auto" } else { &list })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node() -> InstanceSet {
        let of = |role, index| Instance { role, index };
        [of(Role::Leader, 2), of(Role::Leader, 3), of(Role::Proposer, 2), of(Role::Replica, 1)]
            .into_iter()
            .collect()
    }

    #[test]
    fn roles_on_one_core_share_a_shard_and_the_rest_share_another() {
        let map: PinMap = "Leader=0, leader.1=3,proposer=0,client=9".parse().unwrap();
        let describe = |(core, set): (Option<usize>, InstanceSet)| {
            (core, set.iter().map(|one| one.to_string()).collect::<Vec<_>>().join("+"))
        };
        let shards: Vec<_> = map.shards(node()).into_iter().map(describe).collect();
        let expected =
            [(None, "replica.1"), (Some(0), "leader.2+proposer.2"), (Some(3), "leader.3")];
        assert_eq!(shards, expected.map(|(core, names)| (core, names.to_owned())));
        assert_eq!(map.to_string().parse::<PinMap>().unwrap(), map);
    }

    #[test]
    fn auto_gives_each_its_own_core_or_pairs_leaders_with_proposers() {
        let cores = |cores: &[usize]| -> Vec<usize> {
            spread(node(), cores).into_iter().map(|(_, core)| core.unwrap()).collect()
        };
        assert_eq!(cores(&[0, 2, 4, 6]), [0, 2, 4, 6]);
        assert_eq!(cores(&[0, 2, 4]), [0, 2, 0, 4]);
    }

    #[test]
    fn the_redis_port_has_a_thread_for_each_of_its_pins() {
        let cores = |text: &str| text.parse::<PinMap>().map(|map| map.redis_cores());
        assert_eq!(cores("leader=1"), Ok(vec![None]));
        assert_eq!(cores("Redis=1"), Ok(vec![Some(1)]));
        assert_eq!(cores("redis.1=5,redis.0=4"), Ok(vec![Some(4), Some(5)]));
        assert!(cores("redis.64=0").unwrap_err().contains("from 0 to 63"));
        assert!(cores("redis=0,redis.0=1").unwrap_err().contains("redis.0 is pinned twice"));
    }

    #[test]
    fn pins_of_what_is_not_there_are_named() {
        let map: PinMap =
            "leader=0,acceptor=1,executor.1=2,executor.2=3,redis=4,client.0=5,client.1=6"
                .parse()
                .unwrap();
        let count = |role| node().mask(role).count_ones() as usize;
        let idle = map.idle_entries(&Threads { count, executors: 2, loads: 1, has_redis: false });
        assert_eq!(idle, ["acceptor=1", "executor.2=3", "redis.0=4", "client.1=6"]);
        assert_eq!(map.executor_cores(2, &[]), [None, Some(2)]);
    }

    #[test]
    fn errors_name_the_entry() {
        let error = |text: &str| match text.parse::<PinMap>() {
            Ok(map) => map.check(|_| 2).unwrap_err(),
            Err(error) => error,
        };
        let core = allowed_cores()[0];
        assert!(error("leeder=0").contains("did you mean \"leader\""));
        assert!(error("leader=0,leader=1").contains("leader is pinned twice"));
        assert!(error("leader=-1").contains("\"leader=-1\" is not like"));
        assert!(error("replica=99999").contains("may not use core 99999"));
        assert!(error(&format!("leader.2={core}")).contains("there are 2 of role \"leader\""));
    }
}
