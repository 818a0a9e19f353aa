//! Sorted sets: packed while they are small, then a pair of copy-on-write trees.
//!
//! Elements are in the order of their scores and then of their members. Every query by score or by
//! member comes down to a range of ranks. A score is never NaN, and a negative zero is stored as
//! zero, so that the two forms cannot be told apart.

mod packed;
mod paged;
#[cfg(test)]
mod tests;
mod tree;

use std::ops::Range;

use either::Either;
pub(crate) use paged::PagedSortedSet;
use shardkeep_rdb::{self as rdb, ValueType, Visitor};

use self::packed::{MAX_MEMBER_BYTES, MAX_MEMBERS, Record, Records};
use self::paged::Sorted;
use self::tree::Element;
use super::{Edit, Kind, Large, Stored, View};
use crate::codec::{ValueWriter, unless_duplicate};
use crate::entry::Form;
use crate::{Entry, ScanPosition};

/// A member and its score.
pub type Scored<'a> = (&'a [u8], f64);

#[inline]
fn scored(element: &Element) -> Scored<'_> {
    (element.member(), element.score())
}

fn element((member, score): Scored) -> Element {
    Element::new(member, score + 0.0)
}

#[derive(Clone, Copy)]
pub struct SortedSet<'a>(Elements<'a>);

#[derive(Clone, Copy)]
enum Elements<'a> {
    Packed(&'a [u8]),
    Paged(&'a PagedSortedSet),
}

impl<'a> View<'a> for SortedSet<'a> {
    const KIND: Kind = Kind::SortedSet;

    #[inline]
    fn of(entry: &'a Entry) -> Self {
        Self(match entry.form() {
            Form::Packed(payload) => Elements::Packed(payload),
            Form::Large(Large::SortedSet(paged)) => Elements::Paged(paged),
            Form::Large(_) => unreachable!("the entry is a sorted set"),
        })
    }
}

impl Default for SortedSet<'_> {
    fn default() -> Self {
        Self(Elements::Packed(&[]))
    }
}

impl<'a> SortedSet<'a> {
    #[inline]
    pub fn len(self) -> usize {
        match self.0 {
            Elements::Packed(payload) => Records::of(payload).len(),
            Elements::Paged(paged) => paged.len(),
        }
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn score(self, member: &[u8]) -> Option<f64> {
        match self.0 {
            Elements::Packed(payload) => packed::find(payload, member).map(|(score, _)| score),
            Elements::Paged(paged) => paged.score(member),
        }
    }

    pub fn rank_and_score(self, member: &[u8]) -> Option<(usize, f64)> {
        match self.0 {
            Elements::Packed(payload) => (Records::of(payload).enumerate())
                .find_map(|(rank, old)| (old.member() == member).then(|| (rank, old.score()))),
            Elements::Paged(paged) => {
                paged.score(member).map(|score| (paged.rank(member, score), score))
            }
        }
    }

    /// How many scores are less than `score`, or also equal to it.
    pub fn count_below_score(self, score: f64, or_equal: bool) -> usize {
        match self.0 {
            Elements::Packed(payload) => (Records::of(payload).map(Record::score))
                .take_while(|old| *old < score || (or_equal && *old == score))
                .count(),
            Elements::Paged(paged) => paged.count_below_score(score, or_equal),
        }
    }

    /// The same for members. Unless all scores are equal, the answer is some arbitrary rank.
    pub fn count_below_member(self, member: &[u8], or_equal: bool) -> usize {
        let is_below = |old: &[u8]| if or_equal { old <= member } else { old < member };
        match self.0 {
            Elements::Packed(payload) => {
                Records::of(payload).take_while(|old| is_below(old.member())).count()
            }
            Elements::Paged(paged) => paged.count_leading(is_below),
        }
    }

    /// From the lowest score up.
    #[inline]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = Scored<'a>> + ExactSizeIterator + Clone {
        self.range(0..self.len())
    }

    /// The elements with these ranks, which must all exist.
    #[inline]
    pub fn range(
        self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = Scored<'a>> + ExactSizeIterator + Clone {
        match self.0 {
            Elements::Packed(payload) => {
                Either::Left(Records::of(payload).narrowed(ranks).map(Record::scored))
            }
            Elements::Paged(paged) => {
                Either::Right(paged.range(ranks).map(|slot| scored(&slot.element)))
            }
        }
    }

    pub fn random(self, random: &mut fastrand::Rng) -> Option<Scored<'a>> {
        self.range(random.usize(..self.len().max(1))..self.len()).next()
    }

    /// Visits the next few elements, and returns where to go on. A packed set comes whole.
    pub fn scan(
        self,
        from: ScanPosition,
        mut visit: impl FnMut(Scored<'a>),
    ) -> Option<ScanPosition> {
        match self.0 {
            Elements::Packed(_) => {
                self.iter().for_each(visit);
                None
            }
            Elements::Paged(paged) => paged.scan(from, |element| visit(scored(element))),
        }
    }
}

