//! The text of an element, which may have had to be spelled out from its code.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

use parking_lot::Mutex;

use super::word_at;

/// Longer texts are always stored as they are.
pub(super) const MOST_SPELLED_BYTES: usize = 40;

/// A member, element, name or value of a collection. It is used as the bytes that it derefs to.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    stored: Option<&'a [u8]>,
    /// Otherwise the text is the first `len` bytes here.
    room: Room,
    len: usize,
}

/// Room for a short text, and to write a whole word at its end.
type Room = [u8; MOST_SPELLED_BYTES + 8];

/// Writes a short text, a word at a time.
pub(super) struct Speller<'a> {
    room: &'a mut Room,
    len: usize,
}

impl Speller<'_> {
    #[inline(always)]
    pub(super) fn push(&mut self, text: &[u8]) {
        for start in (0..text.len()).step_by(8) {
            self.push_word(word_at(text, start), (text.len() - start).min(8));
        }
    }

    /// Adds the `count` lowest bytes of `word`.
    #[inline(always)]
    pub(super) fn push_word(&mut self, word: u64, count: usize) {
        self.room[self.len..][..8].copy_from_slice(&word.to_le_bytes());
        self.len += count;
    }

    #[inline(always)]
    pub(super) fn push_number(&mut self, number: i64) {
        const EIGHT_DIGITS: u64 = 100_000_000;
        const ZEROS: u64 = u64::from_le_bytes([b'0'; 8]);
        if number < 0 {
            self.push_word(b'-'.into(), 1);
        }
        let size = number.unsigned_abs();
        let (upper, lower) = (size / EIGHT_DIGITS, size % EIGHT_DIGITS);
        let (first, rest): (u64, &[u64]) = match upper {
            0 => (lower, &[]),
            1..EIGHT_DIGITS => (upper, &[lower]),
            _ => (upper / EIGHT_DIGITS, &[upper % EIGHT_DIGITS, lower]),
        };
        let first = digits(first);
        let leading_zeros = (first.trailing_zeros() as usize / 8).min(7);
        self.push_word((first | ZEROS) >> (8 * leading_zeros), 8 - leading_zeros);
        rest.iter().for_each(|group| self.push_word(digits(*group) | ZEROS, 8));
    }
}

/// The eight decimal digits of `number`, one in each byte, with the first in the lowest.
///
/// It halves every group of digits at once: eight to four, two and one. A multiplication and a shift
/// divide exactly in these ranges.
#[inline]
fn digits(number: u64) -> u64 {
    let fours = (number / 10_000) | ((number % 10_000) << 32);
    let hundreds = ((fours * 10_486) >> 20) & 0x0000_007f_0000_007f;
    let twos = hundreds | ((fours - hundreds * 100) << 16);
    let tens = ((twos * 103) >> 10) & 0x000f_000f_000f_000f;
    tens | ((twos - tens * 10) << 8)
}

impl<'a> Item<'a> {
    #[inline(always)]
    pub(super) fn spelled(spell: impl FnOnce(&mut Speller)) -> Self {
        let mut item = Self { stored: None, room: [0; _], len: 0 };
        let mut speller = Speller { room: &mut item.room, len: 0 };
        spell(&mut speller);
        item.len = speller.len;
        item
    }

    /// The bytes as a plain slice, for the deprecated methods that promise one. A text that is stored
    /// as a code has no such place, so each distinct one is kept until the process ends.
    pub(crate) fn lasting(self) -> &'a [u8] {
        static KEPT: Mutex<BTreeSet<&'static [u8]>> = Mutex::new(BTreeSet::new());
        if let Some(text) = self.stored {
            return text;
        }
        let mut kept = KEPT.lock();
        kept.get(&*self).copied().unwrap_or_else(|| {
            let text: &'static [u8] = self.to_vec().leak();
            kept.insert(text);
            text
        })
    }
}

impl<'a> From<&'a [u8]> for Item<'a> {
    #[inline]
    fn from(text: &'a [u8]) -> Self {
        Self { stored: Some(text), room: [0; _], len: 0 }
    }
}

impl From<i64> for Item<'_> {
    #[inline]
    fn from(number: i64) -> Self {
        Self::spelled(|text| text.push_number(number))
    }
}

impl Default for Item<'_> {
    fn default() -> Self {
        Self::from(&[][..])
    }
}

impl Deref for Item<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.stored.unwrap_or_else(|| &self.room[..self.len])
    }
}

impl AsRef<[u8]> for Item<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Borrow<[u8]> for Item<'_> {
    #[inline]
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl<T: AsRef<[u8]> + ?Sized> PartialEq<T> for Item<'_> {
    #[inline]
    fn eq(&self, other: &T) -> bool {
        **self == *other.as_ref()
    }
}

impl Eq for Item<'_> {}

impl PartialOrd for Item<'_> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Item<'_> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl Hash for Item<'_> {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (**self).hash(hasher);
    }
}

impl fmt::Debug for Item<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.escape_ascii())
    }
}
