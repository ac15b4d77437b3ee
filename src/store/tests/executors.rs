//! Executors leave no trace in replies, in the state, or in its count of memory.

use super::random_commands::{EXACT, UNORDERED, random_words};
use super::types::CHOSEN;
use super::*;
use crate::machine::Executors;
use crate::machine::check::{run as run_alone, run_dealt};
use crate::store::routing::JOINED;

const NOW_US: u64 = 1_800_000_000_000_000;

/// What applications pipeline. All of these can be cut out of their pipeline.
const PIPELINED: &str = "SET k v|SET k v o|GET k|GET H|INCR k|INCRBY k v|DEL k|DEL H|GETSET k v|GETDEL k|SET k v PX 600|\
    SETEX k 1 v|GETEX k PX 900|PEXPIRE L 300|EXPIRE H i|PERSIST k|PTTL k|TYPE Z|HSET H m v m v|HDEL H m|HINCRBY H m v|HLEN H|\
    RPUSH L m m|LLEN L|SADD S m m m|SREM S m|SISMEMBER S m|ZADD Z f m|ZINCRBY Z f m|ZRANK Z m|ZSCORE Z m";

/// A wide script of `commands`.
fn pipeline(commands: &[Vec<String>], database: u8) -> Vec<u8> {
    let steps: Vec<Vec<u8>> = commands.iter().map(|words| wide(words, database)).collect();
    let head_bytes = wide(&["ping"], 0).len() - step("PING").len();
    let later_steps = steps[1..].iter().flat_map(|script| &script[head_bytes..]);
    steps[0].iter().chain(later_steps).copied().collect()
}

fn random_pipeline(random: &mut fastrand::Rng) -> Vec<u8> {
    let (shapes, most) = match random.u8(..16) {
        0..3 => (EXACT, 1),
        3 => (EXACT, 4),
        4 => (UNORDERED, 2),
        5 => (CHOSEN, 2),
        _ => (PIPELINED, 12),
    };
    let commands =
        Vec::from_iter((0..random.usize(1..=most)).map(|_| random_words(shapes, random)));
    match random.u8(..200) {
        0 => script(&[step(&format!("ADD-WATCHES r t {}", ["a", "h1", "l2"][random.usize(..3)]))]),
        1..6 => script(&[transaction(&[step("MGET a b ab c")], &["a", "h1", "l2"])]),
        choice => pipeline(&commands, u8::from(choice < 30)),
    }
}

fn events_of(store: &mut Store, executors: &mut Executors) -> Vec<Vec<u8>> {
    let mut events = Vec::new();
    executors.take_events(store, &mut |event| events.push(event.to_vec()));
    events
}

fn random_command(random: &mut fastrand::Rng, sets: u8) -> Vec<u8> {
    let (key, value) = (key(random.usize(..4000)), "v".repeat(random.usize(..40)));
    let mut command = match random.u16(..400) {
        0 => script(&[step(&format!("ADD-WATCHES r t {key}"))]),
        1 => script(&[transaction(&[step("DBSIZE")], &[&key])]),
        2 => script(&[step(&format!("SET {key} {value} NX"))]),
        3 => script(&[step(&format!("GET {key}")), step("SCAN 0")]),
        4..40 => script(&[step(&format!("GET {key}"))]),
        40..60 => script(&[step(&format!("SET {key} {value}"))]),
        60..100 => Command::Get(key.as_bytes()).to_bytes().unwrap(),
        _ if random.u8(..100) < sets => {
            Command::Set(key.as_bytes(), value.as_bytes()).to_bytes().unwrap()
        }
        _ => Command::Delete(key.as_bytes()).to_bytes().unwrap(),
    };
    if let Some(script) = Script::decode(&command.clone()) {
        command.clear();
        Script { is_wide: random.u8(..8) > 0, is_resp3: random.bool(), ..script }
            .encode(&mut command);
    }
    command
}

#[test]
fn any_number_of_executors_gives_the_same_replies_and_digests() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut plain, mut others) = (
        Store::default(),
        [1, 2, 3, 16].map(|count| (Store::default(), Executors::in_turn(count))),
    );
    for round in 0..24 {
        let commands: Vec<Vec<u8>> = (0..2000)
            .map(|_| random_command(&mut random, if round / 6 % 2 == 0 { 95 } else { 0 }))
            .collect();
        let commands: Vec<&[u8]> = commands.iter().map(Vec::as_slice).collect();
        let conditions = Conditions { is_out_of_memory: round == 4, ..Conditions::default() };
        plain.set_conditions(conditions);
        let expected = run_alone(&mut plain, &commands).unwrap();
        for (store, executors) in &mut others {
            store.set_conditions(conditions);
            let _held = (round % 2 == 0).then(|| store.snapshot());
            assert!(
                run_dealt(store, (&commands, Time::default()), executors).unwrap() == expected,
                "round {round}"
            );
            assert_eq!(store.first.table.memory_bytes(), store.first.table.recount_memory_bytes());
            assert_eq!(store.first.table.key_bytes(), plain.first.table.key_bytes());
        }
    }
}

