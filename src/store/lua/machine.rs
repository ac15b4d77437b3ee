//! One interpreter, with an image of its memory for each script that it has compiled.

#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ffi::{CStr, CString, c_int};
use std::ptr::NonNull;
use std::rc::Rc;

use mlua::ffi::{self, lua_CFunction, lua_State};

use super::Job;
use super::callbacks::{self, FUNCTIONS};
use super::heap::{Heap, Image};
use super::layout::Layout;
use super::lines::Lines;
use super::native::{Host, OVER_BUDGET, Run};
use super::stack::{OUT_OF_MEMORY, Shared, Stack};
use super::tolls::TOLLS;
use super::value::{MAX_DEPTH, Value};
use crate::store::sources::Sha;

/// All images are dropped once they hold this much.
const CACHE_BYTES: usize = 64 << 20;

/// What the prelude leaves on the stack. The script lies above them.
const GLOBALS: c_int = 1;
const HANDLER: c_int = 2;

pub(super) enum Ending {
    /// With whether the script has chosen RESP3.
    Returned(Value, bool),
    Failed(Value),
    Stopped(&'static str),
}

/// The interpreter just after it has compiled a script, or before any.
struct Compiled {
    source: Box<[u8]>,
    image: Image,
    constant_bytes: usize,
    /// Those of the blocks that compiling has allocated. A run may write to any of them.
    allocated_lines: Lines,
    /// Those in which the image may differ from the blank one.
    changed_lines: Lines,
}

pub(super) struct Machine {
    state: *mut lua_State,
    shared: Rc<Shared>,
    layout: Layout,
    /// Before any script.
    blank: Rc<Compiled>,
    /// The one that was restored last.
    current: Rc<Compiled>,
    compiled: HashMap<Sha, Rc<Compiled>>,
    cached_bytes: usize,
}

/// Opens the libraries, and runs the prelude.
///
/// # Safety
/// `state` is new. Nothing here fails, so nothing jumps.
unsafe fn initialize(state: *mut lua_State) {
    let libraries: [(&CStr, lua_CFunction); 5] = [
        (c"", ffi::luaopen_base),
        (c"table", ffi::luaopen_table),
        (c"string", ffi::luaopen_string),
        (c"math", ffi::luaopen_math),
        (c"debug", ffi::luaopen_debug),
    ];
    let text = |name: &str| CString::new(name).expect("a name has no zero");
    // SAFETY: each step leaves the stack as the next expects it.
    unsafe {
        for (name, open) in libraries {
            ffi::lua_pushcfunction(state, open);
            ffi::lua_pushstring(state, name.as_ptr());
            ffi::lua_call(state, 1, 0);
        }
        // The function that `ipairs` returns gets a name, so that it can get a toll.
        ffi::lua_getglobal(state, c"ipairs".as_ptr());
        ffi::lua_createtable(state, 0, 0);
        ffi::lua_call(state, 1, 1);
        ffi::lua_setglobal(state, c"step".as_ptr());
        for (row, (library, names, _)) in TOLLS.iter().enumerate() {
            ffi::lua_getglobal(state, library.as_ptr());
            for name in *names {
                ffi::lua_getfield(state, 1, name.as_ptr());
                ffi::lua_pushnumber(state, row as f64);
                ffi::lua_pushcclosure(state, callbacks::call_tolled, 2);
                ffi::lua_setfield(state, 1, name.as_ptr());
            }
            ffi::lua_settop(state, 0);
        }
        for (row, function) in FUNCTIONS.iter().enumerate() {
            let library = text(function.library);
            if ffi::lua_getglobal(state, library.as_ptr()) == ffi::LUA_TNIL {
                ffi::lua_createtable(state, 0, 0);
                ffi::lua_pushvalue(state, -1);
                ffi::lua_setglobal(state, library.as_ptr());
            }
            for (position, name) in function.names.iter().enumerate() {
                [row, position]
                    .into_iter()
                    .for_each(|number| ffi::lua_pushnumber(state, number as f64));
                ffi::lua_pushcclosure(state, callbacks::call_native, 2);
                ffi::lua_setfield(state, -2, text(name).as_ptr());
            }
            ffi::lua_settop(state, 0);
        }
        let prelude = include_str!("prelude.lua");
        assert_eq!(
            ffi::luaL_loadbuffer(
                state,
                prelude.as_ptr().cast(),
                prelude.len(),
                c"=prelude".as_ptr()
            ),
            0
        );
        ffi::lua_pushlightuserdata(state, std::ptr::null_mut());
        assert_eq!(ffi::lua_pcall(state, 1, HANDLER, 0), 0);
        ffi::lua_gc(state, ffi::LUA_GCCOLLECT, 0);
        ffi::lua_sethook(state, Some(callbacks::before_instruction), ffi::LUA_MASKCOUNT, 1);
    }
}

impl Machine {
    pub fn new() -> Machine {
        let (host, constant_bytes, gsub_depth) = (Cell::new(None), Cell::new(0), Cell::new(0));
        let shared = Rc::new(Shared {
            heap: RefCell::new(Heap::new()),
            run: RefCell::new(Run { units: u64::MAX, ..Run::default() }),
            host,
            reply: RefCell::default(),
            has_moved_elements: Cell::new(false),
            constant_bytes,
            gsub_depth,
        });
        // SAFETY: the state lives in the heap of `shared`, and both stay with the machine.
        let state = unsafe {
            let state =
                ffi::lua_newstate(callbacks::allocate, Rc::as_ptr(&shared).cast_mut().cast());
            initialize(state);
            state
        };
        let mut image = shared.heap.borrow().save();
        let layout = Layout::survey(&mut image, state.addr() as u32 as usize);
        // SAFETY: the image is of this heap, and all of it is copied.
        unsafe { shared.heap.borrow_mut().restore(&image, &Lines::ALL, 0) };
        let blank = Rc::new(Compiled {
            source: Box::default(),
            image,
            constant_bytes: 0,
            allocated_lines: Lines::default(),
            changed_lines: Lines::default(),
        });
        let current = Rc::clone(&blank);
        Machine { state, shared, layout, blank, current, compiled: HashMap::new(), cached_bytes: 0 }
    }

