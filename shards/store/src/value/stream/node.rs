//! A run of neighbouring records in one buffer. (Redis calls a stream's records its entries.)
//!
//! ```text
//! node:   size of names | number of names | names | records
//! record: size of body * 2, plus 1 if it shares the names | id | body
//! body:   values, if it shares the names; else names and values in turn
//! ```
//!
//! The names are those of the node's first record. Numbers are varints, and each name or value
//! follows its length. An id is counted from the node's base, so a record can simply be cut out.

use std::ops::Range;

use super::StreamId;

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
    /// How many items [`Self::fields`] gives.
    #[inline]
    pub fn field_count(self) -> usize {
        match self.names {
            Some(mut names) => 2 * take_number(&mut names) as usize,
            None => Strings(self.body).count(),
        }
    }

    /// Names and values in turn.
    #[inline]
    pub fn fields(self) -> impl Iterator<Item = &'a [u8]> {
        let (mut names, mut body) = (self.names.map(Strings::after_count), Strings(self.body));
        let mut is_name = false;
        std::iter::from_fn(move || {
            is_name = !is_name;
            names.as_mut().filter(|_| is_name).unwrap_or(&mut body).next()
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
        let head = take_number(&mut self.rest);
        let (ms, sequence) = (take_number(&mut self.rest), take_number(&mut self.rest));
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
        let mut strings = Strings(self.bytes);
        let names = strings.next().expect("a node starts with its names");
        Records { base: self.base, names, rest: strings.0 }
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
        let records = self.records();
        let step = if shares(records.names, fields) { 2 } else { 1 };
        let size = records.rest.len() + strings_size(fields.iter().skip(step - 1).step_by(step));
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
        let (names, count) = (fields.iter().step_by(2), fields.len() as u64 / 2);
        let mut bytes = Vec::with_capacity(strings_size(fields.iter()) + 32);
        put_number(&mut bytes, (number_size(count) + strings_size(names.clone())) as u64);
        put_number(&mut bytes, count);
        names.for_each(|name| put_string(&mut bytes, name));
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
        let body = fields.iter().skip(shared).step_by(1 + shared);
        let ms = id.ms - self.base.ms;
        let sequence = if ms == 0 { id.sequence - self.base.sequence } else { id.sequence };
        for number in [(strings_size(body.clone()) * 2 + shared) as u64, ms, sequence] {
            put_number(&mut self.bytes, number);
        }
        body.for_each(|string| put_string(&mut self.bytes, string));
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
    Strings::after_count(names).eq(fields.iter().copied().step_by(2))
}

struct Strings<'a>(&'a [u8]);

impl<'a> Strings<'a> {
    #[inline]
    fn after_count(mut bytes: &'a [u8]) -> Self {
        take_number(&mut bytes);
        Self(bytes)
    }
}

impl<'a> Iterator for Strings<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        if self.0.is_empty() {
            return None;
        }
        let len = take_number(&mut self.0) as usize;
        self.0.split_off(..len)
    }
}

fn put_string(out: &mut Vec<u8>, string: &[u8]) {
    put_number(out, string.len() as u64);
    out.extend_from_slice(string);
}

fn strings_size<'a>(strings: impl Iterator<Item = &'a &'a [u8]>) -> usize {
    strings.map(|string| number_size(string.len() as u64) + string.len()).sum()
}

fn number_size(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

#[inline]
pub(super) fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub(super) fn take_number(bytes: &mut &[u8]) -> u64 {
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
