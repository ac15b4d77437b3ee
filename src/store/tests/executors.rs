//! Executors leave no trace in replies, in the state, or in its count of memory.

use super::*;
use crate::machine::Executors;
use crate::machine::check::{run as run_alone, run_dealt};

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
            assert!(run_dealt(store, &commands, executors).unwrap() == expected, "round {round}");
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
    let dealt = run_dealt(&mut filled(), &gets, &mut Executors::in_turn(3)).unwrap();
    assert!(dealt == run_alone(&mut filled(), &gets).unwrap());
}
