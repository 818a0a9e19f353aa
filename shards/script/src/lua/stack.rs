//! The operations on Lua's stack that raise no error.
//!
//! As in Lua's own API, a function may push 20 values before it must call [`Stack::reserve`], and
//! may pop only what is there. Debug builds of Lua assert both.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr::{self, NonNull};

use mlua_sys as ffi;

use super::{Outcome, Raise, Shared};

pub(crate) const TOP: i32 = -1;
pub(crate) const REGISTRY: i32 = ffi::LUA_REGISTRYINDEX;
pub(crate) const GLOBALS: i32 = ffi::LUA_GLOBALSINDEX;
pub(crate) const UPVALUE: i32 = ffi::lua_upvalueindex(1);

/// Lua's lexer counts in `int`.
const MOST_SOURCE_BYTES: usize = 512 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Type {
    Absent,
    Nil,
    Boolean,
    /// `cjson.null`, the only userdata that a script can get.
    Null,
    Number,
    String,
    Table,
    Function,
    Thread,
}

impl Type {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Absent => "no value",
            Self::Nil => "nil",
            Self::Boolean => "boolean",
            Self::Null => "userdata",
            Self::Number => "number",
            Self::String => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
        }
    }
}

/// A running function.
pub(crate) struct Frame {
    pub(crate) name: Option<String>,
    pub(crate) source: String,
    pub(crate) short_source: String,
    pub(crate) line: i32,
    pub(crate) is_native: bool,
}

/// Whatever may remove a value takes `&mut self`, so a borrowed string stays on the stack.
pub(crate) struct Stack {
    pub(super) state: *mut ffi::lua_State,
    pub(super) shared: NonNull<Shared>,
}

macro_rules! lua {
    ($stack:ident.$function:ident($($argument:expr),*)) => {
        // SAFETY: the state is open, the function raises no error, and each method checks the
        // types that it needs.
        unsafe { ffi::$function($stack.state $(, $argument)*) }
    };
}

impl Stack {
    #[inline]
    pub(crate) fn height(&self) -> i32 {
        lua!(self.lua_gettop())
    }

    #[inline]
    pub(crate) fn set_height(&mut self, height: i32) {
        lua!(self.lua_settop(height));
    }

    #[inline]
    pub(crate) fn pop(&mut self, count: i32) {
        self.set_height(-count - 1);
    }

    /// Pops a value into `index`.
    #[inline]
    pub(crate) fn replace(&mut self, index: i32) {
        lua!(self.lua_replace(index));
    }

    /// Moves the top value down to `index`.
    #[inline]
    pub(crate) fn insert(&mut self, index: i32) {
        lua!(self.lua_insert(index));
    }

    #[inline]
    pub(crate) fn check_memory(&self) -> Outcome {
        let has_room = self.shared().used_bytes.get() <= self.shared().limit_bytes;
        if has_room { Ok(()) } else { Err(Raise::message("not enough memory")) }
    }

    /// Call it for each value that a loop or a recursion builds.
    #[inline]
    pub(crate) fn reserve(&self, slots: i32) -> Outcome {
        match lua!(self.lua_checkstack(slots)) {
            0 => Err(Raise::message("stack overflow")),
            _ => self.check_memory(),
        }
    }

    #[inline]
    pub(crate) fn type_of(&self, index: i32) -> Type {
        match lua!(self.lua_type(index)) {
            ffi::LUA_TNONE => Type::Absent,
            ffi::LUA_TNIL => Type::Nil,
            ffi::LUA_TBOOLEAN => Type::Boolean,
            ffi::LUA_TNUMBER => Type::Number,
            ffi::LUA_TSTRING => Type::String,
            ffi::LUA_TTABLE => Type::Table,
            ffi::LUA_TFUNCTION => Type::Function,
            ffi::LUA_TTHREAD => Type::Thread,
            _ => Type::Null,
        }
    }

    #[inline]
    pub(crate) fn is_missing(&self, index: i32) -> bool {
        matches!(self.type_of(index), Type::Absent | Type::Nil)
    }

    #[inline]
    pub(crate) fn is_true(&self, index: i32) -> bool {
        lua!(self.lua_toboolean(index)) != 0
    }

    /// A number, or a string that spells one.
    #[inline]
    pub(crate) fn number(&self, index: i32) -> Option<f64> {
        let number = lua!(self.lua_tonumber(index));
        (number != 0.0 || lua!(self.lua_isnumber(index)) != 0).then_some(number)
    }

    /// A number as Lua's own functions truncate it.
    #[inline]
    pub(crate) fn int(&self, index: i32) -> i32 {
        lua!(self.lua_tointeger_(index)) as i32
    }

    #[inline]
    pub(crate) fn string(&self, index: i32) -> Option<&[u8]> {
        (self.type_of(index) == Type::String).then(|| self.text(index))?
    }

