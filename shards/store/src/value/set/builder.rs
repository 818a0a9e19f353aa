//! Builds a whole set, without growing its entry for each member.

use shardkeep_resp::parse_i64;
use smallvec::SmallVec;

use super::algebra::is_same_stem;
use super::{Members, PagedSet, Set};
use crate::limits::{self, Fit};
use crate::packed::{Code, Gathered, Item, Numbers, RunBuilder};
use crate::value::{Bulk, Large};
use crate::{Entry, Kind};

/// A member may be added more than once.
#[derive(Default)]
pub struct SetBuilder {
    /// While all members are numbers. They are in any order, and may repeat.
    numbers: SmallVec<[i64; 4]>,
    /// While they may stay packed.
    texts: Gathered,
    pub(super) fit: Fit,
    large: Option<Box<Stage>>,
}

enum Stage {
    Bulk(Bulk<1>),
    Table(PagedSet),
}

impl SetBuilder {
    #[inline]
    fn has_only_numbers(&self) -> bool {
        self.texts.len() == 0 && self.large.is_none()
    }

    #[inline]
    pub fn add(&mut self, member: &[u8]) {
        let Some(number) = self.has_only_numbers().then(|| parse_i64(member)).flatten() else {
            self.settle_numbers(0);
            return self.add_text(member);
        };
        self.numbers.push(number);
        self.bound_numbers();
    }

    /// Adds all members of `set`.
    pub fn add_set(&mut self, set: Set) {
        if let Members::Numbers(numbers) = set.0
            && self.has_only_numbers()
        {
            self.numbers.extend(numbers.iter());
            return self.bound_numbers();
        }
        let Some((stem, cells)) = set.cells() else {
            return set.members().for_each(|member| self.add(&member));
        };
        // Only a table has its long members in the form that another table needs.
        let is_table = matches!(set.0, Members::Paged(_));
        cells.for_each(|cell| match self.large.as_deref_mut() {
            Some(Stage::Bulk(bulk))
                if is_table && !bulk.is_full() && is_same_stem(bulk.stem.bytes(), stem) =>
            {
                bulk.push([cell]);
            }
            _ => self.add(&cell.text(stem)),
        });
    }

    #[cfg(test)]
    pub(super) fn is_table(&self) -> bool {
        matches!(self.large.as_deref(), Some(Stage::Table(_)))
    }

    #[inline]
    fn bound_numbers(&mut self) {
        if self.numbers.len() > 2 * limits::intset_entries() {
            self.settle_numbers(limits::intset_entries());
        }
    }

    /// Sorts the numbers, and makes texts of them if they are more than `most`.
    #[inline]
    fn settle_numbers(&mut self, most: usize) {
        if self.numbers.is_empty() {
            return;
        }
        // They often come as a few sorted runs, which the stable sort only has to merge.
        self.numbers.sort();
        self.numbers.dedup();
        if self.numbers.len() <= most {
            return;
        } else if limits::SET.fit(Fit::Packed, 0, self.numbers.len(), 0) == Fit::Paged {
            self.large = Some(Box::new(Stage::Bulk(Bulk::new(Default::default()))));
        }
        for number in std::mem::take(&mut self.numbers) {
            match self.large.as_deref_mut() {
                Some(Stage::Bulk(bulk)) if !bulk.is_full() => {
                    bulk.push([Code::number(number).cell()])
                }
                _ => self.add_text(&Item::from(number)),
            }
        }
    }

    #[inline]
    pub(super) fn add_text(&mut self, member: &[u8]) {
        if let Some(stage) = &mut self.large {
            return stage.add(member);
        }
        let (bytes, count) = (self.texts.text_bytes(), self.texts.len() + 1);
        let fit = limits::SET.fit(self.fit, bytes, count, member.len());
        if fit != Fit::Paged {
            self.fit = if self.texts.push_distinct(member) { fit } else { self.fit };
        } else if self.texts.iter().all(|old| old != member) {
            let stage = self.large.insert(Box::new(Stage::Bulk(Bulk::new(self.texts.stem()))));
            self.texts.iter().chain([member]).for_each(|member| stage.add(member));
        }
    }

    /// It may be empty.
    #[inline]
    pub fn finish(mut self, key: &[u8]) -> Entry {
        self.settle_numbers(limits::intset_entries());
        if let Some(stage) = self.large {
            let table = match *stage {
                Stage::Bulk(bulk) => bulk.table(),
                Stage::Table(table) => table,
            };
            return Entry::large(key, Large::Set(table), None);
        } else if !self.numbers.is_empty() {
            let mut entry = Entry::packed(key, Kind::Set, &Numbers::encode(&self.numbers), None);
            entry.set_variant(true);
            return entry;
        }
        let stem = self.texts.stem();
        let mut run = RunBuilder::with_stems(&[stem.bytes()]);
        self.texts.iter().for_each(|member| run.push(Code::of(member, stem.bytes()).cell()));
        let mut entry = Entry::packed(key, Kind::Set, run.finish(), None);
        entry.set_fit(self.fit);
        entry
    }
}

impl Stage {
    #[inline]
    fn add(&mut self, member: &[u8]) {
        if let Self::Bulk(bulk) = self
            && bulk.is_full()
        {
            *self = Self::Table(bulk.table());
        }
        match self {
            Self::Bulk(bulk) => bulk.push([bulk.member(member).cell()]),
            Self::Table(table) => _ = table.insert(member),
        }
    }
}
