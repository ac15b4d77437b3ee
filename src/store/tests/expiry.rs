//! Deadlines, with the time in the test's hands.

use super::*;
use crate::machine::Executors;
use crate::machine::check::run_dealt;

const NOW_US: u64 = 1_800_000_000_000_000;

fn store_now() -> Store {
    let mut store = Store::default();
    store.set_time(Time::at(NOW_US));
    store
}

#[test]
fn a_key_goes_only_by_a_wake_up_at_its_deadline() {
    let store = &mut store_now();
    assert_eq!([say(store, "SET k v PX 100"), say(store, "PTTL k")], ["+OK", ":100"]);
    assert_eq!(restarted(store).next_deadline_us(), Some(NOW_US + 100_000));
    store.set_time(Time::at(NOW_US + 5_000_000));
    store.wake(NOW_US + 99_999);
    assert_eq!([say(store, "GET k"), say(store, "PTTL k")], ["$1 v", ":0"]);
    store.wake(NOW_US + 100_000);
    assert_eq!((say(store, "GET k"), store.next_deadline_us()), ("$-1".to_owned(), None));
}

#[test]
fn while_the_clocks_disagree_no_key_goes_early() {
    let store = &mut Store::default();
    store.set_time(Time { earliest_us: NOW_US, latest_us: NOW_US + 3_600_000_000 });
    say(store, &format!("SET absolute v PXAT {}", NOW_US / 1000 + 5));
    say(store, "SET relative v PX 5");
    store.wake(NOW_US + 4000);
    assert_eq!(say(store, "EXISTS absolute relative"), ":2");
    store.wake(NOW_US + 3_600_004_000);
    assert_eq!(say(store, "EXISTS absolute relative"), ":1");
}

#[test]
fn many_keys_go_at_once_and_are_freed_in_steps() {
    let store = &mut store_now();
    (0..3 * REAPED_KEYS).for_each(|number| _ = say(store, &format!("SET {} 5 PX 1", key(number))));
    store.wake(NOW_US + 1000);
    let (store, last) = (&mut restarted(store), [1, 2, 3].map(|back| key(3 * REAPED_KEYS - back)));
    assert_eq!(
        ["DBSIZE", "KEYS *", "RANDOMKEY"].map(|command| say(store, command)),
        [":0", "*0", "$-1"]
    );
    assert!(say(store, "SCAN 0 COUNT 100").ends_with(" *0"));
    assert_eq!(
        [format!("INCR {}", last[0]), format!("TTL {}", last[0])]
            .map(|command| say(store, &command)),
        [":1", ":-1"]
    );
    let dealt = [
        Command::Get(last[1].as_bytes()),
        Command::Delete(last[1].as_bytes()),
        Command::Set(last[2].as_bytes(), b"v"),
    ];
    let dealt = dealt.map(|command| command.to_bytes().unwrap());
    let (replies, _) = run_dealt(
        store,
        (&dealt.each_ref().map(Vec::as_slice), Time::default()),
        &mut Executors::in_turn(2),
    )
    .unwrap();
    assert_eq!(replies, [[1], [1], [0]]);
    (0..2).for_each(|_| store.wake(NOW_US + 1000));
    assert_eq!(
        (store.next_deadline_us(), store.first.table.len(), store.first.side.marked),
        (None, 2, 0)
    );
}
