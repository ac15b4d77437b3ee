//! Blocking commands and subscriptions, across nodes.

use std::time::{Duration, Instant};

use crate::support::wire::{Wire, request, start};
use crate::support::*;

crate::on_both_back_ends!(
    waiters_are_served_in_turn_and_one_that_left_takes_nothing,
    messages_come_in_one_order_on_every_node
);

fn await_blocked(wire: &mut Wire, count: usize) {
    eventually("so many clients wait", || {
        wire.ask("INFO clients").contains(&format!("blocked_clients:{count}"))
    });
}

fn waiters_are_served_in_turn_and_one_that_left_takes_nothing(io: &str) {
    // The last node has no replica, so its waiters have to poll.
    let cluster =
        TestCluster::plan(io, "memory", 1, &[ALL_ROLES, ALL_ROLES, ALL_ROLES, "proposer"]);
    let ports = cluster.add_ports("redis");
    let (_cluster, [mut watcher, mut writer]) =
        (cluster.started(), [0, 1].map(|node| Wire::to(ports[node].1)));
    let commands = [
        "BLPOP jobs 0",
        "BLPOP other jobs 0\r\nPING",
        "BLMOVE jobs taken LEFT LEFT 0",
        "BZPOPMIN jobs 0",
        "XREAD BLOCK 0 STREAMS log $",
    ];
    let mut waiters = Vec::new();
    for command in commands {
        waiters.push(Wire::to(ports[0].1));
        waiters.last_mut().unwrap().send(&format!("{command}\r\n"));
        await_blocked(&mut watcher, waiters.len());
    }
    waiters.remove(0);
    await_blocked(&mut watcher, 4);
    assert_eq!(writer.ask("RPUSH jobs a b c"), ":3");
    assert_eq!(
        [waiters[0].hear(), waiters[0].hear(), waiters[1].hear()],
        ["*2 $4 jobs $1 a", "+PONG", "$1 b"]
    );
    assert_eq!(
        ["LPOP jobs 5", "ZADD jobs 1 z", "XADD log 5 f v"].map(|command| writer.ask(command)),
        ["*1 $1 c", ":1", "$3 5-0"]
    );
    assert_eq!(
        [waiters[2].hear(), waiters[3].hear()],
        ["*3 $4 jobs $1 z $1 1", "*1 *2 $3 log *1 *2 $3 5-0 *2 $1 f $1 v"]
    );

    let (mut remote, since) = (Wire::to(ports[3].1), Instant::now());
    assert_eq!(remote.ask("BRPOP late 0.15"), "*-1");
    assert!(since.elapsed() >= Duration::from_millis(150));
    assert!(remote.ask("SUBSCRIBE news").contains("no replica"));
    remote.send("BRPOP late 0\r\n");
    await_blocked(&mut Wire::to(ports[3].1), 1);
    assert_eq!([writer.ask("LPUSH late x"), remote.hear()], [":1", "*2 $4 late $1 x"]);
}

fn messages_come_in_one_order_on_every_node(io: &str) {
    let (mut cluster, ports) = start(io, "disk");
    let mut subscribers = [0, 1, 2].map(|node| Wire::to(ports[node].1));
    subscribers
        .iter_mut()
        .for_each(|wire| assert_eq!(wire.ask("PSUBSCRIBE *"), "*3 $10 psubscribe $1 * :1"));
    std::thread::scope(|scope| {
        for (node, (_, address)) in ports.iter().enumerate() {
            let mut wire = Wire::to(*address);
            scope.spawn(move || {
                (0..200).for_each(|number| {
                    assert_eq!(wire.ask(&format!("PUBLISH from{node} {number}")), ":1")
                })
            });
        }
    });
    let heard = subscribers.each_mut().map(|wire| Vec::from_iter((0..600).map(|_| wire.hear())));
    assert!(heard[0] == heard[1] && heard[0] == heard[2]);

    // A node that replays its log, or catches up, brings a new subscriber nothing old.
    cluster.kill(2);
    let mut publisher = Wire::to(ports[0].1);
    publisher.ask("PUBLISH news old");
    cluster.start(2);
    eventually("it has started", || cluster.log(2).contains("listening"));
    let mut late = Wire::to(ports[2].1);
    eventually("it has subscribed", || !late.ask("SUBSCRIBE news from0").starts_with('-'));
    publisher.ask("EVAL \"redis.call('publish', 'news', 'new')\" 0");
    assert_eq!(
        [late.hear(), late.hear()],
        ["*3 $9 subscribe $5 from0 :2", "*3 $7 message $4 news $3 new"]
    );
}

#[test]
fn a_subscriber_that_does_not_read_is_closed_and_holds_nobody_up() {
    let (cluster, ports) = start("auto", "memory");
    let [mut slow, mut quick, mut publisher] = [0; 3].map(|_| Wire::to(ports[0].1));
    [&mut slow, &mut quick].into_iter().for_each(|wire| _ = wire.ask("SUBSCRIBE news"));
    let message = request(&["PUBLISH", "news", &"x".repeat(1 << 20)]);
    for _ in 0..64 {
        publisher.send(&message);
        assert!(publisher.hear().starts_with(':') && quick.hear().len() > 1 << 20);
    }
    assert_eq!(publisher.ask("PUBSUB NUMSUB news"), "*2 $4 news :1");
    eventually("it is logged", || cluster.log(0).contains("does not read its messages"));
}
