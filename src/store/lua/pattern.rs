//! Counts the steps of a search with one of Lua's patterns, by making it. Lua's own matcher can take
//! exponential time and any depth of stack, and nothing can interrupt it. So it runs only after this has.

use super::native::OVER_BUDGET;

const MAX_DEPTH: usize = 200;
const MAX_CAPTURES: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Search {
    /// For the bytes as they are.
    Plain,
    /// The same, unless the pattern has a special character.
    Find,
    First,
    /// As `gmatch`, to which `^` is an ordinary character.
    Every,
    Replace,
}

enum Stop {
    /// Lua raises its own error at this point.
    Malformed,
    Refused(&'static str),
}

#[derive(Clone, Copy, PartialEq)]
enum Capture {
    Open(usize),
    Closed(usize, usize),
    Position,
}

struct Matcher<'a> {
    subject: &'a [u8],
    captures: Vec<Capture>,
    units: &'a mut u64,
}

fn is_in_class(byte: u8, name: u8) -> bool {
    let is_in = match name.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => byte.is_ascii_whitespace() || byte == 0x0b,
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == name,
    };
    is_in == name.is_ascii_lowercase()
}

/// Splits off what matches a single byte.
fn split_item(pattern: &[u8]) -> Result<(&[u8], &[u8]), Stop> {
    let mut length = if pattern[0] == b'%' { 2 } else { 1 };
    if pattern[0] == b'[' {
        length += usize::from(pattern.get(1) == Some(&b'^'));
        loop {
            length += if *pattern.get(length).ok_or(Stop::Malformed)? == b'%' { 2 } else { 1 };
            if pattern.get(length) == Some(&b']') {
                break;
            }
        }
        length += 1;
    }
    pattern.split_at_checked(length).ok_or(Stop::Malformed)
}

fn accepts(item: &[u8], byte: u8) -> bool {
    let (mut set, is_negated) = match item {
        [b'[', b'^', set @ .., _] => (set, true),
        [b'[', set @ .., _] => (set, false),
        [b'%', name] => return is_in_class(byte, *name),
        _ => return item == b"." || item == [byte],
    };
    loop {
        let is_in;
        (is_in, set) = match set {
            [] => return is_negated,
            [b'%', name, rest @ ..] => (is_in_class(byte, *name), rest),
            // The bracket that ends the set is what it escapes.
            [b'%'] => (byte == b']', &[][..]),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [one, rest @ ..] => (*one == byte, rest),
        };
        if is_in {
            return !is_negated;
        }
    }
}

