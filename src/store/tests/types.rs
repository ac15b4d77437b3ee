//! The collections, the databases and the wide scripts that reach them.

use super::random_commands::{EXACT, UNORDERED, random_words};
use super::*;
use crate::check_machine;

/// Replicas have to agree on these, though no other server would.
pub(super) const CHOSEN: &str = "SPOP S|SPOP S i|SRANDMEMBER S|SRANDMEMBER S i|RANDOMKEY|HRANDFIELD H i WITHVALUES|ZRANDMEMBER Z i|SCAN 0 COUNT 3|\
    SSCAN S 0 COUNT 2|HSCAN H 0|ZSCAN Z 0 MATCH p|SET k v PX 600|PEXPIRE L 300|EXPIRE H 2|GETEX k EX 1|TTL k|PTTL L|XADD X * m v|TIME|\
    XINFO STREAM X|MEMORY USAGE k|OBJECT ENCODING Z|BLPOP L L 0|BZPOPMAX Z Z 1|BLMOVE L L e e 0|PUBLISH a v|FLUSHDB|SORT S BY nosort STORE L|SCRIPT LOAD j";

fn random_script(random: &mut fastrand::Rng) -> Vec<u8> {
    let shapes = [EXACT, EXACT, EXACT, EXACT, UNORDERED, CHOSEN, CHOSEN][random.usize(..7)];
    wide(&random_words(shapes, random), u8::from(random.u8(..8) == 0))
}

#[test]
fn every_command_passes_the_check_of_a_machine() {
    for seed in 0..3 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let commands: Vec<Vec<u8>> = (0..400).map(|_| random_script(random)).collect();
        assert_eq!(check_machine::<Store>(&commands), Ok(()), "seed {seed}");
    }
}

#[test]
fn a_replica_that_keeps_restarting_gives_the_replies_of_one_that_never_does() {
    let (mut steady, mut restless, random) =
        (Store::default(), Store::default(), &mut fastrand::Rng::with_seed(9));
    for step in 0..40_000 {
        let (command, now_us) = (random_script(random), (1 << 50) + step * 20_000);
        let [expected, got] = [&mut steady, &mut restless].map(|store| {
            let mut reply = Vec::new();
            if store.next_deadline_us().is_some_and(|due_us| due_us <= now_us) {
                store.wake(now_us);
            }
            store.set_time(Time::at(now_us));
            store.apply(&command, &mut reply);
            reply
        });
        assert!(expected == got, "step {step}: {}", command.escape_ascii());
        if step % 50 == 0 {
            restless = restarted(&mut restless);
        }
    }
}

#[test]
fn no_mix_of_verbs_and_words_panics() {
    let (mut store, random) = (Store::default(), &mut fastrand::Rng::with_seed(3));
    for _ in 0..150_000 {
        let (mut words, mut command) =
            (random_words(EXACT, random), wide(&["ping"], 0)[..7].to_vec());
        let named = script::verbs::Spec::named(words.remove(0).as_bytes()).unwrap();
        for _ in 0..random.usize(..3) {
            let extremes = [
                "9223372036854775807",
                "-9223372036854775808",
                "18446744073709551615-18446744073709551615",
                "",
                "nan",
                "streams",
            ];
            match random.usize(..words.len() + 2) {
                at if at < words.len() => {
                    words[at] = extremes[random.usize(..extremes.len())].to_owned()
                }
                at if at == words.len() => words.truncate(at.saturating_sub(1)),
                _ => words.extend(random_words(CHOSEN, random).pop()),
            }
        }
        let verb = if random.bool() { named } else { &SPECS[random.usize(..SPECS.len())] }.verb;
        put_step(verb, words.iter().map(String::as_bytes), &mut command);
        let mut reply = Vec::new();
        Store::footprint(&command, &mut Footprint::default());
        store.apply(&command, &mut reply);
        assert_eq!(reply[..4], [1, 0, 0, 0]);
    }
    restarted(&mut store);
}

#[test]
fn the_first_level_runs_nothing_that_it_did_not_have() {
    let mut store = Store::default();
    store.set_conditions(Conditions { level: level::FIRST, is_out_of_memory: false });
    let mut reply = Vec::new();
    store.apply(&wide(&["SET", "k", "v"], 0), &mut reply);
    assert_eq!(Reply::decode(&reply), Some(Reply::Invalid));
    assert_eq!(
        run_steps(&mut store, &[step("SET k v"), step("LPUSH l v"), step("GET k")]),
        (1, "+OK".to_owned())
    );
    assert!(ask(&mut store, "SET k v EX 1").starts_with("-ERR expiry is not supported"));
}

