//! Tests of the store as a whole, and the helpers that they share.

mod budget;
mod executors;
mod expiry;
#[cfg(feature = "lua")]
mod lua;
mod memory;
#[path = "../../../tests/support/random_commands.rs"]
mod random_commands;
mod scan;
mod types;

use std::collections::BTreeMap;

use super::script::verbs::SPECS;
use super::script::{Verb, put_step};
use super::*;
use crate::machine::RecordWriter;

fn run(store: &mut Store, command: Command<'_>) -> Vec<u8> {
    let mut reply = Vec::new();
    store.apply(&command.to_bytes().unwrap(), &mut reply);
    reply
}

/// A step from the words of a Redis command.
fn step(command: &str) -> Vec<u8> {
    let mut words = command.split(' ');
    let name = words.next().unwrap().to_lowercase();
    let (spec, mut step) = (SPECS.iter().find(|spec| spec.name == name).unwrap(), Vec::new());
    put_step(spec.verb, words.map(str::as_bytes), &mut step);
    step
}

/// An `EXEC` of `steps`, by the watcher that `ADD-WATCHES reply t key...` names.
fn transaction(steps: &[Vec<u8>], watched: &[&str]) -> Vec<u8> {
    let (steps, mut step) = (steps.concat(), Vec::new());
    let keys = watched.iter().map(|key| key.as_bytes());
    put_step(Verb::Transaction, [&steps[..], b"t"].into_iter().chain(keys), &mut step);
    step
}

fn script(steps: &[Vec<u8>]) -> Vec<u8> {
    [vec![4, 0], steps.concat()].concat()
}

/// How many of the steps ran, and their replies with a space between lines.
fn run_steps(store: &mut Store, steps: &[Vec<u8>]) -> (u32, String) {
    let mut reply = Vec::new();
    store.apply(&script(steps), &mut reply);
    let (count, replies) = reply.split_first_chunk().unwrap();
    let replies = str::from_utf8(replies).unwrap().trim_end().replace("\r\n", " ");
    (u32::from_le_bytes(*count), replies)
}

fn ask(store: &mut Store, command: &str) -> String {
    run_steps(store, &[step(command)]).1
}

fn exec(store: &mut Store, steps: &[Vec<u8>]) -> String {
    run_steps(store, &[transaction(steps, &[])]).1
}

/// A wide script of one command.
fn wide(words: &[impl AsRef<[u8]>], database: u8) -> Vec<u8> {
    let mut bytes = Vec::new();
    Script { is_wide: true, database, seed: 7, ..Script::default() }.encode(&mut bytes);
    let verb = script::verbs::Spec::named(words[0].as_ref()).unwrap().verb;
    put_step(verb, words[1..].iter().map(AsRef::as_ref), &mut bytes);
    bytes
}

/// The reply to a wide script, with a space between lines.
fn call(store: &mut Store, words: &[&str]) -> String {
    let mut reply = Vec::new();
    store.apply(&wide(words, 0), &mut reply);
    String::from_utf8_lossy(&reply[4..]).trim_end().replace("\r\n", " ")
}

fn say(store: &mut Store, command: &str) -> String {
    call(store, &command.split(' ').collect::<Vec<_>>())
}

/// What a restart from a checkpoint makes of it.
fn restarted(store: &mut Store) -> Store {
    restored(store.snapshot())
}

fn restored(snapshot: Snapshot) -> Store {
    let mut bytes = Vec::new();
    let mut writer = RecordWriter::new(&mut bytes);
    snapshot.write(&mut writer).and_then(|()| writer.end_section()).unwrap();
    Store::restore(&mut RecordReader::new(&mut &bytes[..], 0)).unwrap()
}

/// A store whose values are all `v`.
fn store_of(keys: impl Iterator<Item = String>) -> Store {
    let mut store = Store::default();
    keys.for_each(|key| store.set(key.as_bytes(), b"v"));
    store
}

/// A key of eight bytes.
fn key(number: usize) -> String {
    format!("k{number:07}")
}

fn contents(frozen: table::Frozen) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let mut entries = BTreeMap::new();
    let visit = |key: &[u8], value: &[u8]| {
        assert!(entries.insert(key.to_vec(), value.to_vec()).is_none());
        Ok(())
    };
    frozen.drain(visit).unwrap();
    entries
}

#[test]
fn the_store_and_its_old_snapshots_agree_with_a_map() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut store, mut model) = (Store::default(), BTreeMap::<Vec<u8>, Vec<u8>>::new());
    let mut snapshots = Vec::new();
    for step in 0..60_000 {
        let number = random.u16(..3000);
        let key = number.to_le_bytes().repeat(usize::from(number % 20));
        let value = vec![random.u8(..); random.usize(..70)];
        let (command, expected) = match (random.u8(..4), model.get(&key).cloned()) {
            (0, Some(old)) => (Command::Get(&key), [&[2], &old[..]].concat()),
            (0, None) => (Command::Get(&key), vec![1]),
            (1, _) => (Command::Delete(&key), vec![u8::from(model.remove(&key).is_none())]),
            _ => {
                model.insert(key.clone(), value.clone());
                (Command::Set(&key, &value), vec![0])
            }
        };
        assert_eq!(run(&mut store, command), expected, "step {step}");
        if step % 7000 == 0 {
            snapshots.push((store.first.table.freeze(), model.clone()));
        }
    }
    for (frozen, expected) in snapshots {
        assert_eq!(contents(frozen), expected);
    }
}

#[test]
fn the_largest_and_the_empty_entry_survive_a_snapshot() {
    let (key, value) = (vec![0xff; MAX_KEY_BYTES], vec![0; MAX_VALUE_BYTES]);
    let mut store = Store::default();
    run(&mut store, Command::Set(&key, &value));
    run(&mut store, Command::Set(b"", b""));
    assert_eq!(
        contents(restarted(&mut store).first.table.freeze()),
        BTreeMap::from([(key, value), (vec![], vec![])])
    );
}

#[test]
fn commands_over_a_limit_or_malformed_change_nothing() {
    let long = vec![0; MAX_VALUE_BYTES + 1];
    let error = Command::Set(b"k", &long).to_bytes().unwrap_err().to_string();
    assert!(error.contains("value of 1048577 bytes is over the limit of 1048576"), "{error}");
    assert!(Command::Get(&long[..MAX_KEY_BYTES + 1]).to_bytes().is_err());
    let mut store = Store::default();
    let oversized = [&[2, 1, 0, b'k'], &long[..]].concat();
    for command in [&[][..], &[2], &[2, 9, 0, 1], &[1, 0, 0, 1], &[99, 0, 0], &oversized] {
        let mut reply = Vec::new();
        store.apply(command, &mut reply);
        assert_eq!(Reply::decode(&reply), Some(Reply::Invalid));
    }
    assert!(contents(store.first.table.freeze()).is_empty());
}

#[test]
fn commands_keep_their_bytes() {
    assert_eq!(Command::Get(b"k").to_bytes().unwrap(), b"\x01\x01\x00k");
    assert_eq!(Command::Set(b"k", b"vv").to_bytes().unwrap(), b"\x02\x01\x00kvv");
    assert_eq!(Command::Delete(b"k").to_bytes().unwrap(), b"\x03\x01\x00k");
}
