//! Reads the arguments of commands, with Redis's errors.

use std::borrow::Cow;
use std::ops::Range;

use crate::store::DATABASES;
use crate::store::number::{self, Extended, integer};
use crate::store::resp::Writer;

/// The error is the text of a Redis error.
pub(crate) type Outcome<T = ()> = Result<T, Cow<'static, str>>;

pub(crate) const SYNTAX: &str = "ERR syntax error";
pub(crate) const NOT_INTEGER: &str = "ERR value is not an integer or out of range";
pub(super) const NOT_FLOAT: &str = "ERR value is not a valid float";
pub(super) const NOT_POSITIVE: &str = "ERR value is out of range, must be positive";
pub(super) const NO_KEY: &str = "ERR no such key";

#[inline]
pub(crate) fn is(word: &[u8], name: &str) -> bool {
    word.eq_ignore_ascii_case(name.as_bytes())
}

/// The start of a user's word, for an error.
pub(crate) fn shown(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&word[..word.len().min(128)])
}

pub(crate) fn unknown_subcommand(command: &str, word: &[u8]) -> Outcome {
    Err(format!("ERR unknown subcommand '{}', or wrong arguments, for '{command}'", shown(word))
        .into())
}

pub(crate) fn require(holds: bool, error: &'static str) -> Outcome {
    if holds { Ok(()) } else { Err(error.into()) }
}

/// The position of `word` among `names`.
pub(super) fn choice(word: &[u8], names: &[&str]) -> Outcome<usize> {
    names.iter().position(|name| is(word, name)).ok_or(SYNTAX.into())
}

#[inline]
pub(super) fn int(word: &[u8]) -> Outcome<i64> {
    integer(word).ok_or(NOT_INTEGER.into())
}

pub(super) fn float(word: &[u8]) -> Outcome<f64> {
    number::float(word).ok_or(NOT_FLOAT.into())
}

pub(super) fn extended(word: &[u8]) -> Outcome<Extended> {
    Extended::read(word).ok_or(NOT_FLOAT.into())
}

/// An integer from `least` on. Any other word gets `error`.
pub(super) fn at_least(word: &[u8], least: i64, error: &'static str) -> Outcome<usize> {
    integer(word)
        .filter(|number| *number >= least)
        .map(|number| number as usize)
        .ok_or(error.into())
}

/// An integer whose sign can be turned round.
pub(super) fn signed(word: &[u8]) -> Outcome<i64> {
    let error = "ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807";
    Some(int(word)?).filter(|number| *number != i64::MIN).ok_or(error.into())
}

pub(crate) fn database(word: &[u8]) -> Outcome<u8> {
    let error = "ERR value is out of range, value must between -2147483648 and 2147483647";
    let number = i32::try_from(int(word)?).map_err(|_| error)?;
    u8::try_from(number)
        .ok()
        .filter(|number| *number < DATABASES)
        .ok_or("ERR DB index is out of range".into())
}

/// The microseconds of a blocking command's timeout in seconds. 0 is for ever.
pub(crate) fn timeout_us(word: &[u8]) -> Outcome<u64> {
    let seconds = number::float(word).ok_or("ERR timeout is not a float or out of range")?;
    require(seconds * 1000.0 > -1.0, "ERR timeout is negative")?;
    require(seconds * 1000.0 < i64::MAX as f64, "ERR timeout is out of range")?;
    Ok(((seconds * 1000.0).ceil() as u64).saturating_mul(1000))
}

/// The ranks from `start` to `stop`, both included and counted from the end if negative.
pub(super) fn span(start: i64, stop: i64, length: usize) -> Range<usize> {
    let length = length as i64;
    let place = |index: i64| if index < 0 { index + length } else { index };
    let (start, end) = (place(start).max(0), place(stop).min(length - 1) + 1);
    if start < end { start as usize..end as usize } else { 0..0 }
}

/// What `LMPOP` and `ZMPOP` take after any timeout: the keys, whether it is the second of `ends`, and the count.
pub(super) fn multiple_pop<'a>(
    words: &'a [&'a [u8]],
    ends: [&str; 2],
) -> Outcome<(&'a [&'a [u8]], bool, usize)> {
    let (count, rest) = words.split_first().ok_or(SYNTAX)?;
    let count = at_least(count, 1, "ERR numkeys should be greater than 0")?;
    let Some((keys, [end, options @ ..])) = rest.split_at_checked(count) else {
        return Err(SYNTAX.into());
    };
    let is_second = choice(end, &ends)? == 1;
    match options {
        [] => Ok((keys, is_second, 1)),
        [option, count, rest @ ..] if is(option, "count") => {
            let count = at_least(count, 1, "ERR count should be greater than 0")?;
            require(rest.is_empty(), SYNTAX).map(|()| (keys, is_second, count))
        }
        _ => Err(SYNTAX.into()),
    }
}

/// `PING`, or else `ECHO`.
pub(crate) fn ping(is_ping: bool, words: &[&[u8]], out: &mut Writer<'_>) -> Outcome {
    match words {
        [] if is_ping => out.simple("PONG"),
        [text] => out.bulk(text),
        _ => return Err("ERR wrong number of arguments for 'ping' command".into()),
    }
    Ok(())
}
