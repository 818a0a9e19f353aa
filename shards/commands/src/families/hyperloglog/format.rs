//! Redis's bytes for a HyperLogLog.
//!
//! ```text
//! "HYLL" | 0 dense, 1 sparse | 3 unused | cached count (8, little-endian, top bit: stale) | registers
//! ```
//!
//! Dense registers take six bits each, lowest first. Sparse ones are runs of equal values:
//!
//! | Bits | Run |
//! |---|---|
//! | `00nnnnnn` | n + 1 zeros |
//! | `01nnnnnn nnnnnnnn` | n + 1 zeros |
//! | `1vvvvvnn` | n + 1 times the value v + 1 |
//!
//! Any client can write these bytes, so nothing about them is trusted.

use multiversion::multiversion;
use smallvec::SmallVec;

use super::estimate::{self, Histogram, REGISTERS};
use crate::{Error, Result};

pub(super) const EMPTY: &[u8] = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0\x7f\xff";
pub(super) const CACHE_AT: usize = 8;
const ENCODING_AT: usize = 4;
const HEADER_BYTES: usize = 16;
const DENSE_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;
const STALE: u8 = 0x80;
const MAX_SPARSE_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
const MAX_SHORT_ZERO_RUN: usize = 64;
/// How many steps Redis takes to join runs after a change. The bytes depend on it.
const JOIN_STEPS: usize = 5;

const CORRUPT: Error = Error::new("INVALIDOBJ Corrupted HLL object detected");

pub(super) type Registers = [u8; REGISTERS];

/// A string with a good header. Sparse runs may still be corrupt.
#[derive(Clone, Copy)]
pub(super) struct Counter<'a>(&'a [u8]);

/// Bytes to write, and their offset.
pub(super) type Patch = (usize, [u8; 3]);

impl<'a> Counter<'a> {
    pub(super) fn of(bytes: &'a [u8]) -> Result<Self> {
        match bytes {
            [b'H', b'Y', b'L', b'L', 0, ..] if bytes.len() == DENSE_BYTES => Ok(Self(bytes)),
            [b'H', b'Y', b'L', b'L', 1, ..] if bytes.len() >= HEADER_BYTES => Ok(Self(bytes)),
            _ => Err(Error::new("WRONGTYPE Key is not a valid HyperLogLog string value.")),
        }
    }

    pub(super) fn is_dense(self) -> bool {
        self.0[ENCODING_AT] == 0
    }

    pub(super) fn cached_count(self) -> Option<u64> {
        let cache: [u8; 8] = self.0[CACHE_AT..HEADER_BYTES].try_into().expect("8 bytes");
        (cache[7] & STALE == 0).then_some(u64::from_le_bytes(cache))
    }

    /// The byte that marks the cached count as stale, and its offset.
    pub(super) fn stale_mark(self) -> (usize, u8) {
        (HEADER_BYTES - 1, self.0[HEADER_BYTES - 1] | STALE)
    }

    /// For a dense counter: how to raise a register, unless it is that high already.
    pub(super) fn dense_patch(self, index: usize, value: u8) -> Option<Patch> {
        let at = HEADER_BYTES + index / 4 * 3;
        let mut four = unpack(self.0[at..at + 3].try_into().expect("3 bytes"));
        (std::mem::replace(&mut four[index % 4], value) < value).then(|| (at, pack(four)))
    }

    /// For a sparse counter.
    pub(super) fn runs(self) -> impl Iterator<Item = Run> {
        let first = Run::at(self.0, HEADER_BYTES);
        std::iter::successors(first, move |run| Run::at(self.0, run.end()))
    }

    /// Visits each run with its first register. They must cover the registers exactly.
    fn checked_runs(self, mut visit: impl FnMut(usize, Run)) -> Result {
        let mut first = 0;
        for run in self.runs() {
            if first + run.len > REGISTERS {
                return Err(CORRUPT);
            }
            visit(first, run);
            first += run.len;
        }
        if first == REGISTERS { Ok(()) } else { Err(CORRUPT) }
    }

    pub(super) fn histogram(self) -> Result<Histogram> {
        if self.is_dense() {
            let mut registers = [0; REGISTERS];
            merge_dense(&self.0[HEADER_BYTES..], &mut registers);
            return Ok(estimate::histogram(&registers));
        }
        let mut histogram = [0; 64];
        self.checked_runs(|_, run| histogram[usize::from(run.value)] += run.len as u32)?;
        Ok(histogram)
    }