#[test]
fn replies_that_executors_cannot_hold_at_once_come_in_order() {
    let filled = || {
        let mut store = store_of((0..2000).map(key));
        (0..8).for_each(|number| store.set(key(number).as_bytes(), &vec![number as u8; 900_000]));
        store
    };
    let gets: Vec<Vec<u8>> = (0..90)
        .map(|number| Command::Get(key(number % 19).as_bytes()).to_bytes().unwrap())
        .collect();
    let gets: Vec<&[u8]> = gets.iter().map(Vec::as_slice).collect();
    let dealt =
        run_dealt(&mut filled(), (&gets, Time::default()), &mut Executors::in_turn(3)).unwrap();
    assert!(dealt == run_alone(&mut filled(), &gets).unwrap());
}

#[test]
fn pipelines_of_every_type_are_spread_and_leave_no_trace_of_that() {
    let random = &mut fastrand::Rng::with_seed(2);
    let mut plain = Store::default();
    let mut others = [1, 2, 3, 64].map(|count| (Store::default(), Executors::in_turn(count)));
    for round in 0..60 {
        let commands = Vec::from_iter((0..200).map(|_| random_pipeline(random)));
        let commands = Vec::from_iter(commands.iter().map(Vec::as_slice));
        let time = Time::at(NOW_US + round * 250_000);
        let begin_round = |store: &mut Store| {
            store.set_conditions(Conditions {
                is_out_of_memory: round == 9,
                ..Conditions::default()
            });
            store.set_time(time);
            store.wake(time.earliest_us);
        };
        begin_round(&mut plain);
        let expected = run_alone(&mut plain, &commands).unwrap();
        let events = events_of(&mut plain, &mut Executors::default());
        for (store, executors) in &mut others {
            begin_round(store);
            let _held = (round % 2 == 0).then(|| store.snapshot());
            let found = run_dealt(store, (&commands, time), executors).unwrap();
            let wrong = found.0.iter().zip(&expected.0).position(|(one, other)| one != other);
            assert_eq!((wrong, found.1), (None, expected.1), "round {round}");
            assert_eq!(store.next_deadline_us(), plain.next_deadline_us(), "round {round}");
            // Events of different keys may change places.
            let sorted = |mut events: Vec<Vec<u8>>| (events.sort(), events).1;
            assert_eq!(sorted(events_of(store, executors)), sorted(events.clone()));
        }
    }
    assert!(JOINED.get() > 30_000, "{}", JOINED.get());
}

#[test]
fn a_pipeline_that_stops_at_the_limit_of_its_reply_stops_there_with_any_executors() {
    let words = |command: String| Vec::from_iter(command.split(' ').map(String::from));
    let for_all_keys = |command: &str| {
        let commands = (0..40).map(|number| words(command.replace('k', &key(number))));
        pipeline(&Vec::from_iter(commands), 0)
    };
    let long = "v".repeat(10_000);
    // Each makes values long while the state is split, in its own way.
    let growths = [
        Vec::from_iter((0..40).map(|number| wide(&["SET", &key(number), &long], 0))),
        Vec::from_iter((0..40).map(|number| wide(&["SETRANGE", &key(number), "9999", "v"], 0))),
        vec![for_all_keys(&format!("SET k {long}"))],
        Vec::from_iter((0..40).map(|number| {
            Command::Set(key(number).as_bytes(), long.as_bytes()).to_bytes().unwrap()
        })),
    ];
    for growth in growths {
        let (short, take) = (for_all_keys("SET k v"), for_all_keys("GETDEL k"));
        let commands = [&short, &take].into_iter().chain(&growth).chain([&take]);
        let commands = Vec::from_iter(commands.map(Vec::as_slice));
        let expected = run_alone(&mut Store::default(), &commands).unwrap();
        assert_eq!([expected.0[1][0], expected.0.last().unwrap()[0]], [40, 27]);
        let (executors, joined) = (&mut Executors::in_turn(3), JOINED.get());
        let found = run_dealt(&mut Store::default(), (&commands, Time::default()), executors);
        assert!(found.unwrap() == expected && JOINED.get() >= joined + 2 * 39);
    }
}

#[test]
fn a_pipeline_of_gets_and_sets_does_what_its_commands_do_alone() {
    let random = &mut fastrand::Rng::with_seed(3);
    let mut stores = [(); 2].map(|()| store_of((0..3000).map(key)));
    for round in 0..400 {
        let command = |_| {
            let (key, value) = (key(random.usize(..3300)), "v".repeat(random.usize(..40)));
            // Only the later rounds have keys with heads, for which there is no quick way.
            match random.u16(..if round < 300 { 1000 } else { 1002 }) {
                0..400 => vec!["GET".to_owned(), key],
                400..990 => vec!["SET".to_owned(), key, value],
                990..1000 => vec!["DEL".to_owned(), key],
                _ => vec!["SADD".to_owned(), key, value],
            }
        };
        let commands = Vec::from_iter((0..70).map(command));
        let conditions = Conditions { is_out_of_memory: round % 9 == 0, ..Conditions::default() };
        stores.iter_mut().for_each(|store| store.set_conditions(conditions));
        let _held = (round % 7 == 0).then(|| stores[0].snapshot());
        let (mut together, mut alone) = (Vec::new(), Vec::new());
        stores[0].apply(&pipeline(&commands, 0), &mut together);
        for words in &commands {
            let mut reply = Vec::new();
            stores[1].apply(&wide(words, 0), &mut reply);
            alone.extend_from_slice(&reply[4..]);
        }
        assert!(together[4..] == alone, "round {round}");
    }
    let [together, alone] = stores.map(|mut store| contents(store.first.table.freeze()));
    assert!(together == alone);
}
