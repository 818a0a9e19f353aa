//! A run of neighbouring records in one buffer. (Redis calls a stream's records its entries.)
//!
//! ```text
//! node:   size of names | number of names | names | records
//! record: size of body * 2, plus 1 if it shares the names | id | body
//! body:   values, if it shares the names; else names and values in turn
//! ```
//!
//! The names are those of the node's first record. Numbers are varints, and each name or value
//! is a code without a stem. An id is counted from the node's base, so a record can simply be cut out.

use std::ops::Range;

use smallvec::SmallVec;

use super::StreamId;
use crate::block_bytes;
use crate::packed::{Cell, Code, Item, put_varint, take_varint};

/// Whatever the limits say. An edit moves the bytes of a node, and may have to copy them all.
const MOST_NODE_BYTES: usize = 256 * 1024;

/// When a node is full. Zero means no limit.
#[derive(Debug, Clone, Copy)]
pub struct NodeLimits {
    pub records: usize,
    pub bytes: usize,
}

impl Default for NodeLimits {
    fn default() -> Self {
        Self { records: 100, bytes: 4096 }
    }
}

/// It has at least one record.
#[derive(Clone, Copy)]
pub(super) struct Node<B> {
    /// The id of the record that it started with.
    pub(super) base: StreamId,
    pub(super) last_id: StreamId,
    pub(super) len: usize,
    /// Counts deleted records too, so that nodes end where Redis's do.
    pub(super) added: usize,
    pub(super) bytes: B,
}

/// One id, with its names and values.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub id: StreamId,
    /// The node's names, after their number, if it shares them.
    names: Option<&'a [u8]>,
    body: &'a [u8],
}

impl<'a> Record<'a> {
    /// How many items [`Self::items`] gives.
    #[inline]
    pub fn field_count(self) -> usize {
        match self.names {
            Some(mut names) => 2 * take_varint(&mut names) as usize,
            None => Cells(self.body).count(),
        }
    }

    /// Names and values in turn.
    #[inline]
    pub fn items(self) -> impl Iterator<Item = Item<'a>> {
        let (mut names, mut body) = (self.names.map(Cells::after_count), Cells(self.body));
        let mut is_name = false;
        std::iter::from_fn(move || {
            is_name = !is_name;
            names.as_mut().filter(|_| is_name).unwrap_or(&mut body).next().map(|it| it.text(b""))
        })
    }
}

#[derive(Clone)]
pub(super) struct Records<'a> {
    base: StreamId,
    names: &'a [u8],
    rest: &'a [u8],
}

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    #[inline]
    fn next(&mut self) -> Option<Record<'a>> {
        if self.rest.is_empty() {
            return None;
        }
        let head = take_varint(&mut self.rest);
        let (ms, sequence) = (take_varint(&mut self.rest), take_varint(&mut self.rest));
        let sequence = if ms == 0 { self.base.sequence + sequence } else { sequence };
        let body;
        (body, self.rest) = self.rest.split_at((head / 2) as usize);
        let names = (head % 2 == 1).then_some(self.names);
        Some(Record { id: StreamId { ms: self.base.ms + ms, sequence }, names, body })
    }
}

impl<'a> Node<&'a [u8]> {
    #[inline]
    pub(super) fn records(self) -> Records<'a> {
        let mut bytes = self.bytes;
        let size = take_varint(&mut bytes) as usize;
        let (names, rest) = bytes.split_at(size);
        Records { base: self.base, names, rest }
    }

    /// Where the records at `places` lie.
    fn span(self, places: Range<usize>) -> Range<usize> {
        let mut records = self.records();
        let mut skip = |count| {
            records.by_ref().take(count).for_each(drop);
            self.bytes.len() - records.rest.len()
        };
        skip(places.start)..skip(places.len())
    }

    /// Whether a record of these fields belongs in this node rather than in a new one.
    pub(super) fn has_room(self, fields: &[&[u8]], limits: NodeLimits) -> bool {
        let or_most = |limit: usize| if limit == 0 { usize::MAX } else { limit };
        // Like Redis, it counts the names of the new record even if they will be shared.
        let size = self.bytes.len() + fields.iter().map(|field| field.len()).sum::<usize>();
        self.added < or_most(limits.records) && size < or_most(limits.bytes).min(MOST_NODE_BYTES)
    }
}

