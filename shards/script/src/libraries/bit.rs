//! `bit`: operations on 32-bit integers.

use crate::lua::{Native, Outcome, Stack};

pub(super) const FUNCTIONS: &[(&str, Native)] = &[
    ("tobit", |stack| give(stack, bits(stack, 1)?)),
    ("bnot", |stack| give(stack, !bits(stack, 1)?)),
    ("bswap", |stack| give(stack, bits(stack, 1)?.swap_bytes())),
    ("band", |stack| fold(stack, |a, b| a & b)),
    ("bor", |stack| fold(stack, |a, b| a | b)),
    ("bxor", |stack| fold(stack, |a, b| a ^ b)),
    ("lshift", |stack| shift(stack, u32::wrapping_shl)),
    ("rshift", |stack| shift(stack, u32::wrapping_shr)),
    ("arshift", |stack| shift(stack, |value, by| (value as i32).wrapping_shr(by) as u32)),
    ("rol", |stack| shift(stack, u32::rotate_left)),
    ("ror", |stack| shift(stack, u32::rotate_right)),
    ("tohex", tohex),
];

/// Adding 2^52 + 2^51 rounds a number, and leaves its low bits at the end of the mantissa.
fn bits(stack: &Stack, index: i32) -> Outcome<u32> {
    Ok((stack.number_argument(index)? + (3u64 << 51) as f64).to_bits() as u32)
}

fn give(stack: &Stack, bits: u32) -> Outcome<i32> {
    stack.push_number(bits as i32);
    Ok(1)
}

fn fold(stack: &Stack, combine: fn(u32, u32) -> u32) -> Outcome<i32> {
    let next = |result, index| bits(stack, index).map(|bits| combine(result, bits));
    give(stack, (2..=stack.height()).try_fold(bits(stack, 1)?, next)?)
}

fn shift(stack: &Stack, shift: fn(u32, u32) -> u32) -> Outcome<i32> {
    give(stack, shift(bits(stack, 1)?, bits(stack, 2)?))
}

fn tohex(stack: &mut Stack) -> Outcome<i32> {
    let value = bits(stack, 1)?;
    let digits = if stack.height() < 2 { 8 } else { bits(stack, 2)? as i32 };
    let text = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    stack.push_bytes(&text[8 - digits.unsigned_abs().min(8) as usize..]);
    Ok(1)
}
