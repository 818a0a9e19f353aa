//! A sandboxed state: runs one compiled function at a time, and turns its end into a reply.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use shardkeep_resp::{Args, CommandList, Protocol, Reply};

use crate::commons::Commons;
use crate::lua::{Lua, Outcome, REGISTRY, Stack, TOP, Type};
use crate::sandbox::Sandbox;
use crate::{Function, Host, convert};

/// Beyond this a script fails, where the whole server would otherwise.
const MEMORY_LIMIT_BYTES: usize = 2 << 30;
/// Lua collects only while it allocates, so this much garbage is not left to the next script.
const IDLE_GARBAGE_BYTES: usize = 8 << 20;

/// What native functions remember.
#[derive(Default)]
pub(crate) struct Session {
    /// That of the replies which the script gets.
    pub(crate) protocol: Cell<Protocol>,
    /// `redis.call`'s buffers.
    pub(crate) request: Cell<CommandList>,
    pub(crate) response: Cell<Vec<u8>>,
    pub(crate) commons: Arc<Commons>,
    /// Where the registry has the tables behind the proxies.
    pub(crate) originals: Cell<i32>,
    /// Set while a library loads.
    pub(crate) registered: RefCell<Option<Vec<Function>>>,
    /// The source and line of the error that is ending the script.
    failed_at: Cell<Option<String>>,
}

/// An EVAL or FCALL command.
#[derive(Clone, Copy)]
pub struct Invocation<'a> {
    pub args: Args<'a>,
    /// How many of the arguments after the third are keys.
    pub key_count: usize,
}

pub(crate) struct Interpreter {
    lua: Lua,
    sandbox: Sandbox,
    is_for_eval: bool,
    error_handler: i32,
    live_bytes: usize,
}

impl Interpreter {
    pub(crate) fn new(is_for_eval: bool, commons: Arc<Commons>) -> Self {
        let mut lua = Lua::new(MEMORY_LIMIT_BYTES, Session { commons, ..Session::default() });
        let sandbox = Sandbox::build(lua.stack(), is_for_eval);
        lua.stack().push_native(note_place_of_error);
        let error_handler = lua.stack().keep();
        lua.stack().collect_garbage();
        Self { live_bytes: lua.used_bytes(), lua, sandbox, is_for_eval, error_handler }
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.lua.used_bytes()
    }

    pub(crate) fn stack(&mut self) -> &mut Stack {
        self.lua.stack()
    }

    /// Returns the function's place in the registry.
    pub(crate) fn compile(&mut self, source: &[u8], name: &str) -> Result<i32, String> {
        let stack = self.lua.stack();
        // Compiling leaves more garbage than Lua's own pace clears.
        stack.collect_some_garbage();
        stack.compile(source, name.as_bytes()).map(|()| stack.keep())
    }

    pub(crate) fn compile_script(&mut self, code: &[u8]) -> Result<i32, String> {
        self.compile(code, "@user_script")
            .map_err(|fault| format!("ERR Error compiling script (new function): {fault}"))
    }

    pub(crate) fn release(&mut self, function: i32) {
        self.lua.stack().release(function);
    }

    /// `name` is what an error calls the script.
    pub(crate) fn run(
        &mut self,
        (function, name): (i32, &[u8]),
        Invocation { args, key_count }: Invocation<'_>,
        host: &mut dyn Host,
        reply: &mut Reply<'_>,
    ) {
        let stack = self.lua.stack();
        stack.session().protocol.set(Protocol::Resp2);
        stack.push_item(REGISTRY, self.error_handler);
        stack.push_item(REGISTRY, function);
        push_strings(stack, args.from(3).take(key_count));
        push_strings(stack, args.from(3 + key_count));
        if self.is_for_eval {
            self.set_keys_and_arguments();
        }
        self.lua.with_host(host, |stack| {
            if stack.call(stack.height() - 2, Some(1), 1) {
                return convert::write_reply(stack, reply);
            }
            let mut text = error_text(stack);
            if let Some(place) = stack.session().failed_at.take() {
                text.extend([b" script: ", name, b", on ", place.as_bytes(), b"."].concat());
            }
            convert::write_line(reply, b'-', &text);
        });
        self.tidy();
    }

    /// Pops both.
    fn set_keys_and_arguments(&mut self) {
        let stack = self.lua.stack();
        stack.push_item(REGISTRY, self.sandbox.globals);
        stack.insert(-3);
        stack.set_field(-3, "ARGV");
        stack.set_field(-2, "KEYS");
        stack.pop(1);
    }

    /// Runs a library's code, which sees next to nothing, and returns what it registered.
    pub(crate) fn register(
        &mut self,
        library: i32,
        host: &mut dyn Host,
    ) -> Result<Vec<Function>, String> {
        self.show_globals(self.sandbox.library_globals);
        let (failure, functions) = self.lua.with_host(host, |stack| {
            stack.session().registered.replace(Some(Vec::new()));
            stack.push_item(REGISTRY, library);
            let failure = (!stack.call(0, Some(0), 0)).then(|| error_text(stack));
            (failure, stack.session().registered.take().unwrap_or_default())
        });
        self.show_globals(self.sandbox.globals);
        if failure.is_some() {
            functions.iter().for_each(|function| self.release(function.place));
        }
        self.tidy();
        failure.map_or(Ok(functions), |text| Err(String::from_utf8_lossy(&text).into_owned()))
    }

    fn show_globals(&mut self, globals: i32) {
        let stack = self.lua.stack();
        stack.push_item(REGISTRY, self.sandbox.switch);
        stack.push_item(REGISTRY, globals);
        stack.set_field(-2, "__index");
        stack.pop(1);
    }

    #[inline]
    fn tidy(&mut self) {
        self.lua.stack().set_height(0);
        if self.used_bytes() > self.live_bytes + self.live_bytes / 2 + IDLE_GARBAGE_BYTES {
            self.lua.stack().push_nil();
            self.lua.stack().push_nil();
            self.set_keys_and_arguments();
            self.lua.stack().collect_garbage();
            self.live_bytes = self.used_bytes();
        }
    }
}

#[inline]
fn push_strings<'a>(stack: &mut Stack, strings: impl ExactSizeIterator<Item = &'a [u8]>) {
    stack.push_table(strings.len(), 0);
    for (place, string) in (1..).zip(strings) {
        stack.push_bytes(string);
        stack.set_item(-2, place);
    }
}

fn note_place_of_error(stack: &mut Stack) -> Outcome<i32> {
    let frame = stack.frame(1).filter(|frame| !frame.is_native).or_else(|| stack.frame(2));
    stack.session().failed_at.set(frame.map(|frame| format!("{}:{}", frame.source, frame.line)));
    Ok(1)
}

/// The error reply for the value on top.
fn error_text(stack: &mut Stack) -> Vec<u8> {
    let text = match stack.type_of(TOP) {
        Type::Table => {
            stack.push_field(TOP, "err");
            return stack.text(TOP).unwrap_or(b"ERR unknown error").to_vec();
        }
        Type::Boolean if stack.is_true(TOP) => b"true",
        Type::Boolean => &b"false"[..],
        other => stack.text(TOP).unwrap_or(other.name().as_bytes()),
    };
    [b"ERR ", text].concat()
}
