//! The library `cjson`, with its default settings.

use super::native::{Call, Function, Outcome, Run, UNITS_PER_VALUE};
use super::value::{MAX_DEPTH, Value, elements};
use crate::store::number::general;

pub(super) const FUNCTIONS: Function =
    Function { library: "cjson", names: &["encode", "decode"], depth: MAX_DEPTH, run };

/// Each escape's letter, and the byte that it stands for.
const ESCAPES: [(u8, u8); 8] = [
    (b'"', b'"'),
    (b'\\', b'\\'),
    (b'/', b'/'),
    (b'b', 8),
    (b'f', 12),
    (b'n', b'\n'),
    (b'r', b'\r'),
    (b't', b'\t'),
];

fn run(call: &mut Call<'_>) -> Outcome {
    let [argument] = call.arguments else { return Err(call.bad(0, "expected 1 argument")) };
    if call.name == "encode" {
        let mut text = Vec::new();
        return encode(argument, &mut text, call.run).map(|()| vec![Value::Text(text)]);
    }
    let text = call.bytes(0)?;
    call.run.charge(text.len() as u64 / 2)?;
    let mut parser = Parser { text: &text, at: 0, run: call.run };
    let value = parser.value(0)?;
    if parser.peek().is_some() { Err(parser.unexpected("the end")) } else { Ok(vec![value]) }
}

fn encode_text(bytes: &[u8], text: &mut Vec<u8>, run: &mut Run) -> Outcome<()> {
    run.charge(bytes.len() as u64 / 2)?;
    text.push(b'"');
    for &byte in bytes {
        match byte {
            b' '.. if !matches!(byte, b'"' | b'\\' | b'/' | 0x7f) => text.push(byte),
            _ => match ESCAPES.iter().find(|(_, escaped)| *escaped == byte) {
                Some((letter, _)) => text.extend([b'\\', *letter]),
                None => text.extend(b"\\u00".iter().chain(
                    [byte >> 4, byte & 15].map(|half| &b"0123456789abcdef"[usize::from(half)]),
                )),
            },
        }
    }
    text.push(b'"');
    Ok(())
}

fn encode(value: &Value, text: &mut Vec<u8>, run: &mut Run) -> Outcome<()> {
    run.charge(UNITS_PER_VALUE)?;
    let cannot = |value: &Value, why: &str| {
        Err(format!("Cannot serialise {}: {why}", value.type_name()).into())
    };
    match value {
        Value::Nil | Value::Null => text.extend(b"null"),
        Value::Bool(flag) => text.extend(flag.to_string().bytes()),
        Value::Number(number) if !number.is_finite() => {
            return cannot(value, "must not be NaN or Inf");
        }
        Value::Number(number) => text.extend(general(*number, 14).bytes()),
        Value::Text(bytes) => encode_text(bytes, text, run)?,
        Value::TooDeep => {
            return Err(format!("Cannot serialise, excessive nesting ({})", MAX_DEPTH + 1).into());
        }
        Value::Table(pairs) => {
            match pairs.iter().try_fold(0, |most: usize, (key, _)| Some(most.max(key.index()?))) {
                Some(length) if length > (2 * pairs.len()).max(10) => {
                    return cannot(value, "excessively sparse array");
                }
                Some(length @ 1..) => {
                    for (at, element) in elements(pairs, length).into_iter().enumerate() {
                        text.push(if at == 0 { b'[' } else { b',' });
                        encode(element, text, run)?;
                    }
                    text.push(b']');
                }
                _ => {
                    text.push(b'{');
                    for (at, (key, value)) in pairs.iter().enumerate() {
                        let Some(key) = key.bytes() else {
                            return cannot(key, "table key must be a number or string");
                        };
                        text.extend((at > 0).then_some(b','));
                        encode_text(&key, text, run)?;
                        text.push(b':');
                        encode(value, text, run)?;
                    }
                    text.push(b'}');
                }
            }
        }
        _ => return cannot(value, "type not supported"),
    }
    Ok(())
}

