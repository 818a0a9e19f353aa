//! `redis.register_function`.

use crate::lua::{Outcome, Raise, Stack, TOP, Type};
use crate::{Function, ScriptFlags, api, shebang};

/// The `redis` table that a library sees while it loads.
pub(crate) fn push_table(stack: &mut Stack) {
    api::push_base_table(stack);
    stack.set_natives(&[("register_function", register_function)]);
}

/// The callback is the second value on the stack.
#[derive(Default)]
struct Arguments {
    name: Option<Vec<u8>>,
    description: Option<Vec<u8>>,
    flags: ScriptFlags,
}

fn register_function(stack: &mut Stack) -> Outcome<i32> {
    if stack.session().registered.borrow().is_none() {
        let fault = "redis.register_function can only be called on FUNCTION LOAD command";
        return Err(Raise::reply(fault));
    }
    let arguments = match stack.height() {
        1 => named_arguments(stack),
        2 => positional_arguments(stack),
        _ => Err("wrong number of arguments to redis.register_function"),
    };
    let Arguments { name, description, flags } = arguments.map_err(Raise::reply)?;
    let name = shebang::checked_name(&name.unwrap_or_default())
        .map_err(|fault| Raise::Reply(fault.into_bytes()))?;
    if stack.session().registered.borrow().iter().flatten().any(|other| other.name == name) {
        return Err(Raise::reply("Function already exists in the library"));
    }
    let function = Function { name, description, flags, place: stack.keep() };
    stack.session().registered.borrow_mut().get_or_insert_default().push(function);
    Ok(0)
}

fn positional_arguments(stack: &mut Stack) -> Result<Arguments, &'static str> {
    let name = stack.text(1).ok_or("first argument to redis.register_function must be a string")?;
    if stack.type_of(2) != Type::Function {
        return Err("second argument to redis.register_function must be a function");
    }
    Ok(Arguments { name: Some(name.to_vec()), ..Arguments::default() })
}

fn named_arguments(stack: &mut Stack) -> Result<Arguments, &'static str> {
    if stack.type_of(1) != Type::Table {
        return Err(
            "calling redis.register_function with a single argument is only applicable to \
                    Lua table (representing named arguments).",
        );
    }
    let mut arguments = Arguments::default();
    stack.set_height(3);
    while stack.next(1) {
        let key = (stack.string(-2).map(<[u8]>::to_ascii_lowercase))
            .ok_or("named argument key given to redis.register_function is not a string")?;
        let text = |fault| stack.text(TOP).map(|text| Some(text.to_vec())).ok_or(fault);
        match (&key[..], stack.type_of(TOP)) {
            (b"function_name", _) => {
                arguments.name = text(
                    "function_name argument given to redis.register_function must be a string",
                )?
            }
            (b"description", _) => {
                arguments.description =
                    text("description argument given to redis.register_function must be a string")?
            }
            (b"callback", Type::Function) => {
                stack.push_copy(TOP);
                stack.replace(2);
            }
            (b"callback", _) => {
                return Err(
                    "callback argument given to redis.register_function must be a function",
                );
            }
            (b"flags", Type::Table) => {
                arguments.flags = flags(stack).ok_or("unknown flag given")?
            }
            (b"flags", _) => {
                return Err("flags argument to redis.register_function must be a table \
                            representing function flags");
            }
            _ => return Err("unknown argument given to redis.register_function"),
        }
        stack.pop(1);
    }
    if arguments.name.is_none() {
        return Err("redis.register_function must get a function name argument");
    } else if stack.is_missing(2) {
        return Err("redis.register_function must get a callback argument");
    }
    Ok(arguments)
}

/// Those that the table on top lists.
fn flags(stack: &mut Stack) -> Option<ScriptFlags> {
    let (mut flags, mut place) = (ScriptFlags::empty(), 1);
    while stack.push_item(TOP, place) != Type::Nil {
        flags |= ScriptFlags::of_word(&String::from_utf8_lossy(stack.text(TOP)?).to_lowercase())?;
        stack.pop(1);
        place += 1;
    }
    stack.pop(1);
    Some(flags)
}
