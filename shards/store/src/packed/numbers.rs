//! A sorted set of integers, in the coding of Elias and Fano.
//!
//! ```text
//! width (1) | count (varint) | first group (varint) | the low bytes of each number | bits
//! ```
//!
//! Each number keeps its `width` lowest bytes, and the rest of it is its *group*. The bits have a one
//! for each number and a zero for each step to the next group, so the one of the number at `index` is
//! at `index + group - first group`. The width is the one that takes the least room.

use smallvec::SmallVec;

use super::{put_varint, take_varint, word_at};

const WIDEST: usize = 7;

type Bytes = SmallVec<[u8; 1024]>;

#[derive(Clone, Copy)]
pub(crate) struct Numbers<'a> {
    width: usize,
    len: usize,
    first_group: i64,
    /// The low bytes, and then the bits.
    rest: &'a [u8],
}

/// About the size of `count` numbers that reach over so many steps between groups.
fn size_bits(count: usize, width: usize, steps: u64) -> u64 {
    steps + count as u64 * (8 * width as u64 + 1)
}

/// The best width, and the size that it gives.
fn best_width(count: usize, least: i64, most: i64) -> (usize, u64) {
    let steps = |width: usize| (most >> (8 * width)).abs_diff(least >> (8 * width));
    let sizes = (1..=WIDEST).map(|width| (width, size_bits(count, width, steps(width))));
    sizes.min_by_key(|(_, size)| *size).expect("some width")
}

fn header(width: usize, len: usize, first_group: i64) -> Bytes {
    let mut bytes = Bytes::new();
    bytes.push(width as u8);
    put_varint(&mut bytes, len as u64);
    put_varint(&mut bytes, ((first_group << 1) ^ (first_group >> 63)) as u64);
    bytes
}

impl<'a> Numbers<'a> {
    /// The bytes for `numbers`, which must rise.
    pub(crate) fn encode(numbers: &[i64]) -> Bytes {
        let (least, most) = numbers.first().zip(numbers.last()).map_or((0, 0), |(a, b)| (*a, *b));
        let (width, _) = best_width(numbers.len(), least, most);
        let first_group = least >> (8 * width);
        let steps = |number: i64| ((number >> (8 * width)) - first_group) as usize;
        let mut bytes = header(width, numbers.len(), first_group);
        numbers.iter().for_each(|number| bytes.extend_from_slice(&number.to_le_bytes()[..width]));
        let start = bytes.len();
        bytes.resize(start + (steps(most) + numbers.len()).div_ceil(8), 0);
        for (index, number) in numbers.iter().enumerate() {
            let bit = steps(*number) + index;
            bytes[start + bit / 8] |= 1 << (bit % 8);
        }
        bytes
    }

    #[inline]
    pub(crate) fn of(bytes: &'a [u8]) -> Self {
        let (width, mut rest) = (bytes[0].into(), &bytes[1..]);
        let (len, group) = (take_varint(&mut rest) as usize, take_varint(&mut rest));
        Self { width, len, first_group: (group >> 1) as i64 ^ -((group & 1) as i64), rest }
    }

    #[inline]
    pub(crate) fn len(self) -> usize {
        self.len
    }