impl Matcher<'_> {
    fn charge(&mut self, units: usize) -> Result<(), Stop> {
        *self.units = self.units.saturating_sub(units as u64);
        if *self.units == 0 { Err(Stop::Refused(OVER_BUDGET)) } else { Ok(()) }
    }

    fn takes(&mut self, item: &[u8], at: usize) -> Result<bool, Stop> {
        self.charge(1 + item.len() / 4)
            .map(|()| self.subject.get(at).is_some_and(|byte| accepts(item, *byte)))
    }

    /// Tries the rest with one capture changed or added, and undoes that if it fails.
    fn with_capture(
        &mut self,
        (number, capture): (usize, Capture),
        at: usize,
        rest: &[u8],
        depth: usize,
    ) -> Result<Option<usize>, Stop> {
        let old = self.captures.get(number).copied();
        if old.is_some() {
            self.captures[number] = capture
        } else {
            self.captures.push(capture)
        }
        let end = self.end_of_match(at, rest, depth + 1)?;
        match old {
            Some(old) => self.captures[number] = old,
            None => self.captures.truncate(number),
        }
        Ok(end)
    }

    /// Where `%bxy`, `%f[set]` or a reference to a capture ends, and the rest of the pattern.
    fn special<'p>(
        &mut self,
        at: usize,
        pattern: &'p [u8],
    ) -> Result<(Option<usize>, &'p [u8]), Stop> {
        let ahead = &self.subject[at..];
        let (length, rest) = match pattern {
            [b'b', open, close, rest @ ..] => {
                let mut level = 1usize;
                let is_last = |byte: &u8| {
                    level =
                        if byte == close { level - 1 } else { level + usize::from(byte == open) };
                    level == 0
                };
                let Some(inner) = ahead.strip_prefix(&[*open]) else { return Ok((None, rest)) };
                let length = inner.iter().position(is_last).map(|last| last + 2);
                self.charge(length.unwrap_or(ahead.len()) / 2)?;
                (length, rest)
            }
            [b'f', set @ ..] if set.starts_with(b"[") => {
                let (item, rest) = split_item(set)?;
                self.charge(item.len())?;
                let accepted =
                    |at: usize| accepts(item, self.subject.get(at).copied().unwrap_or(0));
                ((!accepted(at.wrapping_sub(1)) && accepted(at)).then_some(0), rest)
            }
            [digit @ b'1'..=b'9', rest @ ..] => {
                match self.captures.get(usize::from(digit - b'1')) {
                    Some(&Capture::Closed(start, end)) => {
                        self.charge((end - start) / 16)?;
                        (ahead.starts_with(&self.subject[start..end]).then_some(end - start), rest)
                    }
                    Some(Capture::Position) => (None, rest),
                    _ => return Err(Stop::Malformed),
                }
            }
            _ => return Err(Stop::Malformed),
        };
        Ok((length.map(|length| at + length), rest))
    }

    fn end_of_match(
        &mut self,
        mut at: usize,
        mut pattern: &[u8],
        depth: usize,
    ) -> Result<Option<usize>, Stop> {
        if depth > MAX_DEPTH {
            return Err(Stop::Refused("pattern too complex"));
        }
        loop {
            self.charge(1)?;
            let count = self.captures.len();
            let (item, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.subject.len()).then_some(at)),
                [b'(', ..] if count == MAX_CAPTURES => return Err(Stop::Malformed),
                [b'(', b')', rest @ ..] => {
                    return self.with_capture((count, Capture::Position), at, rest, depth);
                }
                [b'(', rest @ ..] => {
                    return self.with_capture((count, Capture::Open(at)), at, rest, depth);
                }
                [b')', rest @ ..] => {
                    let open = |(number, capture): (usize, &Capture)| match *capture {
                        Capture::Open(start) => Some((number, Capture::Closed(start, at))),
                        _ => None,
                    };
                    let closed = self
                        .captures
                        .iter()
                        .enumerate()
                        .rev()
                        .find_map(open)
                        .ok_or(Stop::Malformed)?;
                    return self.with_capture(closed, at, rest, depth);
                }
                [b'%', b'b' | b'f' | b'0'..=b'9', ..] => {
                    let (Some(end), rest) = self.special(at, &pattern[1..])? else {
                        return Ok(None);
                    };
                    (at, pattern) = (end, rest);
                    continue;
                }
                _ => split_item(pattern)?,
            };
            self.charge(item.len() / 4)?;
            match rest {
                [b'?', rest @ ..] => {
                    if self.takes(item, at)?
                        && let found @ Some(_) = self.end_of_match(at + 1, rest, depth + 1)?
                    {
                        return Ok(found);
                    }
                    pattern = rest;
                }
                [b'-', rest @ ..] => loop {
                    let found = self.end_of_match(at, rest, depth + 1)?;
                    if found.is_some() || !self.takes(item, at)? {
                        return Ok(found);
                    }
                    at += 1;
                },
                [mark @ (b'*' | b'+'), rest @ ..] => {
                    let mut most = at;
                    while self.takes(item, most)? {
                        most += 1;
                    }
                    let mut tries = (at + usize::from(*mark == b'+')..=most)
                        .rev()
                        .map(|at| self.end_of_match(at, rest, depth + 1));
                    return tries.find(|found| !matches!(found, Ok(None))).unwrap_or(Ok(None));
                }
                _ if self.takes(item, at)? => (at, pattern) = (at + 1, rest),
                _ => return Ok(None),
            }
        }
    }

    fn find_plain(&mut self, start: usize, wanted: &[u8]) -> Result<u64, Stop> {
        let (subject, Some(first)) = (self.subject, wanted.first()) else { return Ok(1) };
        let mut end = subject.len();
        for at in (start..subject.len()).filter(|at| subject[*at] == *first) {
            self.charge(1 + wanted.len() / 32)?;
            if subject[at..].starts_with(wanted) {
                end = at;
                break;
            }
        }
        self.charge((end - start) / 8).map(|()| u64::from(end < subject.len()))
    }

    fn count_matches(&mut self, search: Search, whole: &[u8], mut at: usize) -> Result<u64, Stop> {
        // To Lua a pattern ends at its first zero.
        let pattern = whole.split(|byte| *byte == 0).next().unwrap_or_default();
        if search == Search::Plain
            || (search == Search::Find && !pattern.iter().any(|byte| b"^$*+?.([%-".contains(byte)))
        {
            return self.find_plain(at, whole);
        }
        let (anchored, mut count) =
            (pattern.strip_prefix(b"^").filter(|_| search != Search::Every), 0);
        while at <= self.subject.len() {
            let end = self.end_of_match(at, anchored.unwrap_or(pattern), 0)?;
            count += u64::from(end.is_some());
            if anchored.is_some()
                || (end.is_some() && matches!(search, Search::Find | Search::First))
            {
                break;
            }
            at = end.unwrap_or(at).max(at + 1);
        }
        Ok(count)
    }
}

/// Takes the steps out of `units`, and returns the count of matches from `start` on.
pub(super) fn rehearse(
    search: Search,
    subject: &[u8],
    pattern: &[u8],
    start: usize,
    units: &mut u64,
) -> Result<u64, &'static str> {
    match (Matcher { subject, captures: Vec::new(), units }).count_matches(search, pattern, start) {
        Ok(count) => Ok(count),
        Err(Stop::Malformed) => Ok(0),
        Err(Stop::Refused(reason)) => Err(reason),
    }
}
