//! `SCAN` through the Redis ports.

use std::net::TcpStream;

use crate::support::*;

#[test]
fn a_cursor_moves_between_the_ports_while_other_keys_come_and_go() {
    let cluster = TestCluster::plan("epoll", "memory", 1, &[ALL_ROLES; 3]);
    let ports = cluster.add_ports("redis");
    let _cluster = cluster.started();
    let connect = |port: usize| {
        let address = ports[port].1;
        eventually("it listens", || TcpStream::connect(address).is_ok());
        dial_redis(&format!("redis://{address}/"))
    };
    let mut connections = [0, 1, 2].map(connect);
    let names = |prefix: &str, count: usize| -> Vec<String> {
        (0..count).map(|number| format!("{prefix}:{number:04}")).collect()
    };
    let set_all = |keys: &[String], connection: &mut redis::Connection| {
        let pairs: Vec<_> = keys.iter().map(|key| (key, "v")).collect();
        redis::cmd("MSET").arg(&pairs).exec(connection).unwrap();
    };
    let (kept, passing) = (names("kept", 3000), names("passing", 4000));
    set_all(&kept, &mut connections[0]);

    let (mut cursor, mut seen) = (0u64, Vec::new());
    for call in 0.. {
        assert!(call <= (kept.len() + passing.len()) / 50);
        let connection = &mut connections[call % 3];
        match call % 20 {
            5 => set_all(&passing, connection),
            15 => redis::cmd("DEL").arg(&passing).exec(connection).unwrap(),
            _ => {}
        }
        let mut scan = redis::cmd("SCAN");
        scan.arg(cursor).arg(&["MATCH", "kept:*", "COUNT", "50"]);
        // Inside a transaction, every replica runs it.
        let (next, keys): (u64, Vec<String>) = if call % 4 == 3 {
            let mut transaction = redis::pipe();
            transaction.atomic().del("absent").ignore().add_command(scan);
            transaction.query::<((u64, Vec<String>),)>(connection).unwrap().0
        } else {
            scan.query(connection).unwrap()
        };
        assert!(keys.len() <= 54 && next < 1 << 53);
        seen.extend(keys);
        cursor = next;
        if cursor == 0 {
            break;
        }
    }
    seen.sort();
    assert!(seen == kept);
}
