//! The settings of one measurement.

use std::time::{Duration, SystemTime};

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::cluster::{Protocol, Storage};
use crate::net::Io;
use crate::node::PinMap;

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
    /// A share (--conflict-rate) sets one key, and the rest get other keys
    Paper,
    /// Sets of uniformly random keys
    Set,
    /// Half gets and half sets, of Zipf-distributed keys
    YcsbA,
    /// 95% gets
    YcsbB,
    /// Only gets
    YcsbC,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Reads {
    /// Through the log, as in the paper
    #[default]
    Ordered,
    /// Past the log, from one replica and a quorum of dependency nodes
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
    /// A baseline has one layout, so the settings that only BPaxos has are dropped.
    pub fn normalised(self) -> Shape {
        let faults = if self.protocol == Protocol::Unreplicated { 0 } else { self.faults };
        match self.protocol {
            Protocol::Bpaxos => self,
            _ => Shape { layout: Layout::Split, faults, leaders: None, replicas: None, ..self },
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
    pub pipeline: usize,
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
    pub warmup: Duration,
    pub duration: Duration,
}
