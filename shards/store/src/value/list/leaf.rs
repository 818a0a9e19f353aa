//! Neighbouring elements in one sheet: a packed list, or a leaf of a large one.

use std::ops::Range;

use crate::packed::{Buffer, Cell, Code, Run, RunBuilder, Sheet, fit_stems, splice};

/// The codes of some elements, each with its stem.
#[derive(Clone, Copy, Default)]
pub(super) struct Leaf<'a> {
    pub(super) run: Run<'a>,
    pub(super) stem: &'a [u8],
}

impl<'a> Leaf<'a> {
    #[inline]
    pub(super) fn of(bytes: &'a [u8]) -> Self {
        let Sheet { stems: [stem, _], run } = Sheet::of(bytes, 0);
        Self { run, stem }
    }

    /// The elements up to and with the one at `index`, and those from it on.
    #[inline]
    pub(super) fn around(self, index: usize) -> (Self, Self) {
        let (before, later) = self.run.around(index, 1);
        (Self { run: before, ..self }, Self { run: later, ..self })
    }

    /// A sheet of those that `is_kept` holds for. It is told their places.
    pub(super) fn copy(self, mut is_kept: impl FnMut(usize, Cell) -> bool) -> Vec<u8> {
        let mut builder = RunBuilder::with_stems(&[self.stem]);
        let kept = self.run.enumerate().filter(|(index, cell)| is_kept(*index, *cell));
        kept.for_each(|(_, cell)| builder.push(cell));
        builder.finish().to_vec()
    }

    /// A copy without the elements in `range` that equal `unwanted`. `None` if there are none.
    pub(super) fn without(self, range: Range<usize>, unwanted: &[u8]) -> Option<Vec<u8>> {
        let unwanted = Code::of(unwanted, self.stem);
        self.run.slice(range.clone()).find_row::<1>(unwanted.cell())?;
        Some(self.copy(|index, cell| !range.contains(&index) || !cell.is(unwanted.cell())))
    }
}

impl<'a> Iterator for Leaf<'a> {
    type Item = (Cell<'a>, &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some((self.run.next()?, self.stem))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.run.size_hint()
    }
}

impl DoubleEndedIterator for Leaf<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        Some((self.run.next_back()?, self.stem))
    }
}

impl ExactSizeIterator for Leaf<'_> {}

/// Inserts `element`, unless `has_room` refuses the size that the sheet would get.
#[inline]
pub(super) fn insert(
    buffer: &mut impl Buffer,
    index: usize,
    element: &[u8],
    has_room: impl FnOnce(usize) -> bool,
) -> bool {
    fit_stems(buffer, 0, 1, &[element]);
    let Leaf { run, stem } = Leaf::of(buffer.bytes());
    let code = Code::of(element, stem);
    let fits = has_room(buffer.bytes().len() + 1 + code.cell().stored_bytes());
    if fits {
        let span = run.split_at(index).1.span().start();
        splice(buffer, span, &[code.cell()]);
    }
    fits
}

#[inline]
pub(super) fn remove(buffer: &mut impl Buffer, range: Range<usize>) {
    let span = Leaf::of(buffer.bytes()).run.slice(range).span();
    splice(buffer, span, &[]);
}

/// Adds the elements of another sheet at the end. The one with more elements keeps its stem.
pub(super) fn append(sheet: &mut Vec<u8>, more: &[u8]) {
    let leaves = [Leaf::of(sheet), Leaf::of(more)];
    let stem = leaves[usize::from(leaves[0].len() < leaves[1].len())].stem;
    let mut builder = RunBuilder::with_stems(&[stem]);
    for leaf in leaves {
        if leaf.stem == stem {
            leaf.run.for_each(|cell| builder.push(cell));
        } else {
            leaf.run.for_each(|cell| builder.push(Code::of(&cell.text(leaf.stem), stem).cell()));
        }
    }
    sheet.replace_from(0, builder.finish());
}
