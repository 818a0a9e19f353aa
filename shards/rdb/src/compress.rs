//! LZF. Compressed data is a run of commands, told apart by the top three bits of their first byte:
//!
//! | Bytes | Meaning |
//! |---|---|
//! | `000nnnnn` | the next n + 1 bytes are literal |
//! | `nnnddddd dddddddd` | repeat n + 2 bytes from d + 1 bytes back |
//! | `111ddddd nnnnnnnn dddddddd` | repeat n + 9 bytes from d + 1 bytes back |
//!
//! The `lzf` crate decompresses. Its compressor clears a 512 KiB table on every call and panics on
//! some inputs, so this module has its own.

use crate::error::{Error, Result, ensure};

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MIN_MATCH: usize = 3;
const LONG_MATCH: usize = 9;
const MAX_MATCH: usize = LONG_MATCH + 255;
/// No command yields more for its size than the longest match does from its three bytes.
const MAX_EXPANSION: u64 = MAX_MATCH as u64 / 3;
/// The decompressor keeps its positions in an `i32`.
const MAX_PLAIN_BYTES: usize = i32::MAX as usize;
const MAX_TABLE_BITS: u32 = 14;

#[derive(Debug, Default)]
pub(crate) struct Compressor {
    /// Where each hash of three bytes was last seen. Positions run on from one input to the next,
    /// so those of earlier inputs are recognisably stale and the table needs no clearing.
    table: Vec<u32>,
    next_position: u32,
}

impl Compressor {
    /// Replaces `out` with the compressed input. False if that takes more than `limit` bytes.
    pub fn compress(&mut self, input: &[u8], limit: usize, out: &mut Vec<u8>) -> bool {
        out.clear();
        if input.is_empty() || input.len() > MAX_PLAIN_BYTES {
            return false;
        }
        let base = self.claim_positions(input.len() as u32);
        // A short input keeps to a corner of the table, which then stays in the cache.
        let table_bits = (input.len().ilog2() + 2).clamp(8, MAX_TABLE_BITS);

        let (mut at, mut literals_from) = (0, 0);
        while let Some(&[a, b, c]) = input.get(at..at + MIN_MATCH) {
            let hash = u32::from_le_bytes([a, b, c, 0]).wrapping_mul(0x9e37_79b1);
            let slot = &mut self.table[(hash >> (32 - table_bits)) as usize];
            let position = base + at as u32;
            let distance = (position - std::mem::replace(slot, position)) as usize;
            if distance > at.min(MAX_DISTANCE) || input[at - distance..][..MIN_MATCH] != [a, b, c] {
                // Stride ever faster through data that does not repeat.
                at += 1 + ((at - literals_from) / 64).min(15);
                continue;
            }
            let ahead = &input[at..input.len().min(at + MAX_MATCH)];
            let length = common_prefix(ahead, &input[at - distance..]);
            push_literals(out, &input[literals_from..at]);
            push_match(out, distance, length);
            at += length;
            literals_from = at;
        }
        let literals = &input[literals_from..];
        if out.len() + literals.len() + literals.len().div_ceil(MAX_LITERALS) > limit {
            return false;
        }
        push_literals(out, literals);
        true
    }

    /// Returns the position of the input's first byte, which is above everything in the table.
    fn claim_positions(&mut self, count: u32) -> u32 {
        if self.table.is_empty() || self.next_position.checked_add(count).is_none() {
            self.table = vec![0; 1 << MAX_TABLE_BITS];
            self.next_position = 1;
        }
        self.next_position += count;
        self.next_position - count
    }
}

fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0);
    let whole = 8 * words.take_while(|(a, b)| a == b).count();
    whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()
}

fn push_literals(out: &mut Vec<u8>, literals: &[u8]) {
    for run in literals.chunks(MAX_LITERALS) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

fn push_match(out: &mut Vec<u8>, distance: usize, length: usize) {
    let [high, low] = (distance as u16 - 1).to_be_bytes();
    if length < LONG_MATCH {
        out.extend_from_slice(&[(length as u8 - 2) << 5 | high, low]);
    } else {
        out.extend_from_slice(&[0xe0 | high, (length - LONG_MATCH) as u8, low]);
    }
}

pub(crate) fn decompress(compressed: &[u8], claimed_bytes: u64) -> Result<Vec<u8>> {
    ensure(
        claimed_bytes <= (compressed.len() as u64).saturating_mul(MAX_EXPANSION),
        "a compressed string claims more bytes than it can hold",
    )?;
    if claimed_bytes > MAX_PLAIN_BYTES as u64 {
        return Err(Error::Unsupported("a compressed string of 2 GiB or more"));
    }
    match lzf::decompress(compressed, claimed_bytes as usize) {
        Ok(plain) if plain.len() as u64 == claimed_bytes => Ok(plain),
        _ => Err(Error::Corrupt("a compressed string does not decompress to its length")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn round_trip(compressor: &mut Compressor, input: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        assert!(compressor.compress(input, usize::MAX, &mut out));
        assert_eq!(decompress(&out, input.len() as u64).unwrap(), input);
        out
    }

    /// Noise mixed with copies of every length, from near and far.
    fn sample(rng: &mut fastrand::Rng) -> Vec<u8> {
        let length = 1 << rng.u32(..15);
        let (length, alphabet) = (rng.usize(length..2 * length), rng.u8(..));
        let mut input = vec![0];
        while input.len() < length {
            let run = 1 << rng.u32(..10);
            let (from, copy) = (rng.usize(..input.len()), rng.bool());
            for i in 0..rng.usize(..=run) {
                input.push(if copy { input[from + i] } else { rng.u8(..=alphabet) });
            }
        }
        input.truncate(length);
        input
    }

    #[test]
    fn any_input_round_trips_whatever_was_compressed_before() {
        let mut reused = Compressor::default();
        for seed in 0..500 {
            let input = sample(&mut fastrand::Rng::with_seed(seed));
            let fresh = round_trip(&mut Compressor::default(), &input);
            assert_eq!(round_trip(&mut reused, &input), fresh, "seed {seed}");
        }
    }

    #[test]
    fn a_match_at_the_very_end_round_trips() {
        let input: Vec<u8> = (0..160).chain(1..=5).collect();
        round_trip(&mut Compressor::default(), &input);
    }

    #[test]
    fn matches_reach_exactly_as_far_as_the_window() {
        let size_at = |distance: usize| {
            let input = [b"marker", &vec![0; distance - 6][..], b"marker"].concat();
            round_trip(&mut Compressor::default(), &input).len()
        };
        assert!(size_at(MAX_DISTANCE) < size_at(MAX_DISTANCE + 1));
    }

    #[test]
    fn positions_wrap_around() {
        let mut compressor = Compressor::default();
        let first = round_trip(&mut compressor, &[7; 100]);
        compressor.next_position = u32::MAX - 150;
        for _ in 0..3 {
            assert_eq!(round_trip(&mut compressor, &[7; 100]), first);
        }
    }

    #[test]
    fn the_limit_is_exact() {
        let (mut compressor, input) = (Compressor::default(), b"abcabcabcabcabc and a tail");
        let size = round_trip(&mut compressor, input).len();
        assert!(compressor.compress(input, size, &mut Vec::new()));
        assert!(!compressor.compress(input, size - 1, &mut Vec::new()));
    }

    #[test]
    fn a_false_length_is_refused() {
        let compressed = round_trip(&mut Compressor::default(), &[0; 100_000]);
        for claimed in [0, 99_999, 100_001, 1 << 30, u64::MAX] {
            assert!(matches!(decompress(&compressed, claimed), Err(Error::Corrupt(_))));
        }
    }
}
