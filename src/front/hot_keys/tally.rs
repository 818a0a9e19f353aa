//! Finds the heaviest keys of a stream in bounded memory.
//!
//! This is Space-Saving with batched eviction. A full table drops its lighter half, and a key that
//! comes later is credited with the most that a dropped one had. So a key that turns hot late is
//! not dropped for lacking a past. The credit only ranks: what is reported was really counted.

use foldhash::HashMap;

const MOST_KEYS: usize = 4096;
/// A longer key goes by its start.
const MOST_KEY_BYTES: usize = 1024;

#[derive(Default)]
pub struct Tally {
    weights: HashMap<Box<[u8]>, Weight>,
    credit: u64,
}

struct Weight {
    counted: u64,
    credit: u64,
}

impl Weight {
    fn rank(&self) -> u64 {
        self.counted + self.credit
    }
}

impl Tally {
    pub fn add(&mut self, key: &[u8], amount: u64) {
        let key = &key[..key.len().min(MOST_KEY_BYTES)];
        if let Some(weight) = self.weights.get_mut(key) {
            weight.counted += amount;
            return;
        } else if self.weights.len() == MOST_KEYS {
            self.drop_lighter_half();
        }
        self.weights.insert(key.into(), Weight { counted: amount, credit: self.credit });
    }

    fn drop_lighter_half(&mut self) {
        let mut ranks: Vec<_> = self.weights.values().map(Weight::rank).collect();
        self.credit = *ranks.select_nth_unstable(MOST_KEYS / 2).1;
        self.weights.retain(|_, weight| weight.rank() > self.credit);
    }

    pub fn counts(&self) -> impl Iterator<Item = (&[u8], u64)> {
        self.weights.iter().map(|(key, weight)| (&**key, weight.counted))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_that_turns_hot_late_is_found_among_many() {
        let mut tally = Tally::default();
        for number in 0..50_000u32 {
            tally.add(&(number % 10_000).to_le_bytes(), 10);
            if number >= 40_000 && number % 100 == 0 {
                tally.add(b"late", 1);
            }
            assert!(tally.weights.len() <= MOST_KEYS);
        }
        let heaviest = tally.counts().max_by_key(|(_, count)| *count);
        assert!(matches!(heaviest, Some((b"late", 80..=100))), "{heaviest:?}");
    }
}
