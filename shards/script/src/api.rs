//! The `redis` table.

use shardkeep_resp::{CommandList, DoubleText, Protocol, Reply};
use smallvec::SmallVec;

use crate::lua::{Native, Outcome, Raise, Stack, Type};
use crate::{LogLevel, Sha, convert};

const VERSION: (&str, u32) = ("8.6.0", 0x08_06_00);
const MOST_ARGUMENT_BYTES: usize = 512 << 20;
const MOST_COMMAND_BYTES: usize = 1 << 30;
/// A buffer that has grown past this is not reused.
const KEPT_BYTES: usize = 64 * 1024;

const LOG_LEVELS: [(&str, LogLevel); 4] = [
    ("LOG_DEBUG", LogLevel::Debug),
    ("LOG_VERBOSE", LogLevel::Verbose),
    ("LOG_NOTICE", LogLevel::Notice),
    ("LOG_WARNING", LogLevel::Warning),
];

const REPLICATION_MODES: [(&str, u8); 5] =
    [("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_SLAVE", 2), ("REPL_REPLICA", 2), ("REPL_ALL", 3)];

const FUNCTIONS: &[(&str, Native)] = &[
    ("call", |stack| call(stack, true)),
    ("pcall", |stack| call(stack, false)),
    ("setresp", setresp),
    ("sha1hex", sha1hex),
    ("error_reply", error_reply),
    ("status_reply", |stack| wrap_argument(stack, "ok", <[u8]>::to_vec)),
    ("set_repl", set_repl),
    ("acl_check_cmd", acl_check_cmd),
];

/// What they do in Redis outside its debugger.
const EVAL_FUNCTIONS: &[(&str, Native)] = &[
    ("replicate_commands", |stack| give_bool(stack, true)),
    ("breakpoint", |stack| give_bool(stack, false)),
    ("debug", |_| Ok(0)),
];

/// With only what a library may use while it loads.
pub(crate) fn push_base_table(stack: &mut Stack) {
    stack.push_table(0, 0);
    stack.set_natives(&[("log", log)]);
    for (number, (name, _)) in (0..).zip(LOG_LEVELS) {
        stack.push_number(number);
        stack.set_field(-2, name);
    }
    stack.push_bytes(VERSION.0);
    stack.set_field(-2, "REDIS_VERSION");
    stack.push_number(VERSION.1);
    stack.set_field(-2, "REDIS_VERSION_NUM");
    stack.push_bytes("shardkeep");
    stack.set_field(-2, "SERVER_NAME");
}

pub(crate) fn push_table(stack: &mut Stack, is_for_eval: bool) {
    push_base_table(stack);
    stack.set_natives(FUNCTIONS);
    if is_for_eval {
        stack.set_natives(EVAL_FUNCTIONS);
    }
    for (name, number) in REPLICATION_MODES {
        stack.push_number(number);
        stack.set_field(-2, name);
    }
}

fn give_bool(stack: &mut Stack, value: bool) -> Outcome<i32> {
    stack.push_bool(value);
    Ok(1)
}

enum Word<'s> {
    Text(&'s [u8]),
    Number(DoubleText),
}

impl Word<'_> {
    #[inline]
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Text(text) => text,
            Self::Number(text) => text.as_ref(),
        }
    }
}

/// Pops all arguments into a command.
#[inline]
fn take_command(stack: &mut Stack) -> Result<CommandList, &'static str> {
    let (count, mut total_bytes) = (stack.height(), 0);
    if count == 0 {
        return Err("Please specify at least one argument for this redis lib call");
    }
    let mut words = SmallVec::<[Word; 8]>::new();
    for index in 1..=count {
        let word = match stack.type_of(index) {
            // Lua's own spelling of a number has only 14 digits.
            Type::Number => {
                Word::Number(DoubleText::of(stack.number(index).unwrap_or_default() + 0.0))
            }
            _ => Word::Text(
                stack
                    .text(index)
                    .ok_or("Lua redis lib command arguments must be strings or integers")?,
            ),
        };
        let len = word.bytes().len();
        total_bytes += len;
        if len > MOST_ARGUMENT_BYTES || total_bytes > MOST_COMMAND_BYTES {
            return Err("Lua redis lib command arguments are too long");
        }
        words.push(word);
    }
    let mut request = stack.session().request.take();
    request.clear();
    request.push_words(words.iter().map(Word::bytes));
    drop(words);
    stack.set_height(0);
    Ok(request)
}

