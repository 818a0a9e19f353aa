//! Six bits for each character of a text that has only letters, digits, `-` and `_`, as most ids do.

use super::item::Speller;
use super::{Item, word_at};

const ALPHABET: &[u8; 64] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz-_";
const FOREIGN: u8 = u8::MAX;

const PLACES: [u8; 256] = {
    let (mut places, mut place) = ([FOREIGN; 256], 0);
    while place < ALPHABET.len() {
        places[ALPHABET[place] as usize] = place as u8;
        place += 1;
    }
    places
};

pub(super) const fn packed_bytes(characters: usize) -> usize {
    (characters * 6).div_ceil(8)
}

/// `None` if a character is not in the alphabet.
#[inline(always)]
pub(super) fn pack(text: &[u8]) -> Option<Item<'static>> {
    let mut any = 0;
    let packed = Item::spelled(
        #[inline(always)]
        |packed| {
            for start in (0..text.len()).step_by(8) {
                let (count, characters) = ((text.len() - start).min(8), word_at(text, start));
                // The first character of the alphabet fills up the last word, and packs to zeros.
                let filling = u64::from_le_bytes([ALPHABET[0]; 8]).unbounded_shl(8 * count as u32);
                let places = (characters | filling).to_le_bytes().map(|it| PLACES[usize::from(it)]);
                any = places.iter().fold(any, |any, place| any | place);
                let word = places.iter().rev().fold(0, |word, place| word << 6 | u64::from(*place));
                packed.push_word(word, packed_bytes(count));
            }
        },
    );
    (any != FOREIGN).then_some(packed)
}

#[inline(always)]
pub(super) fn unpack(packed: &[u8], characters: usize, out: &mut Speller) {
    for group in 0..characters.div_ceil(8) {
        let word = word_at(packed, 6 * group);
        let text = std::array::from_fn(|at| ALPHABET[(word >> (6 * at)) as usize % 64]);
        out.push_word(u64::from_le_bytes(text), (characters - 8 * group).min(8));
    }
}
