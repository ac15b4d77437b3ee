//! The settings of one measurement.

use std::time::{Duration, SystemTime};

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::cluster::{MAX_BATCH_SIZE, Protocol, Storage};
use crate::net::Io;
use crate::node::{PinMap, pin};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Layout {
    /// As in the paper: a process for each node, each leader with its proposer
    Split,
    /// 2f+1 processes that each run every role on one thread
    Coupled,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Workload {
    /// A share (--conflict-rate) sets one key, and the rest get other keys: all gets by default
    Paper,
    /// Sets of uniformly random keys
    Set,
    /// Half gets and half sets, of Zipf-distributed keys
    #[value(alias = "ycsb_a")]
    YcsbA,
    /// 95% gets
    #[value(alias = "ycsb_b")]
    YcsbB,
    /// Only gets
    #[value(alias = "ycsb_c")]
    YcsbC,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Reads {
    /// Through the log, as in the paper
    #[default]
    Ordered,
    /// Skipping the log: from one replica and a quorum of dependency nodes
    Quorum,
}

/// The cluster that `bench` starts.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Shape {
    pub protocol: Protocol,
    pub is_thrifty: bool,
    pub layout: Layout,
    pub faults: usize,
    pub leaders: Option<usize>,
    pub replicas: Option<usize>,
    pub storage: Storage,
}

impl Shape {
    /// Drops the settings that a baseline does not have.
    pub fn normalised(self) -> Shape {
        let faults = if self.protocol == Protocol::Unreplicated { 0 } else { self.faults };
        let layout =
            if self.protocol == Protocol::Multipaxos { self.layout } else { Layout::Split };
        match self.protocol {
            Protocol::Bpaxos => self,
            _ => Shape { layout, faults, leaders: None, replicas: None, ..self },
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Point {
    pub experiment: Option<&'static str>,
    /// When the load begins, if other machines are to begin with it.
    pub start_at: Option<SystemTime>,
    pub shape: Shape,
    pub clients: usize,
    /// How many sessions the clients share, unless each has its own.
    pub sessions: Option<usize>,
    pub pipeline: usize,
    pub threads: usize,
    /// Commands a second, for an open loop.
    pub rate: Option<u64>,
    pub workload: Workload,
    pub reads: Reads,
    pub conflict_rate: f64,
    pub keys: u64,
    pub value_size: usize,
    pub batch_size: usize,
    /// Never `Auto`.
    pub io: Io,
    pub pin: PinMap,
    pub executors: usize,
    pub poll: bool,
    pub warmup: Duration,
    pub duration: Duration,
}

impl Default for Point {
    fn default() -> Point {
        Point {
            experiment: None,
            start_at: None,
            shape: Shape {
                protocol: Protocol::Bpaxos,
                is_thrifty: true,
                layout: Layout::Split,
                faults: 1,
                leaders: None,
                replicas: None,
                storage: Storage::Memory,
            },
            clients: 3200,
            sessions: None,
            pipeline: 1,
            threads: 1,
            rate: None,
            workload: Workload::Paper,
            reads: Reads::Ordered,
            conflict_rate: 0.0,
            keys: 100_000,
            value_size: 8,
            batch_size: MAX_BATCH_SIZE,
            io: Io::Epoll,
            pin: PinMap::default(),
            executors: 1,
            poll: false,
            warmup: Duration::ZERO,
            duration: Duration::ZERO,
        }
    }
}

impl Point {
    /// Drops what has no effect: more sessions than clients, more threads than sessions, and the reads
    /// that a baseline lacks.
    pub fn normalised(self) -> Point {
        let sessions = self.sessions.filter(|&sessions| sessions < self.clients);
        Point {
            reads: if self.shape.protocol == Protocol::Bpaxos {
                self.reads
            } else {
                Reads::Ordered
            },
            shape: self.shape.normalised(),
            threads: self.threads.min(sessions.unwrap_or(self.clients)),
            sessions,
            ..self
        }
    }

    /// With `--pin auto` the load takes the first cores.
    pub fn load_core(&self, thread: usize) -> Option<usize> {
        let automatic = || pin::physical_cores().into_iter().cycle().nth(thread);
        if self.pin.is_auto { automatic() } else { self.pin.client_core(thread) }
    }

    /// The part of `total` that falls to one of the load's threads.
    pub fn share_of(&self, total: usize, thread: usize) -> usize {
        total / self.threads + usize::from(thread < total % self.threads)
    }
}

impl Workload {
    /// The share of the commands that are gets.
    pub fn get_share(self, conflict_rate: f64) -> f64 {
        match self {
            Workload::Paper => 1.0 - conflict_rate,
            Workload::Set => 0.0,
            Workload::YcsbA => 0.5,
            Workload::YcsbB => 0.95,
            Workload::YcsbC => 1.0,
        }
    }
}
