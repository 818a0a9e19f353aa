//! A run of list elements in one buffer, which can be walked from either end.
//!
//! Each element lies between two copies of its length. A length under 255 takes one byte. A longer
//! one takes four, with the byte 255 on their outer side.

use std::ops::Range;

const LONG: u8 = u8::MAX;

/// The bytes that `element` takes in a run.
#[inline]
pub(super) fn encoded_len(element: &[u8]) -> usize {
    element.len() + if element.len() < usize::from(LONG) { 2 } else { 10 }
}

/// Gives the encoding of `element` to `append`, piece by piece.
#[inline]
pub(super) fn encode(element: &[u8], mut append: impl FnMut(&[u8])) {
    let len = u32::try_from(element.len()).expect("an element is under 4 GiB");
    let [a, b, c, d] = len.to_le_bytes();
    let (before, after): (&[u8], &[u8]) =
        if len < LONG.into() { (&[a], &[a]) } else { (&[LONG, a, b, c, d], &[a, b, c, d, LONG]) };
    append(before);
    append(element);
    append(after);
}

#[derive(Clone, Copy, Default)]
pub(super) struct Run<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) len: usize,
}

impl Run<'_> {
    /// Where the element at `index` starts, found from the nearer end.
    #[inline]
    pub(super) fn offset(mut self, index: usize) -> usize {
        let total = self.bytes.len();
        if index <= self.len / 2 {
            (0..index).for_each(|_| _ = self.next());
            total - self.bytes.len()
        } else {
            (index..self.len).for_each(|_| _ = self.next_back());
            self.bytes.len()
        }
    }

    /// The bytes of the elements in `range`.
    #[inline]
    pub(super) fn span(self, range: Range<usize>) -> Range<usize> {
        let start = self.offset(range.start);
        let rest = Run { bytes: &self.bytes[start..], len: self.len - range.start };
        start..start + rest.offset(range.len())
    }

    #[inline]
    pub(super) fn slice(self, range: Range<usize>) -> Self {
        Self { len: range.len(), bytes: &self.bytes[self.span(range)] }
    }

    /// A copy of the run without the elements in `range` that equal `unwanted`, and how many
    /// those were. `None` if there are none.
    pub(super) fn without(self, range: Range<usize>, unwanted: &[u8]) -> Option<(Vec<u8>, usize)> {
        let count = self.slice(range.clone()).filter(|element| *element == unwanted).count();
        (count > 0).then(|| {
            let mut kept = Vec::with_capacity(self.bytes.len() - count * encoded_len(unwanted));
            for (index, element) in self.enumerate() {
                if !range.contains(&index) || element != unwanted {
                    encode(element, |piece| kept.extend_from_slice(piece));
                }
            }
            (kept, count)
        })
    }
}

impl<'a> Iterator for Run<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (len, frame) = match *self.bytes {
            [] => return None,
            [LONG, a, b, c, d, ..] => (u32::from_le_bytes([a, b, c, d]) as usize, 5),
            [len, ..] => (usize::from(len), 1),
        };
        let element = &self.bytes[frame..frame + len];
        *self = Self { bytes: &self.bytes[len + 2 * frame..], len: self.len - 1 };
        Some(element)
    }
}

impl<'a> DoubleEndedIterator for Run<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<&'a [u8]> {
        let (len, frame) = match *self.bytes {
            [] => return None,
            [.., a, b, c, d, LONG] => (u32::from_le_bytes([a, b, c, d]) as usize, 5),
            [.., len] => (usize::from(len), 1),
        };
        let (rest, last) = self.bytes.split_at(self.bytes.len() - len - 2 * frame);
        *self = Self { bytes: rest, len: self.len - 1 };
        Some(&last[frame..frame + len])
    }
}
