//! Makes the commands of a workload, and checks their replies.
//!
//! A value starts with its key's number, so a reply shows whether it belongs to its command.

use super::point::{Point, Workload};
use crate::store::{Command, Reply};

/// Keys start with two bytes that are not text, to keep clear of a live cluster's own.
const KEY_PREFIX: u64 = 0xc4be;
const FILLER: u8 = b'x';

/// YCSB's skew (Cooper et al., 2010).
const ZIPF_THETA: f64 = 0.99;

/// What a command was, as far as checking its reply needs it.
#[derive(Clone, Copy, Default)]
pub(super) struct Expectation {
    key: u32,
    pub is_get: bool,
}

/// Draws ranks by the approximation of Gray et al. (1994), as YCSB does.
struct Zipf {
    count: f64,
    zeta: f64,
    eta: f64,
}

impl Zipf {
    fn new(count: u64) -> Zipf {
        let zeta =
            |count: u64| (1..=count).map(|rank| (rank as f64).powf(-ZIPF_THETA)).sum::<f64>();
        let (zeta_2, zeta, count) = (zeta(2), zeta(count), count as f64);
        Zipf {
            count,
            zeta,
            eta: (1.0 - (2.0 / count).powf(1.0 - ZIPF_THETA)) / (1.0 - zeta_2 / zeta),
        }
    }

    fn rank(&self, uniform: f64) -> u64 {
        match uniform * self.zeta {
            scaled if scaled < 1.0 => 0,
            scaled if scaled < 1.0 + 0.5f64.powf(ZIPF_THETA) => 1,
            _ => {
                let share = (self.eta * uniform - self.eta + 1.0)
                    .powi((1.0 / (1.0 - ZIPF_THETA)).round() as i32);
                (self.count * share).min(self.count - 1.0) as u64
            }
        }
    }
}

pub(super) struct Generator {
    workload: Workload,
    conflict_rate: f64,
    keys: u64,
    zipf: Option<Zipf>,
    random: fastrand::Rng,
    value: Vec<u8>,
    command: Vec<u8>,
}

impl Generator {
    pub fn new(point: &Point) -> Generator {
        let is_skewed = !matches!(point.workload, Workload::Paper | Workload::Set);
        Generator {
            workload: point.workload,
            conflict_rate: point.conflict_rate,
            keys: point.keys,
            zipf: is_skewed.then(|| Zipf::new(point.keys)),
            random: fastrand::Rng::with_seed(crate::util::random()),
            value: vec![FILLER; point.value_size],
            command: Vec::new(),
        }
    }

    #[inline]
    pub fn next(&mut self) -> (Expectation, &[u8]) {
        let random = &mut self.random;
        let (key, is_get) = match (self.workload, &self.zipf) {
            (Workload::Paper, _) if random.f64() < self.conflict_rate => (0, false),
            (Workload::Paper, _) => (random.u64(1..self.keys), true),
            (Workload::YcsbA, Some(zipf)) => (zipf.rank(random.f64()), random.f64() < 0.5),
            (Workload::YcsbB, Some(zipf)) => (zipf.rank(random.f64()), random.f64() < 0.95),
            (_, Some(zipf)) => (zipf.rank(random.f64()), true),
            (_, None) => (random.u64(..self.keys), false),
        };
        self.command(key as u32, is_get)
    }

    /// A set also stamps the value with a random number, so that the order of sets shows in digests.
    #[inline]
    pub fn command(&mut self, key: u32, is_get: bool) -> (Expectation, &[u8]) {
        let name = (u64::from(key) << 16 | KEY_PREFIX).to_le_bytes();
        let command = if is_get {
            Command::Get(&name)
        } else {
            let start = (self.random.u64(..) << 32 | u64::from(key)).to_le_bytes();
            self.value.iter_mut().zip(start).for_each(|(slot, byte)| *slot = byte);
            Command::Set(&name, &self.value)
        };
        self.command.clear();
        command.encode(&mut self.command).expect("the flags keep values within the limit");
        (Expectation { key, is_get }, &self.command)
    }

    #[inline]
    pub fn is_valid(&self, expected: Expectation, reply: &[u8]) -> bool {
        match Reply::decode(reply) {
            Some(Reply::Done) => !expected.is_get,
            Some(Reply::Value(value)) => {
                expected.is_get
                    && value.len() == self.value.len()
                    && value
                        .iter()
                        .zip(expected.key.to_le_bytes())
                        .all(|(got, wanted)| *got == wanted)
                    && value.get(8..) == self.value.get(8..)
            }
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::StateMachine;
    use crate::store::Store;

    fn generator(workload: Workload, keys: u64) -> Generator {
        let zipf = (workload == Workload::YcsbB).then(|| Zipf::new(keys));
        let (random, value) = (fastrand::Rng::with_seed(1), vec![FILLER; 12]);
        Generator { workload, conflict_rate: 0.1, keys, zipf, random, value, command: Vec::new() }
    }

    fn share(generator: &mut Generator, counts: impl Fn(Expectation) -> bool) -> f64 {
        (0..100_000).filter(|_| counts(generator.next().0)).count() as f64 / 100_000.0
    }

    #[test]
    fn the_papers_workload_sets_one_key_and_gets_the_others() {
        let paper = &mut generator(Workload::Paper, 50);
        assert!((share(paper, |command| !command.is_get) - 0.1).abs() < 0.005);
        assert_eq!(share(paper, |command| command.is_get == (command.key == 0)), 0.0);
    }

    #[test]
    fn ycsb_keys_follow_zipfs_law() {
        let ycsb = &mut generator(Workload::YcsbB, 1000);
        assert!((share(ycsb, |command| command.is_get) - 0.95).abs() < 0.005);
        // The sum of 1/k^0.99 is 2.956 up to 10, and 7.729 up to 1000.
        assert!((share(ycsb, |command| command.key == 0) - 1.0 / 7.729).abs() < 0.005);
        assert!((share(ycsb, |command| command.key < 10) - 2.956 / 7.729).abs() < 0.03);
        assert_eq!(share(ycsb, |command| command.key >= 1000), 0.0);
    }

    #[test]
    fn only_the_right_reply_is_valid() {
        let (mut generator, mut store) = (generator(Workload::Set, 9), Store::default());
        let mut run = |key, is_get| {
            let ((expected, command), mut reply) = (generator.command(key, is_get), Vec::new());
            store.apply(command, &mut reply);
            (expected, reply)
        };
        let outcomes = [run(1, false), run(1, true), run(2, true)];
        for (command, (expected, _)) in outcomes.iter().enumerate() {
            for (answer, (_, reply)) in outcomes.iter().enumerate() {
                assert_eq!(generator.is_valid(*expected, reply), command == answer && command < 2);
            }
        }
    }
}