impl Entry {
    /// A sorted set of `elements`, in any order. Their members must be distinct.
    pub fn sorted_set<'a>(key: &[u8], elements: impl Iterator<Item = Scored<'a>>) -> Self {
        build(key, Sorted::of(elements.map(element).collect()))
    }
}

fn build(key: &[u8], sorted: Sorted) -> Entry {
    let elements = || sorted.by_score.iter().map(|slot| scored(&slot.element));
    if elements().len() <= MAX_MEMBERS && elements().all(|old| old.0.len() <= MAX_MEMBER_BYTES) {
        Entry::packed(key, Kind::SortedSet, &packed::payload(elements()), None)
    } else {
        Entry::large(key, Large::SortedSet(sorted.into()), None)
    }
}

impl Stored for SortedSet<'_> {
    fn is_emptied(self) -> bool {
        self.is_empty()
    }

    fn encoding(self) -> &'static str {
        match self.0 {
            Elements::Packed(_) => "listpack",
            Elements::Paged(_) => "skiplist",
        }
    }

    fn value_type(self) -> ValueType {
        ValueType::SortedSet
    }

    fn write(self, writer: &mut ValueWriter) {
        writer.length(self.len());
        // Redis loads a falling order fastest.
        for (member, score) in self.iter().rev() {
            writer.string(member);
            rdb::write::binary_double(writer.out, score);
        }
    }

    fn decode(key: &[u8], value_type: ValueType, raw: &[u8]) -> Result<Entry, rdb::Error> {
        struct Collector(Vec<Element>);
        impl Visitor for Collector {
            fn size_hint(&mut self, elements: usize) {
                self.0.reserve(elements);
            }

            fn sorted_set_member(&mut self, member: &[u8], score: f64) -> Result<(), rdb::Error> {
                self.0.push(element((member, score)));
                Ok(())
            }
        }
        let mut collector = Collector(Vec::new());
        rdb::decode(value_type, raw, &mut collector)?;
        let sorted = Sorted::of(collector.0);
        unless_duplicate(sorted.has_distinct_members())?;
        Ok(build(key, sorted))
    }
}

pub struct SortedSetMut<'a>(&'a mut Entry);

impl<'a> Edit<'a> for SortedSetMut<'a> {
    const KIND: Kind = Kind::SortedSet;

    #[inline]
    fn of(entry: &'a mut Entry) -> Self {
        Self(entry)
    }
}

impl SortedSetMut<'_> {
    #[inline]
    pub fn view(&self) -> SortedSet<'_> {
        SortedSet::of(self.0)
    }

    /// Shows `decide` the member's score, if it has one, and gives it the score that is returned.
    /// `None` changes nothing.
    #[inline]
    pub fn update(&mut self, member: &[u8], decide: impl FnOnce(Option<f64>) -> Option<f64>) {
        let (old, record) = match self.view().0 {
            Elements::Packed(payload) => packed::find(payload, member).unzip(),
            Elements::Paged(paged) => (paged.score(member), None),
        };
        let Some(score) = decide(old).filter(|score| Some(*score) != old) else { return };
        debug_assert!(!score.is_nan());
        let new = (member, score + 0.0);
        if let Elements::Packed(payload) = self.view().0 {
            let len = self.view().len() + usize::from(old.is_none());
            if len <= MAX_MEMBERS && member.len() <= MAX_MEMBER_BYTES {
                return self.set_packed(record, packed::place_for(payload, new), new, len);
            }
            let sorted = Sorted::of(self.view().iter().map(element).collect());
            self.0.make_large(Large::SortedSet(sorted.into()));
        }
        self.paged().set(member, old, new.1);
    }

    #[inline]
    fn set_packed(&mut self, old: Option<Range<usize>>, place: usize, new: Scored, len: usize) {
        let target = match old {
            None => place..place,
            Some(old) if place == old.start || place == old.end => old,
            Some(old) => {
                let place = if place > old.end { place - old.len() } else { place };
                self.0.splice(old, b"");
                place..place
            }
        };
        packed::splice(self.0, target, Some(new), len);
    }

    /// False if it was no member.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let Elements::Packed(payload) = self.view().0 else { return self.paged().remove(member) };
        let Some((_, record)) = packed::find(payload, member) else { return false };
        let len = self.view().len() - 1;
        packed::splice(self.0, record, None, len);
        true
    }

    /// Removes the elements with these ranks, which must all exist.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        let Elements::Packed(payload) = self.view().0 else {
            return self.paged().remove_range(ranks);
        };
        let (len, records) = (self.view().len() - ranks.len(), packed::span(payload, ranks));
        packed::splice(self.0, records, None, len);
    }

    #[inline]
    fn paged(&mut self) -> &mut PagedSortedSet {
        let Some(Large::SortedSet(paged)) = self.0.large_mut() else {
            unreachable!("the sorted set is large")
        };
        paged
    }
}
