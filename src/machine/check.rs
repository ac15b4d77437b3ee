//! Finds the mistakes in a state machine that would let replicas diverge.

use std::io;

use super::{
    Commands, Conditions, Executors, Footprint, RecordReader, RecordWriter, Results, Span,
    StateMachine, Time,
};

/// Each command is tried in both orders with this many of those after it.
const NEIGHBOURS: usize = 32;

/// Executors are given this many commands at a time.
const COMMANDS_PER_VERTEX: usize = 64;

/// The time of the first command, and from each to the next.
const START_US: u64 = 1_800_000_000_000_000;
const STEP_US: u64 = 250_000;
/// The most wake-ups in a row.
const MAX_WAKES: usize = 1000;

/// A mistake in a [`StateMachine`]. Commands are named by their position.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Flaw {
    /// Two runs from the same state gave different replies or states.
    #[error(
        "command {0} is not deterministic: look for clocks, undeclared use of the time, randomness and the order of a HashMap"
    )]
    NotDeterministic(usize),
    /// The order of two commands matters, but their footprints do not conflict.
    #[error(
        "the order of commands {0} and {1} matters, but their footprints do not conflict: declare the key that they share"
    )]
    WrongFootprint(usize, usize),
    /// A snapshot failed, or did not restore to the same state.
    #[error("the snapshot before command {0} does not restore: {1}")]
    BadSnapshot(usize, String),
    /// [`StateMachine::deal`] or [`StateMachine::route_command`] gave other replies or another state than
    /// [`StateMachine::apply`].
    #[error(
        "with {0} executors the replies or the state differ: deal a command only to a part that holds all it touches"
    )]
    WrongDeal(usize),
    /// A [typed](crate::typed) command could not be encoded, or not be decoded again.
    #[error("command {0} does not survive its encoding: {1}")]
    BadCommand(usize, String),
}

/// The snapshot's bytes and digest.
fn save<M: StateMachine>(machine: &mut M) -> io::Result<(Vec<u8>, u64)> {
    let mut bytes = Vec::new();
    let mut records = RecordWriter::new(&mut bytes);
    let digest = machine.snapshot().write(&mut records).and_then(|()| records.end_section())?;
    Ok((bytes, digest))
}

/// The replies to `commands` and the digest after them.
pub(crate) fn run<M: StateMachine>(
    machine: &mut M,
    commands: &[&[u8]],
) -> io::Result<(Vec<Vec<u8>>, u64)> {
    let apply = |command: &&[u8]| {
        let mut reply = Vec::new();
        machine.apply(command, &mut reply);
        reply
    };
    Ok((commands.iter().map(apply).collect(), save(machine)?.1))
}

/// The same as [`run`], by way of `executors`. The commands see `time`.
pub(crate) fn run_dealt<M: StateMachine>(
    machine: &mut M,
    (commands, time): (&[&[u8]], Time),
    executors: &mut Executors,
) -> io::Result<(Vec<Vec<u8>>, u64)> {
    let (mut bytes, mut spans, mut replies) = (Vec::new(), Vec::new(), Vec::new());
    for command in commands {
        spans.push(Span::new(bytes.len(), command.len()));
        bytes.extend_from_slice(command);
    }
    let sink = &mut |results: &Results| {
        replies.extend((0..results.len()).map(|position| results.get(position).to_vec()))
    };
    for spans in spans.chunks(COMMANDS_PER_VERTEX) {
        executors.submit(machine, (Commands { bytes: &bytes, spans }, time), sink);
        executors.collect(machine, sink);
    }
    executors.cut(machine, sink);
    Ok((replies, save(machine)?.1))
}

fn time_of(position: usize) -> Time {
    Time::at(START_US + position as u64 * STEP_US)
}

/// Like [`run`], where each command has its own time.
fn run_timed<M: StateMachine>(
    machine: &mut M,
    commands: &[(&[u8], Time)],
) -> io::Result<(Vec<Vec<u8>>, u64)> {
    let apply = |&(command, time): &(&[u8], Time)| {
        let mut reply = Vec::new();
        machine.set_time(time);
        machine.apply(command, &mut reply);
        machine.take_events(&mut |_| {});
        reply
    };
    Ok((commands.iter().map(apply).collect(), save(machine)?.1))
}