    /// The lines in which the memory may differ from the image that was restored last.
    fn written_lines(&self) -> Lines {
        let heap = self.shared.heap.borrow();
        let has_moved_elements = self.shared.has_moved_elements.get();
        // SAFETY: the layout only reads it.
        let mut lines =
            self.layout.written(unsafe { heap.memory() }, &self.current.image, has_moved_elements);
        lines |= &heap.allocated_lines;
        lines |= &self.current.allocated_lines;
        lines
    }

    /// Makes the memory a copy of the image of `wanted`. It copies just the lines that may differ.
    fn restore(&mut self, wanted: Rc<Compiled>) {
        let mut stale = self.written_lines();
        if !Rc::ptr_eq(&wanted, &self.current) {
            stale |= &self.current.changed_lines;
            stale |= &wanted.changed_lines;
        }
        let tail = self.blank.image.bytes().len();
        // SAFETY: all images are of this heap, and the machine is borrowed whole. A line of the blank image that is
        // not stale has not been written since the last restore, and is the same in that image and in this one.
        unsafe { self.shared.heap.borrow_mut().restore(&wanted.image, &stale, tail) };
        self.shared.constant_bytes.set(wanted.constant_bytes);
        self.shared.has_moved_elements.set(false);
        self.current = wanted;
    }

    fn stack(&self) -> Stack<'_> {
        Stack { state: self.state, shared: &self.shared }
    }

    /// Makes the interpreter what it was just after compiling `source`.
    pub fn load(&mut self, sha: Sha, source: &[u8]) -> Result<(), String> {
        // The same script often runs many times in a row. The blank image has an empty source too.
        if !source.is_empty() && *self.current.source == *source {
            self.restore(Rc::clone(&self.current));
            return Ok(());
        }
        let known = self.compiled.get(&sha).filter(|known| *known.source == *source).cloned();
        let compiled = known.map_or_else(|| self.compile(sha, source), Ok)?;
        self.restore(compiled);
        Ok(())
    }

    fn compile(&mut self, sha: Sha, source: &[u8]) -> Result<Rc<Compiled>, String> {
        self.restore(Rc::clone(&self.blank));
        // A first line of `#!` becomes a comment, and a space keeps anything from passing for bytecode.
        let text = source
            .strip_prefix(b"#!")
            .map_or([b" ", source].concat(), |rest| [b"--!", rest].concat());
        // SAFETY: loading catches its own errors.
        if unsafe {
            ffi::luaL_loadbuffer(
                self.state,
                text.as_ptr().cast(),
                text.len(),
                c"@user_script".as_ptr(),
            )
        } != 0
        {
            let problem =
                String::from_utf8_lossy(self.stack().string(HANDLER + 1).unwrap_or_default());
            return Err(format!("ERR Error compiling script (new function): {problem}"));
        }
        let heap = self.shared.heap.borrow();
        let compiled = Rc::new(Compiled {
            source: source.into(),
            image: heap.save(),
            constant_bytes: heap.largest_bytes,
            allocated_lines: heap.allocated_lines,
            changed_lines: self.written_lines(),
        });
        drop(heap);
        if self.cached_bytes >= CACHE_BYTES {
            (self.compiled, self.cached_bytes) = Default::default();
        }
        self.cached_bytes += source.len() + compiled.image.bytes().len();
        self.compiled.insert(sha, Rc::clone(&compiled));
        Ok(compiled)
    }

    /// Runs the script that was just loaded.
    pub fn run(&mut self, job: &Job<'_>, host: &mut dyn Host, units: &mut u64) -> Ending {
        let (state, stack, shared) = (self.state, self.stack(), &*self.shared);
        *shared.run.borrow_mut() = Run { units: *units, is_resp3: false, random: job.seed };
        shared.gsub_depth.set(0);
        // SAFETY: only the lifetime changes, and the pointer is taken away again below.
        shared.host.set(Some(unsafe {
            std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(NonNull::from(host))
        }));
        let lists = [("KEYS", job.keys), ("ARGV", job.arguments)];
        let prepared = lists.into_iter().try_for_each(|(name, words)| {
            stack.push_text(name.as_bytes())?;
            stack.push_words(words)?;
            // SAFETY: the prelude has made both fields, so nothing is allocated.
            unsafe { ffi::lua_rawset(state, GLOBALS) };
            Ok(())
        });
        let ending = prepared.and_then(|()| {
            // SAFETY: the script is on top of the stack, and the call catches every error.
            match unsafe { ffi::lua_pcall(state, 0, 1, HANDLER) } {
                _ if shared.heap.borrow().is_exhausted() => Err(OUT_OF_MEMORY),
                _ if shared.run.borrow().units == 0 => Err(OVER_BUDGET),
                0 => Ok(Ending::Returned(
                    stack.copy(HANDLER + 1, MAX_DEPTH)?,
                    shared.run.borrow().is_resp3,
                )),
                _ => stack.copy(HANDLER + 1, 1).map(Ending::Failed),
            }
        });
        shared.host.set(None);
        shared.heap.borrow_mut().trim();
        *units = shared.run.borrow().units;
        ending.unwrap_or_else(Ending::Stopped)
    }
}