    #[inline]
    fn bits(self) -> &'a [u8] {
        &self.rest[self.len * self.width..]
    }

    #[inline]
    fn low_mask(self) -> u64 {
        (1 << (8 * self.width)) - 1
    }

    #[inline]
    fn low(self, index: usize) -> u64 {
        word_at(self.rest, index * self.width) & self.low_mask()
    }

    #[inline]
    fn number(self, index: usize, bit: usize) -> i64 {
        (self.first_group + (bit - index) as i64) << (8 * self.width) | self.low(index) as i64
    }

    /// Where the one or the zero lies that has `skipped` of its kind before it. The bits go on with zeros.
    #[inline]
    fn select(self, is_one: bool, mut skipped: usize) -> usize {
        let bits = self.bits();
        for at in (0..bits.len()).step_by(8) {
            let word = if is_one { word_at(bits, at) } else { !word_at(bits, at) };
            match skipped.checked_sub(word.count_ones() as usize) {
                Some(left) => skipped = left,
                None => {
                    let rest = (0..skipped).fold(word, |rest, _| rest & (rest - 1));
                    return 8 * at + rest.trailing_zeros() as usize;
                }
            }
        }
        8 * bits.len().next_multiple_of(8) + skipped
    }

    /// `index` must be that of a number.
    pub(crate) fn get(self, index: usize) -> i64 {
        self.number(index, self.select(true, index))
    }

    /// The index of `number`, or the one that it would get.
    #[inline]
    pub(crate) fn search(self, number: i64) -> Result<usize, usize> {
        let steps =
            usize::try_from((number >> (8 * self.width)) - self.first_group).or(Err(0usize))?;
        let (bits, wanted) = (self.bits(), number as u64 & self.low_mask());
        let mut bit = steps.checked_sub(1).map_or(0, |skipped| self.select(false, skipped) + 1);
        let mut start = bit - steps;
        while bit < 8 * bits.len() {
            let ones = (word_at(bits, bit / 8) >> (bit % 8)).trailing_ones() as usize;
            if ones == 0 {
                break;
            }
            bit += ones;
        }
        let mut end = bit - steps;
        while start < end {
            let middle = start.midpoint(end);
            match self.low(middle).cmp(&wanted) {
                std::cmp::Ordering::Less => start = middle + 1,
                std::cmp::Ordering::Equal => return Ok(middle),
                std::cmp::Ordering::Greater => end = middle,
            }
        }
        Err(start)
    }

    #[inline]
    pub(crate) fn iter(self) -> impl ExactSizeIterator<Item = i64> + Clone + use<'a> {
        let (bits, mut at) = (self.bits(), 0);
        let mut word = word_at(bits, 0);
        (0..self.len).map(move |index| {
            while word == 0 {
                at += 8;
                word = word_at(bits, at);
            }
            let bit = 8 * at + word.trailing_zeros() as usize;
            word &= word - 1;
            self.number(index, bit)
        })
    }

    /// Keeps those of the rising `numbers` for which `is_in` is true of this set.
    pub(crate) fn sift(self, numbers: &mut Vec<i64>, is_in: bool) {
        /// A search costs about as much as this many steps of a walk.
        const SEARCH_STEPS: usize = 16;
        if numbers.len() * SEARCH_STEPS < self.len {
            return numbers.retain(|number| self.search(*number).is_ok() == is_in);
        }
        let own: Vec<_> = self.iter().collect();
        let (mut at, mut own_at, mut kept) = (0, 0, 0);
        // Without branches, since no one could predict them.
        while let (Some(&number), Some(&member)) = (numbers.get(at), own.get(own_at)) {
            numbers[kept] = number;
            kept += usize::from(if is_in { number == member } else { number < member });
            at += usize::from(number <= member);
            own_at += usize::from(member <= number);
        }
        numbers.drain(kept..if is_in { numbers.len() } else { at });
    }

    /// Whether the groups still suit `count` numbers from `least` to `most`. Some waste is borne, so
    /// that they are seldom coded anew.
    fn suits(self, count: usize, least: i64, most: i64) -> bool {
        let steps = (most >> (8 * self.width)).abs_diff(self.first_group);
        let (_, best) = best_width(count, least, most);
        least >> (8 * self.width) >= self.first_group
            && size_bits(count, self.width, steps) <= best + best / 16 + 16
    }

    /// The bytes with `number` added at `index`, which [`Self::search`] gave.
    pub(crate) fn with(self, index: usize, number: i64) -> Bytes {
        let least = if index == 0 { number } else { self.get(0) };
        let most = if index == self.len { number } else { self.get(self.len - 1) };
        if !self.suits(self.len + 1, least, most) {
            let mut numbers: Vec<_> = self.iter().collect();
            numbers.insert(index, number);
            return Self::encode(&numbers);
        }
        let steps = |number: i64| ((number >> (8 * self.width)) - self.first_group) as usize;
        let mut bytes = header(self.width, self.len + 1, self.first_group);
        let (lower, upper) = self.rest.split_at(index * self.width);
        bytes.reserve(self.rest.len() + 16);
        [lower, &number.to_le_bytes()[..self.width], upper]
            .into_iter()
            .for_each(|piece| bytes.extend_from_slice(piece));
        let start = bytes.len() - self.bits().len();
        bytes.resize(start + (steps(most) + self.len + 1).div_ceil(8), 0);

        let bit = steps(number) + index;
        let (moved, below) = (&mut bytes[start + bit / 8..], (1 << (bit % 8)) - 1);
        for at in (1..moved.len()).rev() {
            moved[at] = moved[at] << 1 | moved[at - 1] >> 7;
        }
        moved[0] = moved[0] & below | (moved[0] & !below) << 1 | (below + 1);
        bytes
    }

    /// The bytes without the number at `index`.
    pub(crate) fn without(self, index: usize) -> Bytes {
        // The groups are judged again whenever half of the numbers may have gone.
        if self.len.is_power_of_two() {
            let others = self.iter().enumerate().filter(|(at, _)| *at != index);
            return Self::encode(&others.map(|(_, number)| number).collect::<Vec<_>>());
        }
        let mut bytes = header(self.width, self.len - 1, self.first_group);
        bytes.reserve(self.rest.len());
        bytes.extend_from_slice(&self.rest[..index * self.width]);
        bytes.extend_from_slice(&self.rest[(index + 1) * self.width..]);

        let (start, bit) = (bytes.len() - self.bits().len(), self.select(true, index));
        let (moved, below) = (&mut bytes[start + bit / 8..], (1 << (bit % 8)) - 1);
        let kept = moved[0] & below;
        for at in 0..moved.len() {
            moved[at] = moved[at] >> 1 | moved.get(at + 1).map_or(0, |next| next << 7);
        }
        moved[0] = moved[0] & !below | kept;
        let used = bytes[start..].iter().rposition(|byte| *byte != 0).expect("some are left");
        bytes.truncate(start + used + 1);
        bytes
    }
}
