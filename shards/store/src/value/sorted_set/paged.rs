//! The large form: each row twice, in a table by its member and in a tree by its score.
//!
//! Two short codes take less room than pointers to one copy, and reading them misses the cache less.
//! A long member is stored once, and both share it.

use std::ops::Range;

use super::rows::{self, Rows, WIDTH, score_in};
use super::tree::{Target, Tree, Whole};
use super::{Scored, ScoredItem};
use crate::ScanPosition;
use crate::packed::{Block, Cell, Code, Run};
use crate::value::{Bulk, MemberTable, Relocation, Walk};

#[derive(Clone)]
pub(crate) struct PagedSortedSet {
    by_member: MemberTable<WIDTH>,
    by_score: Tree,
    tree_bytes: usize,
}

/// Replaces the `old` rows of the tree that start at the place of `element` with `cells`.
#[inline]
fn splice_tree(tree: &mut Tree, mut whole: Whole, element: Scored, old: usize, cells: &[Cell]) {
    let stem = whole.stem;
    tree.edit(&mut whole, Target::Element(element), |leaf, _| {
        let later = Rows { run: leaf.run(), stem }.starting_at(element);
        let is_at_end = later.len() == 0;
        leaf.splice(later.slice(0..old).run.span(), cells);
        is_at_end
    });
}

impl PagedSortedSet {
    /// Of the rows that have the same member, it keeps the first.
    pub(super) fn of(bulk: &Bulk<WIDTH>) -> Self {
        let (by_member, stem) = (bulk.table(), bulk.stem.bytes());
        let mut order: Vec<_> =
            (0..bulk.len()).map(|index| (bulk.row(index)[1].score(), index)).collect();
        let member = |index| bulk.row(index)[0];
        if by_member.len() < bulk.len() {
            order.retain(|(score, index)| {
                by_member.find(member(*index)).1.map(score_in) == Some(*score)
            });
        }
        order.sort_unstable_by(|a, b| {
            rows::order(a.0, || member(a.1).compare_with_cell(stem, member(b.1)), b.0)
        });
        order.dedup_by(|a, b| a.0 == b.0 && member(a.1).is(member(b.1)));
        let mut tree_bytes = 0;
        let whole = &mut Whole { stem, memory_bytes: &mut tree_bytes };
        let by_score = Tree::of(order.into_iter().map(|(_, index)| bulk.row(index)), whole);
        Self { by_member, by_score, tree_bytes }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.by_score.len()
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.by_member.memory_bytes() + self.tree_bytes
    }

    #[inline]
    fn rows<'a>(&'a self, run: Run<'a>) -> Rows<'a> {
        Rows { run, stem: self.by_member.stem() }
    }

    #[inline]
    pub(super) fn score(&self, member: &[u8]) -> Option<f64> {
        self.by_member.get(member).map(score_in)
    }

    /// How many elements come before this one, which need not be there.
    #[inline]
    pub(super) fn rank(&self, element: Scored) -> usize {
        self.by_score.rank(element, self.by_member.stem())
    }

    #[inline]
    pub(super) fn range(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = ScoredItem<'_>> + ExactSizeIterator + Clone {
        Walk::new(ranks, |rank| {
            let (leaf, rank) = self.by_score.leaf_at(rank);
            leaf.prefetch();
            let (before, later) = leaf.run().around(rank * WIDTH, WIDTH);
            (self.rows(before), self.rows(later))
        })
    }

    pub(super) fn scan<'a>(
        &'a self,
        from: ScanPosition,
        mut visit: impl FnMut(ScoredItem<'a>),
    ) -> Option<ScanPosition> {
        self.by_member.scan(from, |row| self.rows(row).for_each(&mut visit))
    }

    /// Shows `decide` the member's score, and gives it the one that is returned, which must differ.
    #[inline]
    pub(super) fn update(
        &mut self,
        member: &[u8],
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) {
        let (mut spot, row) = self.by_member.locate(member);
        let old = row.map(score_in);
        let Some(score) = decide(old) else { return };
        spot.member.share_if_long();
        let code = Code::score(score);
        let cells = [spot.member.cell(), code.cell()];
        self.by_member.put(&spot, cells);
        if let Some(old) = old {
            self.splice_tree((member, old), 1, &[]);
        }
        self.splice_tree((member, score), 0, &cells);
    }

    #[inline]
    fn splice_tree(&mut self, element: Scored, old: usize, cells: &[Cell]) {
        let whole = Whole { stem: self.by_member.stem(), memory_bytes: &mut self.tree_bytes };
        splice_tree(&mut self.by_score, whole, element, old, cells);
    }

    pub(super) fn remove(&mut self, member: &[u8]) -> bool {
        let (spot, Some(row)) = self.by_member.locate(member) else { return false };
        self.splice_tree((member, score_in(row)), 1, &[]);
        self.by_member.remove(&spot);
        true
    }

    /// It takes what one leaf has of them at a time.
    pub(super) fn remove_range(&mut self, mut ranks: Range<usize>) {
        let stem = self.by_member.stem_copy();
        let mut whole = Whole { stem: stem.bytes(), memory_bytes: &mut self.tree_bytes };
        while !ranks.is_empty() {
            let (target, table) = (Target::Rank(ranks.start), &mut self.by_member);
            self.by_score.edit(&mut whole, target, |leaf: &mut Block, target| {
                let Target::Rank(start) = target else { unreachable!("it is of the same kind") };
                let rows = Rows { run: leaf.run(), stem: stem.bytes() };
                let gone = rows.slice(start..rows.len().min(start + ranks.len()));
                gone.for_each(|(member, _)| table.remove(&table.locate(&member).0));
                ranks.end -= gone.len();
                leaf.splice(gone.run.span(), &[]);
                false
            });
        }
    }

    /// The table's buckets come first, and then the tree's ranks.
    pub(in crate::value) fn relocate(&mut self, from: u128) -> Option<Relocation> {
        const TREE: u128 = 1 << usize::BITS;
        if from >= TREE {
            let rank = Some((from - TREE) as usize).filter(|rank| *rank < self.len())?;
            let (moved_bytes, ranks) = self.by_score.relocate(rank);
            return Some(Relocation { moved_bytes, next: from + ranks as u128 });
        }
        let moved = self.by_member.relocate(from, 2, |stem, mut row| {
            let cells = [row.take_cell(), row.take_cell()];
            let whole = Whole { stem, memory_bytes: &mut self.tree_bytes };
            splice_tree(
                &mut self.by_score,
                whole,
                (&cells[0].text(stem), cells[1].score()),
                1,
                &cells,
            );
        });
        moved.or(Some(Relocation { moved_bytes: 0, next: TREE }))
    }
}
