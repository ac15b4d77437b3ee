//! The [`StateMachine`] trait, and what a state machine is given to work with.

pub(crate) mod check;
mod conditions;
mod executors;
mod footprint;
pub(crate) mod name;
pub(crate) mod records;

use std::any::Any;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bpaxos_wire::request::{Entries, Request, operation};
pub(crate) use check::check_from;
pub use check::{Flaw, check_machine};
pub use conditions::{Conditions, Time};
use executors::Runner;
pub(crate) use executors::{Commands, Executors, Notify, Output, Results, Span, Task, Threads};
pub use executors::{Dealer, Part, Router};
#[cfg(test)]
pub(crate) use executors::{InTurn, Thresholds};
pub use footprint::Footprint;
pub(crate) use footprint::MAX_KEYS;
pub use records::{RecordReader, RecordWriter};

/// The state that a cluster replicates. Every replica starts from `Default::default()`.
///
/// Commands come from clients, so they can be any bytes. None may cause a panic: answer a malformed
/// command with an error reply.
pub trait StateMachine: Default + Send + 'static {
    /// Up to 64 bytes. Nodes whose machines have different names refuse each other, and each other's data
    /// directories. A machine without a name passes for any but the [store](crate::kv::Store).
    const NAME: &'static str = "";

    /// Opts in to the agreed time: [`StateMachine::set_time`], [`StateMachine::next_deadline_us`] and
    /// [`StateMachine::wake`]. They work from feature level 2.
    const KEEPS_TIME: bool = false;

    /// Opts in to executors that each keep a part of the state: [`StateMachine::route_command`],
    /// [`StateMachine::split_state`] and [`StateMachine::rejoin_state`].
    const SPLITS: bool = false;

    /// Declares every key that `command` may read or write, from the command alone.
    ///
    /// Two commands conflict if one writes a key that the other reads or writes. Replicas run
    /// conflicting commands in one order, and others in any. Declaring too much costs only speed;
    /// declaring too little lets replicas diverge.
    fn footprint(command: &[u8], footprint: &mut Footprint);

    /// Runs `command` and writes its result to `reply`, which starts empty.
    ///
    /// The effect and the result must depend only on the command and the keys of its footprint: no
    /// local clock, randomness or I/O. A command whose footprint has no writes must change nothing, as it
    /// may run on one replica alone, and more than once.
    fn apply(&mut self, command: &[u8], reply: &mut Vec<u8>);

    /// A hint that `command` will run soon, so that what it needs can be fetched into the cache while
    /// other commands run. It must change nothing.
    fn prefetch(&self, _command: &[u8]) {}

    /// Divides the state into [`Part`]s, and passes them to [`Dealer::deal`], which runs the next commands
    /// on the executors and waits for them. Replies and state must end up as if [`StateMachine::apply`]
    /// had run each. That gets the commands which are not dealt.
    ///
    /// The parts are only borrowed, which suits any state. One that can be
    /// [split](StateMachine::split_state) gains more from many executors.
    ///
    /// ```
    /// # use bpaxos::*;
    /// /// A command is a byte that names one of 16 counters.
    /// #[derive(Default)]
    /// struct Counters([Counter; 16]);
    ///
    /// #[derive(Clone, Copy, Default)]
    /// struct Counter(u8);
    ///
    /// fn counter_of(command: &[u8]) -> usize {
    ///     usize::from(command.first().unwrap_or(&0) % 16)
    /// }
    ///
    /// impl Part for Counter {
    ///     fn apply(&mut self, _command: &[u8], _hash: u64, reply: &mut Vec<u8>) {
    ///         self.0 = self.0.wrapping_add(1);
    ///         reply.push(self.0);
    ///     }
    /// }
    ///
    /// impl StateMachine for Counters {
    ///     fn apply(&mut self, command: &[u8], reply: &mut Vec<u8>) {
    ///         self.0[counter_of(command)].apply(command, 0, reply);
    ///     }
    ///
    ///     fn deal(&mut self, dealer: &mut Dealer<'_>) {
    ///         dealer.deal(&mut self.0, |command| Some((counter_of(command), 0)));
    ///     }
    /// #   fn footprint(command: &[u8], footprint: &mut Footprint) {
    /// #       footprint.write(&[counter_of(command) as u8]);
    /// #   }
    /// #   fn snapshot(&mut self) -> Snapshot {
    /// #       let counts = self.0.map(|counter| counter.0);
    /// #       Snapshot::new(move |records| records.write(&counts))
    /// #   }
    /// #   fn restore(records: &mut RecordReader<'_>) -> std::io::Result<Self> {
    /// #       let counts: [u8; 16] = records.read()?.unwrap_or(&[]).try_into().map_err(std::io::Error::other)?;
    /// #       Ok(Counters(counts.map(Counter)))
    /// #   }
    /// }
    /// check_machine::<Counters>(&[[1], [2], [1], [17]])?;
    /// # Ok::<(), Flaw>(())
    /// ```
    fn deal(&mut self, _dealer: &mut Dealer<'_>) {}

    /// Moves the state into one machine for each of `parts`, which are ranges of the [`Router::GROUPS`] groups
    /// of keys, and leaves behind what belongs to no group. Each machine goes to one executor.
    ///
    /// A part is used like any machine, on its executor's thread: it is given the time and commands, and
    /// asked for its deadline, its events and its memory. It has to start with the same conditions. The
    /// machine that is left behind is asked for those three too, and routes commands, but applies none.
    ///
    /// The parts stay apart until something needs the whole state: a command that is not routed, a read
    /// that skips the log, a wake-up or a snapshot. That can be often, so move, and do not copy. If a part
    /// uses [`StateMachine::deal`], the route of that may be asked about a command more than once.
    ///
    /// ```
    /// # use bpaxos::*;
    /// # use std::collections::BTreeMap;
    /// /// A command is a byte that names a counter. Each counter lies in one of 64 groups.
    /// #[derive(Default)]
    /// struct Counters(BTreeMap<usize, [u8; 4]>);
    ///
    /// fn place_of(command: &[u8]) -> (usize, usize) {
    ///     let name = usize::from(*command.first().unwrap_or(&0));
    ///     (name % 64, name / 64)
    /// }
    ///
    /// impl StateMachine for Counters {
    ///     const SPLITS: bool = true;
    ///
    ///     fn apply(&mut self, command: &[u8], reply: &mut Vec<u8>) {
    ///         let (group, position) = place_of(command);
    ///         let counter = &mut self.0.entry(group).or_default()[position];
    ///         *counter = counter.wrapping_add(1);
    ///         reply.push(*counter);
    ///     }
    ///
    ///     fn route_command(&mut self, command: &[u8], router: &mut Router) {
    ///         router.send(place_of(command).0, &[command]);
    ///     }
    ///
    ///     fn split_state(&mut self, parts: &[std::ops::Range<usize>]) -> Vec<Counters> {
    ///         let take = |groups| Counters(self.0.extract_if(groups, |_, _| true).collect());
    ///         parts.iter().cloned().map(take).collect()
    ///     }
    ///
    ///     fn rejoin_state(&mut self, parts: Vec<Counters>) {
    ///         self.0.extend(parts.into_iter().flat_map(|part| part.0));
    ///     }
    /// #   fn footprint(command: &[u8], footprint: &mut Footprint) {
    /// #       footprint.write(&[*command.first().unwrap_or(&0)]);
    /// #   }
    /// #   fn snapshot(&mut self) -> Snapshot {
    /// #       let groups = self.0.clone();
    /// #       Snapshot::new(move |records| {
    /// #           groups.iter().try_for_each(|(number, group)| records.write_parts(&[&[*number as u8], group]))
    /// #       })
    /// #   }
    /// #   fn restore(records: &mut RecordReader<'_>) -> std::io::Result<Self> {
    /// #       let mut counters = Counters::default();
    /// #       while let Some(&[number, a, b, c, d]) = records.read()? {
    /// #           counters.0.insert(number.into(), [a, b, c, d]);
    /// #       }
    /// #       Ok(counters)
    /// #   }
    /// }
    /// check_machine::<Counters>(&[[1], [2], [1], [65]])?;
    /// # Ok::<(), Flaw>(())
    /// ```
    fn split_state(&mut self, _parts: &[Range<usize>]) -> Vec<Self> {
        Vec::new()
    }

    /// Undoes [`StateMachine::split_state`]. The parts come in the order in which that returned them.
    fn rejoin_state(&mut self, _parts: Vec<Self>) {}

    /// Sends `command` to the group that holds all it touches, with [`Router::send`]. If nothing is sent,
    /// the command waits for all before it, and is applied to the whole state. Replies and state must end
    /// up the same either way.
    ///
    /// It is called whether or not the state is split just then, and the replica may apply the command
    /// to the whole state after all. So it must change nothing that a reply or a snapshot depends on.
    fn route_command(&mut self, _command: &[u8], _router: &mut Router) {}

    /// For a command that was sent in several pieces: adds the reply to the `next` piece to `reply`, which
    /// starts as that to the first.
    fn join_replies(reply: &mut Vec<u8>, next: &[u8]) {
        reply.extend_from_slice(next);
    }

    /// Tells the state what the cluster has agreed on. It is called before the first command, also
    /// after [`StateMachine::restore`], and again at the same point on every replica whenever the
    /// conditions change. So results may depend on them, and a snapshot need not hold them.
    fn set_conditions(&mut self, _conditions: Conditions) {}

    /// Gives the time for the commands that follow. One may use it only if it has declared
    /// [`Footprint::read_time`]. It is the same on every replica, but need not rise from one command to the
    /// next. A snapshot need not hold it.
    fn set_time(&mut self, _time: Time) {}

    /// When the state next wants [`StateMachine::wake`], in microseconds since 1970. It has to follow from
    /// the state alone. It is asked often, so keep it at hand.
    fn next_deadline_us(&self) -> Option<u64> {
        None
    }

    /// Called once the next deadline has passed, at the same point among the commands on every replica. It
    /// may change any key. It may also leave work for later: while a deadline has passed, calls follow.
    fn wake(&mut self, _now_us: u64) {}

    /// Hands over the events since the last call, oldest first, for [`Node::listen`](crate::Node::listen).
    /// They are no part of the state, and a read must add none.
    fn take_events(&mut self, _sink: &mut dyn FnMut(&[u8])) {}

    /// About how much memory the state takes. It is asked often, so keep a running count. Replicas
    /// may differ in it, so no result may depend on it: see [`Conditions::is_out_of_memory`].
    fn memory_bytes(&self) -> u64 {
        0
    }

    /// Freezes the current state. The replica waits for this call, so keep it short: the returned
    /// [`Snapshot`] does the writing later, on another thread.
    fn snapshot(&mut self) -> Snapshot;

    /// Rebuilds the state from the records of a snapshot, in the order that they were written.
    fn restore(records: &mut RecordReader<'_>) -> io::Result<Self>;
}

type WriteRecords = dyn FnOnce(&mut RecordWriter<'_>) -> io::Result<()> + Send;

/// A frozen state that can write itself out as records.
pub struct Snapshot(Box<WriteRecords>);

impl Snapshot {
    /// Wraps the function that writes the records.
    ///
    /// Equal states must write equal records, in any order: replicas compare a digest of them.
    pub fn new(
        write: impl FnOnce(&mut RecordWriter<'_>) -> io::Result<()> + Send + 'static,
    ) -> Snapshot {
        Snapshot(Box::new(write))
    }

    pub(crate) fn write(self, records: &mut RecordWriter<'_>) -> io::Result<()> {
        (self.0)(records)
    }
}

/// A running [`StateMachine`] without its type, so that nothing above needs a type parameter.
pub(crate) trait Machine: Any + Send {
    fn run(&mut self, command: &[u8], reply: &mut Vec<u8>);
    /// As [`Runner::run`].
    fn run_all<'a>(
        &mut self,
        runner: &'a mut Runner,
        commands: Commands<'a>,
        output: Output<'a>,
    ) -> usize;
    fn can_split(&self) -> bool;
    fn split(&mut self, parts: &[Range<usize>]) -> Vec<Box<dyn Machine>>;
    fn rejoin(&mut self, parts: Vec<Box<dyn Machine>>);
    /// As [`Router::route`].
    fn route(&mut self, router: &mut Router, commands: Commands<'_>) -> usize;
    fn join(&self, reply: &mut Vec<u8>, next: &[u8]);
    fn freeze(&mut self) -> Snapshot;
    fn agree(&mut self, conditions: Conditions);
    fn size_bytes(&self) -> u64;
    fn stamp(&mut self, time: Time);
    fn due_us(&self) -> Option<u64>;
    fn tick(&mut self, now_us: u64);
    fn drain(&mut self, sink: &mut dyn FnMut(&[u8]));

    /// Prefetches for the next `count` of `requests`.
    fn look_ahead(&self, requests: Entries<'_, Request>, count: usize);
}

impl<M: StateMachine> Machine for M {
    fn run(&mut self, command: &[u8], reply: &mut Vec<u8>) {
        self.apply(command, reply);
    }

    fn run_all<'a>(
        &mut self,
        runner: &'a mut Runner,
        commands: Commands<'a>,
        output: Output<'a>,
    ) -> usize {
        runner.run(self, commands, output)
    }

    fn can_split(&self) -> bool {
        M::SPLITS
    }

    fn split(&mut self, parts: &[Range<usize>]) -> Vec<Box<dyn Machine>> {
        let erase = |part: M| Box::new(part) as Box<dyn Machine>;
        self.split_state(parts).into_iter().map(erase).collect()
    }

    fn rejoin(&mut self, parts: Vec<Box<dyn Machine>>) {
        let recover = |part: Box<dyn Machine>| {
            *(part as Box<dyn Any>).downcast().expect("a part has the type of its machine")
        };
        self.rejoin_state(parts.into_iter().map(recover).collect());
    }

    fn route(&mut self, router: &mut Router, commands: Commands<'_>) -> usize {
        router.route(self, commands)
    }

    fn join(&self, reply: &mut Vec<u8>, next: &[u8]) {
        M::join_replies(reply, next);
    }

    fn freeze(&mut self) -> Snapshot {
        self.snapshot()
    }

    fn agree(&mut self, conditions: Conditions) {
        self.set_conditions(conditions);
    }

    fn size_bytes(&self) -> u64 {
        self.memory_bytes()
    }

    fn stamp(&mut self, time: Time) {
        self.set_time(time);
    }

    fn due_us(&self) -> Option<u64> {
        self.next_deadline_us()
    }

    fn tick(&mut self, now_us: u64) {
        self.wake(now_us);
    }

    fn drain(&mut self, sink: &mut dyn FnMut(&[u8])) {
        self.take_events(sink);
    }

    fn look_ahead(&self, requests: Entries<'_, Request>, count: usize) {
        let commands =
            requests.take(count).filter(|(request, _)| request.operation == operation::COMMAND);
        commands.for_each(|(_, command)| self.prefetch(command));
    }
}

/// A [`StateMachine::footprint`].
pub(crate) type Declare = fn(&[u8], &mut Footprint);

/// The functions of a [`StateMachine`] that need no instance.
#[derive(Clone)]
pub(crate) struct MachineType {
    pub name: &'static str,
    pub keeps_time: bool,
    pub footprint: Declare,
    pub initial: Arc<dyn Fn() -> Box<dyn Machine> + Send + Sync>,
    pub restore: fn(&mut RecordReader<'_>) -> io::Result<Box<dyn Machine>>,
}

impl MachineType {
    pub fn of<M: StateMachine>() -> MachineType {
        MachineType::starting_from(M::default)
    }

    pub fn starting_from<M: StateMachine>(
        initial: impl Fn() -> M + Send + Sync + 'static,
    ) -> MachineType {
        MachineType {
            name: M::NAME,
            keeps_time: M::KEEPS_TIME,
            footprint: M::footprint,
            initial: Arc::new(move || Box::new(initial())),
            restore: |records| Ok(Box::new(M::restore(records)?)),
        }
    }
}
