//! The text of an element, which may have had to be spelled out from its code.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

use parking_lot::Mutex;

/// Longer texts are always stored as they are.
pub(super) const MOST_SPELLED_BYTES: usize = 40;

/// A member, element, name or value of a collection. It is used as the bytes that it derefs to.
#[derive(Clone, Copy)]
pub struct Item<'a>(Text<'a>);

#[derive(Clone, Copy)]
enum Text<'a> {
    Stored(&'a [u8]),
    Spelled(Spelling),
}

/// A short text, with room to write a whole word at its end.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Spelling {
    bytes: [u8; MOST_SPELLED_BYTES + 8],
    len: usize,
}

impl Spelling {
    #[inline]
    pub(super) fn of(start: &[u8]) -> Self {
        let mut spelling = Self { bytes: [0; _], len: 0 };
        if !start.is_empty() {
            spelling.push(start);
        }
        spelling
    }

    #[inline]
    pub(super) fn push(&mut self, text: &[u8]) {
        self.bytes[self.len..][..text.len()].copy_from_slice(text);
        self.len += text.len();
    }

    /// Adds the `count` lowest bytes of `word`.
    #[inline]
    pub(super) fn push_word(&mut self, word: u64, count: usize) {
        self.bytes[self.len..][..8].copy_from_slice(&word.to_le_bytes());
        self.len += count;
    }

    #[inline]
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
    /// The bytes as a plain slice, for the deprecated methods that promise one. A text that is stored
    /// as a code has no such place, so each distinct one is kept until the process ends.
    pub(crate) fn lasting(self) -> &'a [u8] {
        static KEPT: Mutex<BTreeSet<&'static [u8]>> = Mutex::new(BTreeSet::new());
        if let Text::Stored(text) = self.0 {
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
        Self(Text::Stored(text))
    }
}

impl From<Spelling> for Item<'_> {
    #[inline]
    fn from(spelling: Spelling) -> Self {
        Self(Text::Spelled(spelling))
    }
}

impl From<i64> for Item<'_> {
    #[inline]
    fn from(number: i64) -> Self {
        let mut spelling = Spelling::of(b"");
        spelling.push_number(number);
        spelling.into()
    }
}

impl Default for Item<'_> {
    fn default() -> Self {
        Self(Text::Stored(b""))
    }
}

impl Deref for Item<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Text::Stored(text) => text,
            Text::Spelled(Spelling { bytes, len }) => &bytes[..*len],
        }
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
