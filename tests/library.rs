//! The typed layer, the test cluster and the admin calls, as a user of the library has them. It also runs
//! without the default features.

use std::collections::{BTreeMap, HashMap};
use std::net::TcpListener;
use std::time::{Duration, Instant};

use bpaxos::testing::TestCluster;
use bpaxos::typed::{self, Client, Context, Service};
use bpaxos::{ClientError, Cluster, Flaw, Footprint, Node, NodeOptions, admin, kv};
use serde::{Deserialize, Serialize};

const PATIENCE: Duration = Duration::from_secs(60);

/// Adds `step` to a counter. The two kinds differ only in their names.
#[derive(Clone, Serialize, Deserialize)]
struct Counters<const IS_OTHER: bool> {
    step: u64,
    counts: BTreeMap<String, u64>,
}

#[derive(Serialize, Deserialize)]
enum Command {
    Add(String),
    Get(String),
}

impl<const IS_OTHER: bool> Service for Counters<IS_OTHER> {
    const NAME: &str = if IS_OTHER { "other" } else { "counters" };
    type Command = Command;
    type Reply = u64;

    fn footprint(command: &Command, footprint: &mut Footprint) {
        match command {
            Command::Add(key) => footprint.write(key.as_bytes()),
            Command::Get(key) => footprint.read(key.as_bytes()),
        }
    }

    fn apply(&mut self, command: Command, _: &Context) -> u64 {
        match command {
            Command::Add(key) => {
                *self.counts.entry(key).and_modify(|count| *count += self.step).or_insert(self.step)
            }
            Command::Get(key) => self.counts.get(&key).copied().unwrap_or(0),
        }
    }
}

fn counters<const IS_OTHER: bool>() -> Counters<IS_OTHER> {
    Counters { step: 7, counts: BTreeMap::new() }
}

fn connect(cluster: &Cluster) -> Client<Counters<false>> {
    Client::connect(cluster, PATIENCE).unwrap()
}

fn add(client: &mut Client<Counters<false>>) -> u64 {
    client.call(&Command::Add("k".to_owned()), PATIENCE).unwrap()
}

/// Its nodes are named by their positions, and their ports stay reserved.
fn plan(roles: &[&str]) -> (impl Fn(&[usize]) -> Cluster + use<>, tempfile::TempDir) {
    let reserve = |roles: &&str| {
        let socket =
            socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&"127.0.0.1:0".parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
        (TcpListener::from(socket), roles.to_string())
    };
    let ports: Vec<_> = roles.iter().map(reserve).collect();
    let cluster = move |members: &[usize]| {
        let add = |builder: bpaxos::ClusterBuilder, &node: &usize| {
            let (port, roles) = &ports[node];
            builder.node_with_roles(
                &node.to_string(),
                port.local_addr().unwrap(),
                &Vec::from_iter(roles.split(' ')),
            )
        };
        members.iter().fold(Cluster::builder("test"), add).build().unwrap()
    };
    (cluster, tempfile::tempdir().unwrap())
}

fn options(directory: &tempfile::TempDir, node: usize) -> NodeOptions {
    let mut options = NodeOptions::default();
    options.data = Some(directory.path().join(node.to_string()));
    options
}

const ALL: &str = "leader dependency proposer acceptor replica";

#[test]
fn a_service_keeps_its_state_and_its_arguments_through_kills_and_checkpoints() {
    let mut nodes = TestCluster::start_typed(counters::<false>()).unwrap();
    let client = &mut connect(nodes.cluster());
    // Its checkpoint takes several records.
    let long = |number: u8| Command::Add(number.to_string().repeat(1 << 20));
    (0..3).for_each(|number| assert_eq!(client.call(&long(number), PATIENCE), Ok(7)));
    for node in 0..3 {
        nodes.kill(node);
        assert_eq!(add(client), 7 * (node as u64 + 1));
        let status = admin::status(nodes.cluster(), PATIENCE);
        assert!(status.can_commit && !status.nodes[node].up && nodes.node(node).is_none());
        nodes.restart(node).unwrap();
    }
    (0..3).for_each(|node| nodes.kill(node));
    (0..3).for_each(|node| nodes.restart(node).unwrap());
    assert_eq!(client.call(&Command::Get("k".to_owned()), PATIENCE), Ok(21));
    assert_eq!(client.call(&long(1), PATIENCE), Ok(14));
}

