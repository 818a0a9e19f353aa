//! All of the crate's unsafe code: a Lua state, and the calls between it and Rust.
//!
//! Lua raises errors with `longjmp`, which must never cross a Rust frame that owns something. So
//! Rust code uses only operations that cannot raise: they run no metamethod, no finalizer exists,
//! and the memory limit applies only while Lua code runs. A [`Native`] returns its error, which is
//! raised once the function's frame is gone.

mod stack;

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr::{self, NonNull};

use mlua_sys as ffi;
pub(crate) use stack::{GLOBALS, REGISTRY, Stack, TOP, Type, UPVALUE};

use crate::Host;
use crate::interpreter::Session;

const CHECK_IN_INSTRUCTIONS: c_int = 10_000;
const BLOCK_ALIGNMENT: usize = 8;

/// An error on its way into Lua.
pub(crate) enum Raise {
    /// A string, which gets the caller's position in front.
    Message(String),
    Argument(i32, String),
    /// A table whose `err` is this text of an error reply.
    Reply(Vec<u8>),
}

impl Raise {
    pub(crate) fn message(text: impl Into<String>) -> Self {
        Self::Message(text.into())
    }

    pub(crate) fn reply(text: &str) -> Self {
        Self::Reply(format!("ERR {text}").into_bytes())
    }
}

pub(crate) type Outcome<T = ()> = Result<T, Raise>;

/// A function that Lua can call. It returns how many results it has left on top of the stack.
pub(crate) type Native = fn(&mut Stack) -> Outcome<i32>;

/// Looks at the arguments of one of Lua's own functions before that runs.
pub(crate) type Guard = fn(&mut Stack) -> Outcome;

/// What every callback can reach, as the allocator's user data.
struct Shared {
    used_bytes: Cell<usize>,
    limit_bytes: usize,
    is_in_lua: Cell<bool>,
    main: Cell<*mut ffi::lua_State>,
    host: Cell<Option<NonNull<dyn Host>>>,
    /// Why the running code must end.
    stop: Cell<Option<&'static str>>,
    session: Session,
}

pub(crate) struct Lua(Stack);

// SAFETY: a Lua state belongs to no thread, and this is the only handle to it. The host is in it
// only during `with_host`.
unsafe impl Send for Lua {}

impl Lua {
    /// With the base, table, string, math and os libraries, which are not sandboxed yet.
    pub(crate) fn new(limit_bytes: usize, session: Session) -> Self {
        let shared = NonNull::from(Box::leak(Box::new(Shared {
            used_bytes: Cell::new(0),
            limit_bytes,
            is_in_lua: Cell::new(false),
            main: Cell::new(ptr::null_mut()),
            host: Cell::new(None),
            stop: Cell::new(None),
            session,
        })));
        // SAFETY: `shared` is freed only after the state is closed. Opening a library fails only
        // for lack of memory, which `allocate` does not report here.
        unsafe {
            let state = ffi::lua_newstate(allocate, shared.as_ptr().cast());
            shared.as_ref().main.set(state);
            for open in [
                ffi::luaopen_base,
                ffi::luaopen_table,
                ffi::luaopen_string,
                ffi::luaopen_math,
                ffi::luaopen_os,
            ] {
                ffi::lua_pushcfunction(state, open);
                ffi::lua_call(state, 0, 0);
            }
            set_hook(state, CHECK_IN_INSTRUCTIONS);
            Self(Stack { state, shared })
        }
    }

    pub(crate) fn stack(&mut self) -> &mut Stack {
        &mut self.0
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.0.shared().used_bytes.get()
    }

