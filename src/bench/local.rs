//! The cluster that `bench` starts on loopback for one point.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fmt::Write;
use std::io;

use bpaxos_wire::ids::{Role, members};
use socket2::Socket;
use tempfile::TempDir;

use super::point::{Layout, Point, Shape};
use super::processes::{NodeProcess, await_ready};
use crate::cluster::{Cluster, Protocol, Storage};
use crate::node::pin::{self, Threads};
use crate::node::{Node, PinMap};
use crate::util::reserve_port;

pub(super) struct LocalCluster {
    pub cluster: Cluster,
    _nodes: Vec<NodeProcess>,
    _ports: Vec<Socket>,
    _scratch: TempDir,
}

impl Shape {
    /// Each node's name and roles.
    fn nodes(&self) -> Vec<(String, Vec<Role>)> {
        let voters = 2 * self.faults + 1;
        let usual = if self.layout == Layout::Split { self.faults + 1 } else { voters };
        let (leaders, replicas) = (self.leaders.unwrap_or(usual), self.replicas.unwrap_or(usual));
        let coupled =
            self.protocol.coupled_layout(self.faults).filter(|_| self.layout == Layout::Coupled);
        let groups = coupled.or(self.protocol.layout(self.faults)).unwrap_or(vec![
            (&[Role::Leader, Role::Proposer], leaders),
            (&[Role::Dependency], voters),
            (&[Role::Acceptor], voters),
            (&[Role::Replica], replicas),
        ]);
        let members = (groups.into_iter())
            .flat_map(|(roles, count)| (0..count).map(move |index| (roles, index)));
        if self.layout == Layout::Split || self.protocol != Protocol::Bpaxos {
            return members
                .map(|(roles, index)| (format!("{}-{index:02}", roles[0]), roles.to_vec()))
                .collect();
        }
        let mut nodes: Vec<_> =
            (0..voters).map(|index| (format!("node-{index:02}"), Vec::new())).collect();
        members.for_each(|(roles, index)| nodes[index % voters].1.extend(roles));
        nodes
    }

    fn file(&self, ports: impl Iterator<Item = u16>) -> String {
        let mut text = format!(
            "name = \"bench\"\nfaults = {}\nstorage = {:?}\nprotocol = {:?}\nthrifty = {}\n",
            self.faults,
            self.storage.name(),
            self.protocol.name(),
            self.is_thrifty
        );
        for ((name, roles), port) in self.nodes().into_iter().zip(ports) {
            let roles: Vec<&str> = roles.into_iter().map(Role::name).collect();
            let _ = write!(
                text,
                "[[node]]\nname = {name:?}\naddress = \"127.0.0.1:{port}\"\nroles = {roles:?}\n"
            );
        }
        text
    }

    /// The cluster with made-up ports, or why there is none like it.
    pub fn plan(&self) -> Result<Cluster, String> {
        let (faults, voters) = (self.faults, 2 * self.faults + 1);
        if self.protocol != Protocol::Bpaxos && self.storage == Storage::Disk {
            return Err(format!(
                "--protocol {} runs in memory only; leave out --storage disk",
                self.protocol.name()
            ));
        }
        for (flag, count) in [("--leaders", self.leaders), ("--replicas", self.replicas)] {
            if count.is_some_and(|count| count <= faults) {
                return Err(format!("--faults {faults} needs {flag} of at least {}", faults + 1));
            }
        }
        if self.layout == Layout::Coupled && self.replicas.is_some_and(|count| count > voters) {
            return Err(format!(
                "--layout coupled has room for {voters} replicas; use fewer, or --layout split"
            ));
        }
        self.file(1..).parse().map_err(|error| format!("{error}"))
    }
}

impl Point {
    /// With `--pin auto` the nodes take turns on the cores after the load's, and then their executors.
    fn pins_of(&self, cluster: &Cluster, node: usize) -> PinMap {
        let (membership, pins) = (&cluster.membership, &self.pin);
        let cores = if pins.is_auto { pin::physical_cores() } else { Vec::new() };
        let turn = |number: usize| cores.iter().cycle().nth(self.threads + number).copied();
        let instances = membership.instances_on(node);
        let executors: Vec<Option<usize>> = match members(instances.mask(Role::Replica)).next() {
            None => Vec::new(),
            Some(replica) if pins.is_auto => {
                let first = cluster.nodes.len() + usize::from(replica) * (self.executors - 1);
                (0..self.executors).map(|number| turn(first + number.checked_sub(1)?)).collect()
            }
            Some(_) => pins.executor_cores(self.executors, &[]),
        };
        PinMap::for_node(instances, |instance| turn(node).or(pins.core_of(instance)), &executors)
    }