fn call(stack: &mut Stack, raises_errors: bool) -> Outcome<i32> {
    let mut response = stack.session().response.take();
    response.clear();
    let mut reply = Reply::new(&mut response, stack.session().protocol.get());
    match take_command(stack) {
        Ok(request) => {
            stack.ask_host(|host| host.call(request.get(0), &mut reply)).expect("a script runs");
            if request.encoded_len() <= KEPT_BYTES {
                stack.session().request.set(request);
            }
        }
        Err(fault) => reply.error(format_args!("ERR {fault}")),
    }
    if raises_errors && let Some(text) = response.strip_prefix(b"-") {
        return Err(Raise::Reply(convert::with_error_code(text)));
    }
    convert::push_reply(stack, &response)?;
    if response.len() <= KEPT_BYTES {
        stack.session().response.set(response);
    }
    Ok(1)
}

fn acl_check_cmd(stack: &mut Stack) -> Outcome<i32> {
    let request = take_command(stack).map_err(Raise::reply)?;
    match stack.ask_host(|host| host.may_call(request.get(0))).flatten() {
        Some(is_allowed) => give_bool(stack, is_allowed),
        None => Err(Raise::reply("Invalid command passed to redis.acl_check_cmd()")),
    }
}

fn setresp(stack: &mut Stack) -> Outcome<i32> {
    let protocol = match (stack.height(), stack.int(1)) {
        (1, 2) => Protocol::Resp2,
        (1, 3) => Protocol::Resp3,
        (1, _) => return Err(Raise::reply("RESP version must be 2 or 3.")),
        _ => return Err(Raise::reply("redis.setresp() requires one argument.")),
    };
    stack.session().protocol.set(protocol);
    Ok(0)
}

/// Every write is logged whatever the mode: later commands could not be replayed without it.
fn set_repl(stack: &mut Stack) -> Outcome<i32> {
    match (stack.height(), stack.int(1)) {
        (1, 0..=3) => Ok(0),
        (1, _) => Err(Raise::reply(
            "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        )),
        _ => Err(Raise::reply("redis.set_repl() requires one argument.")),
    }
}

fn sha1hex(stack: &mut Stack) -> Outcome<i32> {
    if stack.height() != 1 {
        return Err(Raise::reply("wrong number of arguments"));
    }
    stack.push_bytes(Sha::of(stack.text(1).unwrap_or_default()));
    Ok(1)
}

fn error_reply(stack: &mut Stack) -> Outcome<i32> {
    wrap_argument(stack, "err", |text| {
        convert::with_error_code(text.strip_prefix(b"-").unwrap_or(text))
    })
}

fn wrap_argument(stack: &mut Stack, field: &str, spell: fn(&[u8]) -> Vec<u8>) -> Outcome<i32> {
    match stack.string(1).filter(|_| stack.height() == 1).map(spell) {
        Some(text) => stack.push_wrapped(field, &text),
        None => stack.push_wrapped("err", b"ERR wrong number or type of arguments"),
    }
    Ok(1)
}

fn log(stack: &mut Stack) -> Outcome<i32> {
    const MOST_WORD_BYTES: usize = 16 * 1024;
    if stack.height() < 2 {
        return Err(Raise::reply("redis.log() requires two arguments or more."));
    } else if stack.number(1).is_none() {
        return Err(Raise::reply("First argument must be a number (log level)."));
    }
    let (_, level) =
        LOG_LEVELS.get(stack.int(1) as usize).ok_or_else(|| Raise::reply("Invalid log level."))?;
    let words = (2..=stack.height()).filter_map(|index| stack.text(index));
    let words = words.map(|word| String::from_utf8_lossy(&word[..word.len().min(MOST_WORD_BYTES)]));
    let message = words.collect::<Vec<_>>().join(" ");
    stack.ask_host(|host| host.log(*level, &message));
    Ok(0)
}
