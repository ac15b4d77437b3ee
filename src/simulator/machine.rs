//! The simulator's state machine: a few registers that notice any command run twice, out of its
//! session's order, or after other conflicts than on another replica.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io;

use bpaxos_wire::hash::hash;
use bpaxos_wire::{U32, layout};
use zerocopy::{FromBytes, IntoBytes};

use crate::{Conditions, Dealer, Footprint, Part, RecordReader, Snapshot, StateMachine, Time};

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
    /// For each command that has run anywhere, the history of its keys at that moment.
    pub histories: BTreeMap<u32, Vec<u64>>,
    /// And its reply.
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
}

fn note_deadlines<'a>(id: u32, mut registers: impl Iterator<Item = &'a Register>) {
    if registers.any(|register| register.deadline_us.is_some()) {
        TRACE.with_borrow_mut(|trace| trace.saw_deadline.insert(id));
    }
}

/// Runs `command` on the `registers` of its keys.
fn access(
    registers: Vec<&mut Register>,
    command: &Command,
    (conditions, time): (u64, Time),
    reply: &mut Vec<u8>,
) {
    let (id, life_us) = (command.id.get(), u64::from(command.life_ms) * 1000);
    let submitted_us = TRACE.with_borrow(|trace| trace.submitted_us.get(&id).copied().unwrap_or(0));
    let deadline_us = (life_us > 0 && time.latest_us > 0)
        .then_some((time.latest_us + life_us, submitted_us + life_us));
    note_deadlines(id, registers.iter().map(|register| &**register));
    let history: Vec<u64> =
        registers.iter().map(|register| register.history).chain([conditions]).collect();
    for (key, register) in command.keys().zip(registers) {
        reply.extend(register.writer.to_le_bytes());
        if command.writes >> key & 1 == 1 {
            let history =
                hash([register.history, id.into(), deadline_us.unwrap_or_default().0].as_bytes());
            *register = Register { writer: id, history, deadline_us };
        }
    }
    TRACE.with_borrow_mut(|trace| {
        let first = trace.histories.entry(id).or_insert_with(|| history.clone());
        assert_eq!(*first, history, "order of conflicts: replicas differ before command {id}");
        trace.replies.insert(id, reply.clone());
    });
}

impl Part for Register {
    fn apply(&mut self, command: &[u8], conditions: u64, reply: &mut Vec<u8>) {
        access(vec![self], &Command::decode(command), (conditions, Time::default()), reply);
    }
}

impl StateMachine for Registers {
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
        let command = Command::decode(command);
        if command.is_traceless() {
            note_deadlines(command.id.get(), command.keys().map(|key| &self.keys[key]));
            return reply
                .extend(command.keys().flat_map(|key| self.keys[key].writer.to_le_bytes()));
        }
        let conditions = self.ledger.enter(&command);
        let own =
            (0..).zip(&mut self.keys).filter(|(key, _)| command.keys().any(|own| own == *key));
        access(
            own.map(|(_, register)| register).collect(),
            &command,
            (conditions, self.time),
            reply,
        );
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
