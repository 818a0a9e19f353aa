//! Codes that lie together in one buffer.
//!
//! ```text
//! whatever the owner puts first | bodies | tags | [ count (4) ] | last byte
//! ```
//!
//! The tags stand apart so that a walk goes either way, and finds a place by adding up sizes without
//! reading the bodies. The last byte has the count, unless that is too large, and two flags for the
//! owner. A buffer with no bytes is an empty run.

use std::ops::Range;

use smallvec::SmallVec;

use super::code::{EMPTY, MEDIUM, OUTSIDE, Shared, stored_bytes};
use super::{Cell, load, word_at};
use crate::block_bytes;

const COUNT_BITS: u32 = 6;
const LONG_COUNT: usize = (1 << COUNT_BITS) - 1;

/// What a buffer ends with.
#[derive(Clone, Copy)]
pub(super) struct Trailer {
    pub(super) flags: u8,
    count: usize,
}

impl Trailer {
    #[inline(always)]
    pub(super) fn of(bytes: &[u8]) -> Self {
        let Some((last, before)) = bytes.split_last() else { return Self { flags: 0, count: 0 } };
        let count = match usize::from(*last) & LONG_COUNT {
            LONG_COUNT => u32::from_le_bytes(*before.last_chunk().expect("a count")) as usize,
            count => count,
        };
        Self { flags: last >> COUNT_BITS, count }
    }

    #[inline]
    fn len(self) -> usize {
        if self.count < LONG_COUNT { 1 } else { 5 }
    }

    #[inline(always)]
    fn tags(self, bytes: &[u8]) -> Range<usize> {
        let end = bytes.len().saturating_sub(self.len());
        end - self.count..end
    }

    /// Over the end of `bytes`.
    #[inline]
    fn write(self, bytes: &mut [u8]) {
        let (last, before) = bytes.split_last_mut().expect("room for the trailer");
        *last = self.flags << COUNT_BITS | self.count.min(LONG_COUNT) as u8;
        if self.count >= LONG_COUNT {
            let count = u32::try_from(self.count).expect("a run is under 4 GiB");
            *before.last_chunk_mut().expect("room for the count") = count.to_le_bytes();
        }
    }
}

/// Where a code lies in its buffer.
#[derive(Clone, Copy, Default)]
struct Place {
    tag: usize,
    body: usize,
}

/// Where some neighbouring codes lie, until their buffer changes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Span {
    start: Place,
    end: Place,
}

impl Span {
    /// The empty place before the codes.
    #[inline]
    pub(crate) fn start(self) -> Self {
        Self { end: self.start, ..self }
    }

    /// The empty place after them.
    #[inline]
    pub(crate) fn end(self) -> Self {
        Self { start: self.end, ..self }
    }

    /// Which of the run's shared texts belong to the codes.
    pub(super) fn outside(self, bytes: &[u8]) -> Range<usize> {
        let start = count_outside(&bytes[Trailer::of(bytes).tags(bytes).start..self.start.tag]);
        start..start + count_outside(&bytes[self.start.tag..self.end.tag])
    }
}

#[inline]
fn count_outside(tags: &[u8]) -> usize {
    tags.iter().filter(|tag| **tag == OUTSIDE).count()
}

/// All the codes of a buffer, or some that lie together.
#[derive(Clone, Copy, Default)]
pub(crate) struct Run<'a> {
    bytes: &'a [u8],
    span: Span,
    outside: &'a [Shared],
}

impl<'a> Run<'a> {
    /// The first body is at `start`.
    #[inline(always)]
    pub(super) fn of(bytes: &'a [u8], start: usize, outside: &'a [Shared]) -> Self {
        let tags = Trailer::of(bytes).tags(bytes);
        let start = Place { tag: tags.start, body: start };
        Self {
            bytes,
            span: Span { start, end: Place { tag: tags.end, body: tags.start } },
            outside,
        }
    }

    #[inline]
    pub(crate) fn span(self) -> Span {
        self.span
    }

    #[inline]
    pub(crate) fn is_empty(self) -> bool {
        self.len() == 0
    }

