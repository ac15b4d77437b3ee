//! Reads and writes the interpreter's stack without ever raising a Lua error, which would jump over Rust.

#![allow(unsafe_code)]

use std::cell::RefCell;
use std::ffi::c_int;
use std::ptr::{self, NonNull};

use mlua::ffi::{self, lua_State};

use super::heap::{Heap, LIMIT_BYTES};
use super::native::{BYTES_PER_UNIT, Host, Run, UNITS_PER_VALUE};
use super::value::Value;

pub(super) const OUT_OF_MEMORY: &str = "over the limit of 128 MiB for a script's memory";
const TOO_MANY: &str = "too many values for the stack";

/// What the allocator, the hook and all callbacks share. No borrow lasts across a call into Lua.
pub(super) struct Shared {
    pub heap: RefCell<Heap>,
    pub run: RefCell<Run>,
    /// Set only while a script runs.
    pub host: std::cell::Cell<Option<NonNull<dyn Host>>>,
    /// The reply to the script's latest command.
    pub reply: RefCell<Vec<u8>>,
    /// No string constant of the script is longer.
    pub constant_bytes: std::cell::Cell<usize>,
    pub gsub_depth: std::cell::Cell<usize>,
    /// Whether `table.insert`, `remove` or `sort` has run since the last restore. They leave no mark on a table.
    pub has_moved_elements: std::cell::Cell<bool>,
}

/// Positions count from 1, and any that is not on the stack holds nil.
#[derive(Clone, Copy)]
pub(super) struct Stack<'a> {
    pub state: *mut lua_State,
    pub shared: &'a Shared,
}

