//! The budget of work.

use super::*;

const OVER: &str = "-ERR over the budget of work for one command or transaction";
const TOO_BIG: &str = "-ERR the command was executed, but its reply is over the limit of 2 MiB";
const FIRST: Conditions = Conditions { level: level::FIRST, is_out_of_memory: false };

fn long_key(number: usize, bytes: usize) -> String {
    "a".repeat(bytes) + &key(number)
}

/// It fails only at its end, from each place in a [`long_key`].
fn costly_pattern() -> String {
    format!("*{}b", "a".repeat(1000))
}

#[test]
fn a_transaction_runs_out_of_passes_and_its_other_steps_run() {
    let mut store = store_of((0..100_000).map(key));
    let steps = [vec![step("KEYS x*"); 20_000], vec![step("KEYS *"), step("INCR n")]].concat();
    // A pass takes 16 + 1 + 1 units a key. One is free, and 2^25 units pay for 18 more.
    let expected = format!("*20002 {}{}:1", "*0 ".repeat(19), format!("{OVER} ").repeat(19_982));
    assert!(exec(&mut store, &steps) == expected);
    assert_eq!(ask(&mut store, "KEYS n*"), "*1 $1 n");
}

#[test]
fn a_pipeline_stops_early_and_none_of_its_commands_fails() {
    let mut store = store_of((0..100_000).map(key));
    assert_eq!(run_steps(&mut store, &vec![step("KEYS x*"); 100]), (3, "*0 *0 *0".to_owned()));
    let passes = transaction(&vec![step("KEYS x*"); 19], &[]);
    let (count, replies) = run_steps(&mut store, &[step("KEYS x*"), passes, step("DBSIZE")]);
    assert_eq!((count, replies), (2, format!("*0 *19{}", " *0".repeat(19))));
}

#[test]
fn one_plain_pass_is_affordable_when_it_costs_more_than_the_budget() {
    // The pattern reads each of 36 million bytes.
    let mut store = store_of((0..600).map(|number| long_key(number, 60_000)));
    assert_eq!(ask(&mut store, "KEYS *x*"), "*0");
    assert_eq!(exec(&mut store, &vec![step("KEYS *x*"); 2]), format!("*2 *0 {OVER}"));
}

#[test]
fn a_costly_pattern_fails_and_uses_up_the_budget() {
    let mut store = store_of((0..50).map(|number| long_key(number, 60_000)));
    let class = format!("*[{}]", "b".repeat(1000));
    assert_eq!(ask(&mut store, &format!("KEYS {class}")), OVER);
    assert_eq!(ask(&mut store, &format!("SCAN 0 COUNT 100 MATCH {}", costly_pattern())), OVER);
    let steps = [step(&format!("KEYS {class}")), step("KEYS x*"), step("DBSIZE")];
    assert_eq!(exec(&mut store, &steps), format!("*3 {OVER} {OVER} :50"));
}

#[test]
fn the_outcome_does_not_depend_on_the_layout_or_the_history() {
    let keys =
        || (0..3000).map(|number| long_key(number, if number % 500 == 0 { 2000 } else { 3 }));
    let (mut plain, mut worn) = (store_of(keys()), store_of((0..20_000).map(key)));
    let _held = worn.snapshot();
    keys().rev().for_each(|key| worn.set(key.as_bytes(), b"v"));
    (0..20_000).for_each(|number| assert!(worn.first.remove(key(number).as_bytes())));
    let round = [step(&format!("KEYS {}", costly_pattern())), step("SCAN 0 MATCH *7")];
    let steps = vec![round; 10].concat();
    let reply = exec(&mut plain, &steps);
    assert!(reply.starts_with("*20 *0 *2 ") && reply.ends_with(OVER), "{reply}");
    assert_eq!(exec(&mut worn, &steps), reply);
}