    /// Lets the Lua code that `work` runs reach `host`.
    pub(crate) fn with_host<T>(
        &mut self,
        host: &mut dyn Host,
        work: impl FnOnce(&mut Stack) -> T,
    ) -> T {
        // SAFETY: only the lifetime changes, and the pointer is taken back before the borrow ends.
        let host = unsafe {
            std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host + 'static>>(host.into())
        };
        self.0.shared().host.set(Some(host));
        let result = work(&mut self.0);
        self.0.shared().host.set(None);
        if self.0.shared().stop.take().is_some() {
            // SAFETY: the state is open.
            unsafe { set_hook(self.0.state, CHECK_IN_INSTRUCTIONS) };
        }
        result
    }
}

impl Drop for Lua {
    fn drop(&mut self) {
        // SAFETY: nothing uses the state after this, nor `shared` after the state.
        unsafe {
            ffi::lua_close(self.0.state);
            drop(Box::from_raw(self.0.shared.as_ptr()));
        }
    }
}

impl Stack {
    /// # Safety
    /// `state` must be a thread of an open [`Lua`].
    #[inline]
    unsafe fn of(state: *mut ffi::lua_State) -> Self {
        let mut shared = ptr::null_mut();
        // SAFETY: such a state was made with a `Shared` as its allocator's user data.
        unsafe {
            ffi::lua_getallocf(state, &mut shared);
            Self { state, shared: NonNull::new_unchecked(shared.cast()) }
        }
    }

    #[inline]
    fn shared(&self) -> &Shared {
        // SAFETY: it outlives the state, and is only ever shared.
        unsafe { self.shared.as_ref() }
    }

    #[inline]
    pub(crate) fn session(&self) -> &Session {
        &self.shared().session
    }

    /// `None` where no script or library is running.
    #[inline]
    pub(crate) fn ask_host<T>(&self, ask: impl FnOnce(&mut dyn Host) -> T) -> Option<T> {
        let mut host = self.shared().host.take()?;
        // SAFETY: `with_host` holds the borrow, and taking the pointer out makes this its only use.
        let answer = ask(unsafe { host.as_mut() });
        self.shared().host.set(Some(host));
        Some(answer)
    }

    /// Fails once the host has ended the script.
    pub(crate) fn check_not_stopped(&self) -> Outcome {
        self.shared().stop.get().map_or(Ok(()), |reason| Err(Raise::reply(reason)))
    }

    pub(crate) fn push_native(&mut self, native: Native) {
        self.push_nil();
        self.push_closure(native);
    }

    /// Pops a value, which the function will find at [`UPVALUE`].
    pub(crate) fn push_closure(&mut self, native: Native) {
        self.push_callback(call_native, native as *mut c_void);
    }

    /// Puts `guard` in front of the C function on top of the stack, which must use no upvalue.
    pub(crate) fn push_guarded(&mut self, guard: Guard) {
        // SAFETY: any index may be asked about.
        assert!(unsafe { ffi::lua_iscfunction(self.state, TOP) } != 0);
        self.push_callback(call_guarded, guard as *mut c_void);
    }

    fn push_callback(&mut self, entry: ffi::lua_CFunction, function: *mut c_void) {
        // SAFETY: the closure takes the value on top and the pointer, as `entry` expects.
        unsafe {
            ffi::lua_pushlightuserdata(self.state, function);
            ffi::lua_pushcclosure(self.state, entry, 2);
        }
    }

    /// Runs Rust code that Lua has called. After `None`, the error to raise is on top.
    #[inline]
    fn leave_lua<T>(&mut self, work: impl FnOnce(&mut Self) -> Outcome<T>) -> Option<T> {
        let was_in_lua = self.shared().is_in_lua.replace(false);
        let height = self.height();
        let result = work(self).map_err(|raise| {
            self.set_height(height.min(self.height()));
            self.push_error(raise);
        });
        self.shared().is_in_lua.set(was_in_lua);
        result.ok()
    }

