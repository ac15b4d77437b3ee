//! `SCAN`, and the table under keys that crowd together.

use std::collections::BTreeSet;

use super::*;
use crate::store::hasher::{FAST_MASK, Hasher, PATH_BITS, SEGMENTS, colliding_key};
use crate::store::table::WALKED;
use crate::store::trie::MAX_PAGE_KEYS;

type Key = Vec<u8>;

fn plain(number: usize) -> Key {
    key(number).into_bytes()
}

fn store_with(keys: impl IntoIterator<Item = Key>) -> Store {
    let mut store = Store::default();
    keys.into_iter().for_each(|key| store.set(&key, b"v"));
    store
}

/// The number in a line such as `*2` or `$8`.
fn take_header(reply: &mut &[u8]) -> usize {
    let end = reply.iter().position(|&byte| byte == b'\n').unwrap();
    let line = str::from_utf8(reply.split_off(..=end).unwrap()).unwrap();
    line[1..].trim_end().parse().expect(line)
}

fn take_bulk(reply: &mut &[u8]) -> Key {
    let length = take_header(reply);
    reply.split_off(..length + 2).unwrap()[..length].to_vec()
}

fn scan(store: &mut Store, cursor: u64, options: &str) -> (u64, Vec<Key>) {
    let mut reply = Vec::new();
    store.apply(&script(&[step(&format!("SCAN {cursor} {options}"))]), &mut reply);
    let reply = &mut &reply[4..];
    assert_eq!(take_header(reply), 2);
    let cursor = String::from_utf8(take_bulk(reply)).unwrap().parse().unwrap();
    (cursor, (0..take_header(reply)).map(|_| take_bulk(reply)).collect())
}

/// The keys of each call, from `cursor` to the end.
fn batches(store: &mut Store, mut cursor: u64, options: &str) -> Vec<Vec<Key>> {
    let mut batches = Vec::new();
    loop {
        assert!(batches.len() < 10_000, "the scan does not end");
        let (next, keys) = scan(store, cursor, options);
        batches.push(keys);
        if next == 0 {
            return batches;
        }
        cursor = next;
    }
}

/// Checks an iteration's keys, its number of calls, its cursors, and what each call reads.
fn assert_scans_cheaply(store: &mut Store) {
    let (mut cursor, mut calls, mut seen) = (0, 0, BTreeSet::new());
    while calls == 0 || cursor != 0 {
        assert!(calls < 10_000, "the scan does not end");
        WALKED.set((0, 0));
        let (next, keys) = scan(store, cursor, "COUNT 20");
        let (pages, read) = WALKED.get();
        assert!(
            pages <= SEGMENTS + PATH_BITS as usize && read <= 2 * MAX_PAGE_KEYS + 24,
            "{pages} {read}"
        );
        assert!(keys.len() <= 24 && next < 1 << 53);
        keys.into_iter().for_each(|key| assert!(seen.insert(key)));
        (cursor, calls) = (next, calls + 1);
    }
    assert!(seen.iter().eq(contents(store.first.table.freeze()).keys()));
    assert!(calls <= seen.len() / 20 * 11 / 10 + 2, "{calls} calls for {} keys", seen.len());
    assert!(store.first.table.shape().1 <= MAX_PAGE_KEYS);
    assert_eq!(store.first.table.memory_bytes(), store.first.table.recount_memory_bytes());
}

#[test]
fn a_cursor_alternates_between_unlike_stores_under_inserts_and_deletes() {
    let name = |number: usize| match number % 8 {
        0..4 => colliding_key(number as u64),
        4 => plain(number).repeat(number % 50 + 1),
        _ => plain(number),
    };
    for seed in 0..9 {
        let mut random = fastrand::Rng::with_seed(seed);
        let size = [30, 1500, 6000][seed as usize % 3];
        let mut worn = store_with((0..3 * size).rev().map(name));
        (size..3 * size).for_each(|number| assert!(worn.first.remove(&name(number))));
        let mut stores = [store_with((0..size).map(name)), worn];
        let mut present: BTreeSet<Key> = (0..size).map(name).collect();
        let (mut always, mut seen, mut cursor) = (present.clone(), BTreeSet::new(), 0);
        let mut _held = None;
        for call in 0.. {
            assert!(call < size, "seed {seed}");
            let options = format!("COUNT {}", random.usize(1..40));
            let replies = stores.each_mut().map(|store| scan(store, cursor, &options));
            assert_eq!(replies[0], replies[1], "seed {seed}");
            let (next, keys) = &replies[call % 2];
            assert!(keys.iter().all(|key| present.contains(key) && seen.insert(key.clone())));
            cursor = *next;
            if cursor == 0 {
                break;
            }
            // The stores grow, hover or shrink.
            let deletes = [1, 5, 9][seed as usize / 3];
            for _ in 0..60 {
                let key = name(random.usize(..2 * size));
                if random.u8(..10) < deletes {
                    stores.iter_mut().for_each(|store| _ = store.first.remove(&key));
                    present.remove(&key);
                    always.remove(&key);
                } else {
                    stores.iter_mut().for_each(|store| store.set(&key, b"w"));
                    present.insert(key);
                }
            }
            match random.u8(..60) {
                0 => stores[0] = restarted(&mut stores[1]),
                1..9 => _held = Some(stores[1].first.table.freeze()),
                _ => {}
            }
        }
        assert!(always.is_subset(&seen), "seed {seed}");
        stores.iter_mut().for_each(assert_scans_cheaply);
    }
}

