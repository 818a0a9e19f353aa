//! `cjson`. The functions of one instance share a table of settings as their upvalue. Those of the
//! global one have none, and use the settings that all Lua states share.

mod decode;
mod encode;

use std::sync::atomic::Ordering::Relaxed;

use crate::lua::{Native, Outcome, Raise, Stack, TOP, Type, UPVALUE};

/// Its number is its place in the table.
#[derive(Clone, Copy)]
enum Setting {
    ConvertSparse = 1,
    SparseRatio,
    SparseSafe,
    EncodeDepth,
    DecodeDepth,
    Precision,
    KeepBuffer,
    EncodeInvalidNumbers,
    DecodeInvalidNumbers,
}

use Setting::*;

pub(crate) const DEFAULTS: [i32; 9] = [0, 2, 10, 1000, 1000, 14, 1, 0, 1];
/// What a switch can be, by its value. Only `EncodeInvalidNumbers` has the last.
const SWITCH_WORDS: [&str; 3] = ["off", "on", "null"];

const FUNCTIONS: &[(&str, Native)] = &[
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("encode_sparse_array", |stack| configure(stack, &[ConvertSparse, SparseRatio, SparseSafe])),
    ("encode_max_depth", |stack| configure(stack, &[EncodeDepth])),
    ("decode_max_depth", |stack| configure(stack, &[DecodeDepth])),
    ("encode_number_precision", |stack| configure(stack, &[Precision])),
    ("encode_keep_buffer", |stack| configure(stack, &[KeepBuffer])),
    ("encode_invalid_numbers", |stack| configure(stack, &[EncodeInvalidNumbers])),
    ("decode_invalid_numbers", |stack| configure(stack, &[DecodeInvalidNumbers])),
    ("new", |stack| {
        stack.push_table(0, FUNCTIONS.len() + 3);
        stack.push_table(DEFAULTS.len(), 0);
        for (place, value) in (1..).zip(DEFAULTS) {
            stack.push_number(value);
            stack.set_item(-2, place);
        }
        fill_table(stack);
        Ok(1)
    }),
];

pub(super) fn push_global_table(stack: &mut Stack) {
    stack.push_table(0, FUNCTIONS.len() + 3);
    stack.push_nil();
    fill_table(stack);
}

/// Pops the settings.
fn fill_table(stack: &mut Stack) {
    for (name, function) in FUNCTIONS {
        stack.push_copy(TOP);
        stack.push_closure(*function);
        stack.set_field(-3, name);
    }
    stack.pop(1);
    stack.push_null();
    stack.set_field(-2, "null");
    for (name, text) in [("_NAME", "cjson"), ("_VERSION", "2.1.0")] {
        stack.push_bytes(text);
        stack.set_field(-2, name);
    }
}

impl Setting {
    fn get(self, stack: &mut Stack) -> i32 {
        if stack.type_of(UPVALUE) == Type::Nil {
            return stack.session().commons.json[self as usize - 1].load(Relaxed);
        }
        stack.push_item(UPVALUE, self as i32);
        let value = stack.int(TOP);
        stack.pop(1);
        value
    }

    fn set(self, stack: &mut Stack, value: i32) {
        if stack.type_of(UPVALUE) == Type::Nil {
            return stack.session().commons.json[self as usize - 1].store(value, Relaxed);
        }
        stack.push_number(value);
        stack.set_item(UPVALUE, self as i32);
    }

    /// `None` for a switch.
    fn range(self) -> Option<(i32, i32)> {
        match self {
            SparseRatio | SparseSafe => Some((0, i32::MAX)),
            EncodeDepth | DecodeDepth => Some((1, i32::MAX)),
            Precision => Some((1, 14)),
            ConvertSparse | KeepBuffer | EncodeInvalidNumbers | DecodeInvalidNumbers => None,
        }
    }

    fn parse(self, stack: &Stack, index: i32) -> Outcome<i32> {
        if let Some((low, high)) = self.range() {
            let fault = || Raise::Argument(1, format!("expected integer between {low} and {high}"));
            let value = stack.int_argument(index)?;
            return (low..=high).contains(&value).then_some(value).ok_or_else(fault);
        } else if stack.type_of(index) == Type::Boolean {
            return Ok(stack.is_true(index).into());
        }
        let word = String::from_utf8_lossy(stack.text_argument(index)?);
        let words = &SWITCH_WORDS[..if matches!(self, EncodeInvalidNumbers) { 3 } else { 2 }];
        let value = words.iter().position(|known| *known == word).map(|value| value as i32);
        value.ok_or_else(|| Raise::Argument(index, format!("invalid option '{word}'")))
    }
}

/// Changes the settings that have an argument, and returns them all.
fn configure(stack: &mut Stack, settings: &[Setting]) -> Outcome<i32> {
    let count = settings.len() as i32;
    if stack.height() > count {
        return Err(Raise::Argument(count + 1, "found too many arguments".to_owned()));
    }
    stack.set_height(count);
    for (index, setting) in (1..).zip(settings) {
        if !stack.is_missing(index) {
            setting.set(stack, setting.parse(stack, index)?);
        }
        match (setting.range(), setting.get(stack)) {
            (Some(_), value) => stack.push_number(value),
            (None, value @ (0 | 1)) => stack.push_bool(value == 1),
            (None, value) => stack.push_bytes(SWITCH_WORDS[value as usize]),
        }
    }
    Ok(count)
}

fn check_one_argument(stack: &Stack) -> Outcome {
    if stack.height() == 1 { Ok(()) } else { Err(Raise::Argument(1, "expected 1 argument".into())) }
}
