//! Redis's patterns: `*`, `?`, `[a-c]`, `[^a]` and `\`. Matching never takes exponential time.

pub(super) const MAX_PATTERN_BYTES: usize = 1024;

/// If the first element of `pattern` matches `byte`, the rest of the pattern.
fn step(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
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
            (is_in != class.starts_with(b"^")).then(|| rest.get(1..).unwrap_or_default())
        }
        [b'\\', wanted, rest @ ..] | [wanted, rest @ ..] => (*wanted == byte).then_some(rest),
    }
}

pub(crate) fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    // What follows the last star, and the text from which it was last tried.
    let mut retry = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            (pattern, retry) = (rest, Some((rest, text)));
            continue;
        }
        let Some((&byte, later)) = text.split_first() else { return pattern.is_empty() };
        (pattern, text) = match (step(pattern, byte), &mut retry) {
            (Some(rest), _) => (rest, later),
            (None, Some((after_star, from))) => {
                *from = &from[1..];
                (*after_star, *from)
            }
            (None, None) => return false,
        };
    }
}
