//! The large form: two trees over the same elements, one by score and one by the member's hash.
//!
//! Sharing the elements stores each member once, and a write after a freeze copies only pointers,
//! however long the members are.

use std::ops::Range;

use super::tree::{Element, Slot, Slots, Tree};
use crate::{KeyHash, ScanPosition, block_bytes};

#[derive(Clone)]
pub(crate) struct PagedSortedSet {
    by_score: Tree,
    by_hash: Tree,
    memory_bytes: usize,
}

#[inline]
fn element_bytes(member: &[u8]) -> usize {
    const HEADER_BYTES: usize = 24;
    /// Two slots, with their share of the nodes and of spare room.
    const TREE_BYTES: usize = 42;
    block_bytes(HEADER_BYTES + member.len()) + TREE_BYTES
}

/// A number that sorts as the score does.
#[inline]
fn score_key(score: f64) -> u64 {
    let bits = (score + 0.0).to_bits();
    if score < 0.0 { !bits } else { bits | 1 << 63 }
}

#[inline]
fn hash_key(member: &[u8]) -> u64 {
    KeyHash::of(member).position().into()
}

/// Elements in both orders, from which either form is built in one pass.
pub(super) struct Sorted {
    pub(super) by_score: Vec<Slot>,
    by_hash: Vec<Slot>,
}

impl Sorted {
    pub(super) fn of(elements: Vec<Element>) -> Self {
        let (mut by_score, mut by_hash): (Vec<_>, Vec<_>) = (elements.into_iter())
            .map(|element| {
                let by_score = Slot { key: score_key(element.score()), element: element.clone() };
                (by_score, Slot { key: hash_key(element.member()), element })
            })
            .unzip();
        for slots in [&mut by_score, &mut by_hash] {
            slots.sort_unstable_by(|a, b| {
                a.key.cmp(&b.key).then_with(|| a.element.member().cmp(b.element.member()))
            });
        }
        Self { by_score, by_hash }
    }

    pub(super) fn has_distinct_members(&self) -> bool {
        self.by_hash.is_sorted_by(|a, b| a.key < b.key || a.element.member() < b.element.member())
    }
}

impl From<Sorted> for PagedSortedSet {
    fn from(Sorted { by_score, by_hash }: Sorted) -> Self {
        let memory_bytes = by_score.iter().map(|slot| element_bytes(slot.element.member())).sum();
        let (by_score, by_hash) = (Tree::from_sorted(by_score), Tree::from_sorted(by_hash));
        Self { by_score, by_hash, memory_bytes }
    }
}

impl PagedSortedSet {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.by_score.len()
    }

    #[inline]
    pub(super) fn score(&self, member: &[u8]) -> Option<f64> {
        self.by_hash.get(hash_key(member), member).map(Element::score)
    }

    /// How many elements come before this one, which need not be there.
    pub(super) fn rank(&self, member: &[u8], score: f64) -> usize {
        let key = score_key(score);
        self.by_score.partition_point(|slot| slot.compare(key, member).is_lt())
    }

    pub(super) fn count_below_score(&self, score: f64, or_equal: bool) -> usize {
        let end = score_key(score) + u64::from(or_equal);
        self.by_score.partition_point(|slot| slot.key < end)
    }

    pub(super) fn count_leading(&self, is_leading: impl Fn(&[u8]) -> bool) -> usize {
        self.by_score.partition_point(|slot| is_leading(slot.element.member()))
    }

    #[inline]
    pub(super) fn range(&self, ranks: Range<usize>) -> Slots<'_> {
        self.by_score.range(ranks)
    }

    pub(super) fn scan<'a>(
        &'a self,
        from: ScanPosition,
        mut visit: impl FnMut(&'a Element),
    ) -> Option<ScanPosition> {
        const STEP: usize = 5;
        let start = self.by_hash.partition_point(|slot| slot.key < from.0.into());
        let mut last_key = 0;
        for (seen, slot) in self.by_hash.range(start..self.len()).enumerate() {
            // A position cannot point between equal hashes.
            if seen >= STEP && slot.key != last_key {
                return Some(ScanPosition(slot.key as u32));
            }
            last_key = slot.key;
            visit(&slot.element);
        }
        None
    }

    /// `old` is the score that the member has now.
    #[inline]
    pub(super) fn set(&mut self, member: &[u8], old: Option<f64>, score: f64) {
        match old {
            Some(old) => _ = self.by_score.remove(score_key(old), member),
            None => self.memory_bytes += element_bytes(member),
        }
        let element = Element::new(member, score);
        self.by_hash.insert(Slot { key: hash_key(member), element: element.clone() });
        self.by_score.insert(Slot { key: score_key(score), element });
    }

    pub(super) fn remove(&mut self, member: &[u8]) -> bool {
        let Some(old) = self.by_hash.remove(hash_key(member), member) else { return false };
        self.memory_bytes -= element_bytes(member);
        self.by_score.remove(score_key(old.score()), member).is_some()
    }

    pub(super) fn remove_range(&mut self, ranks: Range<usize>) {
        for _ in ranks.clone() {
            let element = self.by_score.at(ranks.start).element.clone();
            self.remove(element.member());
        }
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }
}
