//! The functions that Lua calls. An error is a `longjmp`, so they raise one, or call what may, only while
//! they hold nothing that has to be dropped.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};

use mlua::ffi::{self, lua_Debug, lua_State};

use super::native::{Call, Function, Outcome};
use super::pattern::Search;
use super::stack::{Shared, Stack};
use super::tolls::{self, BYTES_PER_UNIT, TOLLS, Toll};
use super::value::Value;
use super::{bit, cjson, cmsgpack, redis, structs};

pub(super) const FUNCTIONS: &[Function] = &[
    redis::COMMANDS,
    redis::HELPERS,
    redis::RANDOM,
    cjson::FUNCTIONS,
    cmsgpack::FUNCTIONS,
    structs::FUNCTIONS,
    bit::FUNCTIONS,
];

/// The row of `redis.call` and `redis.pcall` in [`FUNCTIONS`].
const COMMANDS_ROW: usize = 0;
/// A command of up to so many strings reads them where they lie.
const FEW_WORDS: usize = 8;

/// Each call of `gsub` within another's function takes 9 KiB of the thread's stack.
const MAX_GSUB_DEPTH: usize = 16;

/// The start of a `lua_State`, which has not changed since Lua 5.1.5 came out in 2012.
#[repr(C)]
struct StateHead {
    before: [*const c_void; 6],
    /// In a hook, just past the instruction that is about to run.
    saved_pc: *const u32,
}

pub(super) unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old_bytes: usize,
    new_bytes: usize,
) -> *mut c_void {
    // SAFETY: Lua passes the machine's pointer, and a block with its true size.
    unsafe {
        (*shared.cast::<Shared>())
            .heap
            .borrow_mut()
            .resize(block.cast(), old_bytes, new_bytes)
            .cast()
    }
}

/// # Safety
/// `state` is running the caller, which holds nothing that has to be dropped.
unsafe fn raise(state: *mut lua_State, text: &'static str) -> ! {
    // SAFETY: a callback or a hook has room for a few values.
    unsafe {
        ffi::lua_pushlstring(state, text.as_ptr().cast(), text.len());
        ffi::lua_error(state)
    }
}

pub(super) unsafe extern "C-unwind" fn before_instruction(
    state: *mut lua_State,
    _: *mut lua_Debug,
) {
    // SAFETY: a count hook runs in the frame of a Lua function, so its registers are the stack.
    unsafe {
        let instruction = (*state.cast::<StateHead>()).saved_pc.sub(1).read();
        if let Err(error) = tolls::charge_instruction(instruction, Stack::of(state)) {
            raise(state, error);
        }
    }
}

/// Its upvalues are one of Lua's own functions, and the row of its toll.
pub(super) unsafe extern "C-unwind" fn call_tolled(state: *mut lua_State) -> c_int {
    // SAFETY: the machine made this closure. The function that it wraps has no upvalues, so it can run in
    // this frame.
    unsafe {
        let (stack, toll) = (
            Stack::of(state),
            TOLLS[ffi::lua_tonumber(state, ffi::lua_upvalueindex(2)) as usize].2,
        );
        let Some(function) = ffi::lua_tocfunction(state, ffi::lua_upvalueindex(1)) else {
            raise(state, "no such function")
        };
        // The toll has to see the very bytes that the function will.
        for at in [1, 2]
            .into_iter()
            .filter(|at| matches!(toll, Toll::Pattern(_)) && stack.kind(*at) == ffi::LUA_TNUMBER)
        {
            ffi::lua_tolstring(state, at, std::ptr::null_mut());
        }
        if let Err(error) = toll.charge(stack) {
            raise(state, error);
        }
        if matches!(toll, Toll::Insert | Toll::Remove | Toll::Sort) {
            stack.shared.has_moved_elements.set(true);
        }
        let has_address =
            matches!(stack.kind(1), ffi::LUA_TTABLE | ffi::LUA_TFUNCTION | ffi::LUA_TTHREAD);
        let count = match toll {
            Toll::Describe
                if has_address && ffi::luaL_getmetafield(state, 1, c"__tostring".as_ptr()) == 0 =>
            {
                let low = std::ptr::without_provenance::<c_void>(
                    ffi::lua_topointer(state, 1).addr() as u32 as usize,
                );
                ffi::lua_pushfstring(
                    state,
                    c"%s: %p".as_ptr(),
                    ffi::lua_typename(state, stack.kind(1)),
                    low,
                );
                return 1;
            }
            Toll::Describe | Toll::Insert | Toll::Remove | Toll::Unpack | Toll::Reads(_) => {
                return function(state);
            }
            Toll::Pattern(Search::Replace) if stack.shared.gsub_depth.get() >= MAX_GSUB_DEPTH => {
                raise(state, "gsub is nested too deeply")
            }
            Toll::Pattern(Search::Replace) => {
                let arguments = stack.count();
                ffi::lua_pushvalue(state, ffi::lua_upvalueindex(1));
                ffi::lua_insert(state, 1);
                stack.shared.gsub_depth.update(|depth| depth + 1);
                let status = ffi::lua_pcall(state, arguments, 2, 0);
                stack.shared.gsub_depth.update(|depth| depth - 1);
                if status != 0 {
                    ffi::lua_error(state);
                }
                2
            }
            _ => function(state),
        };
        let bytes = stack.string_bytes(stack.count() + 1 - count..stack.count() + 1);
        // If this is the last of the budget, the next instruction fails.
        let _ = stack.charge((count as usize + bytes / BYTES_PER_UNIT) as u64);
        count
    }
}

