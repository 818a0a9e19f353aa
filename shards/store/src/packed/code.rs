//! The stored form of one text: a tag, which says how long the body is and how to read it.
//!
//! A number is stored in binary. A short text loses the *stem*, a prefix that it shares with its
//! neighbours, and the rest is a number, six bits a character or plain bytes. So `user:1234567` takes
//! four bytes. Under one stem a text has exactly one code, and a search compares codes.

use std::cmp::Ordering;

use shardkeep_resp::parse_i64;

use super::item::{MOST_SPELLED_BYTES, Speller};
use super::{Item, load, six_bits};
use crate::KeyHash;

/// A long text with an allocation of its own, which copies of a run share.
pub(super) type Shared = triomphe::Arc<[u8]>;

// Each range of tags ends where the next begins.
/// Plus the length.
const PLAIN: u8 = 0;
pub(super) const EMPTY: u8 = PLAIN;
/// Plus the number of characters beyond [`LEAST_CHARACTERS`].
const SIX_BITS: u8 = PLAIN + MOST_SPELLED_BYTES as u8 + 1;
const STEM_PLAIN: u8 = SIX_BITS + (MOST_SPELLED_BYTES - LEAST_CHARACTERS) as u8 + 1;
const STEM_SIX_BITS: u8 = STEM_PLAIN + 25;
/// Plus the number, with no body.
const TINY: u8 = STEM_SIX_BITS + 29;
const STEM_TINY: u8 = TINY + 64;
/// Plus the upper bits of a number whose lowest byte is the body.
const TWELVE_BITS: u8 = STEM_TINY + 16;
/// Plus the length of the body beyond its first byte.
const POSITIVE: u8 = TWELVE_BITS + 16;
/// The body has the bits inverted.
const NEGATIVE: u8 = POSITIVE + 8;
const STEM_NUMBER: u8 = NEGATIVE + 8;
/// A text between two copies of its length, in one byte, so that a run can be walked either way.
pub(super) const MEDIUM: u8 = STEM_NUMBER + 8;
/// Likewise, in four bytes.
const LONG: u8 = MEDIUM + 1;
/// The text is the next in its run's list of shared ones.
pub(super) const OUTSIDE: u8 = LONG + 1;

/// Fewer are no shorter with six bits each.
const LEAST_CHARACTERS: usize = 4;
/// Longer texts would make a bucket slow to search and to change.
const MOST_INSIDE_BYTES: usize = 64;

const BODY_BYTES: [u8; 256] = {
    let (mut sizes, mut tag) = ([0; 256], 0);
    while tag < MEDIUM {
        sizes[tag as usize] = match tag {
            PLAIN..SIX_BITS => tag - PLAIN,
            SIX_BITS..STEM_PLAIN => six_bits::packed_bytes(characters(tag - SIX_BITS)) as u8,
            STEM_PLAIN..STEM_SIX_BITS => tag - STEM_PLAIN,
            STEM_SIX_BITS..TINY => six_bits::packed_bytes(characters(tag - STEM_SIX_BITS)) as u8,
            TINY..TWELVE_BITS => 0,
            TWELVE_BITS..POSITIVE => 1,
            _ => (tag - POSITIVE) % 8 + 1,
        };
        tag += 1;
    }
    sizes
};

const fn characters(step: u8) -> usize {
    step as usize + LEAST_CHARACTERS
}

/// The size of each copy of the length.
#[inline]
pub(super) fn frame_bytes(tag: u8) -> usize {
    match tag {
        MEDIUM => 1,
        LONG => 4,
        _ => 0,
    }
}

/// The size of a body with its frames. `frame` gives one of them, by its size.
#[inline(always)]
pub(super) fn stored_bytes<'a>(tag: u8, frame: impl FnOnce(usize) -> &'a [u8]) -> usize {
    if tag < MEDIUM {
        return BODY_BYTES[usize::from(tag)].into();
    }
    std::hint::cold_path();
    load(frame(frame_bytes(tag))) as usize + 2 * frame_bytes(tag)
}

/// A text or a number on its way into a run, or to be looked for in one.
pub(crate) struct Code<'a> {
    tag: u8,
    body: Item<'a>,
    shared: Option<Shared>,
}

