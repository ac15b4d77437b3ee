//! Finds stale gets and lost sets, on a sample of the keys.
//!
//! Each set of such a key writes a stamp that counts the sets of its thread. A value is *dead* once its
//! own set has had its reply, and a set that was sent after that has had one too. No get that is sent
//! from then on may return it, whatever other clients do.

use std::collections::BTreeSet;

use bpaxos_wire::hash::hash_with_seed;

/// A count for every key would cost the load a cache miss for each command.
const MAX_KEYS: u64 = 1024;

/// A stamp holds the thread's number plus one in its low bits, and 0 there if it is the first value.
const THREAD_BITS: u32 = 7;

/// The sets of one key, which are counted from 1. At the last count the key leaves the sample.
#[derive(Clone, Default)]
struct History {
    sent: u32,
    /// The values below this count are dead.
    floor: u32,
    /// All sets up to this count have ended.
    ended: u32,
    /// How many sets have not ended up to `split`, and after it. When the first are done, it moves on.
    open: [u32; 2],
    split: u32,
}

/// What was known of a key when a command was sent.
#[derive(Clone, Copy, Default)]
pub(super) struct Note {
    /// A set's own count.
    count: u32,
    /// For a get the floor, and for a set what the floor will be after its reply.
    floor: u32,
}

#[derive(Default)]
pub(super) struct Findings {
    pub dead_values: u64,
    /// The keys that gave them.
    pub dead_keys: BTreeSet<u32>,
    /// Values that no thread of this load has set.
    pub foreign_values: u64,
}

pub(super) struct Audit {
    /// The same for all threads of a load.
    seed: u64,
    thread: u32,
    threads: u32,
    /// The keys that are multiples of two to this power are in the sample.
    shift: u32,
    histories: Vec<History>,
    has_given_up: bool,
    pub findings: Findings,
}

impl Audit {
    /// With no `keys`, it checks nothing.
    pub fn new(keys: u64, seed: u64, (thread, threads): (usize, usize)) -> Audit {
        let stride = keys.div_ceil(MAX_KEYS).next_power_of_two();
        let histories = vec![History::default(); keys.div_ceil(stride) as usize];
        let (thread, threads, shift) = (thread as u32, threads as u32, stride.ilog2());
        Audit {
            seed,
            thread,
            threads,
            shift,
            histories,
            has_given_up: false,
            findings: Findings::default(),
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = u32> + use<> {
        let shift = self.shift;
        (0..self.histories.len() as u32).map(move |position| position << shift)
    }

    /// A set that has failed may run at any later time, so nothing can be told after one.
    pub fn give_up(&mut self) {
        self.has_given_up = true;
    }

    #[inline]
    fn history(&mut self, key: u32) -> Option<&mut History> {
        let is_sampled = key.trailing_zeros() >= self.shift;
        self.histories
            .get_mut((key >> self.shift) as usize)
            .filter(|history| is_sampled && history.sent < u32::MAX)
    }

    /// The stamp that `key` is loaded with.
    pub fn first_stamp(&self, key: u32) -> u32 {
        hash_with_seed(self.seed, &key.to_le_bytes()) as u32
    }

    /// The stamp for a set of `key`, if that is in the sample.
    #[inline]
    pub fn on_set(&mut self, key: u32) -> Option<(u32, Note)> {
        let history = self.history(key)?;
        history.sent += 1;
        history.open[1] += 1;
        let note = Note { count: history.sent, floor: history.ended + 1 };
        let own = note.count << THREAD_BITS | (self.thread + 1);
        Some((self.first_stamp(key).wrapping_add(own), note))
    }

    /// The set has had its reply, or else was never sent.
    #[inline]
    pub fn on_set_ended(&mut self, key: u32, note: Note, has_run: bool) {
        let Some(history) = (note.count > 0).then(|| self.history(key)).flatten() else { return };
        history.open[usize::from(note.count > history.split)] -= 1;
        if let [0, later] = history.open {
            history.ended = if later == 0 { history.sent } else { history.split };
            (history.split, history.open) = (history.sent, [later, 0]);
        }
        history.floor = history.floor.max(if has_run { note.floor } else { 0 });
    }

    #[inline]
    pub fn on_get(&mut self, key: u32) -> Note {
        Note { count: 0, floor: self.history(key).map_or(0, |history| history.floor) }
    }

    #[inline]
    pub fn on_value(&mut self, key: u32, note: Note, stamp: u32) {
        let Some(sent) = self.history(key).map(|history| history.sent) else { return };
        if self.has_given_up {
            return;
        }
        let own = stamp.wrapping_sub(self.first_stamp(key));
        let age =
            (sent << THREAD_BITS).wrapping_sub(own >> THREAD_BITS << THREAD_BITS) >> THREAD_BITS;
        let count = match (own % (1 << THREAD_BITS)).checked_sub(1) {
            None if own == 0 => 0,
            Some(thread) if thread == self.thread && age < sent => sent - age,
            Some(thread) if thread != self.thread && thread < self.threads => return,
            _ => return self.findings.foreign_values += 1,
        };
        if count < note.floor {
            self.findings.dead_values += 1;
            self.findings.dead_keys.insert(key);
        }
    }
}

#[test]
fn a_value_is_dead_only_after_a_later_set_that_did_not_overlap_it() {
    let (mut audit, mut sibling) = (Audit::new(1, 7, (0, 2)), Audit::new(1, 7, (1, 2)));
    let dead = |audit: &mut Audit, stamps: [u32; 4]| {
        stamps.map(|stamp| {
            let note = audit.on_get(0);
            audit.on_value(0, note, stamp);
            std::mem::take(&mut audit.findings.dead_values)
        })
    };
    let [first, second] = [(); 2].map(|()| audit.on_set(0).unwrap());
    let stamps = [audit.first_stamp(0), first.0, second.0, sibling.on_set(0).unwrap().0];
    assert_eq!(dead(&mut audit, stamps), [0, 0, 0, 0]);
    audit.on_set_ended(0, first.1, true);
    let third = audit.on_set(0).unwrap();
    audit.on_set_ended(0, second.1, true);
    assert_eq!(dead(&mut audit, stamps), [1, 0, 0, 0]);
    let fourth = audit.on_set(0).unwrap();
    audit.on_set_ended(0, fourth.1, true);
    assert_eq!((dead(&mut audit, stamps), audit.findings.foreign_values), ([1, 1, 1, 0], 0));
    assert_eq!(dead(&mut audit, [third.0; 4]), [0; 4]);
    assert_eq!(
        (dead(&mut audit, [fourth.0 + (1 << THREAD_BITS); 4]), audit.findings.foreign_values),
        ([0; 4], 4)
    );
}
