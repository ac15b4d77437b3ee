//! Redis's patterns: `*`, `?`, `[a-c]`, `[^a]` and `\`. Matching never takes exponential time.

const MAX_PATTERN_BYTES: usize = 1024;

/// Reading this much of a `[...]` is one unit of work, as is any other element.
const CLASS_BYTES_PER_UNIT: usize = 3;

pub(super) fn check_length(pattern: &[u8]) -> Result<(), &'static str> {
    if pattern.len() > MAX_PATTERN_BYTES {
        return Err("ERR the pattern is over the limit of 1024 bytes");
    }
    Ok(())
}

/// Whether the first element of `pattern` matches `byte`, and the rest of the pattern.
#[inline]
fn step(pattern: &[u8], byte: u8) -> (bool, &[u8]) {
    match pattern {
        [] => (false, pattern),
        [b'?', rest @ ..] => (true, rest),
        [b'[', class @ ..] => {
            let (mut rest, mut is_in) = (class.strip_prefix(b"^").unwrap_or(class), false);
            loop {
                let (low, high, after) = match rest {
                    [b'\\', one, after @ ..] => (one, one, after),
                    [] | [b']', ..] => break,
                    [one, b'-', other, after @ ..] => (one.min(other), one.max(other), after),
                    [one, after @ ..] => (one, one, after),
                };
                is_in |= (low..=high).contains(&&byte);
                rest = after;
            }
            (is_in != class.starts_with(b"^"), rest.get(1..).unwrap_or_default())
        }
        [b'\\', wanted, rest @ ..] | [wanted, rest @ ..] => (*wanted == byte, rest),
    }
}

pub(crate) fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let mut units = u64::MAX;
    matches_within(pattern, text, &mut units) == Some(true)
}

/// Takes its work out of `units`, and gives up with `None` if they run out.
pub(super) fn matches_within(mut pattern: &[u8], mut text: &[u8], units: &mut u64) -> Option<bool> {
    // What follows the last star, and the text from which it was last tried.
    let mut retry = None;
    loop {
        *units = units.checked_sub(1)?;
        if let [b'*', rest @ ..] = pattern {
            if rest.is_empty() {
                return Some(true);
            }
            (pattern, retry) = (rest, Some((rest, text)));
            continue;
        }
        let Some((&byte, later)) = text.split_first() else { return Some(pattern.is_empty()) };
        let (is_match, rest) = step(pattern, byte);
        *units = units.checked_sub(((pattern.len() - rest.len()) / CLASS_BYTES_PER_UNIT) as u64)?;
        (pattern, text) = match (is_match, &mut retry) {
            (true, _) => (rest, later),
            (false, Some((after_star, from))) => {
                *from = &from[1..];
                (*after_star, *from)
            }
            (false, None) => return Some(false),
        };
    }
}