#[test]
fn bytes_that_are_no_command_get_an_error_and_change_nothing() {
    let nodes = TestCluster::start_typed(counters::<false>()).unwrap();
    let mut raw = bpaxos::Client::connect(nodes.cluster(), PATIENCE).unwrap();
    let endless = [&b"\xa1\x63Add\x7b"[..], &[0xff; 8]].concat();
    for bytes in [&b""[..], b"\xa1\x63Add\x61k\0", &[0x81; 100_000], &[0xc1; 100_000], &endless] {
        assert_eq!(raw.call(bytes, PATIENCE).unwrap()[0], 1);
    }
    assert_eq!(add(&mut connect(nodes.cluster())), 7);
}

#[test]
fn the_check_finds_a_hash_map() {
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Hashed(HashMap<u8, ()>);
    impl Service for Hashed {
        const NAME: &str = "hashed";
        type Command = u8;
        type Reply = ();
        fn apply(&mut self, key: u8, _: &Context) {
            self.0.insert(key, ());
        }
    }
    let flaw = typed::check(&Hashed::default(), &Vec::from_iter(0..40));
    assert!(matches!(flaw, Err(Flaw::BadSnapshot(..) | Flaw::NotDeterministic(_))), "{flaw:?}");
}

#[test]
fn the_deepest_command_fits_into_the_state_and_a_deeper_one_is_refused() {
    use serde_json::{Value, json};
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Documents(Vec<BTreeMap<u8, Value>>);
    impl Service for Documents {
        const NAME: &str = "documents";
        type Command = Value;
        type Reply = ();
        fn apply(&mut self, value: Value, _: &Context) {
            self.0.push([(0, value)].into());
        }
    }
    let nested = |depth| (0..depth).fold(json!(1), |inner, _| json!([inner]));
    assert_eq!(typed::check(&Documents::default(), &[nested(64), nested(1)]), Ok(()));
    let nodes = TestCluster::start_typed(Documents::default()).unwrap();
    let error = Client::<Documents>::connect(nodes.cluster(), PATIENCE)
        .unwrap()
        .call(&nested(65), PATIENCE);
    assert!(matches!(error, Err(ClientError::NotUnderstood(_))), "{error:?}");
}

#[test]
fn a_session_is_refused_by_another_client() {
    let nodes = TestCluster::start::<kv::Store>().unwrap();
    let [mut one, mut other] =
        [(); 2].map(|()| bpaxos::Client::connect(nodes.cluster(), PATIENCE).unwrap());
    let (foreign, own) = (one.open_session(), other.open_session());
    assert_eq!(other.submit(foreign, b"", 0, PATIENCE), Err(ClientError::SessionClosed));
    other.close_session(foreign);
    assert_eq!(other.submit(own, b"", 0, PATIENCE), Ok(()));
}

