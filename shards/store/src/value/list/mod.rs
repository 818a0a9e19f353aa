//! Lists: one sheet of elements while they fit in a page, then a tree of such sheets.

mod leaf;
#[cfg(test)]
mod tests;
mod tree;

use std::ops::Range;

use leaf::Leaf;
use shardkeep_rdb::{self as rdb, ValueType, Visitor};
use shardkeep_resp::parse_i64;
use smallvec::SmallVec;
pub(crate) use tree::PagedList;

use super::{Edit, Item, Kind, Large, Stored, View, Walk};
use crate::Entry;
use crate::codec::ValueWriter;
use crate::entry::Form;
use crate::limits::{self, Fit};
use crate::packed::{Buffer, Cell, Code};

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
    Packed(&'a [u8]),
    Paged(&'a PagedList),
}

impl<'a> View<'a> for List<'a> {
    const KIND: Kind = Kind::List;

    #[inline]
    fn of(entry: &'a Entry) -> Self {
        Self(match entry.form() {
            Form::Packed(payload) => Elements::Packed(payload),
            Form::Large(Large::List(tree)) => Elements::Paged(tree),
            Form::Large(_) => unreachable!("the entry is a list"),
        })
    }
}

impl Default for List<'_> {
    fn default() -> Self {
        Self(Elements::Packed(&[]))
    }
}

impl<'a> List<'a> {
    #[inline]
    pub fn len(self) -> usize {
        match self.0 {
            Elements::Packed(payload) => Leaf::of(payload).len(),
            Elements::Paged(tree) => tree.len(),
        }
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn element(self, index: usize) -> Option<Item<'a>> {
        (index < self.len()).then(|| self.elements_in(index..index + 1).next())?
    }

    #[inline]
    pub fn elements(self) -> impl DoubleEndedIterator<Item = Item<'a>> + ExactSizeIterator {
        self.elements_in(0..self.len())
    }

    /// `range` must lie in the list.
    #[inline]
    pub fn elements_in(
        self,
        range: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = Item<'a>> + ExactSizeIterator {
        self.cells(range).map(|(cell, stem)| cell.text(stem))
    }

    /// The elements from one end on.
    #[inline]
    pub fn elements_from(self, end: ListEnd) -> impl Iterator<Item = Item<'a>> {
        let mut elements = self.elements();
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
        let mut open = end.range(most, self.len());
        // The places in one leaf, with the next one last.
        let mut found = SmallVec::<[usize; 4]>::new();
        std::iter::from_fn(move || {
            while found.is_empty() && !open.is_empty() {
                let nearest = if end == ListEnd::Head { open.start } else { open.end - 1 };
                let (Leaf { run, stem }, index) = self.leaf_at(nearest);
                let start = nearest - index;
                let searched = open.start.max(start)..open.end.min(start + run.len());
                let (mut rest, code) = (
                    run.slice(searched.start - start..searched.end - start),
                    Code::of(wanted, stem),
                );
                while let Some(row) = rest.find_row::<1>(code.cell()) {
                    rest = rest.after_part(row);
                    found.push(searched.end - rest.len() - 1);
                }
                match end {
                    ListEnd::Head => {
                        open.start = searched.end;
                        found.reverse();
                    }
                    ListEnd::Tail => open.end = searched.start,
                }
            }
            found.pop()
        })
    }

    #[inline]
    fn cells(
        self,
        range: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (Cell<'a>, &'a [u8])> + ExactSizeIterator {
        Walk::new(range, move |index| {
            let (leaf, index) = self.leaf_at(index);
            leaf.around(index)
        })
    }

    #[inline]
    fn leaf_at(self, index: usize) -> (Leaf<'a>, usize) {
        match self.0 {
            Elements::Packed(payload) => (Leaf::of(payload), index),
            Elements::Paged(tree) => tree.leaf_at(index),
        }
    }
}

/// What an element takes in Redis's listpack.
fn listpack_bytes(element: Item) -> usize {
    match (parse_i64(&element), element.len()) {
        (Some(0..128), _) => 2,
        (Some(-4096..4096), _) => 3,
        (Some(number), _) => match number.max(!number).ilog2() + 2 {
            ..=16 => 4,
            17..=24 => 5,
            25..=32 => 6,
            _ => 10,
        },
        (None, len @ ..64) => len + 2,
        (None, len @ ..126) => len + 3,
        (None, len @ ..4096) => len + 4,
        (None, len) => len + 7,
    }
}

impl Stored for List<'_> {
    fn is_emptied(self) -> bool {
        self.is_empty()
    }

    /// Codes are shorter than Redis's, so a list stays packed for longer than it says.
    fn encoding(self, fit: Fit) -> &'static str {
        const HEADER_BYTES: usize = 7;
        let bytes = || HEADER_BYTES + self.elements().map(listpack_bytes).sum::<usize>();
        if fit == Fit::Packed && bytes() <= limits::list().1 { "listpack" } else { "quicklist" }
    }

    fn value_type(self) -> ValueType {
        ValueType::List
    }

    #[inline]
    fn write(self, writer: &mut ValueWriter) {
        writer.length(self.len());
        self.elements().for_each(|element| writer.string(&element));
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
        let Elements::Packed(payload) = self.view().0 else {
            return self.tree().insert(index, element);
        };
        let (len, (most_elements, most_bytes)) = (Leaf::of(payload).len(), limits::list());
        if !leaf::insert(self.0, index, element, |bytes| len < most_elements && bytes <= most_bytes)
        {
            let tree = PagedList::around(self.0.bytes(), index, element);
            self.0.make_large(Large::List(tree));
        }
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
            Elements::Packed(_) => leaf::remove(self.0, range),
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
            Elements::Packed(payload) => {
                let kept = Leaf::of(payload).without(first..last + 1, unwanted);
                self.0.replace_from(0, &kept.expect("some are equal"));
            }
            Elements::Paged(_) => self.remove_paged(first..last + 1, Some(unwanted)),
        }
        count
    }

    /// A list is packed again at half its limits, so that one near the limit does not go to and fro.
    #[inline]
    fn remove_paged(&mut self, range: Range<usize>, only: Option<&[u8]>) {
        let tree = self.tree();
        tree.remove(range, only);
        let (most_elements, most_bytes) = limits::list();
        if tree.len() <= most_elements / 2 && tree.sheet_bytes() <= most_bytes / 2 {
            self.pack();
        }
    }

    #[cold]
    fn pack(&mut self) {
        let mut packed = Entry::empty(self.0.key(), Kind::List);
        for (index, element) in self.view().elements().enumerate() {
            leaf::insert(&mut packed, index, &element, |_| true);
        }
        self.0.take_value_of(packed);
    }

    #[inline]
    fn tree(&mut self) -> &mut PagedList {
        let Some(Large::List(tree)) = self.0.large_mut() else { unreachable!("the list is large") };
        tree
    }
}
