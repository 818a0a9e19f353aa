//! The packed form of small collections: items one after another, each behind its length.
//!
//! A length under 255 takes one byte. Otherwise it is 255 and then two bytes.

use std::ops::Range;

use smallvec::SmallVec;

use crate::{Entry, Kind};

const LONG: u8 = u8::MAX;

/// Walks the items of a payload.
#[derive(Clone)]
pub(crate) struct Items<'a> {
    rest: &'a [u8],
    total_len: usize,
}

impl<'a> Items<'a> {
    #[inline]
    pub(crate) fn new(payload: &'a [u8]) -> Self {
        Self { rest: payload, total_len: payload.len() }
    }

    /// Where the next item starts.
    #[inline]
    pub(crate) fn offset(&self) -> usize {
        self.total_len - self.rest.len()
    }

    /// The next item, and the bytes that it takes with its length.
    #[inline]
    pub(crate) fn next_with_range(&mut self) -> Option<(&'a [u8], Range<usize>)> {
        let start = self.offset();
        self.next().map(|item| (item, start..self.offset()))
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (len, rest) = match self.rest {
            [] => return None,
            [LONG, low, high, rest @ ..] => (usize::from(u16::from_le_bytes([*low, *high])), rest),
            [len, rest @ ..] => (usize::from(*len), rest),
        };
        let item;
        (item, self.rest) = rest.split_at(len);
        Some(item)
    }
}

/// Appends `item`, which is under 64 KiB.
#[inline]
fn push(out: &mut SmallVec<[u8; 256]>, item: &[u8]) {
    match u8::try_from(item.len()) {
        Ok(len) if len < LONG => out.push(len),
        _ => {
            let [low, high] = u16::try_from(item.len()).expect("a packed item").to_le_bytes();
            out.extend_from_slice(&[LONG, low, high]);
        }
    }
    out.extend_from_slice(item);
}

/// Replaces `range` of an entry's packed payload with `items`.
#[inline]
pub(crate) fn splice(entry: &mut Entry, range: Range<usize>, items: &[&[u8]]) {
    let mut bytes = SmallVec::new();
    items.iter().for_each(|item| push(&mut bytes, item));
    entry.splice(range, &bytes);
}

/// An entry that holds the one `item`.
#[inline]
pub(crate) fn entry_of(key: &[u8], kind: Kind, item: &[u8]) -> Entry {
    let mut bytes = SmallVec::new();
    push(&mut bytes, item);
    Entry::packed(key, kind, &bytes, None)
}
