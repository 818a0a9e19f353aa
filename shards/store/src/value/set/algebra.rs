//! Intersections and differences. Where two sets have the same stem, their codes are compared as they are.

use either::Either;

use super::{Members, Set};
use crate::packed::{Cell, Item, Sheet};

impl<'a> Set<'a> {
    /// The members that all of `sets` have, in the order of the smallest. There must be a set.
    pub fn intersection(mut sets: Vec<Self>) -> impl Iterator<Item = Item<'a>> {
        sets.sort_by_key(|set| set.len());
        sets.remove(0).sifted(sets, true)
    }

    /// The members that none of `others` has.
    pub fn difference(self, others: Vec<Self>) -> impl Iterator<Item = Item<'a>> {
        self.sifted(others, false)
    }

    /// The members for which `is_in` is true of each of `others`.
    fn sifted(self, mut others: Vec<Self>, is_in: bool) -> impl Iterator<Item = Item<'a>> {
        if let Some((stem, cells)) = self.cells() {
            let is_kept =
                move |cell: &Cell| others.iter().all(|set| set.has_cell(*cell, stem) == is_in);
            return Either::Left(cells.filter(is_kept).map(move |cell| cell.text(stem)));
        }
        let members = if let Members::Numbers(numbers) = self.0 {
            let mut kept: Vec<_> = numbers.iter().collect();
            others.retain(|set| {
                let Members::Numbers(other) = set.0 else { return true };
                other.sift(&mut kept, is_in);
                false
            });
            Either::Left(kept.into_iter().map(Item::from))
        } else {
            Either::Right(self.members())
        };
        Either::Right(
            members.filter(move |member| others.iter().all(|set| set.contains(member) == is_in)),
        )
    }

    #[inline]
    fn has_cell(self, cell: Cell, stem: &[u8]) -> bool {
        match self.0 {
            Members::Paged(table) if is_same_stem(table.stem(), stem) => {
                table.find(cell).1.is_some()
            }
            Members::Packed(payload)
                if let sheet = Sheet::of(payload, 0)
                    && is_same_stem(sheet.stems[0], stem) =>
            {
                sheet.run.find_row::<1>(cell).is_some()
            }
            _ => self.contains(&cell.text(stem)),
        }
    }
}

/// Stems are too short for a call of memcmp to pay.
#[inline]
pub(super) fn is_same_stem(first: &[u8], second: &[u8]) -> bool {
    first.len() == second.len() && first.iter().zip(second).all(|(a, b)| a == b)
}
