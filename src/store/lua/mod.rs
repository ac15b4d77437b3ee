//! Runs Lua 5.1 scripts so that every replica gets the same outcome, also at a limit.
//!
//! - Each run starts from a copy of the interpreter's memory as it was just after compiling the script, at
//!   an address with the same low 32 bits ([`heap`]). Those bits are all that Lua hashes or prints. So
//!   addresses, the order of `pairs` and the collector's steps repeat exactly, and nothing is left from an
//!   earlier script. Only the parts that may have changed are copied ([`layout`]).
//! - Work is counted in the store's units: for each instruction and allocated byte, and for the library
//!   functions that do much at once ([`tolls`]).
//!
//! `mlua`'s safe layer keeps state outside that memory, so [`machine`], [`callbacks`] and [`stack`] use its
//! raw bindings. The libraries are safe code that works on [`value`]s.

mod bit;
mod callbacks;
mod cjson;
mod cmsgpack;
mod heap;
mod layout;
mod lines;
mod machine;
mod native;
mod pattern;
mod redis;
mod stack;
mod structs;
mod tolls;
mod value;

use std::cell::RefCell;

use machine::{Ending, Machine};
pub(super) use native::Host;

use super::resp::Writer;
use super::sources::Sha;

/// Compiling is not counted, and can take time that is quadratic in this.
pub(super) const MAX_SOURCE_BYTES: usize = 256 << 10;

pub(super) struct Job<'a> {
    pub sha: Sha,
    pub source: &'a [u8],
    pub keys: &'a [&'a [u8]],
    pub arguments: &'a [&'a [u8]],
    /// For `math.random`.
    pub seed: u64,
}

thread_local! {
    static MACHINE: RefCell<Machine> = RefCell::new(Machine::new());
}

/// The error is that of a script which does not compile.
pub(super) fn check(sha: Sha, source: &[u8]) -> Result<(), String> {
    MACHINE.with_borrow_mut(|machine| machine.load(sha, source))
}

/// Takes its work out of `units`. What a script has written before an error stays, as in Redis.
pub(super) fn run(
    job: &Job<'_>,
    host: &mut dyn Host,
    units: &mut u64,
    out: &mut Writer<'_>,
) -> Result<(), String> {
    let ending = MACHINE.with_borrow_mut(|machine| {
        machine.load(job.sha, job.source).map(|()| machine.run(job, host, units))
    })?;
    match ending {
        Ending::Returned(value, is_resp3) => redis::write_reply(&value, is_resp3, out),
        Ending::Failed(error) => out.flat_line(b'-', &redis::describe_error(&error, &job.sha)),
        Ending::Stopped(reason) => {
            return Err(format!(
                "ERR {reason}; the script was stopped, and its writes so far stay"
            ));
        }
    }
    Ok(())
}
