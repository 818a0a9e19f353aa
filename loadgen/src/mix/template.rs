//! Requests that are encoded once, then copied and patched.
//!
//! Every number in a request has a fixed width, so no length ever changes. A value starts with its
//! key's number, which lets a reply be checked without remembering what was written.

use sha1::{Digest, Sha1};

use crate::wire::{Reply, put_bulk, put_header};

const DIGITS: usize = 8;
pub const MAX_KEYS: i64 = 100_000_000;
/// How many fields or members a collection grows to.
const MEMBERS: u32 = 1000;

/// One argument of a request.
#[derive(Clone, Copy)]
pub enum Word {
    Text(&'static str),
    /// The hash of this script.
    Sha(&'static str),
    /// This prefix and the number of the request's key.
    Key(&'static str),
    /// As `Key`, but of a key chosen anew, which the words after it then refer to.
    OtherKey(&'static str),
    /// This prefix and a random number below `MEMBERS`.
    Member(&'static str),
    /// The key's value.
    Value,
}

/// The reply that a request must get.
#[derive(Clone, Copy, Debug)]
pub enum Expect {
    Ok,
    /// The key's value.
    Value,
    Text(&'static str),
    /// How many members were new: 0 or 1.
    Added,
    Length,
    StreamId,
}

pub struct Template {
    pub name: &'static str,
    pub expect: Expect,
    bytes: Vec<u8>,
    /// Where in `bytes` digits go, and which.
    holes: Vec<(usize, Word)>,
    value: Vec<u8>,
}

impl Template {
    pub fn new(name: &'static str, words: &[Word], value_size: usize, expect: Expect) -> Self {
        // Random letters, so that compression does not flatter a server; the same in every run.
        let mut rng = fastrand::Rng::with_seed(0);
        let value: Vec<_> = (0..value_size).map(|_| rng.alphanumeric() as u8).collect();
        let (mut bytes, mut holes) = (Vec::new(), Vec::new());
        put_header(&mut bytes, b'*', 1 + words.len());
        put_bulk(&mut bytes, name.as_bytes(), b"");
        for &word in words {
            let sha;
            let (fixed, patched): (&str, &[u8]) = match word {
                Word::Text(text) => (text, b""),
                Word::Sha(script) => {
                    sha = format!("{:x}", Sha1::digest(script));
                    (&sha, b"")
                }
                Word::Key(prefix) | Word::OtherKey(prefix) | Word::Member(prefix) => {
                    (prefix, &[b'0'; DIGITS])
                }
                Word::Value => ("", &value),
            };
            put_bulk(&mut bytes, fixed.as_bytes(), patched);
            if !patched.is_empty() {
                holes.push((bytes.len() - "\r\n".len() - patched.len(), word));
            }
        }
        Self { name, expect, bytes, holes, value }
    }

    /// Appends the request for `key`, one of `keys`.
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>, key: u32, keys: u32, rng: &mut fastrand::Rng) {
        let start = out.len();
        out.extend_from_slice(&self.bytes);
        let mut key_digits = digits(key);
        for &(offset, word) in &self.holes {
            let hole = &mut out[start + offset..];
            match word {
                Word::OtherKey(_) => {
                    key_digits = digits(rng.u32(..keys));
                    hole[..DIGITS].copy_from_slice(&key_digits);
                }
                Word::Member(_) => hole[..DIGITS].copy_from_slice(&digits(rng.u32(..MEMBERS))),
                Word::Value if self.value.len() < DIGITS => {
                    let len = self.value.len();
                    hole[..len].copy_from_slice(&key_digits[DIGITS - len..]);
                }
                _ => hole[..DIGITS].copy_from_slice(&key_digits),
            }
        }
    }

    #[inline]
    pub fn accepts(&self, reply: Reply<'_>, key: u32) -> bool {
        match (self.expect, reply) {
            (Expect::Ok, Reply::Simple(b"OK"))
            | (Expect::Added, Reply::Int(0 | 1))
            | (Expect::Length, Reply::Int(1..)) => true,
            (Expect::Text(text), Reply::Bulk(bytes)) => bytes == text.as_bytes(),
            (Expect::StreamId, Reply::Bulk(id)) => id.contains(&b'-'),
            (Expect::Value, Reply::Bulk(value)) if value.len() == self.value.len() => {
                match value.split_first_chunk() {
                    Some((stamp, rest)) => *stamp == digits(key) && *rest == self.value[DIGITS..],
                    None => digits(key).ends_with(value),
                }
            }
            _ => false,
        }
    }
}

#[inline]
fn digits(number: u32) -> [u8; DIGITS] {
    // Halving twice gives divisions that do not wait for each other.
    let pairs = [number / 10_000, number % 10_000].map(|half| [half / 100, half % 100]);
    let pairs = pairs.as_flattened();
    std::array::from_fn(|at| {
        let pair = pairs[at / 2] as u8;
        b'0' + if at % 2 == 0 { pair / 10 } else { pair % 10 }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set_request(key: u32, value_size: usize) -> String {
        let set = Template::new("SET", &[Word::Key("key:"), Word::Value], value_size, Expect::Ok);
        let mut out = Vec::new();
        set.write(&mut out, key, 1, &mut fastrand::Rng::with_seed(1));
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn a_short_value_keeps_the_last_digits_of_its_key() {
        let expected = "*3\r\n$3\r\nSET\r\n$12\r\nkey:01234567\r\n$3\r\n567\r\n";
        assert_eq!(set_request(1_234_567, 3), expected);
    }

    #[test]
    fn only_the_value_that_was_written_is_accepted() {
        for size in [1, 7, 8, 9, 100] {
            let request = set_request(99_999_998, size);
            let value = request.lines().last().unwrap().as_bytes();
            let get = Template::new("GET", &[Word::Key("key:")], size, Expect::Value);
            assert!(get.accepts(Reply::Bulk(value), 99_999_998));
            assert!(!get.accepts(Reply::Bulk(value), 99_999_999));
            assert!(!get.accepts(Reply::Bulk(&value[1..]), 99_999_998));
            for at in 0..size {
                let mut damaged = value.to_vec();
                damaged[at] ^= 1;
                assert!(!get.accepts(Reply::Bulk(&damaged), 99_999_998));
            }
        }
    }
}
