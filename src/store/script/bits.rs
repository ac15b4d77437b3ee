//! The commands that read a string as bits, the highest of its first byte first.

use std::ops::Range;

use super::call::Call;
use super::strings::string_span;
use super::verbs::Verb;
use super::words::{Outcome, SYNTAX, choice, int, require, span};
use crate::store::MAX_STRING_BYTES;
use crate::store::entry::Entry;
use crate::store::number::integer;

/// One operation of `BITFIELD`.
struct Field {
    is_signed: bool,
    bits: Range<usize>,
    /// The operand, and whether it is added.
    change: Option<(i64, bool)>,
    /// Wrap, saturate or fail.
    overflow: usize,
}

fn bit(string: &[u8], offset: usize) -> bool {
    string.get(offset / 8).is_some_and(|byte| byte << (offset % 8) & 0x80 != 0)
}

/// With a `width`, `#n` stands for the nth field of that many bits.
fn offset(word: &[u8], width: Option<usize>) -> Outcome<usize> {
    let (digits, scale) = word.strip_prefix(b"#").zip(width).unwrap_or((word, 1));
    let offset =
        integer(digits).and_then(|number| usize::try_from(number).ok()?.checked_mul(scale));
    Ok(offset
        .filter(|offset| offset / 8 < MAX_STRING_BYTES)
        .ok_or("ERR bit offset is not an integer or out of range")?)
}

/// The bytes that `bits` lie in, after `map`, with the bits outside them cleared.
fn masked<'a>(
    string: &'a [u8],
    bits: &Range<usize>,
    map: impl Fn(u8) -> u8 + 'a,
) -> impl Iterator<Item = u8> + 'a {
    let bytes = &string[bits.start / 8..bits.end.div_ceil(8)];
    let (first, last) = (0xff >> (bits.start % 8), 0xffu8 << (bits.end.wrapping_neg() % 8));
    let mask = move |at: usize| {
        (if at == 0 { first } else { 0xff }) & if at + 1 == bytes.len() { last } else { 0xff }
    };
    bytes.iter().enumerate().map(move |(at, byte)| map(*byte) & mask(at))
}

impl Field {
    fn read(&self, string: &[u8]) -> i128 {
        self.wrap(self.bits.clone().fold(0, |value, at| value << 1 | i128::from(bit(string, at))))
    }

    fn least(&self) -> i128 {
        if self.is_signed { -(1 << (self.bits.len() - 1)) } else { 0 }
    }

    fn wrap(&self, value: i128) -> i128 {
        (value - self.least()).rem_euclid(1 << self.bits.len()) + self.least()
    }

    /// What it holds after being given `value`, unless that fails.
    fn fit(&self, value: i128) -> Option<i128> {
        match self.overflow {
            _ if self.wrap(value) == value => Some(value),
            0 => Some(self.wrap(value)),
            1 => Some(value.clamp(self.least(), self.least() + (1 << self.bits.len()) - 1)),
            _ => None,
        }
    }
}