#[test]
fn colliding_keys_keep_pages_small_and_calls_cheap() {
    let (hasher, keys) = (Hasher::default(), || (0..40_000).map(colliding_key));
    let hashes: BTreeSet<u64> = keys().map(|key| hasher.hash(&key)).collect();
    let slots: BTreeSet<u64> = hashes.iter().map(|hash| hash & FAST_MASK).collect();
    assert!(slots.len() == 1 && hashes.len() > 39_900);

    let mut store = store_with(keys());
    assert!(store.memory_bytes() / 40_000 <= 72);
    assert_scans_cheaply(&mut store);
    let held = store.first.table.freeze();
    for key in keys().skip(100) {
        store.first.table.write(&key, 1, b"w");
        assert_eq!(store.first.table.get(&key), Some(&b"vw"[..]));
        assert!(store.first.remove(&key));
    }
    assert_eq!(store.first.table.shape(), (0, 100));
    assert_scans_cheaply(&mut store);
    assert!(contents(held) == keys().map(|key| (key, b"v".to_vec())).collect());
}

#[test]
fn keys_may_come_and_go_in_the_order_of_a_scan_or_a_snapshot() {
    let mut source = store_with((0..30_000).map(plain));
    assert_eq!(
        (source.first.table.shape().0, restarted(&mut source).first.table.shape().0),
        (0, 0)
    );
    let (sorted, mut copy) = (batches(&mut source, 0, "COUNT 1000").concat(), Store::default());
    for keys in sorted.chunks(6000) {
        keys.iter().for_each(|key| copy.set(key, b"v"));
        assert_scans_cheaply(&mut copy);
    }
    assert_eq!(copy.first.table.shape().0, 0);
    for keys in sorted.chunks(7490) {
        keys.iter().for_each(|key| assert!(copy.first.remove(key)));
        assert_scans_cheaply(&mut copy);
    }
    assert!(copy.memory_bytes() < 1024);
}

#[test]
fn a_call_that_matches_nothing_reads_a_page_or_two() {
    let mut store = store_with((0..50_000).map(plain));
    WALKED.set((0, 0));
    let (cursor, keys) = scan(&mut store, 0, "MATCH no* COUNT 10");
    assert!(cursor != 0 && keys.is_empty() && WALKED.get().0 <= 2);
    assert_eq!(scan(&mut store, 0, "TYPE none"), (0, Vec::new()));
}

#[test]
fn long_keys_and_costly_patterns_end_a_call_early() {
    let long = |number, bytes| [vec![b'a'; bytes - 8], plain(number)].concat();
    let mut store = store_with((0..100).map(|number| long(number, MAX_KEY_BYTES)));
    let all = batches(&mut store, 0, &format!("COUNT {}", i64::MAX));
    assert_eq!(all.iter().map(Vec::len).collect::<Vec<_>>(), [16, 16, 16, 16, 16, 16, 4]);

    let mut store = store_with((0..6).map(|number| long(number, 4000)));
    let options = format!("MATCH *{}b", "a".repeat(1000));
    assert_eq!(batches(&mut store, 0, &options).len(), 3);
}

#[test]
fn any_cursor_is_safe_and_one_of_the_first_level_starts_again() {
    let mut store = store_with((0..1000).map(plain));
    store.set_conditions(Conditions { level: level::FIRST, is_out_of_memory: false });
    let (old, _) = scan(&mut store, 0, "COUNT 10");
    assert_eq!(old, 1 << 28);
    store.set_conditions(Conditions::default());
    assert_eq!(batches(&mut store, old, "COUNT 100").concat().len(), 1000);
    for cursor in [1, (1 << 32) - 1, 1 << 32, (1 << 62) + (1 << 32) - 1, 1 << 63, u64::MAX] {
        batches(&mut store, cursor, "COUNT 100");
        assert_eq!(scan(&mut Store::default(), cursor, "COUNT 1"), (0, Vec::new()));
    }
}

#[test]
fn a_transaction_pays_for_each_call() {
    let mut store = store_with((0..20).map(plain));
    let reply = exec(&mut store, &vec![step("SCAN 0 COUNT 1"); 3000]);
    // A call takes 16,384 units, and its key 48 + 1 + 1.
    assert_eq!(reply.matches("-ERR over the budget").count(), 3000 - (1 << 25) / 16_434);
}

#[test]
fn paths_never_change() {
    let hasher = Hasher::default();
    let paths = [0, 3, 7, 16, 17, 256, 257].map(|length| {
        let key: Key = (0..length).map(|byte| byte as u8).collect();
        hasher.path(&key, hasher.hash(&key))
    });
    let expected = [
        0x2ada_8e41_95d1_7576,
        0x178e_528d_e0f5_8d06,
        0x12ba_6e28_610b_936a,
        0x3ec0_c030_36d7_6b2f,
        0x373b_2776_bcbf_ccfb,
        0x13a5_2308_a601_df66,
        0x3348_e4b6_782d_2224,
    ];
    assert_eq!(paths, expected);
}