#[test]
fn another_machine_is_refused_as_a_client_as_a_peer_and_on_a_directory() {
    // The voters use no machine, so they may be of any program.
    let (voter, user) = ("dependency proposer acceptor", "leader replica");
    let (plan, directory) = plan(&[voter, voter, voter, user, user]);
    let cluster = plan(&[0, 1, 2, 3, 4]);
    let own = |node| options(&directory, node);
    (0..5)
        .for_each(|node| Node::init(&cluster, &node.to_string(), own(node).data.unwrap()).unwrap());
    let _voters = [0, 1, 2]
        .map(|node| Node::start::<kv::Store>(&cluster, &node.to_string(), own(node)).unwrap());
    let right = typed::start(&cluster, "3", own(3), counters::<false>()).unwrap();
    assert_eq!(add(&mut connect(&cluster)), 7);
    let has_met_all = || {
        admin::status(&cluster, PATIENCE).nodes[3]
            .problem
            .as_ref()
            .is_some_and(|problem| !problem.contains("acceptor") && !problem.contains("dependency"))
    };
    let start = Instant::now();
    while !has_met_all() {
        assert!(start.elapsed() < PATIENCE, "node 3 has not met the voters");
        std::thread::sleep(Duration::from_millis(20));
    }

    let error = Client::<Counters<true>>::connect(&cluster, Duration::from_secs(2)).err().unwrap();
    assert!(error.to_string().contains(r#"it runs the state machine "counters", and this client is for the state machine "other""#), "{error}");

    let _wrong = typed::start(&cluster, "4", own(4), counters::<true>()).unwrap();
    let mut stranger = Client::<Counters<true>>::connect(&cluster, PATIENCE).unwrap();
    assert!(stranger.call(&Command::Add("k".to_owned()), Duration::from_secs(1)).is_err());
    assert_eq!(add(&mut connect(&cluster)), 14);

    drop(right);
    let error = Node::start::<kv::Store>(&cluster, "3", own(3)).err().unwrap();
    assert!(error.to_string().contains(r#"it holds the state machine "counters""#), "{error}");
}

#[cfg(feature = "cli")]
#[test]
fn the_kv_command_does_not_run_on_a_machine_without_a_name() {
    #[derive(Default)]
    struct Nameless;
    impl bpaxos::StateMachine for Nameless {
        fn footprint(_: &[u8], _: &mut Footprint) {}
        fn apply(&mut self, _: &[u8], _: &mut Vec<u8>) {}
        fn snapshot(&mut self) -> bpaxos::Snapshot {
            bpaxos::Snapshot::new(|_| Ok(()))
        }
        fn restore(_: &mut bpaxos::RecordReader<'_>) -> std::io::Result<Self> {
            Ok(Nameless)
        }
    }
    let (nodes, file) =
        (TestCluster::start::<Nameless>().unwrap(), tempfile::NamedTempFile::new().unwrap());
    let table = |node: admin::NodeReport| {
        format!(
            "[[node]]\nname = {:?}\naddress = {:?}\nroles = {:?}\n",
            node.name, node.address, node.roles
        )
    };
    let tables =
        String::from_iter(admin::status(nodes.cluster(), PATIENCE).nodes.into_iter().map(table));
    std::fs::write(&file, format!("name = 'test'\nfaults = 1\n{tables}")).unwrap();
    let mut kv = std::process::Command::new(env!("CARGO_BIN_EXE_bpaxos"));
    let output = kv.args(["kv", "--cluster"]).arg(file.path()).args(["get", "k"]).output().unwrap();
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(
        error.contains("not executed") && error.contains("it runs a state machine without a name"),
        "{error}"
    );
}

#[test]
fn a_cluster_is_backed_up_restored_and_changed_by_calls() {
    let (old, (plan, directory)) =
        (TestCluster::start_typed(counters::<false>()).unwrap(), plan(&[ALL; 5]));
    let backup = directory.path().join("backup");
    assert_eq!(add(&mut connect(old.cluster())), 7);
    admin::backup(old.cluster(), &backup, PATIENCE).unwrap();

    let (first, second) = (plan(&[0, 1, 2]), plan(&[1, 2, 3]));
    let start = |node: usize| {
        let (name, options) = (node.to_string(), options(&directory, node));
        let (cluster, data) =
            (if node < 3 { &first } else { &second }, options.data.as_ref().unwrap());
        if node < 3 {
            Node::restore(cluster, &name, data, &backup)
        } else {
            Node::init_joining(cluster, &name, data)
        }
        .unwrap();
        typed::start(cluster, &name, options, counters::<false>()).unwrap()
    };
    let [removed, _kept @ ..] = [0, 1, 2, 3].map(start);
    assert_eq!(add(&mut connect(&first)), 14);
    let (mistaken, own) = (plan(&[0, 1, 2, 4]), options(&directory, 4));
    Node::init_joining(&mistaken, "4", own.data.as_ref().unwrap()).unwrap();
    let _store = Node::start::<kv::Store>(&mistaken, "4", own).unwrap();
    let error = admin::reconfigure(&first, &mistaken, PATIENCE).unwrap_err().to_string();
    assert!(error.contains("nothing was changed") && error.contains("bpaxos.kv"), "{error}");
    let epoch = admin::reconfigure(&first, &second, PATIENCE).unwrap();
    drop(removed);
    let status = admin::status(&second, PATIENCE);
    assert_eq!((status.epoch, status.can_commit, status.is_file_stale), (epoch, true, false));
    assert_eq!(add(&mut connect(&second)), 21);
}