fn wake_if_due<M: StateMachine>(machine: &mut M, now_us: u64) {
    for _ in 0..MAX_WAKES {
        match machine.next_deadline_us() {
            Some(due_us) if due_us <= now_us => machine.wake(now_us),
            _ => return,
        }
    }
}

fn check_deals<M: StateMachine>(
    initial: &impl Fn() -> M,
    commands: &[&[u8]],
    conditions: Conditions,
) -> Result<(), Flaw> {
    let bad = |error: io::Error| Flaw::BadSnapshot(commands.len(), error.to_string());
    let start = || {
        let mut machine = initial();
        machine.set_conditions(conditions);
        machine.set_time(time_of(0));
        machine
    };
    let outcome = run(&mut start(), commands).map_err(bad)?;
    for count in [1, 2, 3, 16] {
        let executors = &mut Executors::in_turn(count);
        if run_dealt(&mut start(), (commands, time_of(0)), executors).map_err(bad)? != outcome {
            return Err(Flaw::WrongDeal(count));
        }
    }
    Ok(())
}

/// Tests `M` on `commands`, which should be a few hundred that touch a small set of keys.
///
/// From every state on the way it runs the next command twice, restores a snapshot, and swaps pairs
/// of commands whose footprints say that they commute, with and without
/// [`Conditions::is_out_of_memory`]. It also runs them all with several numbers of executors. Commands
/// come a quarter of a second apart, from January 2027 on, with the wake-ups that fall due. It can
/// only find what the commands bring about.
///
/// ```
/// use bpaxos::kv::{Command, Store};
///
/// let commands = [Command::Set(b"a", b"1"), Command::Get(b"b"), Command::Delete(b"a")];
/// bpaxos::check_machine::<Store>(&commands.map(|command| command.to_bytes().unwrap()))?;
/// # Ok::<(), bpaxos::Flaw>(())
/// ```
pub fn check_machine<M: StateMachine>(commands: &[impl AsRef<[u8]>]) -> Result<(), Flaw> {
    check_from(&M::default, commands)
}