    #[inline(always)]
    fn tags(self) -> &'a [u8] {
        &self.bytes[self.span.start.tag..self.span.end.tag]
    }

    #[inline(always)]
    fn after(self, at: usize, tag: u8) -> usize {
        at + stored_bytes(tag, |frame| &self.bytes[at..at + frame])
    }

    #[inline(always)]
    fn before(self, at: usize, tag: u8) -> usize {
        at - stored_bytes(tag, |frame| &self.bytes[at - frame..at])
    }

    #[inline(always)]
    fn after_all(self, mut at: usize, tags: &[u8]) -> usize {
        for tag in tags {
            at = self.after(at, *tag);
        }
        at
    }

    #[inline(always)]
    fn before_all(self, mut at: usize, tags: &[u8]) -> usize {
        for tag in tags.iter().rev() {
            at = self.before(at, *tag);
        }
        at
    }

    /// The first `count` codes, and the others. The place is found from the nearer end.
    #[inline(always)]
    pub(crate) fn split_at(self, count: usize) -> (Self, Self) {
        let (lower, upper) = self.tags().split_at(count);
        let body = if lower.len() <= upper.len() {
            self.after_all(self.span.start.body, lower)
        } else {
            self.before_all(self.span.end.body, upper)
        };
        self.split_at_body(count, body)
    }

    #[inline(always)]
    fn split_at_body(self, count: usize, body: usize) -> (Self, Self) {
        let place = Place { tag: self.span.start.tag + count, body };
        let shared = if self.outside.is_empty() { 0 } else { count_outside(&self.tags()[..count]) };
        let (lower, upper) = self.outside.split_at(shared);
        (
            Self { span: Span { end: place, ..self.span }, outside: lower, ..self },
            Self { span: Span { start: place, ..self.span }, outside: upper, ..self },
        )
    }

    /// The codes up to and with the row of `width` that starts at `index`, and those from there on.
    #[inline(always)]
    pub(crate) fn around(self, index: usize, width: usize) -> (Self, Self) {
        let later = self.split_at(index).1;
        (self.split_at_body(index + width, later.split_at(width).0.span.end.body).0, later)
    }

    #[inline(always)]
    pub(crate) fn slice(self, codes: Range<usize>) -> Self {
        self.split_at(codes.start).1.split_at(codes.len()).0
    }

    /// The codes that follow `part`, which is a part of this run.
    #[inline]
    pub(crate) fn after_part(self, part: Self) -> Self {
        self.split_at_body(part.span.end.tag - self.span.start.tag, part.span.end.body).1
    }

    /// The run in rows of `width` codes.
    #[inline]
    pub(crate) fn rows(mut self, width: usize) -> impl Iterator<Item = Self> + Clone {
        std::iter::from_fn(move || {
            let row;
            (row, self) = (!self.is_empty()).then(|| self.split_at(width))?;
            Some(row)
        })
    }

    /// The next code, which must be there.
    #[inline(always)]
    pub(crate) fn take_cell(&mut self) -> Cell<'a> {
        self.next().expect("a row is whole")
    }

    /// The first row of `WIDTH` codes that starts with `wanted`.
    #[inline(always)]
    pub(crate) fn find_row<const WIDTH: usize>(self, wanted: Cell) -> Option<Self> {
        if wanted.tag >= MEDIUM {
            return self.find_long(WIDTH, wanted);
        }
        let head = &wanted.body[..wanted.body.len().min(8)];
        let (word, mask) = (load(head), !u64::MAX.unbounded_shl(8 * head.len() as u32));
        let mut at = self.span.start.body;
        for (row, tags) in self.tags().as_chunks::<WIDTH>().0.iter().enumerate() {
            // Equal tags are common, so one branch on both tests is easier to predict.
            if (word_at(self.bytes, at) ^ word) & mask | u64::from(tags[0] ^ wanted.tag) == 0
                && (wanted.body.len() <= 8 || self.bytes[at..].starts_with(wanted.body))
            {
                let end = self.after_all(at, tags);
                return Some(self.split_at_body(row * WIDTH, at).1.split_at_body(WIDTH, end).0);
            }
            at = self.after_all(at, tags);
        }
        None
    }

    #[inline(never)]
    fn find_long(self, width: usize, wanted: Cell) -> Option<Self> {
        self.rows(width).find(|row| { *row }.take_cell().is(wanted))
    }

    /// The numbers that end the rows of `WIDTH` codes. It is quick where few rows have one.
    #[inline]
    pub(crate) fn numbers_in_last_column<const WIDTH: usize>(
        mut self,
    ) -> impl Iterator<Item = i64> {
        std::iter::from_fn(move || {
            let row = self
                .tags()
                .as_chunks::<WIDTH>()
                .0
                .iter()
                .position(|tags| tags[WIDTH - 1] != EMPTY)?;
            self = self.split_at((row + 1) * WIDTH - 1).1;
            self.next()?.number()
        })
    }

    /// The run from the first row for which `is_before` fails. It must hold for the first rows only,
    /// and is shown a run that starts with the row.
    #[inline(always)]
    pub(crate) fn skip_rows_before(self, width: usize, is_before: impl Fn(Self) -> bool) -> Self {
        let mut open = self;
        while !open.is_empty() {
            let (lower, upper) = open.split_at(open.len() / width / 2 * width);
            open = if is_before(upper) { upper.split_at(width).1 } else { lower };
        }
        self.split_at_body(open.span.start.tag - self.span.start.tag, open.span.start.body).1
    }
}