    /// A string, or a number, which becomes a string in its slot. So not for a key of [`Self::next`].
    #[inline]
    pub(crate) fn text(&self, index: i32) -> Option<&[u8]> {
        let mut len = 0;
        let start = lua!(self.lua_tolstring(index, &mut len));
        // SAFETY: Lua neither moves nor frees a string that is on the stack.
        (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start.cast(), len) })
    }

    pub(crate) fn len(&self, index: i32) -> usize {
        lua!(self.lua_objlen(index))
    }

    #[inline]
    pub(crate) fn number_argument(&self, index: i32) -> Outcome<f64> {
        self.number(index).ok_or_else(|| self.wrong_type(index, "number"))
    }

    pub(crate) fn int_argument(&self, index: i32) -> Outcome<i32> {
        self.number_argument(index).map(|_| self.int(index))
    }

    pub(crate) fn int_argument_or(&self, index: i32, default: i32) -> Outcome<i32> {
        if self.is_missing(index) { Ok(default) } else { self.int_argument(index) }
    }

    #[inline]
    pub(crate) fn text_argument(&self, index: i32) -> Outcome<&[u8]> {
        self.text(index).ok_or_else(|| self.wrong_type(index, "string"))
    }

    #[cold]
    fn wrong_type(&self, index: i32, expected: &str) -> Raise {
        Raise::Argument(index, format!("{expected} expected, got {}", self.type_of(index).name()))
    }

    #[inline]
    pub(crate) fn push_nil(&self) {
        lua!(self.lua_pushnil());
    }

    pub(crate) fn push_null(&self) {
        lua!(self.lua_pushlightuserdata(ptr::null_mut()));
    }

    #[inline]
    pub(crate) fn push_bool(&self, value: bool) {
        lua!(self.lua_pushboolean(value.into()));
    }

    #[inline]
    pub(crate) fn push_number(&self, value: impl Into<f64>) {
        let value = value.into();
        lua!(self.lua_pushnumber(value));
    }

    #[inline]
    pub(crate) fn push_bytes(&self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        lua!(self.lua_pushlstring_(bytes.as_ptr().cast(), bytes.len()));
    }

    #[inline]
    pub(crate) fn push_copy(&self, index: i32) {
        lua!(self.lua_pushvalue(index));
    }

    /// With room for that many items and fields.
    #[inline]
    pub(crate) fn push_table(&self, items: usize, fields: usize) {
        let [items, fields] = [items, fields].map(|count| count.min(1 << 20) as i32);
        lua!(self.lua_createtable(items, fields));
    }

    /// Pushes a table with one field.
    #[inline]
    pub(crate) fn push_wrapped(&mut self, name: &str, text: &[u8]) {
        self.push_table(0, 1);
        self.push_bytes(name);
        self.push_bytes(text);
        lua!(self.lua_rawset(-3));
    }

    #[inline]
    fn assert_table(&self, index: i32) {
        assert!(self.type_of(index) == Type::Table);
    }

    /// Where `index` is after one more push.
    #[inline]
    fn after_push(index: i32) -> i32 {
        if (REGISTRY + 1..0).contains(&index) { index - 1 } else { index }
    }

    /// Replaces the key on top with its value in `table`.
    #[inline]
    pub(crate) fn get(&mut self, table: i32) -> Type {
        self.assert_table(table);
        lua!(self.lua_rawget_(table));
        self.type_of(TOP)
    }

    #[inline]
    pub(crate) fn push_field(&mut self, table: i32, name: &str) -> Type {
        self.push_bytes(name);
        self.get(Self::after_push(table))
    }

    #[inline]
    pub(crate) fn push_item(&self, table: i32, place: i32) -> Type {
        self.assert_table(table);
        lua!(self.lua_rawgeti_(table, place));
        self.type_of(TOP)
    }

    /// Pops a value and the key below it into `table`.
    #[inline]
    pub(crate) fn set(&mut self, table: i32) -> Outcome {
        self.assert_table(table);
        match self.type_of(-2) {
            Type::Nil => Err(Raise::message("table index is nil")),
            Type::Number if self.number(-2).is_some_and(f64::is_nan) => {
                Err(Raise::message("table index is NaN"))
            }
            _ => {
                lua!(self.lua_rawset(table));
                Ok(())
            }
        }
    }

    /// Pops a value into a field of `table`.
    #[inline]
    pub(crate) fn set_field(&mut self, table: i32, name: &str) {
        self.assert_table(table);
        self.push_bytes(name);
        self.insert(-2);
        lua!(self.lua_rawset(Self::after_push(table)));
    }

    #[inline]
    pub(crate) fn set_item(&mut self, table: i32, place: i32) {
        self.assert_table(table);
        lua!(self.lua_rawseti_(table, place));
    }

    /// Pops nil or a key of `table`, and pushes the next key and its value, if there is one.
    #[inline]
    pub(crate) fn next(&mut self, table: i32) -> bool {
        self.assert_table(table);
        lua!(self.lua_next(table)) != 0
    }

    /// False, with nothing pushed, if the value has none.
    #[inline]
    pub(crate) fn push_metatable(&self, index: i32) -> bool {
        self.type_of(index) != Type::Absent && lua!(self.lua_getmetatable(index)) != 0
    }

    /// Pops a value into the first upvalue of the function below it.
    pub(crate) fn set_upvalue(&mut self) {
        assert!(!lua!(self.lua_setupvalue(-2, 1)).is_null());
    }

    /// Pushes an upvalue of the Lua function on top, counted from 1.
    pub(crate) fn push_upvalue(&mut self, number: i32) {
        assert!(!lua!(self.lua_getupvalue(TOP, number)).is_null());
    }

    /// Tells one table or function from another.
    pub(crate) fn address(&self, index: i32) -> usize {
        lua!(self.lua_topointer(index)).addr()
    }

    /// The bytecode of the function on top, unless that is a native one.
    pub(crate) fn dump(&mut self) -> Option<Vec<u8>> {
        unsafe extern "C-unwind" fn append(
            _: *mut ffi::lua_State,
            piece: *const c_void,
            len: usize,
            out: *mut c_void,
        ) -> c_int {
            if len > 0 {
                // SAFETY: Lua passes `len` bytes, and the vector that it was given below.
                let (out, piece) = unsafe {
                    (&mut *out.cast::<Vec<u8>>(), std::slice::from_raw_parts(piece.cast(), len))
                };
                out.extend_from_slice(piece);
            }
            0
        }
        let mut out = Vec::new();
        let data = (&raw mut out).cast();
        (lua!(self.lua_dump(append, data, 0)) == 0).then_some(out)
    }

    /// Pops a value into the registry, and returns its place there.
    pub(crate) fn keep(&mut self) -> i32 {
        lua!(self.luaL_ref(REGISTRY))
    }

    pub(crate) fn release(&mut self, place: i32) {
        lua!(self.luaL_unref(REGISTRY, place));
    }

    pub(crate) fn collect_garbage(&mut self) {
        lua!(self.lua_gc(ffi::LUA_GCCOLLECT, 0));
    }

    pub(crate) fn collect_some_garbage(&mut self) {
        lua!(self.lua_gc(ffi::LUA_GCSTEP, 1));
    }

    /// Pushes the function that `source` spells. Bytecode, which Lua does not verify, is refused.
    pub(crate) fn compile(&mut self, source: &[u8], name: &[u8]) -> Result<(), String> {
        if source.len() > MOST_SOURCE_BYTES {
            return Err("the source is too long".to_owned());
        }
        let spaced = source.starts_with(b"\x1b").then(|| [b" ", source].concat());
        let source = spaced.as_deref().unwrap_or(source);
        let name = CString::new(name).unwrap_or_default();
        let status = self.enter_lua(|stack| {
            lua!(stack.luaL_loadbuffer(source.as_ptr().cast(), source.len(), name.as_ptr()))
        });
        if status == ffi::LUA_OK {
            return Ok(());
        }
        let message = String::from_utf8_lossy(self.text(TOP).unwrap_or_default()).into_owned();
        self.pop(1);
        Err(message)
    }

    /// Calls the function below the arguments, for some or all results. After `false` there is only
    /// the error, which has passed through the function at `handler` unless that is 0.
    #[inline]
    pub(crate) fn call(&mut self, arguments: i32, results: Option<i32>, handler: i32) -> bool {
        let results = results.unwrap_or(ffi::LUA_MULTRET);
        self.enter_lua(|stack| lua!(stack.lua_pcall(arguments, results, handler))) == ffi::LUA_OK
    }

    /// Level 0 is the running function, and 1 its caller.
    pub(crate) fn frame(&self, level: i32) -> Option<Frame> {
        // SAFETY: zeroes are a valid record. Lua fills it with strings that end in a zero, and that
        // live while the function runs; only the name may be null.
        unsafe {
            let mut record: ffi::lua_Debug = std::mem::zeroed();
            if ffi::lua_getstack(self.state, level, &mut record) == 0 {
                return None;
            }
            ffi::lua_getinfo(self.state, c"nSl".as_ptr(), &mut record);
            let text = |start: *const c_char| CStr::from_ptr(start).to_string_lossy().into_owned();
            Some(Frame {
                name: (!record.name.is_null()).then(|| text(record.name)),
                source: text(record.source),
                short_source: text(record.short_src.as_ptr()),
                line: record.currentline,
                is_native: text(record.what) == "C",
            })
        }
    }

    /// Adds functions to the table on top.
    pub(crate) fn set_natives(&mut self, natives: &[(&str, super::Native)]) {
        for (name, native) in natives {
            self.push_native(*native);
            self.set_field(-2, name);
        }
    }
}
