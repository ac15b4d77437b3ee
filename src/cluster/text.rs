//! Turns a file's bytes into text, whichever editor saved it.

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end in `\n`.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => {
            return Err("it is UTF-32 or not text; save it as UTF-8".to_owned());
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = line_at(bytes, error.valid_up_to());
            format!("line {line} is not UTF-8; save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// The same for TOML. It takes any bytes in a comment, and any kind of space between words, as text that
/// was copied from a web page has.
pub(super) fn decode_toml(bytes: &[u8]) -> Result<String, String> {
    let text = decode(bytes).or_else(|problem| {
        let lossy =
            decode(String::from_utf8_lossy(bytes).as_bytes()).ok().filter(|_| !bytes.contains(&0));
        lossy.map(|text| plain(&text)).filter(|text| !text.contains('\u{fffd}')).ok_or(problem)
    })?;
    Ok(if text.parse::<toml::Table>().is_ok() { text } else { plain(&text) })
}

/// Without comments, and with plain spaces outside quotes. Every line keeps its number.
fn plain(source: &str) -> String {
    let (mut quote, mut is_escaped, mut is_comment) = (None, false, false);
    let clean = |c: char| {
        is_comment = c != '\n' && (is_comment || (c == '#' && quote.is_none()));
        match quote {
            _ if is_comment => return None,
            None if c == '"' || c == '\'' => quote = Some(c),
            None if !c.is_ascii() && (c.is_whitespace() || c == '\u{200b}') => return Some(' '),
            Some(open) if c == open && !is_escaped => quote = None,
            _ => {}
        }
        is_escaped = quote == Some('"') && c == '\\' && !is_escaped;
        Some(c)
    };
    source.chars().filter_map(clean).collect()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    (String::from_utf16(&units).ok().filter(|_| rest.is_empty()))
        .ok_or_else(|| "it starts like UTF-16 but is damaged; save it as UTF-8".to_owned())
}

/// The number, from 1, of the line that holds byte `offset`.
pub(super) fn line_at(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}
