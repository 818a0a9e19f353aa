//! Lists: a count and one run of elements while they fit in a page, then a tree of such runs.

mod run;
#[cfg(test)]
mod tests;
mod tree;

use std::ops::Range;

use run::Run;
use shardkeep_rdb::{self as rdb, ValueType, Visitor};
use smallvec::SmallVec;
use tree::PAGE_BYTES;
pub(crate) use tree::PagedList;

use super::{Edit, Kind, Large, Stored, View};
use crate::Entry;
use crate::codec::ValueWriter;
use crate::entry::Form;

/// The count that starts a packed list. A new list has no payload at all.
const COUNT_BYTES: usize = size_of::<u16>();

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ListEnd {
    Head,
    Tail,
}

impl ListEnd {
    /// The places of the `count` elements at this end of `len`, or of all if they are fewer.
    #[inline]
    pub fn range(self, count: usize, len: usize) -> Range<usize> {
        match self {
            Self::Head => 0..count.min(len),
            Self::Tail => len.saturating_sub(count)..len,
        }
    }
}

#[derive(Clone, Copy)]
pub struct List<'a>(Elements<'a>);

#[derive(Clone, Copy)]
enum Elements<'a> {
    Packed(Run<'a>),
    Paged(&'a PagedList),
}

impl<'a> View<'a> for List<'a> {
    const KIND: Kind = Kind::List;

    #[inline]
    fn of(entry: &'a Entry) -> Self {
        Self(match entry.form() {
            Form::Packed([low, high, bytes @ ..]) => {
                Elements::Packed(Run { bytes, len: u16::from_le_bytes([*low, *high]).into() })
            }
            Form::Packed(_) => Elements::Packed(Run::default()),
            Form::Large(Large::List(tree)) => Elements::Paged(tree),
            Form::Large(_) => unreachable!("the entry is a list"),
        })
    }
}

impl Default for List<'_> {
    fn default() -> Self {
        Self(Elements::Packed(Run::default()))
    }
}

impl<'a> List<'a> {
    #[inline]
    pub fn len(self) -> usize {
        match self.0 {
            Elements::Packed(run) => run.len,
            Elements::Paged(tree) => tree.len(),
        }
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        let (run, index) = (index < self.len()).then(|| self.run_at(index))?;
        run.slice(index..index + 1).next()
    }

    #[inline]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = &'a [u8]> + ExactSizeIterator {
        self.range(0..self.len())
    }

    /// `range` must lie in the list.
    #[inline]
    pub fn range(
        self,
        range: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = &'a [u8]> + ExactSizeIterator {
        Walk { list: self, range, front: Run::default(), back: Run::default() }
    }

    /// The elements from one end on.
    #[inline]
    pub fn iter_from(self, end: ListEnd) -> impl Iterator<Item = &'a [u8]> {
        let mut elements = self.iter();
        std::iter::from_fn(move || match end {
            ListEnd::Head => elements.next(),
            ListEnd::Tail => elements.next_back(),
        })
    }

    /// The places of `wanted` among the `most` elements nearest to `end`, from there on.
    pub fn positions(
        self,
        wanted: &[u8],
        end: ListEnd,
        most: usize,
    ) -> impl Iterator<Item = usize> {
        let nearest = self.iter_from(end).take(most).enumerate();
        nearest.filter(move |(_, element)| *element == wanted).map(move |(steps, _)| match end {
            ListEnd::Head => steps,
            ListEnd::Tail => self.len() - 1 - steps,
        })
    }

    #[inline]
    fn run_at(self, index: usize) -> (Run<'a>, usize) {
        match self.0 {
            Elements::Packed(run) => (run, index),
            Elements::Paged(tree) => tree.leaf_at(index),
        }
    }
}

/// Walks a range of a list, and looks up the next run whenever one is used up.
struct Walk<'a> {
    list: List<'a>,
    range: Range<usize>,
    front: Run<'a>,
    back: Run<'a>,
}

impl<'a> Iterator for Walk<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let index = self.range.next()?;
        if self.front.len == 0 {
            let (run, index) = self.list.run_at(index);
            self.front = run.slice(index..run.len);
        }
        self.front.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.range.size_hint()
    }
}

impl<'a> DoubleEndedIterator for Walk<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<&'a [u8]> {
        let index = self.range.next_back()?;
        if self.back.len == 0 {
            let (run, index) = self.list.run_at(index);
            self.back = run.slice(0..index + 1);
        }
        self.back.next_back()
    }
}

impl ExactSizeIterator for Walk<'_> {}

