//! What Lua's own functions and instructions cost, where that grows with their operands. A toll is paid
//! before the function runs, and the strings that it returns are paid for afterwards.

use std::ffi::{CStr, c_int};

use super::pattern::{self, Search};
use super::stack::{OUT_OF_MEMORY, Stack};

const UNITS_PER_INSTRUCTION: u64 = 2;
const ALLOCATED_BYTES_PER_UNIT: u64 = 16;
/// Of Lua's own loops over a string.
pub(super) const BYTES_PER_UNIT: usize = 4;
const UNITS_PER_COMPILED_BYTE: usize = 32;
/// As many as Lua's stack takes.
const MAX_RESULTS: f64 = 8000.0;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Toll {
    /// It reads all its strings.
    Plain,
    /// It reads all its strings but the first.
    Slice,
    /// It reads just this argument, and returns what it was given.
    Reads(c_int),
    Repeat,
    Pattern(Search),
    Insert,
    Remove,
    Concat,
    Sort,
    Unpack,
    Compile,
    Collect,
    /// It is free, and must not show the high bits of an address.
    Describe,
}

#[rustfmt::skip]
const MATH: &[&CStr] = &[
    c"abs", c"acos", c"asin", c"atan", c"atan2", c"ceil", c"cos", c"cosh", c"deg", c"exp", c"floor", c"fmod", c"frexp",
    c"ldexp", c"log", c"log10", c"max", c"min", c"mod", c"modf", c"pow", c"rad", c"sin", c"sinh", c"sqrt", c"tan", c"tanh",
];

/// Libraries, and in each the functions that have a toll.
pub(super) const TOLLS: &[(&CStr, &[&CStr], Toll)] = &[
    (c"_G", &[c"tonumber", c"error"], Toll::Plain),
    (c"_G", &[c"select", c"getfenv", c"setfenv"], Toll::Reads(1)),
    (c"_G", &[c"step"], Toll::Reads(2)),
    (c"math", MATH, Toll::Plain),
    (c"_G", &[c"tostring"], Toll::Describe),
    (c"_G", &[c"unpack"], Toll::Unpack),
    (c"_G", &[c"loadstring"], Toll::Compile),
    (c"_G", &[c"collectgarbage"], Toll::Collect),
    (c"string", &[c"char", c"format", c"lower", c"upper", c"reverse"], Toll::Plain),
    (c"string", &[c"sub", c"byte"], Toll::Slice),
    (c"string", &[c"rep"], Toll::Repeat),
    (c"string", &[c"find"], Toll::Pattern(Search::Find)),
    (c"string", &[c"match"], Toll::Pattern(Search::First)),
    (c"string", &[c"gmatch"], Toll::Pattern(Search::Every)),
    (c"string", &[c"gsub"], Toll::Pattern(Search::Replace)),
    (c"table", &[c"insert"], Toll::Insert),
    (c"table", &[c"remove"], Toll::Remove),
    (c"table", &[c"concat"], Toll::Concat),
    (c"table", &[c"sort"], Toll::Sort),
];