#[test]
fn a_string_that_looks_like_a_head_stays_a_string() {
    let (mut store, marked) = (Store::default(), b"\xf5\xa7\xc1\x9e\x83 and more");
    run(&mut store, Command::Set(b"whole", marked));
    run(&mut store, Command::Set(b"edited", b"\xf5x\xc1\x9e\x83 and more"));
    store.apply(&wide(&[&b"SETRANGE"[..], b"edited", b"1", b"\xa7"], 0), &mut Vec::new());
    marked.iter().for_each(|byte| {
        store.apply(&wide(&[&b"APPEND"[..], b"grown", &[*byte]], 0), &mut Vec::new())
    });
    for key in ["whole", "edited", "grown"] {
        assert_eq!(
            run(&mut restarted(&mut store), Command::Get(key.as_bytes())),
            [&[2], &marked[..]].concat(),
            "{key}"
        );
    }
}

#[test]
fn a_scan_of_a_large_set_returns_what_stays_while_it_changes() {
    let mut store = Store::default();
    (0..5000).for_each(|number| _ = say(&mut store, &format!("SADD s stays{number} goes{number}")));
    let (mut cursor, mut seen) = ("0".to_owned(), Vec::new());
    for round in 0.. {
        assert!(round < 10_000, "the scan does not end");
        let reply = say(&mut store, &format!("SSCAN s {cursor} COUNT 7"));
        seen.extend(reply.split(' ').filter(|word| word.starts_with("stays")).map(str::to_owned));
        cursor = reply.split(' ').nth(2).unwrap().to_owned();
        if cursor == "0" {
            break;
        }
        say(&mut store, &format!("SREM s goes{round}"));
        say(&mut store, &format!("SADD s comes{round}"));
    }
    assert_eq!((seen.len(), std::collections::BTreeSet::from_iter(&seen).len()), (5000, 5000));
}

#[test]
fn a_snapshot_holds_a_large_collection_as_it_was_and_its_memory_is_counted() {
    let mut store = Store::default();
    let empty_bytes = store.memory_bytes();
    (0..20_000).for_each(|number| _ = say(&mut store, &format!("ZADD z {number} m{number}")));
    assert!(store.memory_bytes() > empty_bytes + 20_000 * 30);
    let snapshot = store.snapshot();
    assert_eq!(say(&mut store, "ZREMRANGEBYSCORE z 10 +inf"), ":19990");
    let old = &mut restored(snapshot);
    assert_eq!([say(old, "ZRANK z m19999"), say(&mut store, "DEL z")], [":19999", ":1"]);
    assert_eq!(store.memory_bytes(), empty_bytes);
}

#[test]
fn nothing_runs_behind_a_census() {
    let (store, mut script, mut reply) = (&mut Store::default(), wide(&["PING"], 0), Vec::new());
    put_step(Verb::Census, std::iter::empty(), &mut script);
    put_step(Verb::Set, [&b"k"[..], b"v"].into_iter(), &mut script);
    store.apply(&script, &mut reply);
    assert_eq!(reply[..4], 2u32.to_le_bytes());
    assert_eq!(say(store, "EXISTS k"), ":0");
}

#[test]
fn a_read_whose_reply_is_too_long_to_keep_leaves_a_script_that_writes() {
    let (store, read) = (&mut Store::default(), wide(&["MGET", "k", "k"], 0));
    say(store, "SETRANGE k 5000000 v");
    let mut apply = |script: &[u8]| {
        let mut reply = Vec::new();
        store.apply(script, &mut reply);
        reply
    };
    let (mut read_first, mut write_first) = (read.clone(), wide(&["INCR", "n"], 0));
    put_step(Verb::Incr, [&b"n"[..]].into_iter(), &mut read_first);
    put_step(Verb::MGet, [&b"k"[..]; 2].into_iter(), &mut write_first);
    assert_eq!(apply(&read_first), script::SEND_ALONE);
    assert_eq!(apply(&write_first), b"\x01\0\0\0:1\r\n");
    assert!(apply(&read).len() > 10_000_000);
}
