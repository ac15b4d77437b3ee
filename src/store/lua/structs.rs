//! The library `struct`: values to and from bytes, by a format. The defaults are those of x86-64.

use super::native::{Call, Function, Outcome};
use super::value::Value;

const MAX_INTEGER_BYTES: usize = 32;
const MAX_RESULTS: usize = 8000;

pub(super) const FUNCTIONS: Function =
    Function { library: "struct", names: &["pack", "unpack", "size"], depth: 0, run };

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl Format<'_> {
    fn count_or(&mut self, default: usize) -> Outcome<usize> {
        let digits = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let text = String::from_utf8_lossy(self.rest.split_off(..digits).unwrap_or_default());
        Ok(if digits == 0 {
            default
        } else {
            text.parse::<i32>().map_err(|_| "integral size overflow")? as usize
        })
    }

    /// The next option that stands for bytes, its size, and the padding that it needs at `offset`.
    fn next(&mut self, offset: usize) -> Outcome<Option<(u8, usize, usize)>> {
        while let Some(&option) = self.rest.split_off_first() {
            let size = match option {
                b'b' | b'B' | b'x' => 1,
                b'h' | b'H' => 2,
                b'f' => 4,
                b'l' | b'L' | b'T' | b'd' => 8,
                b's' => 0,
                b'c' => self.count_or(1)?,
                b'i' | b'I' => Some(self.count_or(4)?)
                    .filter(|size| *size <= MAX_INTEGER_BYTES)
                    .ok_or("integral size is larger than limit of 32")?,
                b' ' => continue,
                b'<' | b'>' => {
                    self.is_big_endian = option == b'>';
                    continue;
                }
                b'!' => {
                    self.alignment = Some(self.count_or(8)?)
                        .filter(|bytes| bytes.is_power_of_two())
                        .ok_or("alignment is not a power of 2")?;
                    continue;
                }
                _ => {
                    return Err(format!("invalid format option '{}'", option.escape_ascii()).into());
                }
            };
            let unit = if option == b'c' { 1 } else { size.clamp(1, self.alignment) };
            return Ok(Some((option, size, offset.next_multiple_of(unit) - offset)));
        }
        Ok(None)
    }

    /// Turns bytes with the lowest first into its order, or back.
    fn ordered(&self, mut bytes: Vec<u8>) -> Vec<u8> {
        if self.is_big_endian {
            bytes.reverse();
        }
        bytes
    }
}

fn run(call: &mut Call<'_>) -> Outcome {
    let text = call.bytes(0)?;
    call.run.charge(4 * text.len() as u64)?;
    let mut format = Format { rest: &text, is_big_endian: false, alignment: 1 };
    match call.name {
        "pack" => pack(call, format),
        "unpack" => unpack(call, format),
        _ => {
            let mut total = 0;
            while let Some((option, size, padding)) = format.next(total)? {
                if size == 0 && matches!(option, b's' | b'c') {
                    return Err(call.bad(0, "options 'c0' - 's' have undefined sizes"));
                }
                total += padding + size;
            }
            Ok(vec![Value::Number(total as f64)])
        }
    }
}

fn pack(call: &Call<'_>, mut format: Format<'_>) -> Outcome {
    let (mut bytes, mut at) = (Vec::new(), 1);
    while let Some((option, size, padding)) = format.next(bytes.len())? {
        bytes.resize(bytes.len() + padding, 0);
        match option {
            b'x' => bytes.push(0),
            b'c' | b's' => {
                let text = call.bytes(at)?;
                bytes.extend_from_slice(if size == 0 {
                    &text
                } else {
                    text.get(..size).ok_or_else(|| call.bad(at, "string too short"))?
                });
                bytes.extend((option == b's').then_some(0));
            }
            b'f' => bytes.extend(format.ordered((call.number(at)? as f32).to_le_bytes().into())),
            b'd' => bytes.extend(format.ordered(call.number(at)?.to_le_bytes().into())),
            _ => {
                let mut digits = (call.number(at)? as i128 as u64).to_le_bytes().to_vec();
                digits.resize(size, 0);
                bytes.extend(format.ordered(digits));
            }
        }
        at += usize::from(option != b'x');
    }
    Ok(vec![Value::Text(bytes)])
}

/// The last result is the position of the first byte that was not read.
fn unpack(call: &Call<'_>, mut format: Format<'_>) -> Outcome {
    let (bytes, mut values) = (call.bytes(1)?, Vec::new());
    let mut offset = (call.number_or(2, 1.0)? as usize)
        .checked_sub(1)
        .ok_or_else(|| call.bad(2, "offset must be 1 or greater"))?;
    let too_short = || call.bad(1, "data string too short");
    bytes.get(offset..).ok_or_else(too_short)?;
    while let Some((option, mut size, padding)) = format.next(offset)? {
        let rest = bytes.get(offset + padding..).ok_or_else(too_short)?;
        if option == b's' {
            size = rest.iter().position(|byte| *byte == 0).ok_or("unfinished string in data")?;
        } else if option == b'c' && size == 0 {
            size = values
                .pop()
                .as_ref()
                .and_then(Value::number)
                .ok_or("format 'c0' needs a previous size")? as usize;
        }
        let field = rest.get(..size).ok_or_else(too_short)?;
        offset += padding + size + usize::from(option == b's');
        let number = || {
            format
                .ordered(field.to_vec())
                .iter()
                .rev()
                .fold(0, |number: u64, byte| number << 8 | u64::from(*byte))
        };
        let unused_bits = 64 - 8 * size.clamp(1, 8);
        values.push(match option {
            b'x' => continue,
            _ if values.len() == MAX_RESULTS => return Err("too many results".into()),
            b'c' | b's' => Value::text(field),
            b'f' => Value::Number(f32::from_bits(number() as u32).into()),
            b'd' => Value::Number(f64::from_bits(number())),
            b'a'..=b'z' => Value::Number(((number() << unused_bits) as i64 >> unused_bits) as f64),
            _ => Value::Number(number() as f64),
        });
    }
    values.push(Value::Number((offset + 1) as f64));
    Ok(values)
}
