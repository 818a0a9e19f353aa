//! A bucket or a leaf of a large collection: a short run, whose long texts lie outside it. A copy
//! shares those, so changing a frozen collection never copies much.

use smallvec::SmallVec;

use super::code::Shared;
use super::{Buffer, Cell, Run, RunBuilder, Span, splice};
use crate::MOST_RELOCATED_BYTES;
use crate::{block_bytes, prefetch};

#[derive(Clone, Default)]
pub(crate) struct Block {
    bytes: Box<[u8]>,
    outside: Box<[Shared]>,
}

impl Buffer for Box<[u8]> {
    #[inline]
    fn bytes(&self) -> &[u8] {
        self
    }

    #[inline]
    fn resize_around(&mut self, len: usize, change: impl FnOnce(&mut [u8])) {
        let mut bytes = std::mem::take(self).into_vec();
        bytes.reserve_exact(len.saturating_sub(bytes.len()));
        bytes.resize_around(len, change);
        *self = bytes.into_boxed_slice();
    }
}

/// It leaves the builder empty.
impl From<&mut RunBuilder> for Block {
    fn from(builder: &mut RunBuilder) -> Self {
        let block =
            Self { bytes: builder.finish().into(), outside: builder.outside.drain(..).collect() };
        builder.clear();
        block
    }
}

impl<'a> FromIterator<Cell<'a>> for Block {
    fn from_iter<I: IntoIterator<Item = Cell<'a>>>(cells: I) -> Self {
        let mut builder = RunBuilder::default();
        cells.into_iter().for_each(|cell| builder.push(cell));
        Self::from(&mut builder)
    }
}

impl Block {
    #[inline]
    pub(crate) fn run(&self) -> Run<'_> {
        Run::of(&self.bytes, 0, &self.outside)
    }

    /// A search starts at the end and goes on at the start, so its cache misses would not overlap.
    #[inline]
    pub(crate) fn prefetch(&self) {
        self.bytes.iter().step_by(64).for_each(|byte| prefetch(byte));
        prefetch(self.outside.as_ptr().cast());
    }

    #[inline]
    pub(crate) fn splice(&mut self, span: Span, cells: &[Cell]) {
        let added = cells.iter().filter_map(|cell| cell.shared);
        let count = added.clone().count();
        if count > 0 || !self.outside.is_empty() {
            let old = span.outside(&self.bytes);
            if old.len() == count {
                self.outside[old].iter_mut().zip(added).for_each(|(old, new)| *old = new.clone());
            } else {
                let mut outside = std::mem::take(&mut self.outside).into_vec();
                outside.reserve_exact(count.saturating_sub(old.len()));
                outside.splice(old, added.cloned());
                self.outside = outside.into_boxed_slice();
            }
        }
        splice(&mut self.bytes, span, cells);
    }

    /// Keeps its rows of `width` codes, except those that `is_given` picks, which it returns.
    ///
    /// The shared texts are moved, here and in [`Self::append`]. To count another owner would miss the
    /// cache for each.
    pub(crate) fn split_off(
        &mut self,
        width: usize,
        mut is_given: impl FnMut(Run) -> bool,
    ) -> Self {
        let (mut halves, mut sides) = (<[RunBuilder; 2]>::default(), SmallVec::<[_; 32]>::new());
        for row in self.run().rows(width) {
            let side = usize::from(is_given(row));
            for cell in row {
                halves[side].push(Cell { shared: None, ..cell });
                sides.extend(cell.shared.map(|_| side));
            }
        }
        for (text, side) in std::mem::take(&mut self.outside).into_iter().zip(sides) {
            halves[side].outside.push(text);
        }
        *self = (&mut halves[0]).into();
        (&mut halves[1]).into()
    }

    pub(crate) fn append(&mut self, other: Self) {
        let mut both = RunBuilder::default();
        self.run().chain(other.run()).for_each(|cell| both.push(Cell { shared: None, ..cell }));
        both.outside.extend(std::mem::take(&mut self.outside).into_iter().chain(other.outside));
        *self = (&mut both).into();
    }

    /// Without the shared texts.
    #[inline]
    pub(crate) fn own_bytes(&self) -> usize {
        block_bytes(self.bytes.len()) + block_bytes(size_of_val(&*self.outside))
    }

    #[inline]
    pub(crate) fn memory_bytes(&self) -> usize {
        let with_count = |text: &Shared| block_bytes(size_of::<usize>() + text.len());
        self.own_bytes() + self.outside.iter().map(with_count).sum::<usize>()
    }

    /// Moves to fresh memory, and returns the bytes moved. A long text goes along if it has exactly
    /// `owners`, and is then shown to `moved` with the run that starts with it.
    pub(crate) fn relocate(&mut self, owners: usize, mut moved: impl FnMut(Run)) -> usize {
        self.bytes = self.bytes.clone();
        self.outside = std::mem::take(&mut self.outside).into_vec().drain(..).collect();
        let mut moved_bytes = self.own_bytes();
        for at in 0..self.outside.len() {
            let text = &self.outside[at];
            if Shared::count(text) == owners && text.len() <= MOST_RELOCATED_BYTES {
                moved_bytes += text.len();
                self.outside[at] = Shared::from(&**text);
                let is_it =
                    |cell: Cell| cell.shared.is_some_and(|it| std::ptr::eq(it, &self.outside[at]));
                let place = self.run().position(is_it).expect("each shared text has a tag");
                moved(self.run().split_at(place).1);
            }
        }
        moved_bytes
    }
}