impl Toll {
    /// An error refuses the call.
    pub fn charge(self, stack: Stack<'_>) -> Result<(), &'static str> {
        let (count, length) = (stack.count(), stack.length(1) as f64);
        let read = match self {
            Toll::Describe => 0..0,
            Toll::Reads(at) => at..at + 1,
            Toll::Slice | Toll::Pattern(_) => 2..count + 1,
            Toll::Insert => 2..count,
            _ => 1..count + 1,
        };
        stack.charge((count as usize + stack.string_bytes(read) / BYTES_PER_UNIT) as u64)?;
        // C narrows these to an `int`, and the toll has to be for what that makes of them.
        let whole = |at: c_int, default: f64| match stack.number(at).unwrap_or(default) {
            number if number.abs() < f64::from(1 << 30) => Ok(number.trunc()),
            _ if self == Toll::Unpack => Err("too many results to unpack"),
            _ => Err("a position or a count is out of range"),
        };
        let units = match self {
            Toll::Plain | Toll::Slice | Toll::Reads(_) | Toll::Describe => 0.0,
            Toll::Repeat => {
                whole(2, 0.0)?
                    * stack.string(1).map_or(8, |text| text.len().div_ceil(BYTES_PER_UNIT).max(1))
                        as f64
            }
            Toll::Insert if count < 3 => 0.0,
            Toll::Insert | Toll::Remove => 2.0 * (length - whole(2, length)?),
            Toll::Concat => {
                let (first, last) = (whole(3, 1.0)?, whole(4, length)?);
                stack.charge((2.0 * (last - first)) as u64)?;
                (stack.element_bytes(1, [first as i64, last as i64]) / 16) as f64
                    + (last - first) * (stack.string_bytes(2..3) / 16) as f64
            }
            Toll::Sort => length * f64::from((length as u64 + 1).ilog2()),
            Toll::Unpack => (whole(3, length)? - whole(2, 1.0)?).min(MAX_RESULTS),
            Toll::Compile => {
                let source = stack.string(1).unwrap_or_default();
                if source.starts_with(b"\x1b") || source.len() > super::MAX_SOURCE_BYTES {
                    return Err("loadstring takes only source text, of up to 256 KiB");
                }
                stack.shared.constant_bytes.update(|bytes| bytes.max(source.len()));
                (source.len() * UNITS_PER_COMPILED_BYTE) as f64
            }
            Toll::Collect => match stack.string(1).unwrap_or(b"collect") {
                b"count" => 0.0,
                b"collect" | b"step" => {
                    (stack.shared.heap.borrow().used_bytes() / BYTES_PER_UNIT) as f64
                }
                _ => return Err("collectgarbage takes only collect, step and count"),
            },
            Toll::Pattern(search) => return charge_search(search, stack),
        };
        stack.charge(units as u64)
    }
}

fn charge_search(search: Search, stack: Stack<'_>) -> Result<(), &'static str> {
    let (Some(subject), Some(pattern)) = (stack.string(1), stack.string(2)) else { return Ok(()) };
    let start = match stack.number(3).filter(|_| matches!(search, Search::Find | Search::First)) {
        Some(place) if place.is_nan() || place.abs() >= 9e18 => {
            return Err("a position or a count is out of range");
        }
        Some(place) if place <= -1.0 => (subject.len() as f64 + place.trunc()) as usize,
        place => (place.unwrap_or(1.0) as usize).saturating_sub(1).min(subject.len()),
    };
    let search = if search == Search::Find && stack.is_true(4) { Search::Plain } else { search };
    let run = &mut *stack.shared.run.borrow_mut();
    let matches = pattern::rehearse(search, subject, pattern, start, &mut run.units)?;
    let replacement = stack.string(3).filter(|_| search == Search::Replace).map_or(0, <[u8]>::len);
    run.charge(matches.saturating_mul(2 + (replacement / BYTES_PER_UNIT) as u64))
}

/// Pays for an instruction of Lua 5.1 that is about to run, and for the memory taken since the last.
#[inline]
pub(super) fn charge_instruction(instruction: u32, stack: Stack<'_>) -> Result<(), &'static str> {
    let [a, c, b] = [instruction >> 6 & 0xff, instruction >> 14 & 0x1ff, instruction >> 23]
        .map(|field| field as c_int);
    // From 256 on an operand is a constant.
    let bytes = |operand: c_int| {
        if operand < 256 {
            stack.string(operand + 1).map_or(0, <[u8]>::len)
        } else {
            stack.shared.constant_bytes.get()
        }
    };
    let extra = match instruction & 0x3f {
        // Arithmetic converts strings. A constant is seldom one, so it counts for little.
        12..=17 => [b, c]
            .into_iter()
            .map(|operand| bytes(operand) / if operand < 256 { BYTES_PER_UNIT } else { 1024 })
            .sum(),
        18 => bytes(b) / BYTES_PER_UNIT,
        // Concatenation, comparison, and the start of a numeric loop.
        21 => (c - b) as usize + stack.string_bytes(b + 1..c + 2) / 16,
        24 | 25 => bytes(b).min(bytes(c)) / 16,
        32 => stack.string_bytes(a + 1..a + 4) / BYTES_PER_UNIT,
        // A call, a return or a constructor with any number of values.
        28..=30 | 34 if b == 0 => stack.count() as usize / 2,
        _ => 0,
    };
    let heap = &mut *stack.shared.heap.borrow_mut();
    if heap.is_exhausted() {
        return Err(OUT_OF_MEMORY);
    }
    let allocated_bytes = std::mem::take(&mut heap.allocated_bytes);
    stack.charge(
        UNITS_PER_INSTRUCTION + extra as u64 + allocated_bytes.div_ceil(ALLOCATED_BYTES_PER_UNIT),
    )
}
