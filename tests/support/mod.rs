//! Clusters of real `bpaxos` processes on loopback, and a load that checks what they answer.

pub mod history;
pub mod load;
mod members;
pub mod random_commands;
pub mod raw;
pub mod redis_load;
mod skips;
mod waits;
pub mod wire;

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::time::Duration;

use bpaxos::{Client, Cluster, kv};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

pub use skips::*;
pub use waits::*;

/// No test depends on speed, so every wait is generous.
pub const PATIENCE: Duration = Duration::from_secs(60);
pub const BINARY: &str = env!("CARGO_BIN_EXE_bpaxos");
pub const ALL_ROLES: &str = "leader proposer dependency acceptor replica";

/// Makes a module that runs `fn name(io: &str)` on each back end.
#[macro_export]
macro_rules! on_both_back_ends {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            fn epoll() {
                super::$name("epoll");
            }

            #[test]
            fn uring() {
                if $crate::support::has_uring() {
                    super::$name("uring");
                }
            }
        }
    )*};
}

#[track_caller]
pub fn bpaxos(arguments: &[&str]) -> Output {
    Command::new(BINARY).args(arguments).output_in_time()
}

/// A connection whose reads and writes time out.
pub fn dial(address: impl std::net::ToSocketAddrs) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// A connection of the `redis` crate. Its reads have no timeout: with one, the end of any child
/// process can interrupt them, and the crate does not try again.
pub fn dial_redis(url: &str) -> redis::Connection {
    let client = redis::Client::open(url).unwrap();
    let connection = client.get_connection_with_timeout(PATIENCE).unwrap();
    connection.set_write_timeout(Some(PATIENCE)).unwrap();
    connection
}

#[track_caller]
pub fn assert_fails(output: &Output, code: i32, words: &[&str]) {
    let error = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{error}");
    assert!(words.iter().all(|word| error.contains(word)), "{words:?} are not all in: {error}");
}

#[track_caller]
pub fn stdout(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// After `SIGSTOP` it waits for every thread: the others run on until one has taken the signal.
pub fn signal(process: u32, signal: Signal) {
    kill_process(Pid::from_raw(process as i32).unwrap(), signal).unwrap();
    let has_stopped = |thread: fs::DirEntry| {
        let stat = fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
        stat.rsplit_once(") ").is_none_or(|(_, state)| !state.starts_with(['R', 'S']))
    };
    if signal == Signal::STOP {
        let threads = || fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten();
        eventually("all threads have stopped", || threads().all(has_stopped));
    }
}

/// The socket keeps the port from being given out again, and lets a node listen on it.
pub fn reserve_port() -> (Socket, SocketAddr) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&"127.0.0.1:0".parse::<SocketAddr>().unwrap().into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (socket, address)
}

/// A child that ends with the test.
pub struct Process(pub Child);

