//! The small form: a count, then the elements in order. An empty payload is an empty set.
//!
//! ```text
//! size (1) | member length (1) | member | score (0 to 8) | size (1)
//! ```
//!
//! The size stands at both ends, so a walk can go either way. The score is big-endian and leaves
//! out its trailing zero bytes, of which round numbers have many.

use std::ops::Range;

use smallvec::SmallVec;

use super::Scored;
use crate::Entry;

pub(super) const MAX_MEMBERS: usize = 128;
pub(super) const MAX_MEMBER_BYTES: usize = 64;
const FRAME_BYTES: usize = 3;

/// One element's bytes.
#[derive(Clone, Copy)]
pub(super) struct Record<'a>(&'a [u8]);

impl<'a> Record<'a> {
    #[inline]
    pub(super) fn member(self) -> &'a [u8] {
        &self.0[2..2 + usize::from(self.0[1])]
    }

    #[inline]
    pub(super) fn score(self) -> f64 {
        let bytes = &self.0[2 + usize::from(self.0[1])..self.0.len() - 1];
        let leading = bytes.iter().fold(0, |bits, byte| bits << 8 | u64::from(*byte));
        f64::from_bits(leading.unbounded_shl(64 - 8 * bytes.len() as u32))
    }

    #[inline]
    pub(super) fn scored(self) -> Scored<'a> {
        (self.member(), self.score())
    }
}

#[inline]
fn encode((member, score): Scored) -> SmallVec<[u8; 96]> {
    let score_len = 8 - score.to_bits().trailing_zeros() as usize / 8;
    let size = (FRAME_BYTES + member.len() + score_len) as u8;
    let mut record = SmallVec::from_slice(&[size, member.len() as u8]);
    record.extend_from_slice(member);
    record.extend_from_slice(&score.to_be_bytes()[..score_len]);
    record.push(size);
    record
}

/// The payload for elements that are in order and fit.
pub(super) fn payload<'a>(elements: impl ExactSizeIterator<Item = Scored<'a>>) -> Vec<u8> {
    let mut payload = vec![elements.len() as u8];
    elements.for_each(|element| payload.extend_from_slice(&encode(element)));
    payload
}

#[derive(Clone, Copy, Default)]
pub(super) struct Records<'a> {
    bytes: &'a [u8],
    len: usize,
}

impl<'a> Records<'a> {
    #[inline]
    pub(super) fn of(payload: &'a [u8]) -> Self {
        let records = |(len, bytes): (&u8, _)| Self { bytes, len: usize::from(*len) };
        payload.split_first().map(records).unwrap_or_default()
    }

    /// Where the next record starts in `payload`, unless some were taken from the back.
    #[inline]
    fn offset_in(&self, payload: &[u8]) -> usize {
        payload.len() - self.bytes.len()
    }

    #[inline]
    pub(super) fn narrowed(mut self, ranks: Range<usize>) -> Self {
        (ranks.end..self.len).for_each(|_| _ = self.next_back());
        (0..ranks.start).for_each(|_| _ = self.next());
        self
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    #[inline]
    fn next(&mut self) -> Option<Record<'a>> {
        let record;
        (record, self.bytes) = self.bytes.split_at(usize::from(*self.bytes.first()?));
        self.len -= 1;
        Some(Record(record))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len, Some(self.len))
    }
}

impl DoubleEndedIterator for Records<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (size, record) = (usize::from(*self.bytes.last()?), self.bytes);
        self.bytes = &record[..record.len() - size];
        self.len -= 1;
        Some(Record(&record[self.bytes.len()..]))
    }
}

impl ExactSizeIterator for Records<'_> {}

/// A member's score, and where its record lies.
#[inline]
pub(super) fn find(payload: &[u8], member: &[u8]) -> Option<(f64, Range<usize>)> {
    let mut records = Records::of(payload);
    // Members tend to share a prefix, so the last byte rules most out without a call.
    let record = records
        .find(|record| record.member().last() == member.last() && record.member() == member)?;
    let end = records.offset_in(payload);
    Some((record.score(), end - record.0.len()..end))
}

/// Where the record of an element belongs. The search starts at the back, where timestamps go.
#[inline]
pub(super) fn place_for(payload: &[u8], (member, score): Scored) -> usize {
    let later =
        Records::of(payload).rev().take_while(|old| (old.score(), old.member()) > (score, member));
    payload.len() - later.map(|record| record.0.len()).sum::<usize>()
}

/// Where the records of some ranks lie.
pub(super) fn span(payload: &[u8], ranks: Range<usize>) -> Range<usize> {
    let rest = Records::of(payload);
    let rest = rest.narrowed(ranks.start..rest.len());
    let start = rest.offset_in(payload);
    start..start + rest.narrowed(0..ranks.len()).bytes.len()
}

/// Replaces the records in `range` with `element` or with nothing, which leaves `len` in all.
#[inline]
pub(super) fn splice(entry: &mut Entry, range: Range<usize>, element: Option<Scored>, len: usize) {
    let mut bytes = element.map(encode).unwrap_or_default();
    if range.start == 0 {
        // The payload is empty, and has no count yet.
        bytes.insert(0, 0);
    }
    entry.splice(range, &bytes);
    entry.splice(0..1, &[len as u8]);
}
