//! The library `redis`, the conversions between replies and Lua values, and `math.random`.

use std::borrow::Cow;

use bpaxos_wire::limits::LONG_REPLY_BYTES;

use super::native::{Call, Function, Outcome, Run, UNITS_PER_VALUE};
use super::value::{Value, elements};
use crate::store::number::{any_float, general, integer};
use crate::store::resp::Writer;
use crate::store::sources::{Sha, sha_of};

/// Finding a command and its key, before the command's own charges.
const UNITS_PER_CALL: u64 = 64;
const UNITS_PER_WORD: u64 = 16;

/// The buffer for replies is let go if it has grown past this.
const KEPT_REPLY_BYTES: usize = 64 << 10;

pub(super) const COMMANDS: Function =
    Function { library: "redis", names: &["call", "pcall"], depth: 0, run: run_command };
pub(super) const HELPERS: Function = Function {
    library: "redis",
    names: &[
        "sha1hex",
        "error_reply",
        "status_reply",
        "setresp",
        "log",
        "replicate_commands",
        "set_repl",
        "breakpoint",
        "debug",
    ],
    depth: 0,
    run: run_helper,
};
pub(super) const RANDOM: Function =
    Function { library: "math", names: &["random", "randomseed"], depth: 0, run: draw };

fn error(text: &str) -> Value {
    Value::tagged("err", format!("ERR {text}").into())
}

fn run_command(call: &mut Call<'_>) -> Outcome {
    let words = call.arguments.iter().map(|argument| match argument {
        Value::Number(number) => Some(Cow::from(general(*number, 17).into_bytes())),
        other => other.bytes(),
    });
    let result = match words.collect::<Option<Vec<_>>>() {
        Some(words) => run_words(call, &Vec::from_iter(words.iter().map(|word| &**word))),
        None => {
            charge_command(call.run, call.arguments.len())?;
            conclude(call, error("Lua redis lib command arguments must be strings or integers"))
        }
    };
    Ok(vec![result?])
}

fn charge_command(run: &mut Run, words: usize) -> Result<(), &'static str> {
    run.charge(UNITS_PER_CALL + UNITS_PER_WORD * words as u64)
}

/// `redis.call` raises an error that `redis.pcall` returns.
fn conclude(call: &Call<'_>, reply: Value) -> Outcome<Value> {
    if call.name == "call" && *reply.field("err") != Value::Nil { Err(reply) } else { Ok(reply) }
}

/// One of [`COMMANDS`], with `words` in place of the arguments of `call`.
pub(super) fn run_words(call: &mut Call<'_>, words: &[&[u8]]) -> Outcome<Value> {
    charge_command(call.run, words.len())?;
    if words.is_empty() {
        return conclude(
            call,
            error("Please specify at least one argument for this redis lib call"),
        );
    }
    call.reply.clear();
    let mut out =
        Writer { bytes: call.reply, is_resp3: call.run.is_resp3, limit_bytes: LONG_REPLY_BYTES };
    call.host.call(words, &mut call.run.units, &mut out);
    let reply = if out.is_full() {
        Ok(error("the command was executed, but its reply is over the limit of 64 MiB"))
    } else {
        read_reply(&mut &call.reply[..], call.run)
    };
    if call.reply.capacity() > KEPT_REPLY_BYTES {
        *call.reply = Vec::new();
    }
    conclude(call, reply?)
}

/// The store wrote it, so it is whole and shallow.
fn read_reply(bytes: &mut &[u8], run: &mut Run) -> Outcome<Value> {
    run.charge(UNITS_PER_VALUE)?;
    let end = bytes.iter().position(|byte| *byte == b'\r').unwrap_or(0);
    let Some([mark, line @ .., _, _]) = bytes.split_off(..end + 2) else { return Ok(Value::Nil) };
    let count = integer(line).and_then(|count| usize::try_from(count).ok());
    let mut next = || read_reply(bytes, run);
    Ok(match (mark, count) {
        (b'+', _) => Value::tagged("ok", Value::text(line)),
        (b'-', _) => Value::tagged("err", Value::text(line)),
        (b':', _) => Value::Number(integer(line).unwrap_or(0) as f64),
        (b',', _) => Value::tagged("double", Value::Number(any_float(line).unwrap_or(0.0))),
        (b'*', Some(count)) => Value::List((0..count).map(|_| next()).collect::<Outcome<_>>()?),
        (b'%', Some(count)) => Value::tagged(
            "map",
            Value::Table((0..count).map(|_| Ok((next()?, next()?))).collect::<Outcome<_>>()?),
        ),
        (b'~', Some(count)) => Value::tagged(
            "set",
            Value::Table(
                (0..count).map(|_| Ok((next()?, Value::Bool(true)))).collect::<Outcome<_>>()?,
            ),
        ),
        (b'$', Some(length)) => {
            Value::text(bytes.split_off(..length + 2).map_or(&[][..], |text| &text[..length]))
        }
        (b'_', _) => Value::Nil,
        _ => Value::Bool(false),
    })
}

