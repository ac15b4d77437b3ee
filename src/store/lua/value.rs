//! A Lua value, copied out of the interpreter or on its way in.

use crate::store::number::{any_float, general};

/// The deepest nesting of tables that is copied or built.
pub(super) const MAX_DEPTH: usize = 1000;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) enum Value {
    #[default]
    Nil,
    Bool(bool),
    Number(f64),
    Text(Vec<u8>),
    /// In the order of `pairs`.
    Table(Vec<(Value, Value)>),
    /// A table with keys from 1 on. It only goes in.
    List(Vec<Value>),
    /// `cjson.null`.
    Null,
    /// A function or a coroutine, by the name of its type.
    Other(&'static str),
    /// A table that lies too deep to be copied.
    TooDeep,
}

impl Value {
    pub fn text(bytes: impl AsRef<[u8]>) -> Value {
        Value::Text(bytes.as_ref().to_vec())
    }

    /// A table with one field.
    pub fn tagged(name: &str, value: Value) -> Value {
        Value::Table(vec![(Value::text(name), value)])
    }

    pub fn type_name(&self) -> &'static str {
        match self {
            Value::Nil => "nil",
            Value::Bool(_) => "boolean",
            Value::Number(_) => "number",
            Value::Text(_) => "string",
            Value::Table(_) | Value::List(_) | Value::TooDeep => "table",
            Value::Null => "userdata",
            Value::Other(name) => name,
        }
    }

    pub fn field(&self, name: &str) -> &Value {
        let Value::Table(pairs) = self else { return &Value::Nil };
        let is_it =
            |(key, _): &&(Value, Value)| matches!(key, Value::Text(key) if key == name.as_bytes());
        pairs.iter().find(is_it).map_or(&Value::Nil, |(_, value)| value)
    }

    /// Its place in a list, if it is a whole number from 1 on.
    pub fn index(&self) -> Option<usize> {
        match *self {
            Value::Number(number) if number >= 1.0 && number.fract() == 0.0 => {
                Some(number as usize)
            }
            _ => None,
        }
    }

    /// As Lua converts a string.
    pub fn number(&self) -> Option<f64> {
        match self {
            Value::Number(number) => Some(*number),
            Value::Text(text) => match text.trim_ascii() {
                [b'0', b'x' | b'X', digits @ ..] => {
                    Some(u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()? as f64)
                }
                digits => any_float(digits),
            },
            _ => None,
        }
    }

    /// As Lua converts a number.
    pub fn bytes(&self) -> Option<std::borrow::Cow<'_, [u8]>> {
        match self {
            Value::Text(text) => Some(text.into()),
            Value::Number(number) => Some(general(*number, 14).into_bytes().into()),
            _ => None,
        }
    }
}

/// The values at the keys from 1 to `length`, with nil for those that are missing.
pub(super) fn elements(pairs: &[(Value, Value)], length: usize) -> Vec<&Value> {
    let mut elements = vec![&Value::Nil; length];
    for (key, value) in pairs {
        if let Some(element) = key.index().and_then(|index| elements.get_mut(index - 1)) {
            *element = value;
        }
    }
    elements
}
