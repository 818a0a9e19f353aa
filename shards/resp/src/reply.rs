//! Encodes replies in the protocol version that the client chose.

use std::fmt::Display;
use std::io::Write;

use bytes::Bytes;

use crate::{SHARED_BYTES, Splices};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// Appends replies to a buffer. RESP3 types fall back to their RESP2 forms.
pub struct Reply<'a> {
    out: &'a mut Vec<u8>,
    splices: Option<&'a mut Splices>,
    protocol: Protocol,
}

impl<'a> Reply<'a> {
    #[inline]
    pub fn new(out: &'a mut Vec<u8>, protocol: Protocol) -> Self {
        Self { out, splices: None, protocol }
    }

    /// Long strings may go to `splices` instead of being copied.
    #[inline]
    pub fn with_splices(self, splices: &'a mut Splices) -> Self {
        Self { splices: Some(splices), ..self }
    }

    #[inline]
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn status(&mut self, text: impl Display) {
        self.line(b'+', text);
    }

    /// `text` starts with the error's code, such as `ERR`.
    pub fn error(&mut self, text: impl Display) {
        self.line(b'-', text);
    }

    /// Line ends become spaces, so that quoted client text cannot forge another reply.
    fn line(&mut self, kind: u8, text: impl Display) {
        self.out.push(kind);
        let start = self.out.len();
        write!(self.out, "{text}").expect("a Vec takes any write");
        for byte in &mut self.out[start..] {
            if matches!(byte, b'\r' | b'\n') {
                *byte = b' ';
            }
        }
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn integer(&mut self, value: i64) {
        put_header(self.out, b':', value);
    }

    /// An integer reply for a size or a number of things.
    #[inline]
    pub fn count(&mut self, count: usize) {
        self.integer(count as i64);
    }

    /// The integer 1 or 0, in both protocols.
    #[inline]
    pub fn flag(&mut self, value: bool) {
        self.integer(i64::from(value));
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        put_bulk(self.out, bytes.as_ref());
    }

    /// [`Self::bulk`] for `bytes` that lie in a buffer which `share` may be able to give.
    #[inline]
    pub fn shared_bulk(&mut self, bytes: &[u8], share: impl FnOnce() -> Option<Bytes>) {
        if bytes.len() >= SHARED_BYTES
            && let Some(splices) = &mut self.splices
            && let Some(buffer) = share()
        {
            put_header(self.out, b'$', bytes.len() as i64);
            splices.add(self.out.len(), buffer.slice_ref(bytes));
            return self.raw(b"\r\n");
        }
        self.bulk(bytes);
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// An array of bulk strings.
    pub fn bulks<B: AsRef<[u8]>>(&mut self, items: &[B]) {
        self.array(items.len());
        items.iter().for_each(|item| self.bulk(item));
    }

    /// Text for people to read.
    pub fn verbatim(&mut self, text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        if !self.is_resp3() {
            return self.bulk(text);
        }
        put_header(self.out, b'=', text.len() as i64 + 4);
        self.raw(b"txt:");
        self.raw(text);
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        put_header(self.out, b'*', len as i64);
    }

    pub fn set(&mut self, len: usize) {
        put_header(self.out, if self.is_resp3() { b'~' } else { b'*' }, len as i64);
    }

    pub fn push(&mut self, len: usize) {
        put_header(self.out, if self.is_resp3() { b'>' } else { b'*' }, len as i64);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() {
            put_header(self.out, b'%', pairs as i64)
        } else {
            self.array(pairs * 2)
        }
    }

    /// Bytes that are RESP already.
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        self.out.extend_from_slice(encoded);
    }

    /// How many bytes the buffer holds; a mark for [`Self::rewind`].
    #[inline]
    pub fn mark(&self) -> usize {
        self.out.len()
    }

    /// All that was written after `mark`.
    #[inline]
    pub fn since(&self, mark: usize) -> &[u8] {
        &self.out[mark..]
    }

    /// Takes back all that was written after `mark`.
    pub fn rewind(&mut self, mark: usize) {
        self.out.truncate(mark);
        self.splices.iter_mut().for_each(|splices| splices.truncate(mark));
    }
}

/// Appends a type byte, a number and CRLF.
#[inline]
pub fn put_header(out: &mut Vec<u8>, kind: u8, number: i64) {
    let digit = |number: i64| b'0' + (number % 10) as u8;
    match number {
        0..10 => out.extend_from_slice(&[kind, digit(number), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, digit(number / 10), digit(number), b'\r', b'\n']),
        _ => {
            out.push(kind);
            out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
            out.extend_from_slice(b"\r\n");
        }
    }
}

#[inline]
pub fn put_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    out.reserve(bytes.len() + 24);
    put_header(out, b'$', bytes.len() as i64);
    put_bytes(out, bytes);
    out.extend_from_slice(b"\r\n");
}

/// `extend_from_slice`, for what may be a long value. glibc copies a long run with `rep movsb`, which
/// on AMD's Zen is several times slower if the target lies a few bytes further into its page than the
/// source, as a value behind its header does.
#[inline]
pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    const PIECE_BYTES: usize = 2048;
    if bytes.len() <= PIECE_BYTES {
        return out.extend_from_slice(bytes);
    }
    out.reserve(bytes.len());
    bytes.chunks(PIECE_BYTES).for_each(|piece| out.extend_from_slice(piece));
}

/// Splits the first line of a reply that [`Reply`] wrote into its number and what follows.
pub fn split_header(encoded: &[u8]) -> Option<(i64, &[u8])> {
    let end = encoded.iter().position(|byte| *byte == b'\r')?;
    Some((crate::parse_i64(encoded.get(1..end)?)?, encoded.get(end + 2..)?))
}

/// The length of the bulk string or null that `encoded` starts with.
pub fn bulk_reply_len(encoded: &[u8]) -> usize {
    match split_header(encoded) {
        Some((-1, rest)) => encoded.len() - rest.len(),
        Some((length, rest)) => encoded.len() - rest.len() + length as usize + 2,
        None => b"_\r\n".len(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encode(protocol: Protocol, write: impl Fn(&mut Reply)) -> String {
        let mut out = Vec::new();
        write(&mut Reply::new(&mut out, protocol));
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn resp3_types_fall_back_in_resp2() {
        let write = |reply: &mut Reply| {
            reply.map(6);
            reply.set(100);
            reply.null();
            reply.verbatim("hi");
        };
        assert_eq!(encode(Protocol::Resp2, write), "*12\r\n*100\r\n$-1\r\n$2\r\nhi\r\n");
        assert_eq!(encode(Protocol::Resp3, write), "%6\r\n~100\r\n_\r\n=6\r\ntxt:hi\r\n");
    }

    #[test]
    fn client_text_cannot_end_an_error_line() {
        assert_eq!(encode(Protocol::Resp2, |reply| reply.error("ERR a\r\n+OK")), "-ERR a  +OK\r\n");
    }
}
