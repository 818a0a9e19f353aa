//! Codes one after another, for reading in any order from places that the owner keeps.

use super::Cell;
use super::code::{EMPTY, OUTSIDE, Shared};

/// It must stay under 4 GiB, without its long texts.
#[derive(Default)]
pub(crate) struct Pile {
    bytes: Vec<u8>,
    outside: Vec<Shared>,
}

impl Pile {
    /// Where the next code will start.
    #[inline]
    pub(crate) fn end(&self) -> u32 {
        self.bytes.len().try_into().expect("a pile is under 4 GiB")
    }

    #[inline]
    pub(crate) fn push(&mut self, cell: Cell) {
        cell.put(&mut self.bytes);
        if let Some(shared) = cell.shared {
            self.bytes.extend_from_slice(&self.outside.len().to_ne_bytes());
            self.outside.push(shared.clone());
        }
    }

    #[inline(always)]
    pub(crate) fn cells_at<const COUNT: usize>(&self, place: u32) -> [Cell<'_>; COUNT] {
        let (mut cells, mut rest) =
            ([Cell::inside(EMPTY, &[]); COUNT], &self.bytes[place as usize..]);
        for cell in &mut cells {
            *cell = Cell::take(&mut rest).expect("a code was pushed");
            if cell.tag == OUTSIDE {
                let index;
                (index, rest) = rest.split_first_chunk().expect("its index follows");
                *cell = Cell::outside(&self.outside[usize::from_ne_bytes(*index)]);
            }
        }
        cells
    }
}