impl<'a> Code<'a> {
    #[inline(always)]
    pub(crate) fn of(text: &'a [u8], stem: &[u8]) -> Self {
        if text.len() > MOST_SPELLED_BYTES {
            assert!(u32::try_from(text.len()).is_ok(), "an element is under 4 GiB");
            return Self::new(if text.len() <= u8::MAX.into() { MEDIUM } else { LONG }, text);
        } else if let Some(number) = parse_i64(text) {
            return Self::number(number);
        } else if !stem.is_empty()
            && let Some(code) = text.strip_prefix(stem).and_then(Self::after_stem)
        {
            return code;
        }
        Self::six_bits(text, SIX_BITS, STEM_PLAIN).unwrap_or_else(|| Self::plain(text))
    }

    #[inline(always)]
    fn after_stem(rest: &'a [u8]) -> Option<Self> {
        match parse_i64(rest) {
            Some(number @ 0..16) => Some(Self::new(STEM_TINY + number as u8, &[][..])),
            Some(number @ 16..) => Some(Self::binary(STEM_NUMBER, number as u64)),
            _ => Self::six_bits(rest, STEM_SIX_BITS, TINY).or_else(|| {
                let tag = STEM_PLAIN + rest.len() as u8;
                (tag < STEM_SIX_BITS).then(|| Self::new(tag, rest))
            }),
        }
    }

    #[inline(always)]
    fn six_bits(text: &[u8], first_tag: u8, end_tag: u8) -> Option<Self> {
        let tag = first_tag + text.len().checked_sub(LEAST_CHARACTERS)? as u8;
        (tag < end_tag).then(|| six_bits::pack(text))?.map(|body| Self::new(tag, body))
    }

    #[inline(always)]
    fn binary(first_tag: u8, bits: u64) -> Self {
        let len = (bits | 1).ilog2() as u8 / 8 + 1;
        Self::word(first_tag + len - 1, bits, len.into())
    }

    #[inline(always)]
    fn word(tag: u8, bits: u64, len: usize) -> Self {
        Self::new(
            tag,
            Item::spelled(
                #[inline(always)]
                |body| body.push_word(bits, len),
            ),
        )
    }

    #[inline(always)]
    fn new(tag: u8, body: impl Into<Item<'a>>) -> Self {
        Self { tag, body: body.into(), shared: None }
    }

    #[inline(always)]
    fn plain(text: &'a [u8]) -> Self {
        Self::new(PLAIN + text.len() as u8, text)
    }

    #[inline(always)]
    pub(crate) fn number(number: i64) -> Self {
        match number {
            ..0 => Self::binary(NEGATIVE, !number as u64),
            0..64 => Self::new(TINY + number as u8, &[][..]),
            64..4096 => Self::word(TWELVE_BITS + (number >> 8) as u8, number as u64, 1),
            _ => Self::binary(POSITIVE, number as u64),
        }
    }

    /// To be read with [`Cell::number`].
    #[inline]
    pub(crate) fn optional_number(number: Option<i64>) -> Self {
        number.map_or_else(|| Self::plain(b""), Self::number)
    }

    /// To be read with [`Cell::score`]. A fraction leaves out its lowest bytes where they are zero.
    #[inline(always)]
    pub(crate) fn score(score: f64) -> Self {
        if score as i64 as f64 == score {
            return Self::number(score as i64);
        }
        let zeros = score.to_bits().trailing_zeros() / 8;
        Self::word(PLAIN + 8 - zeros as u8, score.to_bits() >> (8 * zeros), 8 - zeros as usize)
    }

    /// Gives a long text an allocation of its own. The code can then go only into a block.
    #[inline]
    pub(crate) fn share_if_long(&mut self) {
        if self.body.len() > MOST_INSIDE_BYTES {
            (self.tag, self.shared) = (OUTSIDE, Some(Shared::from(&*self.body)));
        }
    }

    #[inline(always)]
    pub(crate) fn cell(&self) -> Cell<'_> {
        Cell { tag: self.tag, body: &self.body, shared: self.shared.as_ref() }
    }
}

/// A code where it lies.
#[derive(Clone, Copy)]
pub(crate) struct Cell<'a> {
    pub(super) tag: u8,
    /// Without its frames.
    pub(super) body: &'a [u8],
    pub(super) shared: Option<&'a Shared>,
}

impl<'a> Cell<'a> {
    /// `stored` is the body with its frames.
    #[inline(always)]
    pub(super) fn inside(tag: u8, stored: &'a [u8]) -> Self {
        let frame = if tag < MEDIUM { 0 } else { frame_bytes(tag) };
        Self { tag, body: &stored[frame..stored.len() - frame], shared: None }
    }

