//! The library `bit`: operations on 32 bits, with signed results.

use super::native::{Call, Function, Outcome};
use super::value::Value;

pub(super) const FUNCTIONS: Function = Function {
    library: "bit",
    names: &[
        "tobit", "tohex", "bnot", "band", "bor", "bxor", "lshift", "rshift", "arshift", "rol",
        "ror", "bswap",
    ],
    depth: 0,
    run,
};

fn bits(call: &Call<'_>, at: usize) -> Outcome<u32> {
    Ok(call.number(at)?.round_ties_even().rem_euclid(4_294_967_296.0) as u32)
}

fn run(call: &mut Call<'_>) -> Outcome {
    let (first, shift) = (bits(call, 0)?, || bits(call, 1).map(|count| count % 32));
    let fold = |merge: fn(u32, u32) -> u32| {
        (1..call.arguments.len())
            .try_fold(first, |all, at| bits(call, at).map(|next| merge(all, next)))
    };
    let result = match call.name {
        "tohex" => {
            let digits = if call.arguments.len() > 1 { bits(call, 1)? as i32 } else { 8 };
            let text = if digits < 0 { format!("{first:08X}") } else { format!("{first:08x}") };
            return Ok(vec![Value::text(&text[8 - digits.unsigned_abs().min(8) as usize..])]);
        }
        "bnot" => !first,
        "band" => fold(|all, next| all & next)?,
        "bor" => fold(|all, next| all | next)?,
        "bxor" => fold(|all, next| all ^ next)?,
        "lshift" => first << shift()?,
        "rshift" => first >> shift()?,
        "arshift" => (first as i32 >> shift()?) as u32,
        "rol" => first.rotate_left(shift()?),
        "ror" => first.rotate_right(shift()?),
        "bswap" => first.swap_bytes(),
        _ => first,
    };
    Ok(vec![Value::Number((result as i32).into())])
}