impl<'a> Iterator for Run<'a> {
    type Item = Cell<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Cell<'a>> {
        let Place { tag: at, body: start } = self.span.start;
        let tag = (at < self.span.end.tag).then(|| self.bytes[at])?;
        self.span.start = Place { tag: at + 1, body: self.after(start, tag) };
        match tag {
            OUTSIDE => self.outside.split_off_first().map(Cell::outside),
            _ => Some(Cell::inside(tag, &self.bytes[start..self.span.start.body])),
        }
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.span.end.tag - self.span.start.tag;
        (len, Some(len))
    }
}

impl<'a> DoubleEndedIterator for Run<'a> {
    #[inline(always)]
    fn next_back(&mut self) -> Option<Cell<'a>> {
        let Place { tag: after, body: end } = self.span.end;
        let tag = (after > self.span.start.tag).then(|| self.bytes[after - 1])?;
        self.span.end = Place { tag: after - 1, body: self.before(end, tag) };
        match tag {
            OUTSIDE => self.outside.split_off_last().map(Cell::outside),
            _ => Some(Cell::inside(tag, &self.bytes[self.span.end.body..end])),
        }
    }
}

impl ExactSizeIterator for Run<'_> {
    #[inline]
    fn len(&self) -> usize {
        self.size_hint().0
    }
}

/// Bytes that can hold a run.
pub(crate) trait Buffer {
    fn bytes(&self) -> &[u8];

    /// Ends with `len` bytes. `change` sees the longer of the old and the new length.
    fn resize_around(&mut self, len: usize, change: impl FnOnce(&mut [u8]));

    /// Replaces everything from `start` on.
    fn replace_from(&mut self, start: usize, bytes: &[u8]) {
        let end = start + bytes.len();
        self.resize_around(end, |all| all[start..end].copy_from_slice(bytes));
    }
}

/// It grows by the allocator's own steps.
impl Buffer for Vec<u8> {
    #[inline]
    fn bytes(&self) -> &[u8] {
        self
    }

    #[inline]
    fn resize_around(&mut self, len: usize, change: impl FnOnce(&mut [u8])) {
        if len > self.capacity() {
            self.reserve_exact(block_bytes(len) - self.len());
        }
        self.resize(len.max(self.len()), 0);
        change(self);
        self.truncate(len);
    }
}

/// Replaces the codes at `span` with `cells`.
#[inline]
pub(crate) fn splice(buffer: &mut impl Buffer, Span { start, end }: Span, cells: &[Cell]) {
    let old = Trailer::of(buffer.bytes());
    let new = Trailer { count: old.count - (end.tag - start.tag) + cells.len(), ..old };
    // Two stretches stay: from the later bodies to the earlier tags, and the later tags.
    let (middle, tail) = (end.body..start.tag, end.tag..old.tags(buffer.bytes()).end);
    let middle_to = start.body + cells.iter().map(|cell| cell.stored_bytes()).sum::<usize>();
    let tags_to = middle_to + middle.len();
    let tail_to = tags_to + cells.len();
    let len = tail_to + tail.len() + new.len();
    buffer.resize_around(len, |bytes| {
        let mut moves = [(middle, middle_to), (tail, tail_to)];
        if middle_to > end.body {
            moves.reverse();
        }
        for (from, to) in moves {
            if from.start != to && !from.is_empty() {
                bytes.copy_within(from, to);
            }
        }
        let mut at = start.body;
        for (cell, tag_at) in cells.iter().zip(tags_to..) {
            bytes[tag_at] = cell.tag;
            cell.store(|piece| {
                bytes[at..at + piece.len()].copy_from_slice(piece);
                at += piece.len();
            });
        }
        new.write(&mut bytes[..len]);
    });
}

/// Makes a whole run at once.
#[derive(Default)]
pub(crate) struct RunBuilder {
    bytes: SmallVec<[u8; 512]>,
    tags: SmallVec<[u8; 128]>,
    flags: u8,
    pub(super) outside: Vec<Shared>,
}

impl RunBuilder {
    /// For a [`Sheet`](super::Sheet) with these stems.
    #[inline]
    pub(crate) fn with_stems(stems: &[&[u8]]) -> Self {
        let mut builder = Self::default();
        for (column, stem) in stems.iter().enumerate().filter(|(_, stem)| !stem.is_empty()) {
            builder.flags |= 1 << column;
            builder.bytes.push(stem.len() as u8);
            builder.bytes.extend_from_slice(stem);
        }
        builder
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, cell: Cell) {
        self.tags.push(cell.tag);
        cell.store(|piece| self.bytes.extend_from_slice(piece));
        if let Some(shared) = cell.shared {
            self.outside.push(shared.clone());
        }
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.tags.clear();
    }

    /// Call it once, after the last push.
    #[inline]
    pub(crate) fn finish(&mut self) -> &[u8] {
        let trailer = Trailer { flags: self.flags, count: self.tags.len() };
        self.bytes.extend_from_slice(&self.tags);
        self.bytes.resize(self.bytes.len() + trailer.len(), 0);
        trailer.write(&mut self.bytes);
        &self.bytes
    }
}