    #[inline]
    pub(super) fn outside(shared: &'a Shared) -> Self {
        Self { tag: OUTSIDE, body: shared, shared: Some(shared) }
    }

    #[inline(always)]
    pub(crate) fn text(self, stem: &[u8]) -> Item<'a> {
        if let PLAIN..SIX_BITS | MEDIUM.. = self.tag {
            return self.body.into();
        }
        Item::spelled(
            #[inline(always)]
            |text| self.spell(stem, text),
        )
    }

    /// The order of two texts, where their scores leave it open.
    #[inline(never)]
    pub(crate) fn compare(self, stem: &[u8], other: &[u8]) -> Ordering {
        (*self.text(stem)).cmp(other)
    }

    #[inline(never)]
    pub(crate) fn compare_with_cell(self, stem: &[u8], other: Cell) -> Ordering {
        self.compare(stem, &other.text(stem))
    }

    #[inline(always)]
    fn spell(self, stem: &[u8], text: &mut Speller) {
        let Self { tag, body, .. } = self;
        if let STEM_PLAIN..TINY | STEM_TINY..TWELVE_BITS | STEM_NUMBER.. = tag {
            text.push(stem);
        }
        match tag {
            SIX_BITS..STEM_PLAIN => six_bits::unpack(body, characters(tag - SIX_BITS), text),
            STEM_PLAIN..STEM_SIX_BITS => text.push(body),
            STEM_SIX_BITS..TINY => {
                six_bits::unpack(body, characters(tag - STEM_SIX_BITS), text);
            }
            _ => text.push_number(match tag {
                STEM_TINY..TWELVE_BITS => (tag - STEM_TINY).into(),
                _ => self.number().unwrap_or_else(|| load(body) as i64),
            }),
        }
    }

    #[inline(always)]
    pub(crate) fn number(self) -> Option<i64> {
        match self.tag {
            TINY..STEM_TINY => Some((self.tag - TINY).into()),
            TWELVE_BITS..POSITIVE => {
                Some(i64::from(self.tag - TWELVE_BITS) << 8 | i64::from(self.body[0]))
            }
            POSITIVE..NEGATIVE => Some(load(self.body) as i64),
            NEGATIVE..STEM_NUMBER => Some(!load(self.body) as i64),
            _ => None,
        }
    }

    #[inline(always)]
    pub(crate) fn score(self) -> f64 {
        let fraction = || f64::from_bits(load(self.body) << (64 - 8 * self.body.len()));
        self.number().map_or_else(fraction, |whole| whole as f64)
    }

    /// Whether both are the same text. They must have the same stem.
    #[inline]
    pub(crate) fn is(self, other: Cell) -> bool {
        self.tag.min(MEDIUM) == other.tag.min(MEDIUM)
            && self.body.first() == other.body.first()
            && self.body == other.body
    }

    /// The same for all cells of which [`Self::is`] holds.
    #[inline]
    pub(crate) fn hash(self) -> KeyHash {
        KeyHash::of_tagged(self.tag.min(MEDIUM), self.body)
    }

    /// Wherever the body lies.
    #[inline]
    pub(crate) fn body_bytes(self) -> usize {
        self.body.len()
    }

    /// The size of its body in a run.
    #[inline(always)]
    pub(crate) fn stored_bytes(self) -> usize {
        if self.tag == OUTSIDE { 0 } else { self.body.len() + 2 * frame_bytes(self.tag) }
    }

    /// Gives those bytes to `append`, piece by piece.
    #[inline(always)]
    pub(super) fn store(self, mut append: impl FnMut(&[u8])) {
        if self.tag < MEDIUM {
            append(self.body);
        } else if self.tag != OUTSIDE {
            let frame = &(self.body.len() as u32).to_le_bytes()[..frame_bytes(self.tag)];
            [frame, self.body, frame].into_iter().for_each(append);
        }
    }

    /// Appends the tag and the body together, for a sequence that is read only from its start.
    #[inline(always)]
    pub(crate) fn put(self, out: &mut Vec<u8>) {
        out.push(self.tag);
        self.store(|piece| out.extend_from_slice(piece));
    }

    /// Reads what [`Self::put`] wrote.
    #[inline(always)]
    pub(crate) fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let tag = *bytes.split_off_first()?;
        let size = stored_bytes(tag, |frame| &bytes[..frame]);
        Some(Self::inside(tag, bytes.split_off(..size)?))
    }
}
