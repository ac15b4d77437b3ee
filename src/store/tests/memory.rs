//! The count of memory, the refusal of growth, and shrinking.

use super::*;

const OOM: &str = "OOM command not allowed when used memory > 'maxmemory'.";
const FULL: Conditions = Conditions { level: level::GUARDS, is_out_of_memory: true };

#[test]
fn out_of_memory_refuses_growth_and_allows_reads_and_deletes() {
    let mut store = Store::default();
    ask(&mut store, "MSET a 1 b 2 c 3 d 4 e 5");
    let before = contents(store.first.table.freeze());
    store.set_conditions(FULL);
    let growing = "SET a 2|SETNX z 1|GETSET a 2|MSET z 1|MSETNX z 1|APPEND a 1|INCR a|DECR z|\
        INCRBY a 2|DECRBY a 2";
    for command in growing.split('|') {
        assert_eq!(ask(&mut store, command), format!("-{OOM}"), "{command}");
    }
    assert_eq!(Reply::decode(&run(&mut store, Command::Set(b"a", b""))), Some(Reply::OutOfMemory));
    assert_eq!(contents(store.first.table.freeze()), before);

    assert_eq!(run(&mut store, Command::Delete(b"e")), [0]);
    assert_eq!(run(&mut store, Command::Get(b"a")), b"\x021");
    let others = ["GET a", "DEL a", "UNLINK b", "GETDEL c", "KEYS *", "FLUSHALL", "DBSIZE"];
    assert_eq!(run_steps(&mut store, &others.map(step)).1, "$1 1 :1 :1 $1 3 *1 $1 d +OK :0");
    for conditions in [Conditions::default(), Conditions { level: level::FIRST, ..FULL }] {
        store.set_conditions(conditions);
        assert_eq!(ask(&mut store, "SET a 1"), "+OK");
        assert_eq!(run(&mut store, Command::Set(b"a", b"")), [0]);
    }
}

#[test]
fn out_of_memory_discards_a_transaction_that_may_grow_and_its_watches() {
    let mut store = Store::default();
    run_steps(&mut store, &[step("SET a 1"), step("ADD-WATCHES +OK t a")]);
    store.set_conditions(FULL);
    let moves = transaction(&[step("DEL a"), step("SET b 1")], &["a"]);
    let expected = format!("-EXECABORT Transaction discarded because of: {OOM}");
    assert_eq!(run_steps(&mut store, &[moves]).1, expected);
    assert_eq!(store.first.watches.iter().count(), 0);
    assert_eq!(exec(&mut store, &[step("GET a"), step("DEL a")]), "*2 $1 1 :1");
}

#[test]
fn the_table_and_its_counts_stay_right_as_it_grows_and_shrinks_under_snapshots() {
    let mut random = fastrand::Rng::with_seed(2);
    let (mut store, mut model) = (Store::default(), BTreeMap::<Vec<u8>, Vec<u8>>::new());
    let mut held = (store.first.table.freeze(), model.clone());
    for round in 0..60 {
        let is_shrinking = round % 20 >= 8;
        for _ in 0..3000 {
            let (name, value) = (key(random.usize(..6000)), "v".repeat(random.usize(..60)));
            if random.u8(..20) < if is_shrinking { 19 } else { 2 } {
                assert_eq!(
                    store.first.remove(name.as_bytes()),
                    model.remove(name.as_bytes()).is_some()
                );
            } else if random.bool() {
                ask(&mut store, &format!("SET {name} {value}"));
                model.insert(name.into(), value.into());
            } else {
                ask(&mut store, &format!("APPEND {name} {value}"));
                model.entry(name.into()).or_default().extend(value.bytes());
            }
        }
        assert_eq!(store.first.table.memory_bytes(), store.first.table.recount_memory_bytes());
        assert_eq!(store.first.table.key_bytes(), model.len() * 8);
        let (frozen, expected) =
            std::mem::replace(&mut held, (store.first.table.freeze(), model.clone()));
        assert!(contents(frozen) == expected, "round {round}");
    }
}

#[test]
fn memory_follows_the_keys_down() {
    let (mut store, empty) = (store_of((0..50_000).map(key)), Store::default().memory_bytes());
    assert!((40..=72).contains(&(store.memory_bytes() / 50_000)), "{}", store.memory_bytes());
    for left in (0..50_000).rev() {
        assert_eq!(run(&mut store, Command::Delete(key(left).as_bytes())), [0]);
        assert!(store.memory_bytes() <= left as u64 * 132 + 1024, "with {left} keys");
    }
    store.set(b"big", &vec![0; 1 << 20]);
    assert_eq!(store.memory_bytes() >> 12, 1 << 8);
    store.set(b"big", b"no more");
    assert!(store.memory_bytes() < 1024);
    (0..5000).for_each(|number| store.set(key(number).as_bytes(), &[0; 100]));
    ask(&mut store, "FLUSHALL");
    assert_eq!(store.memory_bytes(), empty);
}

#[test]
fn watches_do_not_count() {
    let mut store = store_of((0..2).map(key));
    let before = store.memory_bytes();
    ask(&mut store, &format!("ADD-WATCHES +OK t {} {} {}", key(0), key(1), key(2)));
    assert_eq!((store.first.watches.iter().count(), store.memory_bytes()), (3, before));
}

#[test]
fn no_value_outgrows_the_bound_that_routing_relies_on() {
    let (mut table, mut random) = (table::Table::default(), fastrand::Rng::with_seed(1));
    let (mut length, mut held) = (1, Vec::new());
    table.set(b"k", b"v");
    for _ in 0..1500 {
        match random.u8(..3) {
            0 => held = vec![table.freeze()],
            1 => table.write(b"k", 0, b"w"),
            // It fills the cell's spare room, which takes no new memory.
            _ => {
                held.clear();
                table.set(b"k", &vec![0; length]);
                let fits = |table: &mut table::Table, length: usize| {
                    table.overwrite_guessed(table.locate(b"k").guess(), b"k", &vec![0; length])
                };
                while length < 50_000 && fits(&mut table, length + 1 + length / 64) {
                    length += 1 + length / 64;
                }
                length = length.max(40);
                table.set(b"k", &vec![0; length]);
            }
        }
        assert!(table.get(b"k").unwrap().len() <= table.longest_value_bytes());
    }
    assert!(length > 10_000, "{length}");
}