/// `is_resp3` is what the script has chosen, and `out` has what the client has.
pub(super) fn write_reply(value: &Value, is_resp3: bool, out: &mut Writer<'_>) {
    match value {
        Value::Text(text) => out.bulk(text),
        Value::Number(number) => out.integer(*number as i64),
        Value::Bool(flag) if is_resp3 && out.is_resp3 => {
            out.flat_line(b'#', if *flag { b"t" } else { b"f" })
        }
        Value::Bool(flag) if is_resp3 || *flag => out.flag(*flag),
        Value::Table(pairs) => write_table(value, pairs, is_resp3, out),
        Value::TooDeep => out.error("ERR reached lua stack limit"),
        _ => out.null(),
    }
}

fn write_table(table: &Value, pairs: &[(Value, Value)], is_resp3: bool, out: &mut Writer<'_>) {
    let verbatim = table.field("verbatim_string");
    let parts: Vec<&Value> = if let Value::Text(text) = table.field("err") {
        return out.flat_line(b'-', text);
    } else if let Value::Text(text) = table.field("ok") {
        return out.flat_line(b'+', text);
    } else if let Value::Number(number) = table.field("double") {
        return out.double(*number);
    } else if let Value::Text(digits) = table.field("big_number") {
        let flat = digits.iter().map(|byte| if b"\r\n".contains(byte) { b' ' } else { *byte });
        return if out.is_resp3 {
            out.flat_line(b'(', digits)
        } else {
            out.bulk(&Vec::from_iter(flat))
        };
    } else if let (Value::Text(format), Value::Text(text)) =
        (verbatim.field("format"), verbatim.field("string"))
    {
        return out.verbatim(&[&format[..], b"   "].concat()[..3], text);
    } else if let Value::Table(pairs) = table.field("map") {
        out.map(pairs.len());
        pairs.iter().flat_map(|(key, value)| [key, value]).collect()
    } else if let Value::Table(pairs) = table.field("set") {
        out.set(pairs.len());
        pairs.iter().map(|(key, _)| key).collect()
    } else {
        let list = Vec::from_iter(
            elements(pairs, pairs.len()).into_iter().take_while(|element| **element != Value::Nil),
        );
        out.array(list.len());
        list
    };
    parts.into_iter().for_each(|part| write_reply(part, is_resp3, out));
}

/// `error` is what the prelude's handler has made of it, unless that could not run.
pub(super) fn describe_error(error: &Value, sha: &Sha) -> Vec<u8> {
    let Some(line) = error.field("line").bytes() else {
        let bare = error.bytes().map(|text| [b"ERR ", &*text].concat());
        return bare
            .or(error.field("err").bytes().map(Cow::into_owned))
            .unwrap_or(b"ERR unknown error".to_vec());
    };
    let text = error.field("err").bytes().unwrap_or(b"ERR unknown error".into());
    [&*text, b" script: ", sha, b", on @user_script:", &line, b"."].concat()
}

fn run_helper(call: &mut Call<'_>) -> Outcome {
    Ok(vec![match (call.name, call.arguments) {
        ("sha1hex", [text]) => Value::text(sha_of(&text.bytes().unwrap_or_default())),
        ("sha1hex", _) => return Err(error("wrong number of arguments")),
        ("status_reply", [text @ Value::Text(_)]) => Value::tagged("ok", text.clone()),
        ("error_reply", [Value::Text(text)]) => {
            let text = text.strip_prefix(b"-").unwrap_or(text);
            Value::tagged(
                "err",
                Value::text(
                    [if text.contains(&b' ') { &b""[..] } else { b"ERR " }, text.trim_ascii_end()]
                        .concat(),
                ),
            )
        }
        ("status_reply" | "error_reply", _) => error("wrong number or type of arguments"),
        ("setresp", [version]) => {
            let version = version.number().filter(|version| [2.0, 3.0].contains(version));
            call.run.is_resp3 =
                version.ok_or_else(|| error("RESP version must be 2 or 3."))? == 3.0;
            return Ok(Vec::new());
        }
        ("setresp", _) => return Err(error("redis.setresp() requires one argument.")),
        ("log", [] | [_]) => return Err(error("redis.log() requires two arguments or more.")),
        ("replicate_commands", _) => Value::Bool(true),
        ("breakpoint", _) => Value::Bool(false),
        // Every replica runs the script, so it has no one log, and its effects always replicate.
        _ => return Ok(Vec::new()),
    }])
}

/// The generator of POSIX's `lrand48`, as in Redis.
fn draw(call: &mut Call<'_>) -> Outcome {
    if call.name == "randomseed" {
        call.run.random = u64::from(call.number(0)? as i64 as u32) << 16 | 0x330e;
        return Ok(Vec::new());
    }
    let state = call.run.random.wrapping_mul(0x5_deec_e66d).wrapping_add(11) & ((1 << 48) - 1);
    call.run.random = state;
    let share = f64::from((state >> 17) as i32 % i32::MAX) / f64::from(i32::MAX);
    let (low, high) = match call.arguments.len() {
        0 => return Ok(vec![Value::Number(share)]),
        1 => (1.0, call.number(0)?.trunc()),
        2 => (call.number(0)?.trunc(), call.number(1)?.trunc()),
        _ => return Err("wrong number of arguments".into()),
    };
    if low > high {
        return Err(call.bad(call.arguments.len() - 1, "interval is empty"));
    }
    Ok(vec![Value::Number((share * (high - low + 1.0)).floor() + low)])
}
