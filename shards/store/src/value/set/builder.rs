//! Builds a whole set, without growing its entry for each member.

use shardkeep_resp::parse_i64;
use smallvec::SmallVec;

use super::PagedSet;
use crate::limits::{self, Fit};
use crate::packed::{Code, Gathered, Numbers, RunBuilder};
use crate::value::Large;
use crate::{Entry, Kind};

/// The members so far are in just one of its three places.
#[derive(Default)]
pub struct SetBuilder {
    /// In any order, and with repeats.
    numbers: SmallVec<[i64; 4]>,
    texts: Gathered,
    table: Option<Box<PagedSet>>,
    fit: Fit,
}

impl SetBuilder {
    /// A member may come more than once.
    #[inline]
    pub fn add(&mut self, member: &[u8]) {
        let has_only_numbers = self.texts.len() == 0 && self.table.is_none();
        let Some(number) = has_only_numbers.then(|| parse_i64(member)).flatten() else {
            if !self.numbers.is_empty() {
                self.settle_numbers(0);
            }
            return self.add_text(member);
        };
        self.numbers.push(number);
        if self.numbers.len() > 2 * limits::intset_entries() {
            self.settle_numbers(limits::intset_entries());
        }
    }

    /// Sorts the numbers, and makes texts of them if they are more than `most`.
    fn settle_numbers(&mut self, most: usize) {
        self.numbers.sort_unstable();
        self.numbers.dedup();
        if self.numbers.len() > most {
            for number in std::mem::take(&mut self.numbers) {
                self.add_text(&super::Item::from(number));
            }
        }
    }

    #[inline]
    pub(super) fn add_text(&mut self, member: &[u8]) {
        if let Some(table) = &mut self.table {
            table.insert(member);
            return;
        }
        let (bytes, count) = (self.texts.text_bytes(), self.texts.len() + 1);
        let fit = limits::SET.fit(self.fit, bytes, count, member.len());
        if fit != Fit::Paged {
            self.fit = if self.texts.push_distinct(member) { fit } else { self.fit };
        } else if self.texts.iter().all(|old| old != member) {
            let table = self.table.insert(Box::new(PagedSet::new(self.texts.stem())));
            self.texts.iter().chain([member]).for_each(|member| _ = table.insert(member));
        }
    }

    /// It may be empty.
    #[inline]
    pub fn finish(mut self, key: &[u8]) -> Entry {
        if !self.numbers.is_empty() {
            self.settle_numbers(limits::intset_entries());
        }
        if let Some(table) = self.table {
            return Entry::large(key, Large::Set(*table), None);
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
