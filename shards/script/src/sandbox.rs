//! Keeps scripts from changing what later scripts see, and from the corners of Lua 5.1's own
//! library that overflow the C stack or an `int`. `sandbox.lua` is the other half.

use crate::lua::{GLOBALS, Guard, Outcome, REGISTRY, Raise, Stack, TOP, Type};
use crate::{api, libraries, registration};

/// Lua's matcher recurses once for each repetition and capture in a pattern.
const MOST_PATTERN_BRANCHES: usize = 2000;
/// No call can return more.
const MOST_RESULTS: i64 = 8000;

/// Where the registry has the sandbox's tables.
pub(crate) struct Sandbox {
    pub(crate) globals: i32,
    pub(crate) library_globals: i32,
    /// The metatable whose `__index` is one of those two.
    pub(crate) switch: i32,
}

const GUARDS: &[(&str, &str, Guard)] = &[
    ("_G", "next", see_through_proxy),
    ("_G", "rawget", see_through_proxy),
    ("_G", "rawset", refuse_proxy),
    ("_G", "setmetatable", refuse_proxy),
    ("_G", "setfenv", refuse_level_zero),
    ("_G", "unpack", refuse_wide_range),
    ("table", "insert", refuse_proxy),
    ("string", "find", |stack| if stack.is_true(4) { Ok(()) } else { refuse_deep_pattern(stack) }),
    ("string", "match", refuse_deep_pattern),
    ("string", "gmatch", refuse_deep_pattern),
    ("string", "gfind", refuse_deep_pattern),
    ("string", "gsub", refuse_deep_pattern),
    // A new coroutine would get a full count of instructions.
    ("coroutine", "create", |stack| stack.check_not_stopped()),
    ("coroutine", "wrap", |stack| stack.check_not_stopped()),
];

impl Sandbox {
    pub(crate) fn build(stack: &mut Stack, is_for_eval: bool) -> Self {
        for (library, name, guard) in GUARDS {
            stack.push_field(GLOBALS, library);
            stack.push_field(TOP, name);
            stack.push_guarded(*guard);
            stack.set_field(-2, name);
            stack.pop(1);
        }
        // `pairs` hands out its own copy of `next`.
        stack.push_field(GLOBALS, "pairs");
        stack.push_field(GLOBALS, "next");
        stack.set_upvalue();
        stack.push_copy(GLOBALS);
        stack.set_natives(&[("pcall", pcall), ("loadstring", loadstring)]);
        stack.set_height(0);
        libraries::open(stack);
        api::push_table(stack, is_for_eval);
        stack.set_field(GLOBALS, "redis");

        stack.compile(include_bytes!("sandbox.lua"), b"=sandbox").expect("the sandbox compiles");
        stack.push_table(0, 3);
        stack.set_natives(&[
            ("refuse_write", |_| Err(read_only())),
            ("refuse_read", refuse_read),
            ("is_stopped", is_stopped),
        ]);
        stack.push_table(0, 0);
        stack.push_copy(TOP);
        let originals = stack.keep();
        stack.session().originals.set(originals);
        registration::push_table(stack);
        assert!(stack.call(3, Some(4), 0), "the sandbox is built");
        let (switch, library_globals, globals) = (stack.keep(), stack.keep(), stack.keep());
        stack.replace(GLOBALS);
        Self { globals, library_globals, switch }
    }
}

fn read_only() -> Raise {
    Raise::message("Attempt to modify a readonly table")
}

fn refuse_read(stack: &mut Stack) -> Outcome<i32> {
    let name = String::from_utf8_lossy(stack.text_argument(2)?);
    Err(Raise::Message(format!("Script attempted to access nonexistent global variable '{name}'")))
}

fn is_stopped(stack: &mut Stack) -> Outcome<i32> {
    stack.push_bool(stack.check_not_stopped().is_err());
    Ok(1)
}

/// If the first argument is a proxy, puts its table in its place.
#[inline]
fn unwrap_proxy(stack: &mut Stack) -> bool {
    if !stack.push_metatable(1) {
        return false;
    }
    stack.push_item(REGISTRY, stack.session().originals.get());
    stack.push_copy(1);
    let is_proxy = stack.get(-2) == Type::Table;
    if is_proxy {
        stack.replace(1)
    } else {
        stack.pop(1)
    }
    stack.pop(2);
    is_proxy
}

fn see_through_proxy(stack: &mut Stack) -> Outcome {
    unwrap_proxy(stack);
    Ok(())
}

fn refuse_proxy(stack: &mut Stack) -> Outcome {
    if unwrap_proxy(stack) { Err(read_only()) } else { Ok(()) }
}

/// Level 0 is the state's own globals.
fn refuse_level_zero(stack: &mut Stack) -> Outcome {
    if stack.number(1) == Some(0.0) { Err(read_only()) } else { Ok(()) }
}

fn refuse_wide_range(stack: &mut Stack) -> Outcome {
    let len = if stack.type_of(1) == Type::Table { stack.len(1) as i32 } else { 0 };
    let (first, last) = (stack.int_argument_or(2, 1)?, stack.int_argument_or(3, len)?);
    if i64::from(last) - i64::from(first) >= MOST_RESULTS {
        return Err(Raise::message("too many results to unpack"));
    }
    Ok(())
}

fn refuse_deep_pattern(stack: &mut Stack) -> Outcome {
    let pattern = stack.string(2).unwrap_or_default();
    let branches = || pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count();
    if pattern.len() > MOST_PATTERN_BRANCHES && branches() > MOST_PATTERN_BRANCHES {
        return Err(Raise::message("pattern too complex"));
    }
    Ok(())
}

/// Lua's own, except that an error reply comes back as its text.
fn pcall(stack: &mut Stack) -> Outcome<i32> {
    let arguments = stack.height() - 1;
    if arguments < 0 {
        return Err(Raise::Argument(1, "value expected".to_owned()));
    }
    stack.push_bool(true);
    stack.insert(1);
    if !stack.call(arguments, None, 0) {
        stack.push_bool(false);
        stack.replace(1);
        if stack.type_of(2) == Type::Table && stack.push_field(2, "err") == Type::String {
            stack.replace(2);
        }
        stack.set_height(2);
    }
    Ok(stack.height())
}

fn loadstring(stack: &mut Stack) -> Outcome<i32> {
    let source = stack.text_argument(1)?.to_vec();
    let name = stack.text(2).map(<[u8]>::to_vec);
    let Err(message) = stack.compile(&source, name.as_deref().unwrap_or(&source)) else {
        return Ok(1);
    };
    stack.push_nil();
    stack.push_bytes(message);
    Ok(2)
}
