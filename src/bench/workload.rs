//! Makes the commands of a workload, and checks their replies.
//!
//! A value starts with its key's number, so a reply shows whether it belongs to its command. A stamp follows,
//! which makes the order of sets show in digests, and which the [`Audit`] reads.

use super::audit::{Audit, Note};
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
    note: Note,
}

/// A command to send, with the number of its key.
#[derive(Clone, Copy)]
pub(super) enum Order {
    /// The first set of a key.
    Load(u32),
    Get(u32),
    Set(u32),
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
    get_share: f64,
    keys: u64,
    zipf: Option<Zipf>,
    random: fastrand::Rng,
    pub audit: Audit,
    /// The last get and the last set. Only the key and the start of the value change.
    get: Vec<u8>,
    set: Vec<u8>,
}

/// Where the key lies in a command of the store. The value follows.
const KEY_AT: usize = 3;
const VALUE_AT: usize = KEY_AT + 8;

impl Generator {
    /// All threads of a load have the same `seed`.
    pub fn new(point: &Point, seed: u64, thread: usize) -> Generator {
        let is_skewed = !matches!(point.workload, Workload::Paper | Workload::Set);
        let encode = |command: Command<'_>| {
            command.to_bytes().expect("the flags keep values within the limit")
        };
        let audited_keys = if point.value_size >= 8 { point.keys } else { 0 };
        Generator {
            workload: point.workload,
            conflict_rate: point.conflict_rate,
            get_share: point.workload.get_share(point.conflict_rate),
            keys: point.keys,
            zipf: is_skewed.then(|| Zipf::new(point.keys)),
            random: fastrand::Rng::with_seed(bpaxos_wire::hash::hash_with_seed(
                seed,
                &[thread as u8],
            )),
            audit: Audit::new(audited_keys, seed, (thread, point.threads)),
            get: encode(Command::Get(&[0; 8])),
            set: encode(Command::Set(&[0; 8], &vec![FILLER; point.value_size])),
        }
    }

    #[inline(always)]
    pub fn next(&mut self) -> Order {
        let random = &mut self.random;
        match (self.workload, &self.zipf) {
            (Workload::Paper, _) if random.f64() < self.conflict_rate => Order::Set(0),
            (Workload::Paper, _) => Order::Get(random.u32(1..self.keys as u32)),
            (_, Some(zipf)) if random.f64() < self.get_share => {
                Order::Get(zipf.rank(random.f64()) as u32)
            }
            (_, Some(zipf)) => Order::Set(zipf.rank(random.f64()) as u32),
            (_, None) => Order::Set(random.u32(..self.keys as u32)),
        }
    }

    #[inline(always)]
    pub fn command(&mut self, order: Order) -> (Expectation, &[u8]) {
        let (Order::Load(key) | Order::Get(key) | Order::Set(key)) = order;
        let (stamp, note) = match order {
            Order::Load(_) => (self.audit.first_stamp(key), Note::default()),
            Order::Get(_) => (0, self.audit.on_get(key)),
            Order::Set(_) => {
                self.audit.on_set(key).unwrap_or_else(|| (self.random.u32(..), Note::default()))
            }
        };
        let is_get = matches!(order, Order::Get(_));
        let command = if is_get { &mut self.get } else { &mut self.set };
        let (name, value) = command[KEY_AT..].split_at_mut(VALUE_AT - KEY_AT);
        name.copy_from_slice(&(u64::from(key) << 16 | KEY_PREFIX).to_le_bytes());
        let start = (u64::from(stamp) << 32 | u64::from(key)).to_le_bytes();
        match value.first_chunk_mut() {
            Some(whole) => *whole = start,
            None => value.iter_mut().zip(start).for_each(|(slot, byte)| *slot = byte),
        }
        (Expectation { key, is_get, note }, command)
    }

    /// The client had no room for the command.
    pub fn on_refused(&mut self, Expectation { key, note, .. }: Expectation) {
        self.audit.on_set_ended(key, note, false);
    }

    /// Returns whether `reply` fits its command. The audit judges how recent a value is.
    #[inline]
    pub fn on_reply(
        &mut self,
        &Expectation { key, is_get, note }: &Expectation,
        reply: &[u8],
    ) -> bool {
        match Reply::decode(reply) {
            Some(Reply::Done) if !is_get => {
                self.audit.on_set_ended(key, note, true);
                true
            }
            Some(Reply::Value(value)) if is_get => {
                let sent = &self.set[VALUE_AT..];
                let is_valid = value.len() == sent.len()
                    && value.iter().zip(key.to_le_bytes()).all(|(got, wanted)| *got == wanted)
                    && value.get(8..) == sent.get(8..);
                if let Some(stamp) =
                    value.get(4..).and_then(<[u8]>::first_chunk).filter(|_| is_valid)
                {
                    self.audit.on_value(key, note, u32::from_le_bytes(*stamp));
                }
                is_valid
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
        Generator::new(
            &Point { workload, keys, conflict_rate: 0.1, value_size: 12, ..Point::default() },
            1,
            0,
        )
    }

    fn share(generator: &mut Generator, counts: impl Fn(Expectation) -> bool) -> f64 {
        let is_counted = |_: &u32| {
            let order = generator.next();
            counts(generator.command(order).0)
        };
        (0..100_000).filter(is_counted).count() as f64 / 100_000.0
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
        let mut run = |order| {
            let ((expected, command), mut reply) = (generator.command(order), Vec::new());
            store.apply(command, &mut reply);
            (expected, reply)
        };
        let outcomes = [run(Order::Load(1)), run(Order::Get(1)), run(Order::Get(2))];
        for (command, (expected, _)) in outcomes.iter().enumerate() {
            for (answer, (_, reply)) in outcomes.iter().enumerate() {
                assert_eq!(generator.on_reply(expected, reply), command == answer && command < 2);
            }
        }
    }
}
