//! Reads requests in the Redis protocol: arrays of bulk strings, or inline commands.
//!
//! A length is checked when it is announced, and no memory is reserved for it.

use std::ops::Range;

use crate::store::number::integer;

const MAX_LINE_BYTES: usize = 64 << 10;
const MAX_WORDS: i64 = 65_536;

/// The words of the last request.
#[derive(Default)]
pub(crate) struct Words {
    spans: Vec<Range<usize>>,
    /// The words of an inline request, without their quotes. Others stay in the input.
    unquoted: Option<Vec<u8>>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Stop {
    /// Nothing can be done before the input is this long.
    Needs(usize),
    Invalid(&'static str),
}

/// Reads a line that holds `mark` and a number, and moves `at` past it.
#[inline(always)]
fn number(input: &[u8], at: &mut usize, mark: u8, problem: &'static str) -> Result<i64, Stop> {
    let (number, length) = match input[*at..] {
        [first, one @ b'0'..=b'9', b'\r', b'\n', ..] if first == mark => ((one - b'0').into(), 4),
        [first, tens @ b'1'..=b'9', one @ b'0'..=b'9', b'\r', b'\n', ..] if first == mark => {
            (((tens - b'0') * 10 + (one - b'0')).into(), 5)
        }
        _ => any_number(input, *at, mark, problem)?,
    };
    *at += length;
    Ok(number)
}

/// The same for what has more than two digits, is incomplete or is wrong. It also returns the length of the line.
#[inline(never)]
fn any_number(
    input: &[u8],
    at: usize,
    mark: u8,
    problem: &'static str,
) -> Result<(i64, usize), Stop> {
    let rest = &input[at..];
    if rest.first().is_some_and(|first| *first != mark) {
        return Err(Stop::Invalid("expected '$'; arrays do not nest"));
    }
    match rest.iter().take(24).position(|&byte| byte == b'\n') {
        Some(end) => {
            let number = rest[1..end].strip_suffix(b"\r").and_then(integer);
            Ok((number.ok_or(Stop::Invalid(problem))?, end + 1))
        }
        None if rest.len() < 24 => Err(Stop::Needs(input.len() + 1)),
        None => Err(Stop::Invalid(problem)),
    }
}

impl Words {
    pub fn iter<'a>(&'a self, input: &'a [u8]) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        let source = self.unquoted.as_deref().unwrap_or(input);
        self.spans.iter().map(move |span| &source[span.clone()])
    }

    /// Reads the first request of `input`, which may take `limit_bytes`. Returns its length.
    #[inline]
    pub fn parse(&mut self, input: &[u8], limit_bytes: usize) -> Result<usize, Stop> {
        self.spans.clear();
        self.unquoted = None;
        if input.first() != Some(&b'*') {
            return self.parse_inline(input, MAX_LINE_BYTES.min(limit_bytes));
        }
        let mut at = 0;
        let count = number(input, &mut at, b'*', "invalid multibulk length")?;
        if count > MAX_WORDS {
            return Err(Stop::Invalid("invalid multibulk length; the limit is 65536"));
        }
        for left in (0..count.max(0) as usize).rev() {
            let length = number(input, &mut at, b'$', "invalid bulk length")?;
            let end = (usize::try_from(length)
                .ok()
                .map(|length| at + length)
                .filter(|&end| end <= limit_bytes))
            .ok_or(Stop::Invalid("invalid bulk length; the request would be over its limit"))?;
            match input.get(end..end + 2) {
                Some(b"\r\n") => self.spans.push(at..end),
                Some(_) => return Err(Stop::Invalid("a bulk string is longer than announced")),
                None => return Err(Stop::Needs(end + 2 + 6 * left)),
            }
            at = end + 2;
        }
        Ok(at)
    }

    fn parse_inline(&mut self, input: &[u8], limit_bytes: usize) -> Result<usize, Stop> {
        let Some(end) = input.iter().take(limit_bytes).position(|&byte| byte == b'\n') else {
            return Err(if input.len() < limit_bytes {
                Stop::Needs(input.len() + 1)
            } else {
                Stop::Invalid("too big inline request")
            });
        };
        let (mut line, text) = (input[..end].trim_ascii(), self.unquoted.insert(Vec::new()));
        while !line.is_empty() {
            let start = text.len();
            line = unquote(line, text)
                .ok_or(Stop::Invalid("unbalanced quotes in request"))?
                .trim_ascii_start();
            self.spans.push(start..text.len());
        }
        Ok(end + 1)
    }
}

/// Moves the first word of `line` to `text`, and returns the rest.
fn unquote<'a>(mut line: &'a [u8], text: &mut Vec<u8>) -> Option<&'a [u8]> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
    let mut quote = None;
    loop {
        let (byte, rest) = match (quote, line) {
            (None, []) => return Some(line),
            (None, [space, ..]) if space.is_ascii_whitespace() => return Some(line),
            (None, [mark @ (b'"' | b'\''), rest @ ..]) => {
                (quote, line) = (Some(*mark), rest);
                continue;
            }
            (Some(_), []) => return None,
            (Some(mark), [last, rest @ ..]) if *last == mark => {
                return rest.first().is_none_or(u8::is_ascii_whitespace).then_some(rest);
            }
            (Some(b'"'), [b'\\', b'x', high, low, rest @ ..])
                if digit(high).and(digit(low)).is_some() =>
            {
                (digit(high)? << 4 | digit(low)?, rest)
            }
            (Some(b'"'), [b'\\', escaped, rest @ ..]) => (
                b"nrtba"
                    .iter()
                    .position(|name| name == escaped)
                    .map_or(*escaped, |at| b"\n\r\t\x08\x07"[at]),
                rest,
            ),
            (Some(_), [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) => (*byte, rest),
        };
        text.push(byte);
        line = rest;
    }
}