impl<'a> Stack<'a> {
    /// # Safety
    /// `state` is of a [`Machine`](super::machine::Machine), and is the one that runs for all of `'a`.
    #[inline]
    pub unsafe fn of(state: *mut lua_State) -> Stack<'a> {
        let mut shared = ptr::null_mut();
        // SAFETY: the machine made its state with a pointer to its `Shared`, which outlives the state.
        unsafe {
            ffi::lua_getallocf(state, &raw mut shared);
            Stack { state, shared: &*shared.cast() }
        }
    }

    #[inline]
    pub fn charge(self, units: u64) -> Result<(), &'static str> {
        self.shared.run.borrow_mut().charge(units)
    }

    #[inline]
    pub fn count(self) -> c_int {
        // SAFETY: it reads two fields of a live state.
        unsafe { ffi::lua_gettop(self.state) }
    }

    #[inline]
    pub fn kind(self, at: c_int) -> c_int {
        if (1..=self.count()).contains(&at) {
            // SAFETY: the position is on the stack.
            unsafe { ffi::lua_type(self.state, at) }
        } else {
            ffi::LUA_TNIL
        }
    }

    /// It stays in place for as long as it is on the stack, so the caller must be done before it pops.
    #[inline]
    pub fn string(self, at: c_int) -> Option<&'a [u8]> {
        let mut length = 0;
        // SAFETY: on a string this converts and allocates nothing, and gives its bytes.
        (self.kind(at) == ffi::LUA_TSTRING).then(|| unsafe {
            let start = ffi::lua_tolstring(self.state, at, &raw mut length);
            std::slice::from_raw_parts(start.cast(), length)
        })
    }

    pub fn string_bytes(self, positions: impl Iterator<Item = c_int>) -> usize {
        positions.filter_map(|at| self.string(at)).map(<[u8]>::len).sum()
    }

    /// A number, or a string that Lua would convert to one.
    pub fn number(self, at: c_int) -> Option<f64> {
        // SAFETY: the position is on the stack, and neither call changes it.
        unsafe {
            (self.kind(at) != ffi::LUA_TNIL && ffi::lua_isnumber(self.state, at) != 0)
                .then(|| ffi::lua_tonumber(self.state, at))
        }
    }

    pub fn is_true(self, at: c_int) -> bool {
        // SAFETY: the position is on the stack.
        self.kind(at) != ffi::LUA_TNIL && unsafe { ffi::lua_toboolean(self.state, at) } != 0
    }

    /// The `#` of a table, or 0.
    pub fn length(self, at: c_int) -> usize {
        if self.kind(at) == ffi::LUA_TTABLE {
            // SAFETY: on a table this calls no metamethod.
            unsafe { ffi::lua_objlen(self.state, at) }
        } else {
            0
        }
    }

    /// The bytes of the strings from `first` to `last` of a table, as far as its elements are strings or numbers.
    pub fn element_bytes(self, at: c_int, [first, last]: [i64; 2]) -> usize {
        let length = |index: i64| {
            // SAFETY: a callback has room for one more value, and raw access allocates nothing.
            unsafe {
                let (kind, top) = (ffi::lua_rawgeti(self.state, at, index), self.count());
                let bytes =
                    self.string(top).map(<[u8]>::len).or((kind == ffi::LUA_TNUMBER).then_some(0));
                ffi::lua_settop(self.state, top - 1);
                bytes
            }
        };
        (first..=last).take_while(|_| self.kind(at) == ffi::LUA_TTABLE).map_while(length).sum()
    }

    /// Pays for one value of `bytes`, and makes room for so many `slots`.
    #[inline]
    fn prepare(self, bytes: usize, slots: c_int) -> Result<(), &'static str> {
        self.charge(UNITS_PER_VALUE + (bytes / BYTES_PER_UNIT) as u64)?;
        if self.shared.heap.borrow().used_bytes() + bytes > LIMIT_BYTES {
            return Err(OUT_OF_MEMORY);
        }
        // SAFETY: the heap is below its limit, so the stack can grow.
        if slots > 0 && unsafe { ffi::lua_checkstack(self.state, slots) } == 0 {
            Err(TOO_MANY)
        } else {
            Ok(())
        }
    }

    /// Pays what [`Stack::copy`] would for a string that is used in place.
    #[inline]
    pub fn pay_for_string(self, text: &[u8]) -> Result<(), &'static str> {
        self.prepare(text.len(), 0)
    }

    /// Copies `depth` levels of tables. After an error the stack may hold more than before.
    pub fn copy(self, at: c_int, depth: usize) -> Result<Value, &'static str> {
        let state = self.state;
        if let Some(text) = self.string(at) {
            self.pay_for_string(text)?;
            return Ok(Value::text(text));
        }
        let kind = self.kind(at);
        self.prepare(0, if kind == ffi::LUA_TTABLE { 2 } else { 0 })?;
        Ok(match kind {
            ffi::LUA_TNIL => Value::Nil,
            ffi::LUA_TBOOLEAN => Value::Bool(self.is_true(at)),
            ffi::LUA_TNUMBER => Value::Number(self.number(at).unwrap_or(0.0)),
            ffi::LUA_TLIGHTUSERDATA => Value::Null,
            ffi::LUA_TTABLE if depth == 0 => Value::TooDeep,
            ffi::LUA_TTABLE => {
                let (mut pairs, key) = (Vec::new(), self.count() + 1);
                // SAFETY: there is room for the key and the value, and each key is the last that `next` gave.
                unsafe {
                    ffi::lua_pushnil(state);
                    while ffi::lua_next(state, at) != 0 {
                        pairs.push((self.copy(key, depth - 1)?, self.copy(key + 1, depth - 1)?));
                        ffi::lua_settop(state, key);
                    }
                }
                Value::Table(pairs)
            }
            ffi::LUA_TFUNCTION => Value::Other("function"),
            _ => Value::Other("thread"),
        })
    }

    pub fn push_text(self, text: &[u8]) -> Result<(), &'static str> {
        self.prepare(text.len(), 1)?;
        // SAFETY: there is room on the stack and in the heap. Scripts can make no userdata, so the collector
        // calls nothing.
        unsafe { ffi::lua_pushlstring(self.state, text.as_ptr().cast(), text.len()) };
        Ok(())
    }

    /// Pushes a table with keys from 1 on. `push` pushes one element.
    fn push_list<T>(
        self,
        elements: &[T],
        push: impl Fn(&T) -> Result<(), &'static str>,
    ) -> Result<(), &'static str> {
        self.prepare(16 * elements.len(), 1)?;
        // SAFETY: there is room on the stack and in the heap, and raw access calls no metamethod.
        unsafe {
            ffi::lua_createtable(self.state, elements.len() as c_int, 0);
            for (index, element) in (1..).zip(elements) {
                push(element)?;
                ffi::lua_rawseti(self.state, -2, index);
            }
        }
        Ok(())
    }

    /// Pushes a list of strings. After an error the stack may hold a part of it.
    pub fn push_words(self, words: &[&[u8]]) -> Result<(), &'static str> {
        self.push_list(words, |word| self.push_text(word))
    }

    /// After an error the stack may hold a part of it.
    pub fn push(self, value: &Value) -> Result<(), &'static str> {
        let state = self.state;
        match value {
            Value::Text(text) => return self.push_text(text),
            Value::List(elements) => return self.push_list(elements, |element| self.push(element)),
            _ => self.prepare(0, 1)?,
        }
        // SAFETY: there is room on the stack and in the heap, no key is nil or NaN, and raw access calls
        // no metamethod. Scripts can make no userdata, so the collector calls nothing either.
        unsafe {
            match value {
                Value::Bool(flag) => ffi::lua_pushboolean(state, (*flag).into()),
                Value::Number(number) => ffi::lua_pushnumber(state, *number),
                Value::Null => ffi::lua_pushlightuserdata(state, ptr::null_mut()),
                Value::Table(pairs) => {
                    ffi::lua_createtable(state, 0, 0);
                    for (key, value) in pairs {
                        if *key == Value::Nil
                            || matches!(key, Value::Number(number) if number.is_nan())
                        {
                            return Err("table index is nil or NaN");
                        }
                        self.push(key).and_then(|()| self.push(value))?;
                        ffi::lua_rawset(state, -3);
                    }
                }
                _ => ffi::lua_pushnil(state),
            }
        }
        Ok(())
    }
}
