//! The membership, timeouts and limits that roles run under.

use std::sync::Arc;

use bpaxos_wire::handshake::{Identity, offer};
use bpaxos_wire::ids::{Instance, Role, mask_of};

use crate::cluster::{Charter, Cluster, Membership, Protocol, Storage};

/// A time or a duration in microseconds, on the host's clock.
pub(crate) type Micros = u64;

pub(crate) const NEVER: Micros = Micros::MAX;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

#[derive(Clone, Debug, Hash)]
pub(crate) struct Config {
    pub charter: Arc<Charter>,
    /// These two follow from the charter.
    pub membership: Membership,
    pub identity: Identity,
    /// The most requests in a vertex.
    pub batch_size: usize,
    /// Whether answers wait for the disk.
    pub is_durable: bool,
    /// Whether to ask a bare quorum first, rather than everyone.
    pub is_thrifty: bool,
    /// Whether the state machine wants the time. Only a node knows.
    pub keeps_time: bool,
    pub timing: Timing,
    pub limits: Limits,
}

impl Config {
    pub fn new(cluster: &Cluster) -> Config {
        let mut limits = Limits::default();
        // Without acceptors there is no log for a checkpoint to shorten.
        if cluster.membership.count(Role::Acceptor) == 0 {
            (limits.checkpoint_log_bytes, limits.log_bytes) = (usize::MAX, usize::MAX);
        }
        Config {
            charter: Arc::new(cluster.charter()),
            membership: cluster.membership.clone(),
            identity: cluster.identity(),
            batch_size: cluster.batch_size,
            is_durable: cluster.storage == Storage::Disk,
            is_thrifty: cluster.is_thrifty,
            keeps_time: false,
            timing: Timing::new(cluster.timeout_ms * 1000),
            limits,
        }
    }

    /// The default timeouts, no batching, and tables small enough to be quick.
    #[cfg(any(test, fuzzing, feature = "parts"))]
    pub fn for_tests(faults: usize, nodes: &[Vec<Role>], is_durable: bool) -> Config {
        let storage = if is_durable { Storage::Disk } else { Storage::Memory };
        let charter = Charter { storage, ..Charter::for_tests(faults, nodes) };
        Config {
            membership: charter.membership(),
            identity: charter.identity(),
            charter: Arc::new(charter),
            batch_size: 1,
            is_durable,
            is_thrifty: true,
            keeps_time: false,
            timing: Timing::new(crate::cluster::DEFAULT_TIMEOUT_MS * 1000),
            limits: Limits {
                key_slots: 64,
                session_slots: 16,
                reserved_ids: 64,
                page_bytes: 4096,
                ..Limits::default()
            },
        }
    }

    /// The same settings for the members of `charter`.
    #[cfg(any(test, fuzzing))]
    pub fn under(&self, charter: &Charter) -> Config {
        let (membership, identity) = (charter.membership(), charter.identity());
        let is_durable = charter.storage == Storage::Disk;
        Config { charter: Arc::new(charter.clone()), membership, identity, is_durable, ..*self }
    }

    /// Whether the epoch's feature level has the limits on the log and on memory.
    pub fn has_guards(&self) -> bool {
        self.charter.epoch.level >= bpaxos_wire::level::GUARDS
    }

    /// Whether the epoch has the short route, reads that skip the log, and measured delays.
    pub fn has_short_paths(&self) -> bool {
        self.membership.protocol == Protocol::Bpaxos
            && self.charter.epoch.level >= bpaxos_wire::level::SHORT_PATHS
    }

    /// Whether the epoch has runs of commands, and acceptors that pass values to the replica beside them.
    pub fn has_runs(&self) -> bool {
        self.charter.epoch.level >= bpaxos_wire::level::RUNS
    }

    /// Whether the epoch has long commands, and can give its state machine the time.
    pub fn has_applications(&self) -> bool {
        self.membership.protocol == Protocol::Bpaxos
            && self.charter.epoch.level >= bpaxos_wire::level::APPLICATIONS
    }

    pub fn has_time(&self) -> bool {
        self.keeps_time && self.has_applications()
    }

    /// The mask of what its nodes [`offer`] to clients.
    pub fn offers(&self) -> u8 {
        let offered = |offer: u8, is_there: bool| if is_there { offer } else { 0 };
        offered(offer::SHORT_PATHS, self.has_short_paths()) | offered(offer::RUNS, self.has_runs())
    }

    /// The mask of the proposers through which `leader` can take the short route. The two nodes have
    /// to hold a quorum of both kinds of voter between them, and the leader's a replica.
    pub fn short_route_proposers(&self, leader: u8) -> u64 {
        let (membership, leader) =
            (&self.membership, Instance { role: Role::Leader, index: leader });
        let votes = |instance: Instance| {
            [Role::Dependency, Role::Acceptor].into_iter().all(|role| {
                membership.count(role) == 3 && membership.beside(instance, role).is_some()
            })
        };
        if !self.has_short_paths()
            || !votes(leader)
            || membership.beside(leader, Role::Replica).is_none()
        {
            return 0;
        }
        let is_fit = |other: &Instance| {
            other.role == Role::Proposer
                && membership.node_of(*other) != membership.node_of(leader)
                && votes(*other)
        };
        mask_of(membership.instances().filter(is_fit).map(|proposer| proposer.index))
    }

    pub fn columns(&self) -> usize {
        self.membership.columns()
    }
}