impl Stored for List<'_> {
    fn is_emptied(self) -> bool {
        self.is_empty()
    }

    fn encoding(self) -> &'static str {
        match self.0 {
            Elements::Packed(_) => "listpack",
            Elements::Paged(_) => "quicklist",
        }
    }

    fn value_type(self) -> ValueType {
        ValueType::List
    }

    #[inline]
    fn write(self, writer: &mut ValueWriter) {
        writer.length(self.len());
        self.iter().for_each(|element| writer.string(element));
    }

    fn decode(key: &[u8], value_type: ValueType, raw: &[u8]) -> Result<Entry, rdb::Error> {
        struct Builder(Entry);
        impl Visitor for Builder {
            #[inline]
            fn list_element(&mut self, element: &[u8]) -> Result<(), rdb::Error> {
                ListMut::of(&mut self.0).push(ListEnd::Tail, element);
                Ok(())
            }
        }
        let mut builder = Builder(Entry::empty(key, Kind::List));
        rdb::decode(value_type, raw, &mut builder).map(|()| builder.0)
    }
}

pub struct ListMut<'a>(&'a mut Entry);

impl<'a> Edit<'a> for ListMut<'a> {
    const KIND: Kind = Kind::List;

    #[inline]
    fn of(entry: &'a mut Entry) -> Self {
        Self(entry)
    }
}

impl ListMut<'_> {
    #[inline]
    pub fn view(&self) -> List<'_> {
        List::of(self.0)
    }

    #[inline]
    pub fn push(&mut self, end: ListEnd, element: &[u8]) {
        self.insert(if end == ListEnd::Head { 0 } else { self.view().len() }, element);
    }

    /// `index` is at most the length.
    #[inline]
    pub fn insert(&mut self, index: usize, element: &[u8]) {
        let Elements::Packed(run) = self.view().0 else {
            return self.tree().insert(index, element);
        };
        if run.bytes.len() + run::encoded_len(element) > PAGE_BYTES {
            let tree = PagedList::around(run, index, element);
            return self.0.make_large(Large::List(tree));
        }
        let (offset, len, mut encoded) = (run.offset(index), run.len, SmallVec::<[u8; 256]>::new());
        run::encode(element, |piece| encoded.extend_from_slice(piece));
        self.splice_packed(offset..offset, &encoded, len + 1);
    }

    /// `index` must be that of an element.
    pub fn set(&mut self, index: usize, element: &[u8]) {
        self.remove(index..index + 1);
        self.insert(index, element);
    }

    /// `range` must lie in the list.
    #[inline]
    pub fn remove(&mut self, range: Range<usize>) {
        match self.view().0 {
            _ if range.is_empty() => {}
            Elements::Packed(run) => {
                self.splice_packed(run.span(range.clone()), b"", run.len - range.len());
            }
            Elements::Paged(_) => self.remove_paged(range, None),
        }
    }

    /// Removes up to `most` elements that equal `unwanted`, from `end` on. Returns how many.
    pub fn remove_equal(&mut self, unwanted: &[u8], end: ListEnd, most: usize) -> usize {
        let (mut count, mut first, mut last) = (0, usize::MAX, 0);
        for index in self.view().positions(unwanted, end, usize::MAX).take(most) {
            (count, first, last) = (count + 1, first.min(index), last.max(index));
        }
        match self.view().0 {
            _ if count == 0 => {}
            Elements::Packed(run) => {
                let (kept, _) = run.without(first..last + 1, unwanted).expect("some are equal");
                self.splice_packed(0..run.bytes.len(), &kept, run.len - count);
            }
            Elements::Paged(_) => self.remove_paged(first..last + 1, Some(unwanted)),
        }
        count
    }

    /// A list is packed again at half a page, so that one near the limit does not go to and fro.
    #[inline]
    fn remove_paged(&mut self, range: Range<usize>, only: Option<&[u8]>) {
        let tree = self.tree();
        tree.remove(range, only);
        if tree.run_bytes() <= PAGE_BYTES / 2 {
            self.pack();
        }
    }

    #[cold]
    fn pack(&mut self) {
        let mut payload = (self.view().len() as u16).to_le_bytes().to_vec();
        for element in self.view().iter() {
            run::encode(element, |piece| payload.extend_from_slice(piece));
        }
        self.0.make_packed(&payload);
    }

    /// Replaces `span` of the packed run, which then has `len` elements.
    #[inline]
    fn splice_packed(&mut self, span: Range<usize>, bytes: &[u8], len: usize) {
        let old_count = if matches!(self.0.form(), Form::Packed([])) { 0 } else { COUNT_BYTES };
        self.0.splice(0..old_count, &(len as u16).to_le_bytes());
        self.0.splice(COUNT_BYTES + span.start..COUNT_BYTES + span.end, bytes);
    }

    #[inline]
    fn tree(&mut self) -> &mut PagedList {
        let Some(Large::List(tree)) = self.0.large_mut() else { unreachable!("the list is large") };
        tree
    }
}
