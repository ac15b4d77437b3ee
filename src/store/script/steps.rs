//! The bytes of a script: a run of Redis commands that the store executes as one of its own.
//!
//! A *narrow* script is code 4 and a flag for RESP3. It has only the verbs of the first feature level, and
//! database 0. A *wide* one is code 5, that flag, its database, and four bytes that seed its random choices.
//! Then come the steps. A step is a verb, a count of arguments (`u32`), and each argument after its length
//! (`u32`). Any bytes are safe to run: a malformed step ends the script.

use bpaxos_wire::bytes::append;

use super::verbs::{ANY_KEY, MESSAGES, SPECS, TIMED, Verb, WRITES};
use crate::Footprint;
use crate::store::DATABASES;

const NARROW: u8 = 4;
const WIDE: u8 = 5;

/// Stands for the count of messages in a footprint.
const MESSAGES_KEY: &[u8] = b"\xffmessages";

#[derive(Clone, Copy, Default)]
pub(crate) struct Script<'a> {
    pub is_wide: bool,
    pub is_resp3: bool,
    pub database: u8,
    pub seed: u32,
    pub steps: &'a [u8],
}

pub(crate) fn put_step<'a>(
    verb: Verb,
    arguments: impl Iterator<Item = &'a [u8]> + Clone,
    script: &mut Vec<u8>,
) {
    script.push(verb as u8);
    script.extend_from_slice(&(arguments.clone().count() as u32).to_le_bytes());
    for argument in arguments {
        script.extend_from_slice(&(argument.len() as u32).to_le_bytes());
        append(script, argument);
    }
}

#[inline]
fn take_number(bytes: &mut &[u8]) -> Option<usize> {
    let (number, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(u32::from_le_bytes(*number) as usize)
}

#[derive(Clone, Default)]
pub(crate) struct Arguments<'a> {
    rest: &'a [u8],
    count: usize,
}

impl<'a> Iterator for Arguments<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.count = self.count.checked_sub(1)?;
        let length = take_number(&mut self.rest)?;
        self.rest.split_off(..length)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.count, Some(self.count))
    }
}

impl ExactSizeIterator for Arguments<'_> {}

#[derive(Clone)]
pub(crate) struct Steps<'a> {
    /// The bytes that have not been iterated over.
    pub rest: &'a [u8],
    is_wide: bool,
}

impl<'a> Iterator for Steps<'a> {
    type Item = (Verb, Arguments<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let spec = SPECS.get(usize::from(*self.rest.split_off_first()?));
        let verb = spec.filter(|spec| self.is_wide || spec.is_narrow())?.verb;
        let count = take_number(&mut self.rest)?;
        let (all, mut end) =
            (Arguments { rest: self.rest, count }, Arguments { rest: self.rest, count });
        (0..count).try_for_each(|_| end.next().map(drop))?;
        self.rest = end.rest;
        Some((verb, all))
    }
}

impl<'a> Script<'a> {
    #[inline]
    pub fn decode(command: &'a [u8]) -> Option<Script<'a>> {
        match *command {
            [WIDE, dialect, database @ ..DATABASES, a, b, c, d, ref steps @ ..] => {
                let seed = u32::from_le_bytes([a, b, c, d]);
                Some(Script { is_wide: true, is_resp3: dialect == 1, database, seed, steps })
            }
            [NARROW, dialect, ref steps @ ..] => {
                Some(Script { is_resp3: dialect == 1, steps, ..Script::default() })
            }
            [NARROW] => Some(Script::default()),
            _ => None,
        }
    }

    /// More steps may be appended.
    #[inline]
    pub fn encode(&self, bytes: &mut Vec<u8>) {
        let [a, b, c, d] = self.seed.to_le_bytes();
        match self.is_wide {
            true => {
                bytes.extend_from_slice(&[WIDE, self.is_resp3.into(), self.database, a, b, c, d])
            }
            false => bytes.extend_from_slice(&[NARROW, self.is_resp3.into()]),
        }
        bytes.extend_from_slice(self.steps);
    }

    #[inline]
    pub fn steps(&self) -> Steps<'a> {
        Steps { rest: self.steps, is_wide: self.is_wide }
    }

    /// The steps in the first argument of a transaction. Transactions do not nest.
    pub fn inner_steps<'b>(
        &self,
        rest: &'b [u8],
    ) -> impl Iterator<Item = (Verb, Arguments<'b>)> + use<'b> {
        Steps { rest, is_wide: self.is_wide }.take_while(|(verb, _)| *verb != Verb::Transaction)
    }

    /// The database and the key of a watch. In a wide script the first byte is the database.
    pub fn watched<'b>(&self, word: &'b [u8]) -> (u8, &'b [u8]) {
        let split = word.split_first().filter(|_| self.is_wide);
        split.map_or((0, word), |(database, key)| (database % DATABASES, key))
    }

    /// Whether running it twice is as good as running it once.
    pub fn is_read_only(&self) -> bool {
        self.steps().all(|(verb, arguments)| self.reads(verb, arguments))
    }

    /// Whether the step changes nothing.
    #[inline]
    pub fn reads(&self, verb: Verb, mut arguments: Arguments<'_>) -> bool {
        let reads = |verb: Verb| !verb.spec().has(WRITES);
        match verb {
            // After its steps and its token come the watched keys, whose watches it uses up.
            Verb::Transaction => {
                arguments.len() == 2
                    && self
                        .inner_steps(arguments.next().unwrap_or_default())
                        .all(|(verb, _)| reads(verb))
            }
            _ => reads(verb),
        }
    }

    /// A key counts as the same in all databases.
    pub fn declare(&self, footprint: &mut Footprint) {
        self.steps().for_each(|(verb, arguments)| self.declare_step(verb, arguments, footprint));
    }

    fn declare_step(&self, verb: Verb, mut arguments: Arguments<'_>, footprint: &mut Footprint) {
        let spec = verb.spec();
        if self.is_wide && spec.has(TIMED) && (verb != Verb::Set || arguments.len() > 2) {
            footprint.read_time();
        }
        let touch = if spec.has(WRITES) { Footprint::write } else { Footprint::read };
        match verb {
            _ if spec.has(ANY_KEY | WRITES) => footprint.write_everything(),
            _ if spec.has(ANY_KEY) => footprint.read_everything(),
            _ if spec.has(MESSAGES) => touch(footprint, MESSAGES_KEY),
            Verb::Transaction | Verb::DropWatches => {
                let first = arguments.next().filter(|_| verb == Verb::Transaction);
                for (verb, arguments) in self.inner_steps(first.unwrap_or_default()) {
                    self.declare_step(verb, arguments, footprint);
                }
                arguments.skip(1).for_each(|word| footprint.write(self.watched(word).1));
            }
            _ => spec.keys(arguments).for_each(|key| touch(footprint, key)),
        }
    }
}
