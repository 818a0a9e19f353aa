//! Appends the parts of a file that need no state. Keys and values go through an [`Encoder`].

use crate::format::{opcode, tag};
use crate::{Encoder, Flavour, Header, ValueType};

/// The oldest version that may hold an [`aux`] field.
pub const AUX_VERSION: u16 = 7;
/// The oldest version that may hold [`idle_seconds`] or a [`frequency`].
pub const USAGE_VERSION: u16 = 9;
/// The oldest version that may hold a [`function`].
pub const FUNCTION_VERSION: u16 = 10;

/// Always [`Header::LENGTH`] bytes. From version 80 on it is Valkey's header.
pub fn header(out: &mut Vec<u8>, version: u16) {
    let magic = Flavour::of_version(version).magic();
    let width = Header::LENGTH - magic.len();
    let digits = format!("{version:0width$}");
    assert_eq!(digits.len(), width, "version {version} does not fit in a header");
    out.extend_from_slice(magic);
    out.extend_from_slice(digits.as_bytes());
}

pub fn aux(out: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    out.push(opcode::AUX);
    let mut encoder = Encoder::new(false);
    encoder.string(out, key);
    encoder.string(out, value);
}

pub fn function(out: &mut Vec<u8>, code: &[u8]) {
    out.push(opcode::FUNCTION);
    plain_string(out, code);
}

#[inline]
pub fn select_db(out: &mut Vec<u8>, db: u64) {
    out.push(opcode::SELECT_DB);
    length(out, db);
}

/// Lets the reader size the current database's tables once.
pub fn resize_db(out: &mut Vec<u8>, keys: u64, expiring_keys: u64) {
    out.push(opcode::RESIZE_DB);
    length(out, keys);
    length(out, expiring_keys);
}

/// When the next key expires, in Unix time.
#[inline]
pub fn expiry_ms(out: &mut Vec<u8>, at_ms: i64) {
    out.push(opcode::EXPIRY_MS);
    millis(out, at_ms);
}

/// How long the next key has gone unused.
#[inline]
pub fn idle_seconds(out: &mut Vec<u8>, seconds: u64) {
    out.push(opcode::IDLE);
    length(out, seconds);
}

/// The next key's LFU counter.
#[inline]
pub fn frequency(out: &mut Vec<u8>, counter: u8) {
    out.extend_from_slice(&[opcode::FREQUENCY, counter]);
}

#[inline]
pub fn value_type(out: &mut Vec<u8>, value_type: ValueType) {
    out.push(value_type.byte());
}

#[inline]
pub fn length(out: &mut Vec<u8>, length: u64) {
    if length < 1 << 6 {
        out.push(length as u8);
    } else if length < 1 << 14 {
        out.extend_from_slice(&[tag::LENGTH_14 | (length >> 8) as u8, length as u8]);
    } else if let Ok(length) = u32::try_from(length) {
        out.push(tag::LENGTH_32);
        out.extend_from_slice(&length.to_be_bytes());
    } else {
        out.push(tag::LENGTH_64);
        out.extend_from_slice(&length.to_be_bytes());
    }
}

/// A string as it is. A large one can be written in slices instead: its [`length`], then its bytes.
#[inline]
pub fn plain_string(out: &mut Vec<u8>, bytes: &[u8]) {
    length(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// The string that is this integer in decimal.
#[inline]
pub fn integer_string(out: &mut Vec<u8>, integer: i64) {
    let [a, b, c, d, ..] = integer.to_le_bytes();
    if i8::try_from(integer).is_ok() {
        out.extend_from_slice(&[tag::INT_8, a]);
    } else if i16::try_from(integer).is_ok() {
        out.extend_from_slice(&[tag::INT_16, a, b]);
    } else if i32::try_from(integer).is_ok() {
        out.extend_from_slice(&[tag::INT_32, a, b, c, d]);
    } else {
        plain_string(out, itoa::Buffer::new().format(integer).as_bytes());
    }
}

#[inline]
pub fn binary_double(out: &mut Vec<u8>, value: f64) {
    out.extend_from_slice(&value.to_le_bytes());
}

#[inline]
pub fn millis(out: &mut Vec<u8>, ms: i64) {
    out.extend_from_slice(&ms.to_le_bytes());
}

/// The end opcode alone. The [`Checksum`](crate::Checksum) follows it, or eight zero bytes.
pub fn end_of_file(out: &mut Vec<u8>) {
    out.push(opcode::END);
}
