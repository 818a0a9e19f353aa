//! A run that has its own stems, one for each of its first two columns, and keeps them fitting.
//!
//! Each stem that is not empty has a flag in the run's last byte, and lies before the bodies, after
//! its length.

use shardkeep_resp::parse_i64;

use super::item::MOST_SPELLED_BYTES;
use super::run::Trailer;
use super::{Buffer, Code, Item, Run, RunBuilder};

const MOST_STEM_BYTES: usize = 31;
/// A column without a stem gets a second chance with this many rows.
const RETRY_ROWS: usize = 8;
/// A stem that this many rows have shared stays, since a shorter one would make them all longer.
const SETTLED_ROWS: usize = 16;

#[derive(Clone, Copy, Default)]
pub(crate) struct Sheet<'a> {
    pub(crate) stems: [&'a [u8]; 2],
    pub(crate) run: Run<'a>,
}

impl<'a> Sheet<'a> {
    /// The bytes before `start` are the owner's.
    #[inline(always)]
    pub(crate) fn of(bytes: &'a [u8], mut start: usize) -> Self {
        let flags = Trailer::of(bytes).flags;
        let mut stems = [&[][..]; 2];
        for (column, stem) in stems.iter_mut().enumerate() {
            if flags & 1 << column != 0 {
                *stem = &bytes[start + 1..][..bytes[start].into()];
                start += 1 + stem.len();
            }
        }
        Self { stems, run: Run::of(bytes, start, &[]) }
    }

    /// The texts of a sheet with one column.
    #[inline]
    pub(crate) fn texts(self) -> impl ExactSizeIterator<Item = Item<'a>> + Clone {
        self.run.map(move |cell| cell.text(self.stems[0]))
    }

    /// The first row of `WIDTH` codes that starts with `text`.
    #[inline]
    pub(crate) fn find_row<const WIDTH: usize>(self, text: &[u8]) -> Option<Run<'a>> {
        if self.run.is_empty() {
            return None;
        }
        self.run.find_row::<WIDTH>(Code::of(text, self.stems[0]).cell())
    }

    /// A stem for `column` that fits `text` too, if the present one should give way.
    ///
    /// The second row sets it. The next few may make it shorter.
    #[inline]
    fn better_stem(self, width: usize, column: usize, text: &[u8]) -> Option<&[u8]> {
        let (stem, len) = (self.stems[column], self.run.len());
        let is_open = len == width || (stem.is_empty() && len == RETRY_ROWS * width);
        let is_settled = if stem.is_empty() {
            !is_open
        } else {
            len >= SETTLED_ROWS * width || text.starts_with(stem)
        };
        if is_settled || text.len() > MOST_SPELLED_BYTES || parse_i64(text).is_some() {
            return None;
        } else if !is_open {
            return Some(shared_stem(text, stem)).filter(|new| 2 * new.len() >= stem.len());
        }
        let last = self.run.split_at(len - width + column).1.take_cell().text(stem);
        Some(shared_stem(text, &last)).filter(|new| !new.is_empty())
    }
}

/// The start of `text` that `other` has too, without last digits: those are cheaper in a number.
fn shared_stem<'t>(text: &'t [u8], other: &[u8]) -> &'t [u8] {
    let same = text.iter().zip(other).take(MOST_STEM_BYTES).take_while(|(a, b)| a == b).count();
    &text[..text[..same].iter().rposition(|byte| !byte.is_ascii_digit()).map_or(0, |at| at + 1)]
}

/// Prepares the sheet at `start` of `buffer` for a new row that begins with `texts`.
#[inline]
pub(crate) fn fit_stems(buffer: &mut impl Buffer, start: usize, width: usize, texts: &[&[u8]]) {
    for (column, text) in texts.iter().enumerate() {
        if let Some(stem) = Sheet::of(buffer.bytes(), start).better_stem(width, column, text) {
            change_stem(buffer, start, (width, column), stem);
        }
    }
}

#[cold]
fn change_stem(
    buffer: &mut impl Buffer,
    start: usize,
    (width, column): (usize, usize),
    stem: &[u8],
) {
    let Sheet { mut stems, run } = Sheet::of(buffer.bytes(), start);
    let old_stem = std::mem::replace(&mut stems[column], stem);
    let mut builder = RunBuilder::with_stems(&stems);
    for (at, cell) in run.enumerate() {
        if at % width == column {
            builder.push(Code::of(&cell.text(old_stem), stem).cell());
        } else {
            builder.push(cell);
        }
    }
    buffer.replace_from(start, builder.finish());
}

/// A stem that is chosen once, for many texts.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stem {
    bytes: [u8; MOST_STEM_BYTES],
    len: u8,
}

impl Stem {
    /// What most of `count` texts share, judging by a few of them.
    #[inline]
    pub(crate) fn choose<'a>(count: usize, text_at: impl Fn(usize) -> Item<'a>) -> Self {
        const SAMPLES: usize = 8;
        let mut stem = Self::default();
        if count > 1 {
            let taken = count.min(SAMPLES);
            let mut texts = [Item::default(); SAMPLES];
            (0..taken).for_each(|at| texts[at] = text_at(at * count / taken));
            texts[..taken].sort_unstable();
            // The outermost may be strays.
            let strays = taken / SAMPLES;
            let shared = shared_stem(&texts[strays], &texts[taken - 1 - strays]);
            stem.bytes[..shared.len()].copy_from_slice(shared);
            stem.len = shared.len() as u8;
        }
        stem
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}
