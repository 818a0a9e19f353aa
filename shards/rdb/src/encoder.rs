use crate::compress::Compressor;
use crate::format::tag;
use crate::text::canonical_integer;
use crate::{Flavour, write};

/// `-2147483648`: wider integers have no encoding of their own.
const LONGEST_INTEGER: usize = 11;
const SHORTEST_COMPRESSED: usize = 21;
/// What compression must save to pay for its tag and second length.
const LEAST_SAVING: usize = 4;
/// One huge value must not leave its buffer behind.
const KEPT_BUFFER_BYTES: usize = 64 * 1024;

/// Writes strings in their shortest form. Keep one and reuse it: it holds the compressor's table.
/// The output depends on the string alone, not on what was written before.
#[derive(Debug)]
pub struct Encoder {
    compress: bool,
    pub(crate) flavour: Flavour,
    compressor: Compressor,
    compressed: Vec<u8>,
}

impl Encoder {
    /// Allocates nothing until a string is long enough to compress.
    pub fn new(compress: bool) -> Encoder {
        Encoder::for_flavour(compress, Flavour::Redis)
    }

    /// The flavour matters only to streams: see
    /// [`ListpackBuilder::for_flavour`](crate::ListpackBuilder::for_flavour).
    pub fn for_flavour(compress: bool, flavour: Flavour) -> Encoder {
        Encoder { compress, flavour, compressor: Compressor::default(), compressed: Vec::new() }
    }

    #[inline]
    pub fn string(&mut self, out: &mut Vec<u8>, bytes: &[u8]) {
        if bytes.len() <= LONGEST_INTEGER
            && let Some(integer) = canonical_integer(bytes)
        {
            write::integer_string(out, integer);
        } else if self.compress && bytes.len() >= SHORTEST_COMPRESSED {
            self.long_string(out, bytes);
        } else {
            write::plain_string(out, bytes);
        }
    }

    fn long_string(&mut self, out: &mut Vec<u8>, bytes: &[u8]) {
        if self.compressor.compress(bytes, bytes.len() - LEAST_SAVING, &mut self.compressed) {
            out.push(tag::LZF);
            write::length(out, self.compressed.len() as u64);
            write::length(out, bytes.len() as u64);
            out.extend_from_slice(&self.compressed);
        } else {
            write::plain_string(out, bytes);
        }
        if self.compressed.capacity() > KEPT_BUFFER_BYTES {
            self.compressed = Vec::new();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(compress: bool, bytes: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        Encoder::new(compress).string(&mut out, bytes);
        out
    }

    #[test]
    fn integers_take_the_narrowest_form() {
        assert_eq!(encoded(true, b"-128"), b"\xc0\x80");
        assert_eq!(encoded(true, b"128"), b"\xc1\x80\x00");
        assert_eq!(encoded(true, b"-2147483648"), b"\xc2\x00\x00\x00\x80");
        assert_eq!(encoded(true, b"2147483648"), b"\x0a2147483648");
        assert_eq!(encoded(true, b"007"), b"\x03007");
    }

    #[test]
    fn only_long_strings_that_shrink_are_compressed() {
        assert_eq!(encoded(true, &[b'a'; 21])[0], tag::LZF);
        assert_eq!(encoded(true, &[b'a'; 20])[0], 20);
        assert_eq!(encoded(false, &[b'a'; 21])[0], 21);
        assert_eq!(encoded(true, b"abcdefghijklmnopqrstuvwxyz")[0], 26);
    }
}