    /// Raises each of `highest` to this counter's register.
    pub(super) fn merge_into(self, highest: &mut Registers) -> Result {
        if self.is_dense() {
            merge_dense(&self.0[HEADER_BYTES..], highest);
            return Ok(());
        }
        self.checked_runs(|first, run| {
            if run.value > 0 {
                highest[first..][..run.len].iter_mut().for_each(|old| *old = run.value.max(*old));
            }
        })
    }
}

/// It works on single bytes, so that a vector can take many at once. So does [`pack`].
#[inline]
fn unpack([low, middle, high]: [u8; 3]) -> [u8; 4] {
    [low & 63, low >> 6 | (middle & 15) << 2, middle >> 4 | (high & 3) << 4, high >> 2]
}

#[inline]
fn pack([a, b, c, d]: [u8; 4]) -> [u8; 3] {
    [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2]
}

#[multiversion(targets("x86_64+avx512bw+avx512vbmi+avx512vpopcntdq+popcnt", "x86_64+avx2+popcnt"))]
fn merge_dense(dense: &[u8], highest: &mut Registers) {
    for (old, new) in highest.as_chunks_mut::<4>().0.iter_mut().zip(dense.as_chunks::<3>().0) {
        let new = unpack([new[0], new[1], new[2]]);
        (0..4).for_each(|at| old[at] = old[at].max(new[at]));
    }
}

#[multiversion(targets("x86_64+avx512bw+avx512vbmi+avx512vpopcntdq+popcnt", "x86_64+avx2+popcnt"))]
fn write_dense(registers: &Registers, dense: &mut [u8]) {
    for (three, four) in dense.as_chunks_mut::<3>().0.iter_mut().zip(registers.as_chunks::<4>().0) {
        [three[0], three[1], three[2]] = pack([four[0], four[1], four[2], four[3]]);
    }
}

#[derive(Clone, Copy)]
pub(super) struct Run {
    pub(super) value: u8,
    pub(super) len: usize,
    /// Whether it takes two bytes.
    pub(super) is_long: bool,
    offset: usize,
}

impl Run {
    #[inline]
    fn at(bytes: &[u8], offset: usize) -> Option<Self> {
        let byte = *bytes.get(offset)?;
        let low = usize::from(byte & 63);
        let (value, more, is_long) = match byte >> 6 {
            0 => (0, low, false),
            1 => (0, low << 8 | usize::from(*bytes.get(offset + 1).unwrap_or(&0)), true),
            _ => ((byte >> 2 & 31) + 1, low & 3, false),
        };
        Some(Self { value, len: more + 1, is_long, offset })
    }

    fn end(self) -> usize {
        self.offset + 1 + usize::from(self.is_long)
    }
}

fn encode_runs(runs: &[(u8, usize)]) -> SmallVec<[u8; 8]> {
    let mut bytes = SmallVec::new();
    for &(value, len) in runs {
        match (value, len) {
            (_, 0) => {}
            (0, ..=MAX_SHORT_ZERO_RUN) => bytes.push(len as u8 - 1),
            (0, _) => bytes.extend((0x4000 | (len as u16 - 1)).to_be_bytes()),
            _ => bytes.push(0x80 | (value - 1) << 2 | (len as u8 - 1)),
        }
    }
    bytes
}

/// A copy of a counter, so that a change that meets corruption halfway can be abandoned.
pub(super) struct Draft(Vec<u8>);

impl Draft {
    pub(super) fn of(counter: Counter) -> Self {
        let mut bytes = Vec::with_capacity(counter.0.len() + 16);
        bytes.extend_from_slice(counter.0);
        Self(bytes)
    }

    pub(super) fn counter(&self) -> Counter<'_> {
        Counter(&self.0)
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(super) fn mark_stale(&mut self) {
        self.0[HEADER_BYTES - 1] |= STALE;
    }

    pub(super) fn make_dense(&mut self) -> Result {
        let mut registers = [0; REGISTERS];
        self.counter().merge_into(&mut registers)?;
        self.set_dense(&registers);
        Ok(())
    }

    pub(super) fn set_dense(&mut self, registers: &Registers) {
        self.0.resize(DENSE_BYTES, 0);
        self.0[ENCODING_AT] = 0;
        write_dense(registers, &mut self.0[HEADER_BYTES..]);
    }