struct Parser<'a> {
    text: &'a [u8],
    at: usize,
    run: &'a mut Run,
}

impl Parser<'_> {
    /// The next byte that is not a space.
    fn peek(&mut self) -> Option<u8> {
        self.at += self.text[self.at..].iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.text.get(self.at).copied()
    }

    fn takes(&mut self, wanted: u8) -> bool {
        let is_next = self.peek() == Some(wanted);
        self.at += usize::from(is_next);
        is_next
    }

    fn unexpected(&self, wanted: &str) -> Value {
        let found = if self.at < self.text.len() { "invalid token" } else { "T_END" };
        format!("Expected {wanted} but found {found} at character {}", self.at + 1).into()
    }

    /// Reads what stands between an opening bracket and `close`.
    fn parts<T>(
        &mut self,
        close: u8,
        mut part: impl FnMut(&mut Self) -> Outcome<T>,
    ) -> Outcome<Vec<T>> {
        let mut parts = Vec::new();
        while !self.takes(close) {
            if !parts.is_empty() && !self.takes(b',') {
                return Err(self.unexpected(if close == b']' {
                    "comma or array end"
                } else {
                    "comma or object end"
                }));
            }
            parts.push(part(self)?);
        }
        Ok(parts)
    }

    fn pair(&mut self, depth: usize) -> Outcome<(Value, Value)> {
        let key = self
            .takes(b'"')
            .then(|| self.string())
            .flatten()
            .ok_or_else(|| self.unexpected("object key string"))?;
        if self.takes(b':') { Ok((key, self.value(depth)?)) } else { Err(self.unexpected("colon")) }
    }

    fn value(&mut self, depth: usize) -> Outcome<Value> {
        self.run.charge(UNITS_PER_VALUE)?;
        if depth == MAX_DEPTH && matches!(self.peek(), Some(b'[' | b'{')) {
            Err(format!(
                "Found too many nested data structures ({}) at character {}",
                depth + 1,
                self.at + 1
            )
            .into())
        } else if self.takes(b'[') {
            self.parts(b']', |parser| parser.value(depth + 1)).map(Value::List)
        } else if self.takes(b'{') {
            self.parts(b'}', |parser| parser.pair(depth + 1)).map(Value::Table)
        } else {
            let value = if self.takes(b'"') { self.string() } else { self.word() };
            value.ok_or_else(|| self.unexpected("value"))
        }
    }

    fn word(&mut self) -> Option<Value> {
        let rest = &self.text[self.at..];
        let word = &rest[..rest
            .iter()
            .take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte))
            .count()];
        let value = match word {
            b"null" => Value::Null,
            b"true" | b"false" => Value::Bool(word == b"true"),
            _ => Value::Number(Value::text(word).number()?),
        };
        self.at += word.len();
        Some(value)
    }

    fn code_unit(&mut self) -> Option<u16> {
        let digits = self
            .text
            .get(self.at..self.at + 4)
            .filter(|digits| digits.iter().all(u8::is_ascii_hexdigit))?;
        self.at += 4;
        u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    }

    /// After its opening quote.
    fn string(&mut self) -> Option<Value> {
        let mut bytes = Vec::new();
        loop {
            let (byte, length) = match &self.text[self.at..] {
                [] | [0, ..] => return None,
                [b'"', ..] => {
                    self.at += 1;
                    return Some(Value::Text(bytes));
                }
                [b'\\', b'u', ..] => {
                    self.at += 2;
                    let mut units = vec![self.code_unit()?];
                    if units[0] & 0xfc00 == 0xd800 && self.text[self.at..].starts_with(b"\\u") {
                        self.at += 2;
                        units.push(self.code_unit()?);
                    }
                    bytes.extend(String::from_utf16(&units).ok()?.bytes());
                    continue;
                }
                [b'\\', rest @ ..] => {
                    (ESCAPES.iter().find(|(letter, _)| Some(letter) == rest.first())?.1, 2)
                }
                [byte, ..] => (*byte, 1),
            };
            bytes.push(byte);
            self.at += length;
        }
    }
}
