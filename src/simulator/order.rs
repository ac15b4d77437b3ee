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

/// One command that has run: its accesses, which share their times and are at least one.
pub struct Step {
    pub session: u32,
    pub accesses: Vec<Access>,
}

/// Whether `steps` have one order for all keys, which keeps real time and the order of each session. They
/// are given as they were submitted, and each key passes [`is_linearizable`].
pub fn has_one_order(steps: &[Step]) -> bool {
    let must_precede = |(at, one): (usize, &Step), (other_at, other): (usize, &Step)| {
        // The other has seen this one's write, or has replaced what this one has seen.
        let is_forced = |own: &Access| {
            other.accesses.iter().filter(|its| its.key == own.key).any(|its| {
                (own.wrote.is_some() && own.wrote == its.found)
                    || (its.wrote.is_some() && own.found == its.found)
            })
        };
        one.accesses[0].returned < other.accesses[0].called
            || (one.session == other.session && at < other_at)
            || (at != other_at && one.accesses.iter().any(is_forced))
    };
    let all = || steps.iter().enumerate();
    let later: Vec<Vec<usize>> = all()
        .map(|one| all().filter(|&other| must_precede(one, other)).map(|(at, _)| at).collect())
        .collect();
    let mut waits = vec![0; steps.len()];
    later.iter().flatten().for_each(|&at| waits[at] += 1);
    let (mut ready, mut placed) =
        ((0..steps.len()).filter(|&at| waits[at] == 0).collect::<Vec<_>>(), 0);
    while let Some(next) = ready.pop() {
        placed += 1;
        for &at in &later[next] {
            waits[at] -= 1;
            ready.extend((waits[at] == 0).then_some(at));
        }
    }
    placed == steps.len()
}

#[test]
fn two_readers_may_not_see_two_writes_in_opposite_orders() {
    let access =
        |key, found, wrote| Access { key, found: Some(found), wrote, called: 0, returned: 9 };
    let history = |seen: [[u64; 2]; 2]| {
        let writes = [vec![access(0, 0, Some(1))], vec![access(1, 0, Some(2))]];
        let reads = seen.map(|[x, y]| vec![access(0, x, None), access(1, y, None)]);
        let steps = (0..).zip(writes.into_iter().chain(reads));
        has_one_order(
            &steps.map(|(session, accesses)| Step { session, accesses }).collect::<Vec<_>>(),
        )
    };
    assert!(history([[1, 0], [1, 2]]) && history([[0, 2], [0, 0]]));
    assert!(!history([[1, 0], [0, 2]]));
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