    /// False if the register was that high already.
    pub(super) fn raise(
        &mut self,
        index: usize,
        value: u8,
        most_sparse_bytes: usize,
    ) -> Result<bool> {
        if !self.counter().is_dense() {
            if let Some(is_raised) = self.raise_sparse(index, value, most_sparse_bytes)? {
                return Ok(is_raised);
            }
            self.make_dense()?;
        }
        let patch = self.counter().dense_patch(index, value);
        Ok(patch.inspect(|(at, bytes)| self.0[*at..at + 3].copy_from_slice(bytes)).is_some())
    }

    /// `None` if the result cannot be sparse.
    fn raise_sparse(&mut self, index: usize, value: u8, most_bytes: usize) -> Result<Option<bool>> {
        if value > MAX_SPARSE_VALUE {
            return Ok(None);
        }
        let (mut before, mut previous) = (index, HEADER_BYTES);
        let mut run = Run::at(&self.0, HEADER_BYTES).ok_or(CORRUPT)?;
        while before >= run.len {
            (before, previous) = (before - run.len, run.offset);
            run = Run::at(&self.0, run.end()).ok_or(CORRUPT)?;
        }
        if run.end() > self.0.len() {
            return Err(CORRUPT);
        }
        if run.value >= value {
            return Ok(Some(false));
        }
        let new =
            encode_runs(&[(run.value, before), (value, 1), (run.value, run.len - before - 1)]);
        let growth = new.len().saturating_sub(run.end() - run.offset);
        if growth > 0 && self.0.len() + growth > most_bytes {
            return Ok(None);
        }
        self.0.splice(run.offset..run.end(), new);
        self.join_runs(previous);
        Ok(Some(true))
    }

    fn join_runs(&mut self, mut offset: usize) {
        for _ in 0..JOIN_STEPS {
            let Some(run) = Run::at(&self.0, offset) else { return };
            let next = Run::at(&self.0, run.end()).filter(|next| next.value == run.value);
            match next.map(|next| run.len + next.len) {
                Some(len @ ..=MAX_VALUE_RUN) if run.value > 0 => {
                    self.0.splice(offset..offset + 2, encode_runs(&[(run.value, len)]));
                }
                _ => offset = run.end(),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn registers(counter: Counter) -> Result<Registers> {
        let mut registers = [0; REGISTERS];
        counter.merge_into(&mut registers).map(|()| registers)
    }

    #[test]
    fn both_encodings_agree_with_a_plain_array() {
        let mut random = fastrand::Rng::with_seed(1);
        for (highest, most_bytes, ends_dense) in
            [(3, 3_000, false), (32, 99, true), (51, 3_000, true)]
        {
            let (mut draft, mut model) = (Draft::of(Counter(EMPTY)), [0; REGISTERS]);
            for _ in 0..2_000 {
                let index = (REGISTERS - 300 + random.usize(..600)) % REGISTERS;
                let value = random.u8(1..=highest);
                assert_eq!(draft.raise(index, value, most_bytes), Ok(value > model[index]));
                model[index] = model[index].max(value);
            }
            let counter = Counter::of(draft.bytes()).unwrap();
            assert_eq!((registers(counter), counter.is_dense()), (Ok(model), ends_dense));
            let count = |value| model.iter().filter(|it| usize::from(**it) == value).count() as u32;
            assert_eq!(counter.histogram(), Ok(std::array::from_fn(count)));
        }
    }

    #[test]
    fn runs_that_do_not_cover_the_registers_are_corrupt() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2_000 {
            // Either too few registers, or all of them and more.
            let mut bytes = EMPTY[..HEADER_BYTES + 2 * random.usize(..2)].to_vec();
            bytes.extend((0..random.usize(1..9)).map(|_| random.u8(..)));
            let counter = Counter::of(&bytes).unwrap();
            if counter.runs().map(|run| run.len).sum::<usize>() != REGISTERS {
                assert_eq!((counter.histogram(), registers(counter)), (Err(CORRUPT), Err(CORRUPT)));
                let mut draft = Draft::of(counter);
                _ = draft.raise(random.usize(..REGISTERS), random.u8(1..40), 3_000);
                assert_eq!(draft.make_dense(), Err(CORRUPT));
            }
        }
    }
}
