//! The library `cmsgpack`: MessagePack without extension types.

use super::native::{Call, Function, Outcome, Run, UNITS_PER_VALUE};
use super::value::{MAX_DEPTH, Value, elements};

/// A table that lies deeper is packed as nil, so one that holds itself has an end.
const PACKED_DEPTH: usize = 16;
/// Lua's stack takes no more results.
const MAX_RESULTS: usize = 8000;

pub(super) const FUNCTIONS: Function = Function {
    library: "cmsgpack",
    names: &["pack", "unpack", "unpack_one", "unpack_limit"],
    depth: PACKED_DEPTH,
    run,
};

fn run(call: &mut Call<'_>) -> Outcome {
    let (most, offset) = match call.name {
        "pack" if call.arguments.is_empty() => {
            return Err(call.bad(0, "MessagePack pack needs input."));
        }
        "pack" => {
            let mut bytes = Vec::new();
            call.arguments.iter().for_each(|value| pack(value, &mut bytes));
            return Ok(vec![Value::Text(bytes)]);
        }
        "unpack" => (f64::INFINITY, 0.0),
        "unpack_one" => (1.0, call.number_or(1, 0.0)?),
        _ => (call.number(1)?, call.number_or(2, 0.0)?),
    };
    let all = call.bytes(0)?;
    if most < 0.0 || offset < 0.0 {
        return Err(format!(
            "Invalid request to unpack with offset of {offset} and limit of {most}."
        )
        .into());
    }
    let mut rest = all
        .get(offset as usize..)
        .ok_or_else(|| format!("Start offset {offset} greater than input length {}.", all.len()))?;
    let mut values = Vec::new();
    while !rest.is_empty() && values.len() < most as usize {
        if values.len() == MAX_RESULTS {
            return Err("too many values to return".into());
        }
        values.push(unpack(&mut rest, 0, call.run)?);
    }
    if call.name != "unpack" {
        values.insert(
            0,
            Value::Number(if rest.is_empty() { -1.0 } else { (all.len() - rest.len()) as f64 }),
        );
    }
    Ok(values)
}

/// Writes `number` in the first of `forms` whose count of bytes holds it.
fn put_sized(number: i64, forms: &[(u8, u32)], bytes: &mut Vec<u8>) {
    let holds = |&&(_, length): &&(u8, u32)| {
        length == 8
            || if number < 0 {
                number >> (8 * length - 1) == -1
            } else {
                number >> (8 * length) == 0
            }
    };
    if let Some(&(mark, length)) = forms.iter().find(holds) {
        bytes.push(mark);
        bytes.extend_from_slice(&number.to_be_bytes()[8 - length as usize..]);
    }
}

fn put_length(
    length: usize,
    (short, limit): (u8, usize),
    forms: &[(u8, u32)],
    bytes: &mut Vec<u8>,
) {
    if length < limit {
        bytes.push(short | length as u8)
    } else {
        put_sized(length as i64, forms, bytes)
    }
}

fn pack(value: &Value, bytes: &mut Vec<u8>) {
    match *value {
        Value::Bool(flag) => bytes.push(0xc2 + u8::from(flag)),
        Value::Number(number)
            if number.abs() < 2f64.powi(63) && number.fract() == 0.0
                || number == i64::MIN as f64 =>
        {
            match number as i64 {
                small @ -32..128 => bytes.push(small as u8),
                negative @ ..0 => {
                    put_sized(negative, &[(0xd0, 1), (0xd1, 2), (0xd2, 4), (0xd3, 8)], bytes)
                }
                positive => {
                    put_sized(positive, &[(0xcc, 1), (0xcd, 2), (0xce, 4), (0xcf, 8)], bytes)
                }
            }
        }
        Value::Number(number) if f64::from(number as f32) == number => {
            bytes.extend([0xca].into_iter().chain((number as f32).to_be_bytes()))
        }
        Value::Number(number) => bytes.extend([0xcb].into_iter().chain(number.to_be_bytes())),
        Value::Text(ref text) => {
            put_length(text.len(), (0xa0, 32), &[(0xd9, 1), (0xda, 2), (0xdb, 4)], bytes);
            bytes.extend_from_slice(text);
        }
        Value::Table(ref pairs)
            if pairs
                .iter()
                .all(|(key, _)| key.index().is_some_and(|index| index <= pairs.len())) =>
        {
            put_length(pairs.len(), (0x90, 16), &[(0xdc, 2), (0xdd, 4)], bytes);
            elements(pairs, pairs.len()).into_iter().for_each(|element| pack(element, bytes));
        }
        Value::Table(ref pairs) => {
            put_length(pairs.len(), (0x80, 16), &[(0xde, 2), (0xdf, 4)], bytes);
            pairs.iter().flat_map(|(key, value)| [key, value]).for_each(|part| pack(part, bytes));
        }
        _ => bytes.push(0xc0),
    }
}

fn take<'a>(rest: &mut &'a [u8], length: usize) -> Outcome<&'a [u8]> {
    Ok(rest.split_off(..length).ok_or("Missing bytes in input.")?)
}

/// A number of 2^`power` bytes.
fn take_number(rest: &mut &[u8], power: u8) -> Outcome<u64> {
    Ok(take(rest, 1 << power)?.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
}

fn unpack(rest: &mut &[u8], depth: usize, run: &mut Run) -> Outcome<Value> {
    run.charge(UNITS_PER_VALUE)?;
    let mark = take(rest, 1)?[0];
    let number = match mark {
        0x00..=0x7f | 0xe0.. => u64::from(mark),
        0x80..=0x9f => u64::from(mark & 0x0f),
        0xa0..=0xbf => u64::from(mark & 0x1f),
        0xc0 | 0xc2 | 0xc3 => 0,
        0xc4..=0xc6 | 0xca..=0xd3 => take_number(rest, mark % 4)?,
        0xd9..=0xdb => take_number(rest, mark - 0xd9)?,
        0xdc..=0xdf => take_number(rest, 1 + mark % 2)?,
        _ => return Err("Bad data format in input.".into()),
    };
    let mut next = || {
        if depth < MAX_DEPTH {
            unpack(rest, depth + 1, run)
        } else {
            Err("the input is nested too deeply".into())
        }
    };
    Ok(match mark {
        0x80..=0x8f | 0xde | 0xdf => {
            Value::Table((0..number).map(|_| Ok((next()?, next()?))).collect::<Outcome<_>>()?)
        }
        0x90..=0x9f | 0xdc | 0xdd => {
            Value::List((0..number).map(|_| next()).collect::<Outcome<_>>()?)
        }
        0xa0..=0xbf | 0xc4..=0xc6 | 0xd9..=0xdb => Value::text(take(rest, number as usize)?),
        0xc0 => Value::Nil,
        0xc2 | 0xc3 => Value::Bool(mark == 0xc3),
        0xca => Value::Number(f32::from_bits(number as u32).into()),
        0xcb => Value::Number(f64::from_bits(number)),
        0xcc..=0xcf => Value::Number(number as f64),
        _ => {
            let unused_bits =
                if (0xd0..=0xd3).contains(&mark) { 64 - (8 << (mark % 4)) } else { 56 };
            Value::Number(((number << unused_bits) as i64 >> unused_bits) as f64)
        }
    })
}
