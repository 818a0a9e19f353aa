//! The little of RESP2 that the workloads need, without allocation.

use std::fmt;

use anyhow::{Result, bail};

/// Appends the header of an array (`*`) or a bulk string (`$`).
pub fn put_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    out.push(kind);
    out.extend_from_slice(itoa::Buffer::new().format(len).as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// Appends one bulk string, made of `prefix` and `rest`.
pub fn put_bulk(out: &mut Vec<u8>, prefix: &[u8], rest: &[u8]) {
    put_header(out, b'$', prefix.len() + rest.len());
    out.extend_from_slice(prefix);
    out.extend_from_slice(rest);
    out.extend_from_slice(b"\r\n");
}

pub fn put_command(out: &mut Vec<u8>, args: &[&str]) {
    put_header(out, b'*', args.len());
    args.iter().for_each(|arg| put_bulk(out, arg.as_bytes(), b""));
}

/// A reply, or the header of an array whose elements follow as replies of their own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply<'a> {
    Simple(&'a [u8]),
    Error(&'a [u8]),
    Int(i64),
    Bulk(&'a [u8]),
    Nil,
    Array(usize),
}

impl<'a> Reply<'a> {
    /// The reply at the start of `input` and its length, or `None` until all of it has arrived.
    #[inline]
    pub fn parse(input: &'a [u8]) -> Result<Option<(Self, usize)>> {
        // Lines are a few bytes long, too short for a vectorised search to pay.
        let Some(newline) = input.iter().position(|&byte| byte == b'\n') else { return Ok(None) };
        let [kind, line @ .., b'\r'] = &input[..newline] else { return malformed(input) };
        let after_line = newline + 1;
        let reply = match kind {
            b'+' => Self::Simple(line),
            b'-' => Self::Error(line),
            _ => match (kind, integer(line)) {
                (b':', Some(number)) => Self::Int(number),
                (b'$' | b'*', Some(-1)) => Self::Nil,
                (b'*', Some(len @ 0..)) => Self::Array(len as usize),
                (b'$', Some(len @ 0..)) => {
                    let end = after_line + len as usize + 2;
                    return match input.get(after_line..end) {
                        Some([bytes @ .., b'\r', b'\n']) => Ok(Some((Self::Bulk(bytes), end))),
                        Some(_) => malformed(input),
                        None => Ok(None),
                    };
                }
                _ => return malformed(input),
            },
        };
        Ok(Some((reply, after_line)))
    }
}

fn integer(text: &[u8]) -> Option<i64> {
    let (sign, digits) = text.strip_prefix(b"-").map_or((1, text), |digits| (-1, digits));
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0i64, |number, &byte| {
        let digit = i64::from(char::from(byte).to_digit(10)?);
        number.checked_mul(10)?.checked_add(sign * digit)
    })
}

#[cold]
fn malformed<T>(input: &[u8]) -> Result<T> {
    bail!("the server's reply is not RESP2: {}", excerpt(input))
}

/// The start of `bytes`, fit for an error message.
pub fn excerpt(bytes: &[u8]) -> impl fmt::Display {
    bytes[..bytes.len().min(200)].escape_ascii()
}

impl fmt::Display for Reply<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Simple(text) => write!(f, "+{}", String::from_utf8_lossy(text)),
            Self::Error(text) => write!(f, "-{}", String::from_utf8_lossy(text)),
            Self::Int(number) => write!(f, ":{number}"),
            Self::Bulk(bytes) => write!(f, "\"{}\"", excerpt(bytes)),
            Self::Nil => f.write_str("nil"),
            Self::Array(len) => write!(f, "an array of {len}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_given_only_once_it_is_whole() {
        for (wire, reply) in [
            ("+OK\r\n", Reply::Simple(b"OK")),
            ("-ERR no\r\n", Reply::Error(b"ERR no")),
            (":-9223372036854775808\r\n", Reply::Int(i64::MIN)),
            ("$3\r\na\r\n\r\n", Reply::Bulk(b"a\r\n")),
            ("$-1\r\n", Reply::Nil),
            ("*2\r\n", Reply::Array(2)),
        ] {
            for cut in 0..wire.len() {
                assert_eq!(Reply::parse(&wire.as_bytes()[..cut]).unwrap(), None);
            }
            let followed = format!("{wire}+next\r\n");
            assert_eq!(Reply::parse(followed.as_bytes()).unwrap(), Some((reply, wire.len())));
        }
    }

    #[test]
    fn anything_else_is_an_error() {
        for wire in ["\n", "+OK\n", "HTTP/1.1 400\r\n", ":\r\n", "$-2\r\n", "$1\r\nabc\r\n"] {
            assert!(Reply::parse(wire.as_bytes()).is_err(), "{wire:?}");
        }
    }
}
