//! The simulator's state machine: a few registers that notice any command run twice, out of its
//! session's order, or after other conflicts than on another replica.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;

use bpaxos_wire::hash::hash;
use bpaxos_wire::{U32, layout};
use zerocopy::{FromBytes, IntoBytes};

use crate::{
    Conditions, Dealer, Footprint, Part, RecordReader, Router, Snapshot, StateMachine, Time,
};

pub const KEYS: usize = 6;

/// The true time at which a simulation starts.
pub const START_US: u64 = 1_800_000_000_000_000;

layout! {
    /// Replies with the last writer of each key in `reads | writes`, and then becomes that of the
    /// keys in `writes`. Ids rise within a session.
    pub struct Command {
        id: U32,
        session: U32,
        reads: u8,
        writes: u8,
        // 1 for a read that may skip the log. It leaves no trace, as it may run any number of times.
        is_peek: u8,
        // If above 0, the keys that it writes get a deadline this far ahead. Other writes clear theirs.
        life_ms: u8,
    }
}

impl Command {
    pub fn decode(bytes: &[u8]) -> Command {
        Command::read_from_prefix(bytes).unwrap().0
    }

    pub fn keys(&self) -> impl Iterator<Item = usize> + use<> {
        bpaxos_wire::ids::members((self.reads | self.writes).into()).map(usize::from)
    }

    pub fn is_traceless(&self) -> bool {
        self.is_peek != 0 && self.writes == 0
    }

    pub fn conflicts_with(&self, other: &Command) -> bool {
        self.writes & (other.reads | other.writes) != 0 || other.writes & self.reads != 0
    }
}

/// What all replicas of the running simulation have done.
#[derive(Default)]
pub struct Trace {
    /// For each command that has run anywhere and each of its keys, the key's history and the conditions at
    /// that moment.
    pub histories: BTreeMap<(u32, usize), [u64; 2]>,
    /// And the command's reply.
    pub replies: BTreeMap<u32, Vec<u8>>,
    /// The node that is running now, and the commands in the order that each node ran them.
    pub node: usize,
    pub orders: BTreeMap<usize, Vec<u32>>,
    /// The level of the epoch that is running now.
    pub level: u32,
    /// A node whose machine is to go wrong, for the tests of divergence.
    pub faulty: Option<usize>,
    /// The true time, and that at which each command was submitted.
    pub now_us: u64,
    pub submitted_us: BTreeMap<u32, u64>,
    /// The commands whose deadlines have been met somewhere, with the true time of the first wake-up.
    pub expired_us: BTreeMap<u32, u64>,
    /// The commands that have found a key whose deadline was pending.
    pub saw_deadline: BTreeSet<u32>,
}

thread_local! {
    pub static TRACE: RefCell<Trace> = RefCell::default();
}

#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct Registers {
    keys: [Register; KEYS],
    ledger: Ledger,
    #[serde(skip)]
    time: Time,
    /// Only a part of a split state has these. It gets *pieces*: a key in one byte, and the command.
    #[serde(skip)]
    own_keys: Option<Vec<usize>>,
}

#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
struct Register {
    writer: u32,
    /// A hash of all of its writers, in order.
    history: u64,
    /// As the machine has worked it out, and the earliest that it may truly be met.
    deadline_us: Option<(u64, u64)>,
}

#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Ledger {
    last_of_session: BTreeMap<u32, u32>,
    executed: BTreeSet<u32>,
    /// The level and the alarm. They are part of every command's history.
    #[serde(skip)]
    conditions: Option<u64>,
}

impl Ledger {
    /// Checks that `command` may run now, and returns the conditions.
    fn enter(&mut self, command: &Command) -> u64 {
        let id = command.id.get();
        assert!(self.executed.insert(id), "exactly once: command {id} ran twice");
        let last = self.last_of_session.insert(command.session.get(), id);
        assert!(last < Some(id), "session order: command {id} ran after {last:?}");
        let conditions = self.conditions.expect("conditions: a command has run without any");
        TRACE.with_borrow_mut(|trace| {
            assert_eq!(
                conditions / 2,
                u64::from(trace.level),
                "levels: command {id} has another meaning"
            );
            trace.orders.entry(trace.node).or_default().push(id);
            if trace.faulty == Some(trace.node) {
                self.last_of_session.insert(u32::MAX, 0);
            }
        });
        conditions
    }

