//! `bpaxos reconfigure`, under a load that must see no error and a linearizable history.

use std::fs;
use std::net::TcpStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::on_both_back_ends;
use crate::support::load::Load;
use crate::support::*;

on_both_back_ends!(all_three_nodes_are_replaced_in_turn);

fn files(cluster: &TestCluster, node: usize) -> Vec<String> {
    let entries = fs::read_dir(cluster.data(node)).unwrap();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

fn all_three_nodes_are_replaced_in_turn(io: &str) {
    let mut cluster = TestCluster::coupled(io, "disk");
    cluster.fill(2000, 1000, 1);
    let load = Load::start(&cluster, 8);
    for old in 0..3 {
        let new = cluster.add_node();
        let file = cluster.describe_coupled(&[old + 1, old + 2, new]);
        cluster.join(new, &file);
        // One is dead by then, one is removed while it runs, and one is frozen.
        match old {
            0 => cluster.kill(0),
            1 => {}
            _ => signal(cluster.id(2), Signal::STOP),
        }
        let plan = cluster.reconfigure(&file);
        assert!(
            plan.contains(&format!("add \"n{new}\""))
                && plan.contains(&format!("remove \"n{old}\""))
        );
        load.await_progress();
        cluster.kill(old);
    }
    assert_eq!(cluster.members(), (["n3", "n4", "n5"].map(String::from).to_vec(), 6));
    eventually("the earlier epochs' files are gone", || {
        files(&cluster, 3)
            .iter()
            .all(|name| name.ends_with(".json") || name.starts_with("epoch-6."))
    });
    cluster.kill_all();
    (3..6).for_each(|node| cluster.start(node));
    load.finish(&cluster);
    assert_eq!(get(&mut cluster.client(), b"filler 1999").unwrap(), [1999u32 as u8; 1000]);
}

#[test]
fn roles_faults_and_addresses_change_in_both_storage_modes() {
    for storage in ["disk", "memory"] {
        let mut cluster = TestCluster::coupled("auto", storage);
        let (load, first) = (Load::start(&cluster, 8), cluster.file.clone());
        let [n3, n4] = [cluster.add_node(), cluster.add_node()];
        let all = |node| (node, ALL_ROLES);

        let leaders =
            cluster.describe(1, &[all(0), all(1), all(2), (n3, "leader leader proposer")]);
        cluster.join(n3, &leaders);
        assert!(cluster.reconfigure(&leaders).contains("in one step"));
        eventually("the new leaders get requests", || {
            events(&cluster.status(), 3, "requests") > 100
        });

        let five = cluster.describe(2, &[0, 1, 2, n3, n4].map(all));
        cluster.join(n4, &five);
        assert!(cluster.reconfigure(&five).contains("change faults from 1 to 2"));
        cluster.kill(1);
        cluster.kill(2);
        load.await_progress();

        // Every address that is left moves at once, and the two dead nodes go.
        let before = cluster.nodes[0].address.clone();
        let ports = [0, n3, n4].map(|node| {
            let (port, address) = reserve_port();
            cluster.nodes[node].address = address.to_string();
            port
        });
        assert!(
            cluster.reconfigure(&cluster.describe_coupled(&[0, n3, n4])).contains("move \"n0\"")
        );
        eventually("the old port is closed", || TcpStream::connect(&before).is_err());
        load.await_progress();
        if storage == "disk" {
            cluster.kill(0);
            cluster.start_with(0, &first);
            cluster.kill(n3);
        }
        load.finish(&cluster);
        drop(ports);
    }
}

#[test]
fn a_lost_disk_is_replaced_under_the_same_name() {
    for storage in ["disk", "memory"] {
        let mut cluster = TestCluster::coupled("auto", storage);
        let (load, file) = (Load::start(&cluster, 8), cluster.file.clone());
        for node in 0..3 {
            cluster.kill(node);
            cluster.join(node, &file);
            eventually("it is outside", || cluster.status()["nodes"][node]["state"] == "outside");
            assert!(cluster.reconfigure(&file).contains(&format!("replace \"n{node}\"")));
            load.await_progress();
        }
        assert!(cluster.reconfigure(&file).contains("has these members already"));
        assert_eq!(cluster.members().1, 3);
        load.finish(&cluster);
    }
}

#[test]
fn voters_that_restart_in_memory_do_not_found_the_cluster_again() {
    let mut cluster = TestCluster::coupled("auto", "memory");
    set(&mut cluster.client(), b"k", b"v");
    let more = format!("leader {ALL_ROLES}");
    cluster.reconfigure(&cluster.describe(1, &[(0, ALL_ROLES), (1, ALL_ROLES), (2, &more)]));
    (0..2).for_each(|node| cluster.kill(node));
    (0..2).for_each(|node| cluster.start(node));
    eventually("they know", || {
        (0..2).all(|node| cluster.log(node).contains("does not know this node's data"))
    });
    cluster.kill(2);
    assert_eq!(cluster.status()["can_commit"], false);
}

#[test]
fn a_node_that_missed_the_change_learns_of_it_and_a_removed_one_only_points_the_way() {
    let mut cluster = TestCluster::plan("auto", "disk", 1, &[ALL_ROLES; 4]).started();
    let (load, first, mut idle) =
        (Load::start(&cluster, 8), cluster.file.clone(), cluster.client());
    set(&mut idle, b"k", b"v");
    let more = format!("leader {ALL_ROLES}");

    // n0 is down, and comes back with the new file although its directory is of the first epoch.
    cluster.kill(0);
    let plan = cluster.reconfigure(&cluster.describe_coupled(&[0, 1, 2]));
    assert!(plan.contains("Node \"n0\" is down"), "{plan}");
    cluster.start(0);
    cluster.await_agreement();

    // n1 is frozen, and n2 comes back with the old file, two epochs behind.
    signal(cluster.id(1), Signal::STOP);
    cluster.reconfigure(&cluster.describe(1, &[(0, &more), (1, ALL_ROLES), (2, ALL_ROLES)]));
    signal(cluster.id(1), Signal::CONT);
    cluster.await_agreement();
    cluster.kill(2);
    cluster.reconfigure(&cluster.describe(1, &[(0, &more), (1, &more), (2, ALL_ROLES)]));
    cluster.reconfigure(&cluster.describe(1, &[(0, &more), (1, &more), (2, &more)]));
    cluster.start_with(2, &first);
    cluster.await_agreement();

    cluster.kill(3);
    cluster.start_with(3, &first);
    eventually("n3 knows", || cluster.log(3).contains("not a member"));
    let mut left = files(&cluster, 3);
    left.sort();
    assert_eq!(left, ["machine.json", "node.json"]);
    cluster.kill(0);
    assert_eq!(get(&mut idle, b"k").unwrap(), b"v");
    let only_n3 = fs::read_to_string(&first).unwrap();
    let unused = [(); 3].map(|()| reserve_port());
    let only_n3 = (0..3).fold(only_n3, |text, node| {
        text.replace(&cluster.nodes[node].address, &unused[node].1.to_string())
    });
    let mut stale = bpaxos::Client::connect(&only_n3.parse().unwrap(), PATIENCE).unwrap();
    assert_eq!(get(&mut stale, b"k").unwrap(), b"v");
    let status = stdout(bpaxos(&["status", "--cluster", first.to_str().unwrap()]));
    assert!(status.contains("epoch 4") && status.contains("file has other members"), "{status}");
    load.finish(&cluster);
}

#[test]
fn a_bad_target_is_refused_before_anything_changes() {
    let mut cluster = TestCluster::coupled("auto", "disk");
    let new = cluster.add_node();
    let file = cluster.describe_coupled(&[0, 1, new]);
    let refuse = |cluster: &TestCluster, to: &std::path::Path, code, words: &[&str]| {
        assert_fails(&cluster.try_reconfigure(to), code, words);
    };
    refuse(&cluster, &cluster.describe_coupled(&[0, 1]), 2, &["at least 3 nodes"]);
    for (from, to, word) in
        [("\"test\"", "\"other\"", "name"), ("\"disk\"", "\"memory\"", "storage")]
    {
        let other = cluster.describe_coupled(&[0, 1, 2]);
        fs::write(&other, fs::read_to_string(&other).unwrap().replace(from, to)).unwrap();
        refuse(&cluster, &other, 2, &[word, "cannot change"]);
    }
    refuse(&cluster, &file, 1, &["nothing was changed", "\"n3\"", "init --join"]);

    let twin = TestCluster::plan("auto", "disk", 1, &[ALL_ROLES; 4]).started();
    let own = std::mem::replace(&mut cluster.nodes[new].address, twin.nodes[3].address.clone());
    refuse(&cluster, &cluster.describe_coupled(&[0, 1, new]), 1, &["data of another cluster"]);
    cluster.nodes[new].address = own;

    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let own =
        std::mem::replace(&mut cluster.nodes[2].address, taken.local_addr().unwrap().to_string());
    refuse(&cluster, &cluster.describe_coupled(&[0, 1, 2]), 1, &["\"n2\" cannot listen"]);
    cluster.nodes[2].address = own;

    cluster.join(new, &file);
    let plan = stdout(cluster.reconfiguration(&file).arg("--dry-run").output_in_time());
    assert!(plan.contains("in two steps") && plan.contains("Nothing was changed"), "{plan}");
    assert_eq!(cluster.members().1, 0);
    cluster.kill(0);
    cluster.kill(1);
    refuse(&cluster, &file, 1, &["at most 1 nodes of the target may be down"]);
}

#[test]
fn an_interrupted_change_is_finished_by_running_it_again() {
    let mut cluster = TestCluster::coupled("auto", "disk");
    cluster.fill(2000, 1000, 1);
    let (load, mut random) = (Load::start(&cluster, 8), fastrand::Rng::with_seed(1));
    for old in 0..4 {
        let new = cluster.add_node();
        let file = cluster.describe_coupled(&[old + 1, old + 2, new]);
        cluster.join(new, &file);
        // The command dies soon after it has asked for the first or the second step, and in half of
        // the rounds so does every node.
        let mut run = Process(cluster.reconfiguration(&file).spawn().unwrap());
        let lines = std::io::BufRead::lines(std::io::BufReader::new(run.0.stderr.take().unwrap()));
        let mut steps = lines.map(Result::unwrap).filter(|line| line.starts_with("Starting"));
        in_time("it has asked for the step", move || steps.nth(old % 2)).unwrap();
        std::thread::sleep(Duration::from_millis(random.u64(..30)));
        drop(run);
        if old >= 2 {
            cluster.kill_all();
            (old..new).for_each(|node| cluster.start(node));
            cluster.start_with(new, &file);
        }
        load.await_progress();
        cluster.reconfigure(&file);
        cluster.kill(old);
        assert_eq!(
            cluster.members().0,
            (old + 1..=new).map(|node| format!("n{node}")).collect::<Vec<_>>()
        );
    }
    load.finish(&cluster);
}

#[test]
fn of_two_changes_at_once_exactly_one_wins() {
    let mut cluster = TestCluster::coupled("auto", "disk");
    let (load, mut members) = (Load::start(&cluster, 8), vec![0, 1, 2]);
    for _ in 0..3 {
        let targets = [0, 1].map(|_| {
            let nodes = vec![members[1], members[2], cluster.add_node()];
            let file = cluster.describe_coupled(&nodes);
            cluster.join(nodes[2], &file);
            (file, nodes)
        });
        let runs = targets
            .each_ref()
            .map(|(file, _)| Process(cluster.reconfiguration(file).spawn().unwrap()));
        let outputs = runs.map(Process::output);
        let winner = outputs.iter().position(|output| output.status.success()).expect("one wins");
        assert_fails(&outputs[1 - winner], 1, &["another change"]);
        [members[0], targets[1 - winner].1[2]].into_iter().for_each(|node| cluster.kill(node));
        (cluster.file, members) = targets[winner].clone();
        assert_eq!(
            cluster.members().0,
            members.iter().map(|node| format!("n{node}")).collect::<Vec<_>>()
        );
    }
    load.finish(&cluster);
}

/// Starts to replace n2, and loses the new node on the way. Returns the change's target.
fn get_stuck_halfway(cluster: &mut TestCluster) -> PathBuf {
    let (first, new) = (cluster.file.clone(), cluster.add_node());
    let file = cluster.describe_coupled(&[0, 1, new]);
    cluster.join(new, &file);
    // With a directory in the way, it can never store the state.
    fs::create_dir(cluster.data(new).join("node.json.new")).unwrap();
    let mut command = std::process::Command::new(BINARY);
    command
        .args(["reconfigure", "--timeout", "4s", "--cluster"])
        .arg(&first)
        .arg("--to")
        .arg(&file);
    eventually("it is halfway", || {
        assert_fails(&command.output_in_time(), 1, &["gave up waiting"]);
        cluster.status()["is_changing"] == true
    });
    cluster.kill(new);
    file
}

#[test]
fn a_change_whose_new_node_dies_halfway_can_be_turned_to_another() {
    let mut cluster = TestCluster::coupled("auto", "disk");
    let load = Load::start(&cluster, 8);
    cluster.file = get_stuck_halfway(&mut cluster);
    let other = cluster.add_node();
    let file = cluster.describe_coupled(&[0, 1, other]);
    cluster.join(other, &file);
    cluster.reconfigure(&file);
    assert_eq!(cluster.members().0, ["n0", "n1", "n4"]);
    load.finish(&cluster);
}

#[test]
fn a_change_whose_new_node_dies_halfway_can_be_undone() {
    let mut cluster = TestCluster::coupled("auto", "disk");
    let (load, first) = (Load::start(&cluster, 8), cluster.file.clone());
    get_stuck_halfway(&mut cluster);
    let more = format!("leader {ALL_ROLES}");
    let other = cluster.describe(1, &[(0, &more), (1, ALL_ROLES), (2, ALL_ROLES)]);
    assert_fails(&cluster.try_reconfigure(&other), 1, &["another change is under way"]);
    assert!(cluster.reconfigure(&first).contains("remove \"n3\""));
    assert_eq!(cluster.status()["is_changing"], false);
    load.finish(&cluster);
}

#[test]
fn a_redis_connection_counts_on_through_the_removal_of_its_node() {
    let mut cluster = TestCluster::plan("auto", "disk", 1, &[ALL_ROLES; 3]);
    let ports = cluster.add_ports("redis");
    cluster.start_all();
    let nodes = [0; 3].map(|_| cluster.add_node());
    let file = cluster.describe_coupled(&nodes);
    nodes.into_iter().for_each(|node| cluster.join(node, &file));
    let (mut connection, mut count) = (dial_redis(&format!("redis://{}", ports[0].1)), 0);
    let mut increment = || {
        count += 1;
        assert_eq!(redis::cmd("INCR").arg("n").query::<u64>(&mut connection).unwrap(), count);
    };
    let mut run = Process(cluster.reconfiguration(&file).spawn().unwrap());
    let start = Instant::now();
    while run.0.try_wait().unwrap().is_none() {
        assert!(start.elapsed() < 5 * PATIENCE, "the change does not end");
        increment();
    }
    assert!(run.exit_status().success());
    (1..3).for_each(|node| cluster.kill(node));
    increment();
}

#[test]
fn new_nodes_without_join_found_no_second_cluster() {
    let mut cluster = TestCluster::coupled("auto", "memory");
    set(&mut cluster.client(), b"k", b"v");
    let nodes = [0, cluster.add_node(), cluster.add_node()];
    let file = cluster.describe_coupled(&nodes);
    nodes[1..].iter().for_each(|&node| cluster.start_with(node, &file));
    eventually("they know", || {
        nodes[1..].iter().all(|&node| cluster.log(node).contains("runs already"))
    });
    let output =
        bpaxos(&["kv", "--cluster", file.to_str().unwrap(), "--timeout", "1s", "set", "k", "w"]);
    assert_fails(&output, 1, &["not executed"]);
}

#[test]
fn a_replaced_leader_that_comes_back_leaves_its_place_to_the_new_one() {
    let mut cluster =
        TestCluster::plan("auto", "memory", 1, &["leader", ALL_ROLES, ALL_ROLES, ALL_ROLES])
            .started();
    let first = cluster.file.clone();
    cluster.kill(0);
    let new = cluster.add_node();
    let old_name = std::mem::replace(&mut cluster.nodes[new].name, "n0".to_owned());
    let file =
        cluster.describe(1, &[(new, "leader"), (1, ALL_ROLES), (2, ALL_ROLES), (3, ALL_ROLES)]);
    cluster.join(new, &file);
    cluster.reconfigure(&file);
    cluster.nodes[new].name = old_name;
    cluster.start_with(0, &first);
    eventually("it keeps out", || cluster.log(0).contains("not a member"));
    cluster.await_agreement();
}

#[test]
fn a_changed_cluster_outlives_new_addresses_for_all_its_nodes() {
    let mut cluster = TestCluster::coupled("auto", "disk");
    let more = format!("leader {ALL_ROLES}");
    let members = [(0, more.as_str()), (1, ALL_ROLES), (2, ALL_ROLES)];
    cluster.reconfigure(&cluster.describe(1, &members));
    set(&mut cluster.client(), b"k", b"v");
    cluster.kill_all();

    // The old addresses are now someone else's, who never answers.
    let _ports = [0, 1, 2].map(|node| {
        let (port, address) = reserve_port();
        let old = std::mem::replace(&mut cluster.nodes[node].address, address.to_string());
        let mut taken = None;
        eventually("the port is free", || {
            taken = std::net::TcpListener::bind(&old).ok();
            taken.is_some()
        });
        (port, taken)
    });
    let new = cluster.describe(1, &members);
    let old = std::mem::replace(&mut cluster.file, new.clone());
    cluster.start_all();
    assert_eq!(get(&mut cluster.client(), b"k").unwrap(), b"v");

    let load = Load::start(&cluster, 8);
    cluster.file = old;
    assert_eq!(cluster.reconfigure(&new).matches("move ").count(), 3);
    assert_eq!(cluster.status()["nodes"][2]["address"], cluster.nodes[2].address);
    load.finish(&cluster);
}

#[test]
fn a_leader_keeps_its_place_when_only_the_spelling_of_its_address_changes() {
    let roles = ["leader", ALL_ROLES, ALL_ROLES, ALL_ROLES];
    let mut cluster = TestCluster::plan("auto", "memory", 1, &roles).started();
    let first = cluster.file.clone();
    // The resolver reads this as 127.0.0.1.
    cluster.nodes[0].address = cluster.nodes[0].address.replace("127.", "0x7f.");
    cluster.reconfigure(&cluster.describe(1, &roles.into_iter().enumerate().collect::<Vec<_>>()));
    cluster.kill(0);
    cluster.start_with(0, &first);
    cluster.await_agreement();
    assert!(!cluster.log(0).contains("peers cannot reach"));
}

#[test]
fn a_node_that_cannot_record_a_change_still_sends_clients_on() {
    let mut cluster = TestCluster::coupled("auto", "disk");
    set(&mut cluster.client(), b"k", b"v");
    let new = cluster.add_node();
    let file = cluster.describe_coupled(&[0, 1, new]);
    cluster.join(new, &file);
    fs::create_dir(cluster.data(2).join("node.json.new")).unwrap();
    stdout(cluster.try_reconfigure(&file));
    eventually("it has tried", || cluster.log(2).contains("cannot record"));
    // Of the old file's nodes, one is gone and one is stuck in the old epoch.
    cluster.kill(1);
    assert_eq!(get(&mut cluster.client(), b"k").unwrap(), b"v");
}
