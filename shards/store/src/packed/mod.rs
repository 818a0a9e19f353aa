//! How the elements of collections lie in memory.
//!
//! A text is stored as a [`Code`]: one tag byte, and a body that is often shorter than the text. Codes
//! lie together in a [`Run`], row after row. A small collection is one run in its entry, and a large
//! one has a run in each bucket or leaf. None of this reaches a file, so it needs no version.
//!
//! Much here is always inlined. Its small structs would otherwise be written and read back in pieces of
//! different sizes, which stalls the processor for longer than the work takes.

mod block;
mod code;
mod gathered;
mod item;
mod numbers;
mod pile;
mod run;
mod sheet;
mod six_bits;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use block::Block;
pub(crate) use code::{Cell, Code};
pub(crate) use gathered::Gathered;
pub use item::Item;
pub(crate) use numbers::Numbers;
pub(crate) use pile::Pile;
pub(crate) use run::{Buffer, Run, RunBuilder, Span, splice};
pub(crate) use sheet::{Sheet, Stem, fit_stems};

/// The number in up to eight little-endian bytes.
#[inline(always)]
fn load(bytes: &[u8]) -> u64 {
    let len = bytes.len();
    debug_assert!(len <= 8);
    // Reads that overlap take the place of a loop.
    match (bytes.first_chunk(), bytes.last_chunk()) {
        (Some(first), Some(last)) => {
            u64::from(u32::from_le_bytes(*first))
                | u64::from(u32::from_le_bytes(*last)) << (8 * (len - 4))
        }
        _ if len == 0 => 0,
        _ => {
            [0, len / 2, len - 1].iter().fold(0, |sum, at| sum | u64::from(bytes[*at]) << (8 * at))
        }
    }
}

/// The eight bytes from `at` on, with zeros for those beyond the end.
#[inline(always)]
fn word_at(bytes: &[u8], at: usize) -> u64 {
    match bytes.get(at..at + 8) {
        Some(word) => u64::from_le_bytes(word.try_into().expect("eight bytes")),
        None => load(&bytes[at..]),
    }
}

#[inline]
pub(crate) fn put_varint(out: &mut impl Extend<u8>, mut number: u64) {
    while number >= 0x80 {
        out.extend([number as u8 | 0x80]);
        number >>= 7;
    }
    out.extend([number as u8]);
}

#[inline]
pub(crate) fn take_varint(bytes: &mut &[u8]) -> u64 {
    let (mut number, mut shift) = (0, 0);
    loop {
        let byte = *bytes.split_off_first().expect("a whole number");
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return number;
        }
        shift += 7;
    }
}
