//! Random elements of a collection, for SRANDMEMBER and its relatives.

use std::hash::Hash;

use either::Either;
use foldhash::HashSet;

use super::prelude::*;

/// A negative count allows repeats, so nothing else bounds the reply to a small request.
const MOST_REPEATS: u64 = 1 << 24;

/// The count of SRANDMEMBER and the like, whose sign says whether elements may repeat.
pub(super) fn signed_count(arg: &[u8]) -> Result<i64> {
    parse::integer_in(arg, -i64::MAX..=i64::MAX)
}

/// A collection, which is empty if its key is missing.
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
    pub(super) fn sample(self, db: &Db, count: i64) -> Result<impl ExactSizeIterator<Item = T>> {
        let mut random = db.random();
        let wanted = count.unsigned_abs() as usize;
        if count < 0 && self.len > 0 && wanted as u64 > MOST_REPEATS {
            return Err(Error::new("ERR value is out of range"));
        }
        if count < 0 && self.len > 0 {
            // They may be many times the collection, so they are not gathered.
            let pick = move |_| (self.one)(&mut random).expect("there is an element");
            return Ok(Either::Left((0..wanted).map(pick)));
        }
        let picks: Vec<_> = if wanted >= self.len {
            self.all.collect()
        } else if wanted * 3 > self.len {
            random.choose_multiple(self.all, wanted)
        } else {
            let mut seen = HashSet::default();
            let picks = std::iter::from_fn(|| (self.one)(&mut random));
            picks.filter(|pick| seen.insert((self.name)(pick))).take(wanted).collect()
        };
        Ok(Either::Right(picks.into_iter()))
    }
}