pub(crate) fn check_from<M: StateMachine>(
    initial: &impl Fn() -> M,
    commands: &[impl AsRef<[u8]>],
) -> Result<(), Flaw> {
    let commands: Vec<&[u8]> = commands.iter().map(AsRef::as_ref).collect();
    let footprint = |command: &[u8]| {
        let mut footprint = Footprint::default();
        M::footprint(command, &mut footprint);
        footprint
    };
    let (mut machine, mut twin) = (initial(), initial());
    let usual = Conditions::default();
    machine.set_conditions(usual);
    twin.set_conditions(usual);
    for (at, &command) in commands.iter().enumerate() {
        let bad = |error: io::Error| Flaw::BadSnapshot(at, error.to_string());
        let own = (command, time_of(at));
        [&mut machine, &mut twin]
            .into_iter()
            .for_each(|machine| wake_if_due(machine, own.1.earliest_us));
        let (snapshot, digest) = save(&mut machine).map_err(bad)?;
        let outcome = run_timed(&mut machine, &[own]).map_err(bad)?;
        // Lets a clock of milliseconds move.
        std::thread::sleep(std::time::Duration::from_millis(1));
        let twin_time = if footprint(command).may_read_time() { own.1 } else { Time::default() };
        if run_timed(&mut twin, &[(command, twin_time)]).map_err(bad)? != outcome {
            return Err(Flaw::NotDeterministic(at));
        }
        let from_snapshot = |conditions: Conditions, commands: &[(&[u8], Time)]| {
            let mut source = &snapshot[..];
            let mut records = RecordReader::new(&mut source, 0);
            let restored = M::restore(&mut records)
                .and_then(|restored| records.end_section().map(|()| restored));
            let mut restored = restored.map_err(bad)?;
            restored.set_conditions(conditions);
            run_timed(&mut restored, commands).map_err(bad)
        };
        if from_snapshot(usual, &[])?.1 != digest || from_snapshot(usual, &[own])? != outcome {
            return Err(Flaw::BadSnapshot(
                at,
                "the restored machine differs from the original".to_owned(),
            ));
        }
        for (later, &other) in commands.iter().enumerate().skip(at + 1).take(NEIGHBOURS) {
            if footprint(command).conflicts_with(&footprint(other)) {
                continue;
            }
            for conditions in [usual, Conditions { is_out_of_memory: true, ..usual }] {
                let mut swapped = from_snapshot(conditions, &[(other, time_of(later)), own])?;
                swapped.0.reverse();
                if swapped != from_snapshot(conditions, &[own, (other, time_of(later))])? {
                    return Err(Flaw::WrongFootprint(at, later));
                }
            }
        }
    }
    check_deals(initial, &commands, usual)?;
    check_deals(initial, &commands, Conditions { is_out_of_memory: true, ..usual })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Snapshot;

    /// A command copies one of two cells to the other, plus one. `MISTAKE` picks what it gets wrong.
    #[derive(Default)]
    struct Cells<const MISTAKE: u8>([u8; 2], Option<Conditions>, Time);

    impl crate::Part for u8 {
        fn apply(&mut self, _: &[u8], _: u64, _: &mut Vec<u8>) {
            *self += 1;
        }
    }

    impl<const MISTAKE: u8> StateMachine for Cells<MISTAKE> {
        fn footprint(command: &[u8], footprint: &mut Footprint) {
            footprint.write(&command[..1]);
            if MISTAKE != 1 {
                footprint.read(&command[1..]);
            }
        }

        fn apply(&mut self, command: &[u8], reply: &mut Vec<u8>) {
            self.0[usize::from(command[0])] = self.0[usize::from(command[1])] + 1;
            let conditions = self.1.expect("the conditions come before any command");
            if MISTAKE == 4 && conditions.is_out_of_memory {
                reply.push(self.0.iter().sum());
            }
            if MISTAKE == 6 {
                reply.extend(self.2.latest_us.to_le_bytes());
            }
            if MISTAKE == 2 {
                reply.extend(std::time::UNIX_EPOCH.elapsed().unwrap().as_millis().to_le_bytes());
            }
        }

        fn deal(&mut self, dealer: &mut crate::Dealer<'_>) {
            let is_own = |command: &[u8]| command[0] == command[1] || MISTAKE == 5;
            if MISTAKE == 0 || MISTAKE == 5 {
                dealer
                    .deal(&mut self.0, |command| is_own(command).then_some((command[0].into(), 0)));
            }
        }

        fn set_conditions(&mut self, conditions: Conditions) {
            self.1 = Some(conditions);
        }

        fn set_time(&mut self, time: Time) {
            self.2 = time;
        }

        fn snapshot(&mut self) -> Snapshot {
            let cells = [self.0[0], if MISTAKE == 3 { 0 } else { self.0[1] }];
            Snapshot::new(move |records| records.write(&cells))
        }

        fn restore(records: &mut RecordReader<'_>) -> io::Result<Self> {
            Ok(Cells(records.read()?.unwrap().try_into().unwrap(), None, Time::default()))
        }
    }

    #[test]
    fn each_mistake_is_named_and_a_sound_machine_passes() {
        let commands = [[0, 0], [1, 1], [1, 1], [0, 1]];
        assert_eq!(check_machine::<Cells<0>>(&commands), Ok(()));
        assert_eq!(check_machine::<Cells<1>>(&commands), Err(Flaw::WrongFootprint(1, 3)));
        assert_eq!(check_machine::<Cells<2>>(&commands), Err(Flaw::NotDeterministic(0)));
        assert!(matches!(check_machine::<Cells<3>>(&commands), Err(Flaw::BadSnapshot(3, _))));
        assert_eq!(check_machine::<Cells<4>>(&commands), Err(Flaw::WrongFootprint(0, 1)));
        assert_eq!(check_machine::<Cells<6>>(&commands), Err(Flaw::NotDeterministic(0)));
        assert_eq!(check_machine::<Cells<5>>(&[[1, 1], [1, 1], [0, 1]]), Err(Flaw::WrongDeal(1)));
    }
}