impl<B> Node<B> {
    #[inline]
    pub(super) fn with_bytes<C>(&self, bytes: C) -> Node<C> {
        let Self { base, last_id, len, added, .. } = *self;
        Node { base, last_id, len, added, bytes }
    }
}

impl Node<Vec<u8>> {
    pub(super) fn new(id: StreamId, fields: &[&[u8]]) -> Self {
        let (names, count) = (codes(fields.iter().step_by(2)), fields.len() as u64 / 2);
        let mut bytes =
            Vec::with_capacity(fields.iter().map(|it| it.len() + 1).sum::<usize>() + 32);
        put_varint(&mut bytes, (varint_size(count) + codes_size(&names)) as u64);
        put_varint(&mut bytes, count);
        names.iter().for_each(|name| name.cell().put(&mut bytes));
        let mut node = Self { base: id, last_id: id, len: 0, added: 0, bytes };
        node.push(id, fields);
        node
    }

    #[inline]
    pub(super) fn view(&self) -> Node<&[u8]> {
        self.with_bytes(&self.bytes[..])
    }

    pub(super) fn push(&mut self, id: StreamId, fields: &[&[u8]]) {
        let shared = usize::from(shares(self.view().records().names, fields));
        let body = codes(fields.iter().skip(shared).step_by(1 + shared));
        let ms = id.ms - self.base.ms;
        let sequence = if ms == 0 { id.sequence - self.base.sequence } else { id.sequence };
        let numbers = [(codes_size(&body) * 2 + shared) as u64, ms, sequence];
        let len =
            self.bytes.len() + numbers.map(varint_size).iter().sum::<usize>() + codes_size(&body);
        if len > self.bytes.capacity() {
            // Doubling would leave up to half of a short stream's memory unused.
            self.bytes.reserve_exact(block_bytes(len) - self.bytes.len());
        }
        for number in numbers {
            put_varint(&mut self.bytes, number);
        }
        body.iter().for_each(|code| code.cell().put(&mut self.bytes));
        (self.last_id, self.len, self.added) = (id, self.len + 1, self.added + 1);
    }

    /// Removes some records, but not all.
    pub(super) fn remove(&mut self, places: Range<usize>) {
        self.bytes.drain(self.view().span(places.clone()));
        if places.end == self.len {
            self.last_id = self.view().records().last().expect("a record is left").id;
        }
        self.len -= places.len();
        if self.bytes.len() * 4 < self.bytes.capacity() {
            self.bytes.shrink_to_fit();
        }
    }
}

fn shares(names: &[u8], fields: &[&[u8]]) -> bool {
    Cells::after_count(names).map(|name| name.text(b"")).eq(fields.iter().step_by(2))
}

struct Cells<'a>(&'a [u8]);

impl<'a> Cells<'a> {
    #[inline]
    fn after_count(mut bytes: &'a [u8]) -> Self {
        take_varint(&mut bytes);
        Self(bytes)
    }
}

impl<'a> Iterator for Cells<'a> {
    type Item = Cell<'a>;

    #[inline]
    fn next(&mut self) -> Option<Cell<'a>> {
        Cell::take(&mut self.0)
    }
}

#[inline]
fn codes<'a>(texts: impl Iterator<Item = &'a &'a [u8]>) -> SmallVec<[Code<'a>; 4]> {
    texts.map(|text| Code::of(text, b"")).collect()
}

fn codes_size(codes: &[Code]) -> usize {
    codes.iter().map(|code| 1 + code.cell().stored_bytes()).sum()
}

fn varint_size(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}
