//! What a library function that is written in Rust gets and gives.

use std::borrow::Cow;

use super::value::Value;
use crate::store::resp::Writer;

/// For a value that is copied or built, and for each few of its bytes.
pub(super) const UNITS_PER_VALUE: u64 = 8;
pub(super) const BYTES_PER_UNIT: usize = 8;

pub(super) const OVER_BUDGET: &str = "over the budget of work for one command or transaction";

/// The store, as a script sees it.
pub(in crate::store) trait Host {
    /// Runs a command, of at least its name, on `units`. It writes the reply to `out`, unless that gets full.
    fn call(&mut self, words: &[&[u8]], units: &mut u64, out: &mut Writer<'_>);
}

/// What lasts for one run of a script.
#[derive(Default)]
pub(super) struct Run {
    pub units: u64,
    pub is_resp3: bool,
    /// The state of `math.random`.
    pub random: u64,
}

impl Run {
    /// A run that cannot pay has nothing left, so it fails at its next instruction too.
    #[inline]
    pub fn charge(&mut self, units: u64) -> Result<(), &'static str> {
        self.units = self.units.saturating_sub(units);
        if self.units == 0 { Err(OVER_BUDGET) } else { Ok(()) }
    }
}

pub(super) struct Call<'a> {
    pub name: &'static str,
    pub arguments: &'a [Value],
    pub run: &'a mut Run,
    pub host: &'a mut dyn Host,
    /// A buffer for the reply to a command.
    pub reply: &'a mut Vec<u8>,
}

/// The error is what Lua raises.
pub(super) type Outcome<T = Vec<Value>> = Result<T, Value>;

pub(super) struct Function {
    pub library: &'static str,
    pub names: &'static [&'static str],
    /// How many levels of tables it reads.
    pub depth: usize,
    pub run: fn(&mut Call<'_>) -> Outcome,
}

impl From<&str> for Value {
    fn from(text: &str) -> Value {
        Value::text(text)
    }
}

impl From<String> for Value {
    fn from(text: String) -> Value {
        Value::Text(text.into_bytes())
    }
}

impl<'a> Call<'a> {
    pub fn bad(&self, at: usize, problem: &str) -> Value {
        format!("bad argument #{} to '{}' ({problem})", at + 1, self.name).into()
    }

    fn wrong_type(&self, at: usize, wanted: &str) -> Value {
        let found = self.arguments.get(at).map_or("no value", Value::type_name);
        self.bad(at, &format!("{wanted} expected, got {found}"))
    }

    pub fn number(&self, at: usize) -> Outcome<f64> {
        self.arguments.get(at).and_then(Value::number).ok_or_else(|| self.wrong_type(at, "number"))
    }

    pub fn number_or(&self, at: usize, default: f64) -> Outcome<f64> {
        if matches!(self.arguments.get(at), None | Some(Value::Nil)) {
            Ok(default)
        } else {
            self.number(at)
        }
    }

    pub fn bytes(&self, at: usize) -> Outcome<Cow<'a, [u8]>> {
        self.arguments.get(at).and_then(Value::bytes).ok_or_else(|| self.wrong_type(at, "string"))
    }
}