/// Lets `work` run with the store and the state of the run. It must not call into Lua.
fn with_call<T>(
    stack: Stack<'_>,
    name: &'static str,
    arguments: &[Value],
    work: impl FnOnce(&mut Call<'_>) -> Outcome<T>,
) -> Outcome<T> {
    // SAFETY: the machine sets it for as long as a script runs, and only one native function runs at a time.
    let host = unsafe { stack.shared.host.get().ok_or("no script runs")?.as_mut() };
    let run = &mut stack.shared.run.borrow_mut();
    let reply = &mut stack.shared.reply.borrow_mut();
    work(&mut Call { name, arguments, run, host, reply })
}

/// Replaces the arguments by `results`, and returns their count.
fn give_results(stack: Stack<'_>, results: &[Value]) -> Outcome<c_int> {
    // SAFETY: nothing refers to the arguments any more.
    unsafe { ffi::lua_settop(stack.state, 0) };
    results.iter().try_for_each(|result| stack.push(result))?;
    Ok(results.len() as c_int)
}

/// All arguments, if they are strings and fit into `room`.
fn strings_in<'a, 'b>(stack: Stack<'a>, room: &'b mut [&'a [u8]]) -> Option<&'b [&'a [u8]]> {
    let words = room.get_mut(..stack.count() as usize)?;
    for (at, word) in (1..).zip(words.iter_mut()) {
        *word = stack.string(at)?;
    }
    Some(words)
}

/// Runs the name at `position` in a `row` of [`FUNCTIONS`]. Returns the count of its results, which it has pushed.
fn run_native(stack: Stack<'_>, row: usize, position: usize) -> Outcome<c_int> {
    let function = &FUNCTIONS[row];
    let name = function.names[position];
    if row == COMMANDS_ROW
        && let Some(words) = strings_in(stack, &mut [&[][..]; FEW_WORDS])
    {
        words.iter().try_for_each(|word| stack.pay_for_string(word))?;
        let result = with_call(stack, name, &[], |call| redis::run_words(call, words))?;
        return give_results(stack, &[result]);
    }
    let arguments = (1..=stack.count())
        .map(|at| stack.copy(at, function.depth))
        .collect::<Result<Vec<_>, _>>()?;
    give_results(stack, &with_call(stack, name, &arguments, function.run)?)
}

/// Its upvalues are the row of its function, and the position of its name there.
pub(super) unsafe extern "C-unwind" fn call_native(state: *mut lua_State) -> c_int {
    // SAFETY: the machine made this closure. All that has to be dropped is gone once `outcome` is there.
    unsafe {
        let [row, position] =
            [1, 2].map(|upvalue| ffi::lua_tonumber(state, ffi::lua_upvalueindex(upvalue)) as usize);
        let stack = Stack::of(state);
        let outcome = run_native(stack, row, position).map_err(|error| {
            ffi::lua_settop(state, 0);
            stack.push(&error).err()
        });
        match outcome {
            Ok(count) => return count,
            Err(Some(error)) => raise(state, error),
            Err(None) if stack.kind(1) == ffi::LUA_TSTRING => {
                ffi::luaL_where(state, 1);
                ffi::lua_insert(state, 1);
                ffi::lua_concat(state, 2);
            }
            Err(None) => {}
        }
        ffi::lua_error(state)
    }
}