impl Process {
    pub fn exit_status(&mut self) -> ExitStatus {
        eventually("the process has ended", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }

    /// Its standard output and error must be piped.
    #[track_caller]
    pub fn output(mut self) -> Output {
        fn read_all(mut pipe: impl Read) -> Vec<u8> {
            let mut bytes = Vec::new();
            pipe.read_to_end(&mut bytes).unwrap();
            bytes
        }
        let (stdout, stderr) = (self.0.stdout.take().unwrap(), self.0.stderr.take().unwrap());
        let (stdout, stderr) = in_time("the process has closed its output", || {
            let stderr = std::thread::spawn(|| read_all(stderr));
            (read_all(stdout), stderr.join().unwrap())
        });
        Output { status: self.exit_status(), stdout, stderr }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct TestNode {
    pub name: String,
    pub address: String,
    /// What to run the program under, and further flags for it.
    pub wrapper: Vec<String>,
    pub flags: Vec<String>,
    process: Option<Process>,
    _port: Socket,
}

impl TestNode {
    fn new(number: usize, flags: Vec<String>) -> TestNode {
        let (_port, address) = reserve_port();
        let name = format!("n{}", char::from_digit(number as u32, 36).unwrap());
        TestNode {
            name,
            address: address.to_string(),
            wrapper: Vec::new(),
            flags,
            process: None,
            _port,
        }
    }

    fn table(&self, roles: &str) -> String {
        let (TestNode { name, address, .. }, roles) = (self, roles.split(' ').collect::<Vec<_>>());
        format!("[[node]]\nname = {name:?}\naddress = \"{address}\"\nroles = {roles:?}\n")
    }
}

pub struct TestCluster {
    pub nodes: Vec<TestNode>,
    pub file: PathBuf,
    is_durable: bool,
    pub directory: TempDir,
}

impl TestCluster {
    /// Nodes `n0`, `n1` and so on, each with its roles. None runs yet.
    pub fn plan(io: &str, storage: &str, faults: usize, roles: &[&str]) -> TestCluster {
        let directory = tempfile::Builder::new().prefix("bpaxos-test-").tempdir().unwrap();
        let mut text = format!("name = \"test\"\nfaults = {faults}\nstorage = \"{storage}\"\n");
        let node = |number| TestNode::new(number, vec!["--io".to_owned(), io.to_owned()]);
        let nodes: Vec<TestNode> = (0..roles.len()).map(node).collect();
        text.extend(nodes.iter().zip(roles).map(|(node, roles)| node.table(roles)));
        let file = directory.path().join("cluster.toml");
        fs::write(&file, text).unwrap();
        let cluster = TestCluster { nodes, file, is_durable: storage == "disk", directory };
        (0..roles.len()).filter(|_| cluster.is_durable).for_each(|node| cluster.init(node));
        cluster
    }

    /// Three running nodes that each have every role.
    pub fn coupled(io: &str, storage: &str) -> TestCluster {
        TestCluster::plan(io, storage, 1, &[ALL_ROLES; 3]).started()
    }

    pub fn started(mut self) -> TestCluster {
        self.start_all();
        self
    }

    pub fn start_all(&mut self) {
        (0..self.nodes.len()).for_each(|node| self.start(node));
        self.await_agreement();
    }

    pub fn edit(&self, from: &str, to: &str) {
        fs::write(&self.file, fs::read_to_string(&self.file).unwrap().replace(from, to)).unwrap();
    }

    /// Gives every node a port under `key`. The sockets keep the ports reserved.
    pub fn add_ports(&self, key: &str) -> Vec<(Socket, SocketAddr)> {
        let ports: Vec<_> = self.nodes.iter().map(|_| reserve_port()).collect();
        for (node, (_, address)) in self.nodes.iter().zip(&ports) {
            let line = format!("name = {:?}\n", node.name);
            self.edit(&line, &format!("{line}{key} = \"{address}\"\n"));
        }
        ports
    }

    pub fn data(&self, node: usize) -> PathBuf {
        self.directory.path().join(&self.nodes[node].name)
    }

    pub fn init(&self, node: usize) {
        stdout(self.run(
            "init",
            &["--name", &self.nodes[node].name, "--data", self.data(node).to_str().unwrap()],
        ));
    }

    /// The node also stops if the test is killed, as its input then closes.
    pub fn start(&mut self, node: usize) {
        let (data, log) =
            (self.data(node), File::create(self.data(node).with_extension("log")).unwrap());
        let TestNode { name, wrapper, flags, process, .. } = &mut self.nodes[node];
        let program: Vec<&str> = wrapper.iter().map(String::as_str).chain([BINARY]).collect();
        let mut command = Command::new(program[0]);
        command
            .args(&program[1..])
            .args(["node", "--until-stdin-closes", "--name", name])
            .args(&*flags);
        command.arg("--cluster").arg(&self.file).stdin(Stdio::piped()).stderr(log);
        if self.is_durable {
            command.arg("--data").arg(data);
        }
        *process = Some(Process(command.spawn().unwrap()));
    }

    pub fn id(&self, node: usize) -> u32 {
        self.nodes[node].process.as_ref().unwrap().0.id()
    }

    pub fn is_started(&self, node: usize) -> bool {
        self.nodes[node].process.is_some()
    }

    pub fn kill(&mut self, node: usize) {
        self.nodes[node].process = None;
    }

    /// Sends every signal before it waits for any node.
    pub fn kill_all(&mut self) {
        self.nodes
            .iter_mut()
            .filter_map(|node| node.process.as_mut())
            .for_each(|process| process.0.kill().unwrap());
        (0..self.nodes.len()).for_each(|node| self.kill(node));
    }

    pub fn exit_code(&mut self, node: usize) -> Option<i32> {
        self.nodes[node].process.take().unwrap().exit_status().code()
    }

    /// Starts a node that has to give up, with all of `words` in its error.
    #[track_caller]
    pub fn assert_refused(&mut self, node: usize, words: &[&str]) {
        self.start(node);
        assert_eq!(self.exit_code(node), Some(1));
        let log = self.log(node);
        assert!(words.iter().all(|word| log.contains(word)), "{words:?} are not all in: {log}");
    }

    pub fn log(&self, node: usize) -> String {
        fs::read_to_string(self.data(node).with_extension("log")).unwrap_or_default()
    }

    /// A number from the process's status in `/proc`, such as `VmHWM`.
    pub fn process_figure(&self, node: usize, name: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id(node))).unwrap();
        status
            .lines()
            .find(|line| line.starts_with(name))
            .unwrap()
            .split_whitespace()
            .nth(1)
            .unwrap()
            .parse()
            .unwrap()
    }

    pub fn run(&self, subcommand: &str, arguments: &[&str]) -> Output {
        bpaxos(&[&[subcommand, "--cluster", self.file.to_str().unwrap()], arguments].concat())
    }

    pub fn status(&self) -> Value {
        serde_json::from_slice(&self.run("status", &["--json"]).stdout).unwrap()
    }

    /// Waits until the cluster commits, all started nodes are up, and their replicas are alike.
    #[track_caller]
    pub fn await_agreement(&self) -> Value {
        let mut status = Value::Null;
        eventually("the started nodes agree", || {
            status = self.status();
            let is_started = |node: &&Value| {
                self.nodes.iter().any(|own| own.process.is_some() && node["name"] == own.name)
            };
            let started: Vec<&Value> =
                status["nodes"].as_array().unwrap().iter().filter(is_started).collect();
            let replicas: Vec<&&Value> =
                started.iter().filter(|node| !node["lag"].is_null()).collect();
            let is_alike = |replica: &&&Value| {
                replica["digest"].is_string()
                    && ["digest", "barrier"].iter().all(|key| replica[key] == replicas[0][key])
            };
            status["can_commit"] == true
                && started.iter().all(|node| node["state"] == "up")
                && replicas.iter().all(is_alike)
        });
        status
    }

    pub fn cluster(&self) -> Cluster {
        Cluster::load(&self.file).unwrap()
    }

    pub fn client(&self) -> Client {
        Client::connect(&self.cluster(), PATIENCE).unwrap()
    }

    /// Sets `count` keys to values of `bytes` each, `rounds` times over.
    pub fn fill(&self, count: u32, bytes: usize, rounds: usize) {
        let mut client = self.client();
        for key in (0..rounds).flat_map(|_| 0..count) {
            set(&mut client, format!("filler {key}").as_bytes(), &vec![key as u8; bytes]);
        }
    }
}

impl Drop for TestCluster {
    fn drop(&mut self) {
        for node in (0..self.nodes.len()).filter(|_| std::thread::panicking()) {
            println!("log of {}:\n{}", self.nodes[node].name, self.log(node));
        }
    }
}

/// How often the event called `name` has happened on `node`.
pub fn events(status: &Value, node: usize, name: &str) -> u64 {
    let shards = status["nodes"][node]["details"]["shards"].as_array().into_iter().flatten();
    shards.filter_map(|shard| shard["events"][name].as_u64()).sum()
}

#[track_caller]
pub fn set(client: &mut Client, key: &[u8], value: &[u8]) {
    let reply = client.call(&kv::Command::Set(key, value).to_bytes().unwrap(), PATIENCE).unwrap();
    assert_eq!(kv::Reply::decode(&reply), Some(kv::Reply::Done));
}

#[track_caller]
pub fn get(client: &mut Client, key: &[u8]) -> Option<Vec<u8>> {
    let reply = client.call(&kv::Command::Get(key).to_bytes().unwrap(), PATIENCE).unwrap();
    match kv::Reply::decode(&reply) {
        Some(kv::Reply::Value(value)) => Some(value.to_vec()),
        Some(kv::Reply::Missing) => None,
        other => panic!("{other:?}"),
    }
}

/// The whole response, or as much as came before the connection was closed or timed out.
pub fn http_get(address: SocketAddr, path: &str) -> String {
    let (mut stream, mut response) = (dial(address), String::new());
    let request = format!("GET {path} HTTP/1.1\r\nHost: node\r\n\r\n");
    let _ =
        stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_string(&mut response));
    response
}