impl Call<'_> {
    pub(super) fn run_bits(&mut self) -> Outcome {
        let key = self.word(0);
        match self.verb {
            Verb::GetBit => {
                let offset = offset(self.word(1), None)?;
                self.out.flag(bit(self.database.string(key)?.unwrap_or_default(), offset));
            }
            Verb::SetBit => {
                let offset = offset(self.word(1), None)?;
                let value = choice(self.word(2), &["0", "1"])
                    .map_err(|_| "ERR bit is not an integer or out of range")?;
                let old = bit(self.database.string(key)?.unwrap_or_default(), offset);
                self.write_bits(key, offset..offset + 1, value as i128)?;
                self.out.flag(old);
            }
            Verb::BitCount | Verb::BitPos => self.search_bits(key)?,
            Verb::BitOp => self.combine_bits()?,
            _ => self.run_fields(key)?,
        }
        Ok(())
    }

    fn write_bits(&mut self, key: &[u8], bits: Range<usize>, value: i128) -> Outcome {
        let (string, places) =
            (self.database.string(key)?.unwrap_or_default(), bits.start / 8..bits.end.div_ceil(8));
        let new = |at: usize| {
            if bits.contains(&at) { value >> (bits.end - 1 - at) & 1 == 1 } else { bit(string, at) }
        };
        let byte = |place: usize| {
            (8 * place..8 * place + 8).fold(0, |byte, at| byte << 1 | u8::from(new(at)))
        };
        let bytes: Vec<u8> = places.clone().map(byte).collect();
        if string.get(places.clone()) != Some(&bytes) {
            self.write(key, places.start, &bytes)?;
        }
        Ok(())
    }

    fn search_bits(&mut self, key: &[u8]) -> Outcome {
        let is_count = self.verb == Verb::BitCount;
        let wanted = if is_count { 1 } else { int(self.word(1))? };
        require(wanted == 0 || wanted == 1, "ERR The bit argument must be 1 or 0.")?;
        let Some(string) = self.database.string(key)? else {
            self.out.integer(if is_count { 0 } else { -wanted });
            return Ok(());
        };
        let range = self.words_from(if is_count { 1 } else { 2 });
        require(range.len() <= 3 && !(is_count && range.len() == 1), SYNTAX)?;
        let number = |at: usize, default: i64| range.get(at).map_or(Ok(default), |word| int(word));
        let (start, stop) = (number(0, 0)?, number(1, -1)?);
        let scale =
            if range.get(2).map(|unit| choice(unit, &["byte", "bit"])).transpose()? == Some(1) {
                1
            } else {
                8
            };
        let length = string.len() * 8 / scale;
        let places = if is_count {
            string_span(start, stop, length)
        } else {
            span(start, stop.max(-(length as i64)), length)
        };
        let bits = places.start * scale..places.end * scale;
        self.context.budget.charge_bytes(bits.len() / 2)?;
        let bytes = masked(string, &bits, move |byte| if wanted == 1 { byte } else { !byte });
        if is_count {
            self.out.count(bytes.map(|byte| byte.count_ones() as usize).sum());
            return Ok(());
        }
        let found = (bits.start / 8..).zip(bytes).find(|(_, byte)| *byte != 0);
        // Without an end, the string counts as followed by zeros.
        let beyond = (wanted == 0 && range.len() < 2 && !bits.is_empty()).then_some(bits.end);
        let found = found.map(|(at, byte)| 8 * at + byte.leading_zeros() as usize).or(beyond);
        self.out.integer(found.map_or(-1, |at| at as i64));
        Ok(())
    }

    fn combine_bits(&mut self) -> Outcome {
        let operation = choice(self.word(0), &["and", "or", "xor", "not"])?;
        require(
            operation != 3 || self.words.len() == 3,
            "ERR BITOP NOT must be called with a single source key.",
        )?;
        let sources = self
            .words_from(2)
            .iter()
            .map(|key| self.database.string(key).map(Option::unwrap_or_default));
        let sources: Vec<&[u8]> = sources.collect::<Result<_, _>>()?;
        let length = sources.iter().map(|source| source.len()).max().unwrap_or(0);
        self.context.budget.charge_bytes(length * sources.len())?;
        let mut result = vec![if operation % 3 == 0 { 0xff } else { 0 }; length];
        for source in sources {
            let (within, beyond) = result.split_at_mut(source.len());
            let pairs = within.iter_mut().zip(source);
            match operation {
                0 => pairs.for_each(|(own, other)| *own &= other),
                1 => pairs.for_each(|(own, other)| *own |= other),
                _ => pairs.for_each(|(own, other)| *own ^= other),
            }
            if operation == 0 {
                beyond.fill(0);
            }
        }
        match length {
            0 => _ = self.database.remove(self.word(1)),
            _ => self.database.put(self.word(1), Entry::string(&result, None)),
        }
        self.out.count(length);
        Ok(())
    }

    fn fields(&self) -> Outcome<Vec<Field>> {
        let (mut fields, mut rest, mut overflow) = (Vec::new(), self.words_from(1), 0);
        while let Some(name) = rest.split_off_first() {
            let operation = choice(name, &["overflow", "get", "set", "incrby"])?;
            let operands = rest.split_off(..(operation + 1).min(3)).ok_or(SYNTAX)?;
            if operation == 0 {
                overflow = choice(operands[0], &["wrap", "sat", "fail"])
                    .map_err(|_| "ERR Invalid OVERFLOW type specified")?;
                continue;
            }
            let (is_signed, width) = match operands[0].split_first().map(|(sign, digits)| (sign, integer(digits))) {
                Some((b'i', Some(width @ 1..=64))) => (true, width as usize),
                Some((b'u', Some(width @ 1..=63))) => (false, width as usize),
                _ => return Err("ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.".into()),
            };
            let start = offset(operands[1], Some(width))?;
            let change = operands
                .get(2)
                .map(|word| int(word))
                .transpose()?
                .map(|operand| (operand, operation == 3));
            fields.push(Field { is_signed, bits: start..start + width, change, overflow });
        }
        Ok(fields)
    }

    fn run_fields(&mut self, key: &[u8]) -> Outcome {
        let fields = self.fields()?;
        let end = fields
            .iter()
            .filter(|field| field.change.is_some())
            .map(|field| field.bits.end.div_ceil(8))
            .max();
        require(
            end.is_none() || self.verb == Verb::BitField,
            "ERR BITFIELD_RO only supports the GET subcommand",
        )?;
        let length = self.database.string(key)?.map_or(0, <[u8]>::len);
        // The budget is asked for all before anything changes.
        if let Some(end) = end {
            self.context.budget.charge_change(key, length.max(end))?;
            if end > length {
                self.write(key, end - 1, &[0])?;
            }
        }
        self.out.array(fields.len());
        for field in fields {
            let old = field.read(self.database.string(key)?.unwrap_or_default());
            let new = match field.change {
                None => Some(old),
                Some((operand, true)) => field.fit(old + i128::from(operand)),
                Some((operand, false)) => field.fit(if field.is_signed {
                    operand.into()
                } else {
                    (operand as u64).into()
                }),
            };
            let Some(new) = new else {
                self.out.null();
                continue;
            };
            if new != old {
                self.write_bits(key, field.bits.clone(), new)?;
            }
            self.out
                .integer(if matches!(field.change, Some((_, true))) { new } else { old } as i64);
        }
        Ok(())
    }
}
