//! `bpaxos kv`.

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

use super::{ClusterFile, Failure, print, values};
use crate::store::{Command, MAX_VALUE_BYTES, Reply, Store};
use crate::{Client, StateMachine};

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    cluster: ClusterFile,
    /// How long to wait for a connection, and then for the reply
    #[arg(long, global = true, default_value = "5s", value_parser = values::positive_duration)]
    timeout: Duration,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print a key's value; fails if it has none
    Get {
        #[arg(allow_hyphen_values = true)]
        key: OsString,
        /// Leave out the newline after the value
        #[arg(long)]
        raw: bool,
    },
    /// Set a key to a value
    Set {
        #[arg(allow_hyphen_values = true)]
        key: OsString,
        #[arg(allow_hyphen_values = true, required_unless_present = "stdin")]
        value: Option<OsString>,
        /// Read the value from standard input
        #[arg(long, conflicts_with = "value")]
        stdin: bool,
    },
    /// Delete a key, if it has a value
    Del {
        #[arg(allow_hyphen_values = true)]
        key: OsString,
    },
}

fn read_value() -> Result<Vec<u8>, Failure> {
    let mut value = Vec::new();
    std::io::stdin().take(MAX_VALUE_BYTES as u64 + 1).read_to_end(&mut value)?;
    match value.len() > MAX_VALUE_BYTES {
        true => Err(Failure::Usage(format!(
            "the value is over the limit of {MAX_VALUE_BYTES} bytes; store it in pieces"
        ))),
        false => Ok(value),
    }
}

pub(super) fn run(mut arguments: Arguments) -> Result<(), Failure> {
    let cluster = arguments.cluster.load()?.running(Store::NAME);
    let command = match &mut arguments.action {
        Action::Get { key, .. } => Command::Get(key.as_bytes()).to_bytes(),
        Action::Del { key } => Command::Delete(key.as_bytes()).to_bytes(),
        Action::Set { key, value, .. } => {
            let value = value.take().map_or_else(read_value, |value| Ok(value.into_vec()))?;
            Command::Set(key.as_bytes(), &value).to_bytes()
        }
    };
    let command = command.map_err(|error| Failure::Usage(error.to_string()))?;
    let send =
        if matches!(arguments.action, Action::Get { .. }) { Client::read } else { Client::call };
    let reply =
        send(&mut Client::connect(&cluster, arguments.timeout)?, &command, arguments.timeout)?;
    match (arguments.action, Reply::decode(&reply)) {
        (Action::Get { raw, .. }, Some(Reply::Value(value))) => {
            print([value, if raw { b"" } else { b"\n" }].concat())
        }
        (Action::Get { key, .. }, Some(Reply::Missing)) => {
            Err(Failure::Other(format!("key {key:?} has no value")))
        }
        (Action::Set { .. } | Action::Del { .. }, Some(Reply::Done | Reply::Missing)) => Ok(()),
        (Action::Get { .. }, Some(Reply::WrongType)) => Err(Failure::Other(
            "the key holds no string; read it through the Redis port".to_owned(),
        )),
        (Action::Set { .. }, Some(Reply::OutOfMemory)) => Err(Failure::Other(
            "not executed: OOM: a replica is over its max_memory; delete keys or raise the limit"
                .to_owned(),
        )),
        _ => Err(Failure::Other(
            "the reply is not the key-value store's; does the cluster run another state machine?"
                .to_owned(),
        )),
    }
}