#[test]
fn the_first_level_has_no_budget() {
    let mut store = store_of((0..100_000).map(key));
    store.set_conditions(FIRST);
    let steps = vec![step("KEYS x*"); 25];
    assert_eq!(run_steps(&mut store, &steps).0, 25);
    assert_eq!(exec(&mut store, &steps), format!("*25{}", " *0".repeat(25)));
}

#[test]
fn replies_that_are_thrown_away_count_as_work() {
    let mut store = Store::default();
    store.set(b"big", &vec![b'v'; MAX_VALUE_BYTES]);
    let gets = transaction(&vec![step("GET big"); 50], &[]);
    // Each writes 2 MiB, which is a sixteenth of what a script may do.
    assert_eq!(run_steps(&mut store, &vec![gets; 100]), (17, [TOO_BIG; 17].join(" ")));
}

#[test]
fn a_read_does_not_fail_for_the_replies_before_it() {
    let mut store = Store::default();
    store.set(b"big", &vec![b'v'; 1_000_000]);
    store.set(b"small", &vec![b'v'; 200_000]);
    let steps = [step("GET small"), step("MGET big big")];
    assert_eq!(run_steps(&mut store, &steps).0, 1);
    assert_eq!(ask(&mut store, "MGET big big").len(), 2_000_022);
    assert_eq!(ask(&mut store, "MGET big big big"), TOO_BIG);
    store.set_conditions(FIRST);
    assert!(run_steps(&mut store, &steps).1.ends_with(TOO_BIG));
}

#[test]
fn a_transaction_pays_once_for_each_long_value_that_it_appends_to() {
    let mut store = Store::default();
    (0..65).for_each(|number| store.set(key(number).as_bytes(), &vec![b'v'; 1 << 19]));
    let append = |number| step(&format!("APPEND {} x", key(number)));
    let reply = exec(&mut store, &vec![append(64); 50_000]);
    assert!(reply.ends_with(" :574288") && !reply.contains("ERR"));
    assert_eq!(run_steps(&mut store, &(0..65).map(append).collect::<Vec<_>>()).0, 64);

    let costly = step(&format!("KEYS {}", costly_pattern()));
    store.set(long_key(0, 60_000).as_bytes(), b"v");
    let steps = [append(0), costly, append(0), append(1), step("APPEND a b"), step("APPEND a c")];
    assert_eq!(exec(&mut store, &steps), format!("*6 :524290 {OVER} :524291 {OVER} :1 :2"));
    assert_eq!(ask(&mut store, &format!("STRLEN {}", key(1))), ":524289");
}

#[test]
fn a_first_level_scan_that_matches_more_than_it_keeps_starts_with_the_first_keys() {
    let keys = || (0..750_000).map(key);
    let mut store = store_of(keys());
    store.set_conditions(FIRST);
    let place = |key: &String| bpaxos_wire::hash::hash(key.as_bytes()) as u32;
    let mut first: Vec<_> = keys().map(|key| (place(&key), key)).collect();
    first.retain(|(place, _)| *place < u32::MAX / 10);
    first.sort_unstable();
    let reply = ask(&mut store, "SCAN 0 COUNT 1000000");
    let cursor: u32 = reply.split(' ').nth(2).unwrap().parse().unwrap();
    first.retain(|(place, _)| *place < cursor);
    assert_eq!(first.len(), (1 << 20) / 24 + 1);
    assert!(reply.split(' ').skip(5).step_by(2).eq(first.iter().map(|(_, key)| key)));
    assert_eq!(ask(&mut store, "KEYS *"), TOO_BIG);
}

#[test]
fn a_flush_drops_the_watches_of_the_keys_that_it_removes() {
    // With more keys than watches, and with fewer.
    for others in [100, 0] {
        let mut store = store_of((0..=others).map(key));
        ask(&mut store, &format!("ADD-WATCHES +OK t {} absent", key(0)));
        assert_eq!(ask(&mut store, "FLUSHALL"), "+OK");
        assert_eq!(store.first.watches.iter().map(|(key, _)| key).collect::<Vec<_>>(), [b"absent"]);
    }
}