    /// What is odd about its pins, on `cluster`.
    pub fn pin_warnings(&self, cluster: &Cluster, is_local: bool) -> Vec<String> {
        let count = |role| cluster.membership.count(role);
        let threads =
            Threads { count, executors: self.executors, loads: self.threads, has_redis: false };
        let idle = self.pin.idle_entries(&threads).into_iter();
        let mut warnings: Vec<String> = idle
            .map(|entry| format!("--pin {entry} has no effect: there is no such thread"))
            .collect();
        let mut cores: Vec<usize> =
            (0..self.threads).filter_map(|thread| self.load_core(thread)).collect();
        for node in (0..cluster.nodes.len()).filter(|_| is_local) {
            let pins = self.pins_of(cluster, node);
            let shards = pins
                .shards(cluster.membership.instances_on(node))
                .into_iter()
                .filter_map(|(core, _)| core);
            let most = if cluster.membership.protocol == Protocol::Bpaxos { usize::MAX } else { 1 };
            let (shards, executors): (Vec<usize>, _) =
                (shards.take(most).collect(), pins.executor_cores(self.executors, &[]));
            cores.extend(executors[0].filter(|core| !shards.contains(core)));
            cores.extend(executors[1..].iter().flatten().chain(&shards));
        }
        let shared: BTreeSet<&usize> = cores
            .iter()
            .filter(|&core| cores.iter().filter(|&other| other == core).count() > 1)
            .collect();
        if self.poll && cores.is_empty() {
            warnings
                .push("--poll has no effect: only pinned threads poll, so add --pin".to_owned());
        } else if self.poll {
            let describe = |core| {
                format!(
                    "several threads poll on core {core}, and take it from each other; give each its own"
                )
            };
            warnings.extend(shared.into_iter().map(describe));
        }
        warnings
    }
}

impl LocalCluster {
    pub fn start(point: &Point) -> io::Result<LocalCluster> {
        let shape = &point.shape;
        let reserved =
            shape.nodes().iter().map(|_| reserve_port()).collect::<io::Result<Vec<_>>>()?;
        let text = shape.file(reserved.iter().map(|(_, address)| address.port()));
        let cluster: Cluster = text.parse().map_err(io::Error::other)?;
        let scratch = tempfile::Builder::new().prefix("bpaxos-bench-").tempdir()?;
        let file = scratch.path().join("cluster.toml");
        std::fs::write(&file, text)?;
        let mut nodes = Vec::new();
        for (node, member) in cluster.nodes.iter().enumerate() {
            let (batch_size, pins) = (point.batch_size.to_string(), point.pins_of(&cluster, node));
            let flags = [
                "--log",
                "error",
                "--io",
                point.io.name(),
                "--batch-size",
                &batch_size,
                "--then-remove",
            ];
            let mut flags: Vec<OsString> = flags.iter().map(OsString::from).collect();
            flags.push(scratch.path().into());
            flags.extend(["--executors".into(), point.executors.to_string().into()]);
            flags.extend(point.poll.then(|| "--poll".into()));
            if pins != PinMap::default() {
                flags.extend(["--pin".into(), pins.to_string().into()]);
            }
            if shape.storage == Storage::Disk && member.stores_data() {
                let data = scratch.path().join(&member.name);
                Node::init(&cluster, &member.name, &data).map_err(io::Error::other)?;
                flags.extend(["--data".into(), data.into()]);
            }
            nodes.push(NodeProcess::start(&file, &member.name, flags)?);
        }
        await_ready(&cluster, &mut nodes)?;
        let ports = reserved.into_iter().map(|(socket, _)| socket).collect();
        Ok(LocalCluster { cluster, _nodes: nodes, _ports: ports, _scratch: scratch })
    }
}