    /// Runs C code that catches its own errors, under the memory limit.
    #[inline]
    fn enter_lua<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        self.shared().is_in_lua.set(true);
        let result = work(self);
        self.shared().is_in_lua.set(false);
        result
    }

    #[cold]
    fn push_error(&mut self, raise: Raise) {
        let message = match raise {
            Raise::Reply(text) => return self.push_wrapped("err", &text),
            Raise::Message(message) => message,
            Raise::Argument(index, fault) => {
                let name = self.frame(0).and_then(|frame| frame.name);
                format!("bad argument #{index} to '{}' ({fault})", name.as_deref().unwrap_or("?"))
            }
        };
        let caller = self.frame(1).filter(|frame| frame.line > 0);
        let place = caller.map(|frame| format!("{}:{}: ", frame.short_source, frame.line));
        self.push_bytes(place.unwrap_or_default() + &message);
    }
}

/// # Safety
/// `state` must be a thread of an open [`Lua`].
unsafe fn set_hook(state: *mut ffi::lua_State, instructions: c_int) {
    // SAFETY: the hook may be set at any time.
    unsafe { ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, instructions) };
}

unsafe extern "C-unwind" fn call_native(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `push_closure` made the second upvalue a `Native`. This frame owns nothing to drop.
    unsafe {
        let pointer = ffi::lua_touserdata(state, ffi::lua_upvalueindex(2));
        let native = std::mem::transmute::<*mut c_void, Native>(pointer);
        match Stack::of(state).leave_lua(|stack| stack.check_memory().and_then(|()| native(stack)))
        {
            Some(results) => results,
            None => ffi::lua_error(state),
        }
    }
}

unsafe extern "C-unwind" fn call_guarded(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `push_guarded` made the upvalues a C function and a `Guard`. This frame owns nothing
    // to drop.
    unsafe {
        let pointer = ffi::lua_touserdata(state, ffi::lua_upvalueindex(2));
        let guard = std::mem::transmute::<*mut c_void, Guard>(pointer);
        if Stack::of(state).leave_lua(guard).is_none() {
            ffi::lua_error(state);
        }
        ffi::lua_tocfunction(state, UPVALUE).unwrap_unchecked()(state)
    }
}

unsafe extern "C-unwind" fn hook(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    let check_in = |stack: &mut Stack| {
        if stack.shared().stop.get().is_none() {
            stack.shared().stop.set(stack.ask_host(|host| host.check_in()).and_then(Result::err));
        }
        stack.check_not_stopped()
    };
    // SAFETY: only a `Lua` sets this hook. This frame owns nothing to drop.
    unsafe {
        let mut stack = Stack::of(state);
        if stack.leave_lua(check_in).is_none() {
            // Failing again at each instruction gets the error past every pcall.
            set_hook(state, 1);
            set_hook(stack.shared().main.get(), 1);
            ffi::lua_error(state);
        }
    }
}

unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old_size: usize,
    new_size: usize,
) -> *mut c_void {
    // SAFETY: Lua passes our user data, and either null or a block of `old_size` bytes from here.
    // A new size is checked to make a layout, and is not 0.
    unsafe {
        let shared = &*shared.cast::<Shared>();
        let old = Layout::from_size_align_unchecked(old_size, BLOCK_ALIGNMENT);
        let used_bytes = (shared.used_bytes.get() - old_size).saturating_add(new_size);
        let may_fail = new_size > old_size && shared.is_in_lua.get();
        let Ok(new) = Layout::from_size_align(new_size, BLOCK_ALIGNMENT) else {
            return ptr::null_mut();
        };
        let moved = match (old_size, new_size) {
            (0, 0) => ptr::null_mut(),
            (_, 0) => {
                alloc::dealloc(block.cast(), old);
                ptr::null_mut()
            }
            _ if may_fail && used_bytes > shared.limit_bytes => ptr::null_mut(),
            (0, _) => alloc::alloc(new),
            _ => alloc::realloc(block.cast(), old, new_size),
        };
        if !moved.is_null() || new_size == 0 {
            shared.used_bytes.set(used_bytes);
        } else if !may_fail {
            alloc::handle_alloc_error(new);
        }
        moved.cast()
    }
}