/// Every timeout, scaled from one. None of them bears on safety.
#[derive(Clone, Copy, Debug, Hash)]
pub(crate) struct Timing {
    /// The longest that a busy replica goes without a sign of life.
    pub progress_us: Micros,
    /// When a question is asked again, or of more peers.
    pub retry_us: Micros,
    /// When a replica has waited too long for a vertex. Longer than `retry_us`, so that a leader
    /// gets past a dead dependency node before its vertices are given up.
    pub recovery_us: Micros,
    /// When a client resends. Longer than `recovery_us`, so that it finds the cluster repaired.
    pub client_us: Micros,
    /// The heartbeat of an idle cluster, and how long a slow peer is shunned.
    pub idle_us: Micros,
}

impl Timing {
    pub fn new(recovery_us: Micros) -> Timing {
        Timing {
            progress_us: recovery_us / 6,
            retry_us: recovery_us / 3,
            recovery_us,
            client_us: recovery_us * 5 / 3,
            idle_us: recovery_us * 50 / 3,
        }
    }

    /// By how much a peer has to be slower than another before that one takes its place.
    pub fn margin_us(&self) -> Micros {
        self.progress_us / 5
    }

    /// The same with longer waits for answers, if `recovery_us` calls for them. The beats stay.
    pub fn stretched(self, recovery_us: Micros) -> Timing {
        let Timing { progress_us, idle_us, .. } = self;
        Timing { progress_us, idle_us, ..Timing::new(recovery_us.max(self.recovery_us)) }
    }
}

/// The bound on each queue and table. The simulator shrinks them to reach them often.
#[derive(Clone, Copy, Debug, Hash)]
pub(crate) struct Limits {
    /// A batch closes once it holds this much.
    pub batch_bytes: usize,
    /// With this much waiting for the pipeline, a leader pushes back on its clients.
    pub congested_bytes: usize,
    /// With this much waiting, it drops requests.
    pub waiting_bytes: usize,
    /// A batch that is not full starts only while fewer vertices than this are in flight.
    pub eager_vertices: usize,
    /// A leader's vertices in flight. A proposer allows twice as many, and twice the bytes.
    pub window_vertices: usize,
    pub window_bytes: usize,
    /// How far a column may be chosen ahead of the fastest replica.
    pub unexecuted_bytes: usize,
    /// The rows of a dependency node's two tables. Powers of two.
    pub key_slots: usize,
    pub session_slots: usize,
    /// How many ids a dependency node reserves on disk ahead of those that it answers.
    pub reserved_ids: u64,
    /// A page of votes, a piece of a checkpoint, or a frame of replies ends at this size.
    pub page_bytes: usize,
    /// A log segment ends at this size.
    pub segment_bytes: usize,
    /// With this much waiting for the disk, a role takes no more work.
    pub unsynced_bytes: usize,
    /// With this much that acceptors may not collect, leaders take no commands. Clients are told to
    /// stop an eighth earlier.
    pub log_bytes: usize,
    /// The votes that an acceptor with a disk also holds in memory.
    pub cached_log_bytes: usize,
    /// With this much state, a replica raises its memory alarm.
    pub memory_bytes: u64,
    /// The least log between two checkpoints.
    pub checkpoint_log_bytes: usize,
    /// The chosen vertices that a replica holds, over all columns.
    pub graph_bytes: usize,
    /// The vertices that a replica executes from its graph in one turn.
    pub turn_bytes: usize,
    /// The replies that a replica writes in one turn.
    pub reply_bytes: usize,
    /// The reads that a replica holds while they skip the log.
    pub read_bytes: usize,
    /// The replies that a replica keeps for repeats.
    pub kept_bytes: usize,
    /// Above this many sessions, the longest unused expire. Above twice as many, none opens.
    pub sessions: usize,
}

/// What a vertex counts for in a byte limit, on top of its value.
pub(crate) const VERTEX_OVERHEAD_BYTES: usize = 64;

impl Default for Limits {
    fn default() -> Limits {
        Limits {
            batch_bytes: 256 * KIB,
            congested_bytes: MIB,
            waiting_bytes: 64 * MIB,
            eager_vertices: 2,
            window_vertices: 4096,
            window_bytes: 4 * MIB,
            unexecuted_bytes: 32 * MIB,
            key_slots: 1 << 13,
            session_slots: 1 << 12,
            reserved_ids: 4096,
            page_bytes: 512 * KIB,
            segment_bytes: 16 * MIB,
            unsynced_bytes: 32 * MIB,
            log_bytes: 4096 * MIB,
            cached_log_bytes: 96 * MIB,
            memory_bytes: u64::MAX,
            checkpoint_log_bytes: 32 * MIB,
            graph_bytes: 48 * MIB,
            turn_bytes: 2 * MIB,
            reply_bytes: 32 * MIB,
            read_bytes: 32 * MIB,
            kept_bytes: 32 * MIB,
            sessions: 1 << 18,
        }
    }
}

impl Limits {
    /// The log bytes between checkpoints. They grow with the state, so that the cost for each
    /// command stays the same.
    pub fn checkpoint_interval_bytes(&self, checkpoint_bytes: u64) -> usize {
        let scaled = (checkpoint_bytes as usize).saturating_mul(2);
        scaled.max(self.checkpoint_log_bytes).min(self.log_bytes / 8)
    }

    /// The most vertices of a column that a proposer has in flight.
    pub fn proposer_vertices(&self) -> u64 {
        2 * self.window_vertices as u64
    }
}
