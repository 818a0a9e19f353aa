//! The libraries that Redis adds to Lua's own.

mod bit;
mod json;
mod msgpack;
mod random;
mod structs;

pub(crate) use json::DEFAULTS as JSON_DEFAULTS;
pub(crate) use random::START as RANDOM_START;

use crate::lua::{GLOBALS, Outcome, Raise, Stack};

/// Tables that share their parts can spell a text of any size.
const MOST_ENCODED_BYTES: usize = 512 << 20;
/// Bounds the recursion of the encoders and decoders.
const MOST_DEPTH: i32 = 2000;

pub(crate) fn open(stack: &mut Stack) {
    for (name, functions) in
        [("bit", bit::FUNCTIONS), ("cmsgpack", msgpack::FUNCTIONS), ("struct", structs::FUNCTIONS)]
    {
        stack.push_table(0, functions.len());
        stack.set_natives(functions);
        stack.set_field(GLOBALS, name);
    }
    json::push_global_table(stack);
    stack.set_field(GLOBALS, "cjson");
    stack.push_field(GLOBALS, "math");
    stack.set_natives(random::FUNCTIONS);
    stack.pop(1);
}

#[inline]
fn check_size(bytes: usize) -> Outcome {
    if bytes <= MOST_ENCODED_BYTES { Ok(()) } else { Err(Raise::message("not enough memory")) }
}

/// The highest key of a table and how many it has, if all are positive integers.
fn array_shape(stack: &mut Stack, table: i32) -> Option<(i32, i32)> {
    let (mut highest, mut count) = (0, 0);
    stack.push_nil();
    while stack.next(table) {
        stack.pop(1);
        let key = stack.number(-1).filter(|_| stack.string(-1).is_none());
        let Some(key) = key.filter(|key| *key >= 1.0 && f64::from(*key as i32) == *key) else {
            stack.pop(1);
            return None;
        };
        (highest, count) = (highest.max(key as i32), count + 1);
    }
    Some((highest, count))
}
