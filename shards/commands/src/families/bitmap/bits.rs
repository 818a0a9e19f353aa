//! Counts, finds and combines bits, many bytes at a time.
//!
//! Each loop is compiled for several sets of vector instructions, and the processor's best is used.

use std::ops::Range;

use multiversion::multiversion;

/// Bits beyond the end are clear.
pub(super) fn is_set(bytes: &[u8], bit: usize) -> bool {
    bytes.get(bit / 8).is_some_and(|byte| byte & (0x80 >> (bit % 8)) != 0)
}

/// The bits before the whole bytes of a range, those bytes, and the bits after them.
fn split(bits: Range<usize>) -> (Range<usize>, Range<usize>, Range<usize>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let end = (bits.end / 8 * 8).max(start);
    (bits.start..start, start / 8..end / 8, end..bits.end)
}

#[multiversion(targets("x86_64+avx512bw+avx512vbmi+avx512vpopcntdq+popcnt", "x86_64+avx2+popcnt"))]
pub(super) fn count(bytes: &[u8], bits: Range<usize>) -> usize {
    let (before, whole, after) = split(bits);
    let (words, rest) = bytes[whole].as_chunks::<8>();
    let in_words = words.iter().map(|word| u64::from_ne_bytes(*word).count_ones() as usize);
    in_words.sum::<usize>()
        + rest.iter().map(|byte| byte.count_ones() as usize).sum::<usize>()
        + before.chain(after).filter(|bit| is_set(bytes, *bit)).count()
}

/// The first of `bits` that has the value `wanted`.
#[multiversion(targets("x86_64+avx512bw+avx512vbmi+avx512vpopcntdq+popcnt", "x86_64+avx2+popcnt"))]
pub(super) fn find(bytes: &[u8], bits: Range<usize>, wanted: bool) -> Option<usize> {
    const BLOCK_BYTES: usize = 256;
    let search = |mut bits: Range<usize>| bits.find(|bit| is_set(bytes, *bit) == wanted);
    let (before, whole, after) = split(bits);
    search(before).or_else(|| {
        let other = if wanted { 0 } else { u8::MAX };
        let (blocks, _) = bytes[whole.clone()].as_chunks::<BLOCK_BYTES>();
        let lacks_it = |block: &&[u8; BLOCK_BYTES]| {
            block.iter().fold(0, |any, byte| any | (byte ^ other)) == 0
        };
        let start = whole.start + BLOCK_BYTES * blocks.iter().take_while(lacks_it).count();
        let byte = (start..whole.end).find(|at| bytes[*at] != other);
        search(byte.map_or(after, |byte| byte * 8..byte * 8 + 8))
    })
}

/// Combines one or more strings byte by byte. The shorter ones count as padded with zeros.
#[multiversion(targets("x86_64+avx512bw+avx512vbmi+avx512vpopcntdq+popcnt", "x86_64+avx2+popcnt"))]
pub(super) fn fold<F: Fn(u8, u8) -> u8>(sources: &[&[u8]], combine: F) -> Vec<u8> {
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    let mut result = Vec::with_capacity(len);
    result.extend_from_slice(sources[0]);
    // Padding that clears bytes need not be visited: they are dropped, and come back as zeros.
    let padding_clears = combine(u8::MAX, 0) == 0;
    for source in &sources[1..] {
        let len = if padding_clears { usize::min } else { usize::max }(result.len(), source.len());
        result.resize(len, 0);
        result.iter_mut().zip(*source).for_each(|(byte, other)| *byte = combine(*byte, *other));
    }
    result.resize(len, 0);
    result
}

/// The bits that are set in exactly one of the strings.
#[multiversion(targets("x86_64+avx512bw+avx512vbmi+avx512vpopcntdq+popcnt", "x86_64+avx2+popcnt"))]
pub(super) fn in_just_one(sources: &[&[u8]]) -> Vec<u8> {
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    let (mut once, mut seen) = (vec![0; len], vec![0; len]);
    for source in sources {
        for ((once, seen), byte) in once.iter_mut().zip(&mut seen).zip(*source) {
            *once = (*once & !byte) | (byte & !*seen);
            *seen |= byte;
        }
    }
    once
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counting_and_finding_agree_with_a_walk_over_each_bit() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2_000 {
            let mut bytes = vec![if random.bool() { 0 } else { u8::MAX }; 1_000];
            (0..random.usize(..3)).for_each(|_| bytes[random.usize(..1_000)] = random.u8(..));
            let start = random.usize(..=8_000);
            let most = if random.bool() { 12 } else { 8_000 };
            let bits = start..(start + random.usize(..most)).min(8_000);
            let each = || bits.clone().map(|bit| is_set(&bytes, bit));
            assert_eq!(count(&bytes, bits.clone()), each().filter(|bit| *bit).count());
            for wanted in [false, true] {
                let place = each().position(|bit| bit == wanted).map(|at| start + at);
                assert_eq!(find(&bytes, bits.clone(), wanted), place);
            }
        }
    }
}