    /// Adds what a part has run since it was split off.
    fn absorb(&mut self, part: Ledger) {
        for id in part.executed {
            assert!(self.executed.insert(id), "exactly once: command {id} ran twice");
        }
        for (session, id) in part.last_of_session {
            let last = self.last_of_session.entry(session).or_default();
            *last = id.max(*last);
        }
    }
}

fn group_of(key: usize) -> usize {
    key * Router::GROUPS / KEYS
}

fn note_deadlines<'a>(id: u32, mut registers: impl Iterator<Item = &'a Register>) {
    if registers.any(|register| register.deadline_us.is_some()) {
        TRACE.with_borrow_mut(|trace| trace.saw_deadline.insert(id));
    }
}

/// Runs `command` on the `register` of one of its keys.
fn access(
    (key, register): (usize, &mut Register),
    command: &Command,
    (conditions, time): (u64, Time),
    reply: &mut Vec<u8>,
) {
    let (id, life_us) = (command.id.get(), u64::from(command.life_ms) * 1000);
    note_deadlines(id, [&*register].into_iter());
    let found = register.writer.to_le_bytes();
    reply.extend(found);
    let submitted_us = TRACE.with_borrow_mut(|trace| {
        let history = [register.history, conditions];
        let first = trace.histories.entry((id, key)).or_insert(history);
        assert_eq!(*first, history, "order of conflicts: replicas differ before command {id}");
        let whole = trace.replies.entry(id).or_insert_with(|| vec![0; 4 * command.keys().count()]);
        whole.as_chunks_mut().0[command.keys().take_while(|other| *other < key).count()] = found;
        trace.submitted_us.get(&id).copied().unwrap_or(0)
    });
    if command.writes >> key & 1 == 1 {
        let deadline_us = (life_us > 0 && time.latest_us > 0)
            .then_some((time.latest_us + life_us, submitted_us + life_us));
        let history =
            hash([register.history, id.into(), deadline_us.unwrap_or_default().0].as_bytes());
        *register = Register { writer: id, history, deadline_us };
    }
}

impl Part for Register {
    fn apply(&mut self, command: &[u8], conditions: u64, reply: &mut Vec<u8>) {
        let command = Command::decode(command);
        let key = command.keys().next().unwrap();
        access((key, self), &command, (conditions, Time::default()), reply);
    }
}

impl Registers {
    /// The ledger hears of a command with its first key.
    fn apply_piece(&mut self, key: usize, command: &Command, reply: &mut Vec<u8>) {
        if command.keys().next() == Some(key) {
            self.ledger.enter(command);
        }
        let conditions = self.ledger.conditions.unwrap();
        access((key, &mut self.keys[key]), command, (conditions, self.time), reply);
    }
}

impl StateMachine for Registers {
    const SPLITS: bool = true;

    fn footprint(command: &[u8], footprint: &mut Footprint) {
        let command = Command::decode(command);
        let all = (1 << KEYS) - 1;
        if command.life_ms > 0 {
            footprint.read_time();
        }
        for key in command.keys() {
            match command.writes >> key & 1 {
                1 if command.writes == all => footprint.write_everything(),
                1 => footprint.write(&[key as u8]),
                _ if command.reads == all => footprint.read_everything(),
                _ => footprint.read(&[key as u8]),
            }
        }
    }

    fn apply(&mut self, command: &[u8], reply: &mut Vec<u8>) {
        if let Some(own_keys) = &self.own_keys {
            assert!(own_keys.contains(&command[0].into()), "a piece has gone to the wrong part");
            return self.apply_piece(command[0].into(), &Command::decode(&command[1..]), reply);
        }
        let command = Command::decode(command);
        if command.is_traceless() {
            note_deadlines(command.id.get(), command.keys().map(|key| &self.keys[key]));
            return reply
                .extend(command.keys().flat_map(|key| self.keys[key].writer.to_le_bytes()));
        }
        let conditions = self.ledger.enter(&command);
        if command.keys().next().is_none() {
            TRACE.with_borrow_mut(|trace| trace.replies.insert(command.id.get(), Vec::new()));
        }
        for key in command.keys() {
            access((key, &mut self.keys[key]), &command, (conditions, self.time), reply);
        }
    }

