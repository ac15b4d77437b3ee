//! A real cluster inside a test's own process.

use socket2::Socket;
use tempfile::TempDir;

use crate::machine::MachineType;
use crate::typed::{self, Service};
use crate::util::reserve_port;
use crate::{Cluster, Node, NodeError, NodeOptions, StateMachine};

const NODES: usize = 3;

/// Three durable nodes with every role, on loopback and in a temporary directory. They are numbered from 0, and
/// any one of them may be down. Dropping it stops them and removes their data.
///
/// ```
/// use std::time::Duration;
/// use bpaxos::{Client, kv, testing::TestCluster};
///
/// let (mut nodes, timeout) = (TestCluster::start::<kv::Store>()?, Duration::from_secs(30));
/// let mut client = Client::connect(nodes.cluster(), timeout)?;
/// nodes.kill(0);
/// client.call(&kv::Command::Set(b"colour", b"red").to_bytes()?, timeout)?;
/// nodes.restart(0)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct TestCluster {
    /// They stop before their directory goes.
    nodes: [Option<Node>; NODES],
    cluster: Cluster,
    machine: MachineType,
    directory: TempDir,
    /// Bound and not listening, so that no other test takes the port of a node that is down.
    _ports: Vec<Socket>,
}

fn name(node: usize) -> String {
    format!("n{node}")
}

impl TestCluster {
    /// Starts the nodes, with `M` as the state machine.
    pub fn start<M: StateMachine>() -> Result<TestCluster, NodeError> {
        TestCluster::start_machine(MachineType::of::<M>())
    }

    /// Starts the nodes, with a service whose state starts out as `initial`.
    pub fn start_typed<S: Service>(initial: S) -> Result<TestCluster, NodeError> {
        TestCluster::start_machine(typed::machine(initial))
    }

    fn start_machine(machine: MachineType) -> Result<TestCluster, NodeError> {
        let (mut builder, mut ports) = (Cluster::builder("test"), Vec::new());
        for node in 0..NODES {
            let (port, address) = reserve_port()?;
            builder = builder.node(&name(node), address);
            ports.push(port);
        }
        let cluster = builder.build().map_err(|error| NodeError::Usage(error.to_string()))?;
        let directory = tempfile::Builder::new().prefix("bpaxos-test-").tempdir()?;
        let mut running =
            TestCluster { nodes: Default::default(), cluster, machine, directory, _ports: ports };
        for node in 0..NODES {
            Node::init(&running.cluster, &name(node), running.directory.path().join(name(node)))?;
            running.restart(node)?;
        }
        Ok(running)
    }

    /// For clients and for [`admin`](crate::admin).
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// The node with this number, unless it is down.
    pub fn node(&self, node: usize) -> Option<&Node> {
        self.nodes.get(node)?.as_ref()
    }

    /// Stops a node without a word to its peers, and keeps its directory. Writes to the disk that have begun
    /// are finished, so this is no power cut.
    ///
    /// # Panics
    /// If `node` is not 0, 1 or 2.
    pub fn kill(&mut self, node: usize) {
        self.nodes[node] = None;
    }

    /// Starts a node from its directory, after killing it if it runs.
    ///
    /// # Panics
    /// If `node` is not 0, 1 or 2.
    pub fn restart(&mut self, node: usize) -> Result<(), NodeError> {
        self.kill(node);
        let options = NodeOptions {
            data: Some(self.directory.path().join(name(node))),
            ..NodeOptions::default()
        };
        self.nodes[node] =
            Some(Node::start_machine(&self.cluster, &name(node), options, self.machine.clone())?);
        Ok(())
    }
}

#[test]
fn a_client_whose_waits_fail_times_out_and_mixes_up_no_replies() {
    use crate::kv::{Command, Store};
    use crate::net::WAITS_FAIL;
    use crate::{Client, ClientError};
    use std::time::Duration;

    let (nodes, timeout) = (TestCluster::start::<Store>().unwrap(), Duration::from_secs(30));
    let mut client = Client::connect(nodes.cluster(), timeout).unwrap();
    let get = |key: &[u8]| Command::Get(key).to_bytes().unwrap();
    client.call(&Command::Set(b"full", b"value").to_bytes().unwrap(), timeout).unwrap();
    let of_empty = client.call(&get(b"empty"), timeout).unwrap();

    // The first command times out before the second is answered.
    WAITS_FAIL.set(true);
    assert!(matches!(client.call(&get(b"full"), Duration::ZERO), Err(ClientError::System(_))));
    assert!(matches!(client.call(&get(b"full"), timeout), Err(ClientError::System(_))));
    WAITS_FAIL.set(false);
    assert_eq!(client.call(&get(b"empty"), timeout).unwrap(), of_empty);

    WAITS_FAIL.set(true);
    let (session, mut tags) = (client.open_session(), Vec::new());
    client.submit(session, &get(b"full"), 7, Duration::from_millis(10)).unwrap();
    for _ in 0..200 {
        std::thread::sleep(Duration::from_millis(10));
        client.poll(Duration::ZERO, |completion| tags.push(completion.tag)).unwrap_err();
        if !tags.is_empty() {
            break;
        }
    }
    assert_eq!(tags, [7]);
}
