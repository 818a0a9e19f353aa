//! What the counted trees of lists and sorted sets share.

use std::ops::Range;

/// The child that holds the element at `index` of `len`, and its place there. The place after the
/// last element is in the last child.
#[inline]
pub(super) fn locate<T>(
    children: &[T],
    len_of: impl Fn(&T) -> usize,
    len: usize,
    index: usize,
) -> (usize, usize) {
    let (mut place, mut start) = (0, 0);
    if index < len / 2 {
        while start + len_of(&children[place]) <= index {
            (place, start) = (place + 1, start + len_of(&children[place]));
        }
    } else {
        place = children.len() - 1;
        start = len - len_of(&children[place]);
        while start > index {
            (place, start) = (place - 1, start - len_of(&children[place - 1]));
        }
    }
    (place, index - start)
}

/// Walks a range of places from either end. It finds each leaf from the root, so it needs no stack.
#[derive(Clone)]
pub(super) struct Walk<L, F> {
    places: Range<usize>,
    front: L,
    back: L,
    /// Gives the elements of a place's leaf: those up to and with it, and those from it on.
    around: F,
}

impl<L: Default, F: Fn(usize) -> (L, L)> Walk<L, F> {
    #[inline]
    pub(super) fn new(places: Range<usize>, around: F) -> Self {
        Self { places, front: L::default(), back: L::default(), around }
    }
}

impl<L: ExactSizeIterator, F: Fn(usize) -> (L, L)> Iterator for Walk<L, F> {
    type Item = L::Item;

    #[inline(always)]
    fn next(&mut self) -> Option<L::Item> {
        let place = self.places.next()?;
        if self.front.len() == 0 {
            self.front = (self.around)(place).1;
        }
        self.front.next()
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.places.size_hint()
    }
}

impl<L, F> DoubleEndedIterator for Walk<L, F>
where
    L: ExactSizeIterator + DoubleEndedIterator,
    F: Fn(usize) -> (L, L),
{
    #[inline(always)]
    fn next_back(&mut self) -> Option<L::Item> {
        let place = self.places.next_back()?;
        if self.back.len() == 0 {
            self.back = (self.around)(place).0;
        }
        self.back.next_back()
    }
}

impl<L: ExactSizeIterator, F: Fn(usize) -> (L, L)> ExactSizeIterator for Walk<L, F> {}
