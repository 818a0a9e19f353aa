//! Random elements of a collection, for SRANDMEMBER and its relatives.

use std::hash::Hash;

use foldhash::HashSet;

use super::prelude::*;

/// A negative count allows repeats, so nothing else bounds the reply to a small request.
const MOST_REPEATS: u64 = 1 << 24;

/// The count of SRANDMEMBER and the like, whose sign says whether elements may repeat.
pub(super) fn signed_count(arg: &[u8]) -> Result<i64> {
    parse::integer_in(arg, -i64::MAX..=i64::MAX)
}

/// A collection that is not empty.
pub(super) struct Population<All, One, Name> {
    pub(super) len: usize,
    pub(super) all: All,
    /// Picks one element.
    pub(super) one: One,
    /// What tells elements apart.
    pub(super) name: Name,
}

impl<T, Key: Hash + Eq, All, One, Name> Population<All, One, Name>
where
    All: Iterator<Item = T>,
    One: Fn(&mut fastrand::Rng) -> Option<T>,
    Name: Fn(&T) -> Key,
{
    /// Up to `count` distinct elements, or exactly `-count` with repeats.
    pub(super) fn sample(self, db: &Db, count: i64) -> Result<Vec<T>> {
        let mut random = db.random();
        let wanted = count.unsigned_abs() as usize;
        if count < 0 && wanted as u64 > MOST_REPEATS {
            return Err(Error::new("ERR value is out of range"));
        }
        Ok(if count < 0 {
            (0..wanted).filter_map(|_| (self.one)(&mut random)).collect()
        } else if wanted >= self.len {
            self.all.collect()
        } else if wanted * 3 > self.len {
            random.choose_multiple(self.all, wanted)
        } else {
            let mut seen = HashSet::default();
            let picks = std::iter::from_fn(|| (self.one)(&mut random));
            picks.filter(|pick| seen.insert((self.name)(pick))).take(wanted).collect()
        })
    }
}
