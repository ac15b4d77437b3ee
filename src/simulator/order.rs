//! Checks linearizability without a search, which some seeds would make exponential.
//!
//! Every write tells which value it has replaced, so the writes to a key have only one possible
//! order, and each read has one place between them. What is left is to compare that with real time.

use std::collections::BTreeMap;

use super::history::Access;

/// `accesses` are to one key that starts as 0. Each has found a value, and no two write the same.
pub fn is_linearizable(accesses: &[&Access]) -> bool {
    let writes = || accesses.iter().filter_map(|access| Some((access.found?, access.wrote?)));
    let mut successors: BTreeMap<u64, u64> = writes().collect();
    let values = std::iter::successors(Some(0), |value| successors.remove(value));
    let ranks: BTreeMap<u64, usize> = values.zip(0..).collect();
    let place = |access: &Access| Some((*ranks.get(&access.found?)?, access.wrote.is_some()));
    let is_in_time = |one: &&Access| {
        let mut later = accesses.iter().filter(|other| one.returned < other.called);
        place(one).is_some() && later.all(|other| place(one) <= place(other))
    };
    ranks.len() == writes().count() + 1 && accesses.iter().all(is_in_time)
}

#[test]
fn it_agrees_with_a_search() {
    let (mut random, mut verdicts) = (fastrand::Rng::with_seed(1), [0; 2]);
    for _ in 0..5000 {
        let (mut times, mut value): (Vec<i64>, u64) = ((0..10).collect(), 0);
        random.shuffle(&mut times);
        let access = |(id, span): (u64, &[i64])| {
            let found = Some(if random.u8(..8) == 0 { random.u64(..4) } else { value });
            let wrote = random.bool().then_some(id);
            value = wrote.unwrap_or(value);
            Access {
                key: 0,
                found,
                wrote,
                called: span[0].min(span[1]),
                returned: span[0].max(span[1]),
            }
        };
        let history: Vec<Access> = (1..).zip(times.chunks(2)).map(access).collect();
        let verdict = is_linearizable(&history.iter().collect::<Vec<_>>());
        assert_eq!(verdict, super::history::first_violation(&history).is_none());
        verdicts[usize::from(verdict)] += 1;
    }
    assert!(verdicts.iter().all(|&count| count > 1000), "{verdicts:?}");
}
