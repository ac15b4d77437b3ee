//! The bytes of typed commands, replies and checkpoints.
//!
//! A command is CBOR. A reply is a code and then CBOR, or the text of a problem. A checkpoint is the
//! state's CBOR in records, each after the format (`u8`) and its position (`u64`).

use std::io;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{ClientError, RecordReader, RecordWriter};

const REPLY: u8 = 0;
const BAD_COMMAND: u8 = 1;
const BAD_REPLY: u8 = 2;

const FORMAT: u8 = 1;
const RECORD_BYTES: usize = 1 << 20;

/// Deeper nesting is an error, so that no command can overflow a thread's stack. A reply or the state has room for a
/// command's value inside its own containers.
const MAX_COMMAND_DEPTH: usize = 64;
const MAX_DEPTH: usize = 192;
const MAX_PROBLEM_CHARS: usize = 200;

pub(super) fn encode(value: &impl Serialize) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).map(|()| bytes).map_err(|error| error.to_string())
}

pub(super) fn decode_command<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    decode(bytes, MAX_COMMAND_DEPTH)
}

fn decode<T: DeserializeOwned>(mut bytes: &[u8], depth: usize) -> Result<T, String> {
    match ciborium::de::from_reader_with_recursion_limit(&mut bytes, depth) {
        Ok(value) if bytes.is_empty() => Ok(value),
        Ok(_) => Err("bytes follow its end".to_owned()),
        Err(error) => Err(error.to_string().chars().take(MAX_PROBLEM_CHARS).collect()),
    }
}

/// The error is why the command could not be decoded.
pub(super) fn put_reply(result: Result<impl Serialize, String>, reply: &mut Vec<u8>) {
    let (code, body) = match result.map(|value| encode(&value)) {
        Ok(Ok(bytes)) => (REPLY, bytes),
        Ok(Err(problem)) => (BAD_REPLY, problem.into_bytes()),
        Err(problem) => (BAD_COMMAND, problem.into_bytes()),
    };
    reply.push(code);
    reply.extend(body);
}

pub(super) fn read_reply<T: DeserializeOwned>(reply: &[u8]) -> Result<T, ClientError> {
    let text = |bytes| crate::util::printable(&String::from_utf8_lossy(bytes));
    match reply {
        [REPLY, body @ ..] => decode(body, MAX_DEPTH).map_err(|problem| {
            ClientError::BadReply(format!("its reply cannot be decoded: {problem}"))
        }),
        [BAD_COMMAND, problem @ ..] => Err(ClientError::NotUnderstood(text(problem))),
        [BAD_REPLY, problem @ ..] => {
            Err(ClientError::BadReply(format!("its reply cannot be encoded: {}", text(problem))))
        }
        _ => Err(ClientError::BadReply("its reply is not that of a typed service".to_owned())),
    }
}

/// Fails for a state that could not be read back, so that the log which holds its commands is kept.
pub(super) fn save<T: Serialize + DeserializeOwned>(
    state: &T,
    records: &mut RecordWriter<'_>,
) -> io::Result<()> {
    let bytes = encode(state).map_err(io::Error::other)?;
    decode::<T>(&bytes, MAX_DEPTH).map_err(|problem| {
        io::Error::other(format!("the state cannot be decoded again: {problem}"))
    })?;
    let mut pieces = (0u64..).zip(bytes.chunks(RECORD_BYTES));
    pieces.try_for_each(|(position, piece)| {
        records.write_parts(&[&[FORMAT], &position.to_le_bytes(), piece])
    })
}

pub(super) fn load<T: DeserializeOwned>(records: &mut RecordReader<'_>) -> io::Result<T> {
    let mut bytes = Vec::new();
    while let Some(record) = records.read()? {
        let [FORMAT, _, _, _, _, _, _, _, _, piece @ ..] = record else {
            return Err(io::Error::other(
                "the state is not that of a typed service, or of a later version",
            ));
        };
        bytes.extend_from_slice(piece);
    }
    decode(&bytes, MAX_DEPTH)
        .map_err(|problem| io::Error::other(format!("the state cannot be decoded: {problem}")))
}