    /// Half of the commands with several keys are cut into pieces, like a pipeline of the store. The
    /// others need the whole state, like a transaction.
    fn route_command(&mut self, bytes: &[u8], router: &mut Router) {
        let command = Command::decode(bytes);
        if command.is_traceless()
            || (command.keys().count() > 1 && command.id.get().is_multiple_of(2))
        {
            return;
        }
        for key in command.keys() {
            let (group, piece) = (group_of(key), [&[key as u8], bytes]);
            match command.life_ms {
                0 => router.send_without_deadline(group, &piece),
                _ => router.send(group, &piece),
            }
        }
    }

    fn split_state(&mut self, groups: &[Range<usize>]) -> Vec<Registers> {
        let Ledger { last_of_session, conditions, .. } = &self.ledger;
        let ledger = Ledger {
            last_of_session: last_of_session.clone(),
            executed: BTreeSet::new(),
            conditions: *conditions,
        };
        let part = |groups: &Range<usize>| {
            let mut part = Registers { ledger: ledger.clone(), ..Registers::default() };
            part.own_keys =
                Some(Vec::from_iter((0..KEYS).filter(|&key| groups.contains(&group_of(key)))));
            for &key in part.own_keys.iter().flatten() {
                part.keys[key] = std::mem::take(&mut self.keys[key]);
            }
            part
        };
        groups.iter().map(part).collect()
    }

    fn rejoin_state(&mut self, parts: Vec<Registers>) {
        for part in parts {
            part.own_keys.iter().flatten().for_each(|&key| self.keys[key] = part.keys[key]);
            self.ledger.absorb(part.ledger);
        }
    }

    /// A replica with one executor deals nothing, so the others are compared with a plain one.
    fn deal(&mut self, dealer: &mut Dealer<'_>) {
        if dealer.executors() > 1 {
            dealer.deal(&mut self.keys, |command| {
                let command = Command::decode(command);
                let is_single =
                    command.keys().count() == 1 && !command.is_traceless() && command.life_ms == 0;
                let key = command.keys().next().filter(|_| is_single)?;
                Some((key, self.ledger.enter(&command)))
            });
        }
    }

    fn set_conditions(&mut self, conditions: Conditions) {
        self.ledger.conditions =
            Some(2 * u64::from(conditions.level) + u64::from(conditions.is_out_of_memory));
    }

    fn set_time(&mut self, time: Time) {
        self.time = time;
    }

    fn next_deadline_us(&self) -> Option<u64> {
        self.keys.iter().filter_map(|register| Some(register.deadline_us?.0)).min()
    }

    /// It meets one deadline at a time, and leaves a mark in the key's history.
    fn wake(&mut self, now_us: u64) {
        let is_due = |register: &&mut Register| {
            register.deadline_us.is_some_and(|(due_us, _)| due_us <= now_us)
        };
        let register =
            self.keys.iter_mut().find(is_due).expect("deadlines: a wake-up with nothing due");
        let (_, earliest_us) = register.deadline_us.take().unwrap();
        register.history = hash([register.history, now_us].as_bytes());
        TRACE.with_borrow_mut(|trace| {
            assert!(now_us <= trace.now_us, "deadlines: a tick is ahead of the true time");
            assert!(
                trace.now_us >= earliest_us,
                "deadlines: that of command {} is met early",
                register.writer
            );
            trace.expired_us.entry(register.writer).or_insert(trace.now_us);
        });
    }

    /// It rises and falls, and differs between replicas that have run other commands so far.
    fn memory_bytes(&self) -> u64 {
        self.ledger.executed.len() as u64 % 16
    }

    fn snapshot(&mut self) -> Snapshot {
        let frozen = self.clone();
        Snapshot::new(move |records| records.write(&serde_json::to_vec(&frozen)?))
    }

    fn restore(records: &mut RecordReader<'_>) -> io::Result<Registers> {
        Ok(serde_json::from_slice(records.read()?.unwrap_or_default())?)
    }
}
