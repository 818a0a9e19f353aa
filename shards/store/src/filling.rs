//! Fills a keyspace from a dump.

use crate::table::Intake;
use crate::{Entry, KeyHash, Keyspace};

/// A smaller table stays in the cache, and takes its entries at once.
const DIRECT_KEYS: usize = 4096;

/// A key that was added twice.
#[derive(Debug, PartialEq, Eq)]
pub struct RepeatedKey(pub Box<[u8]>);

/// Keys on their way into one keyspace, which shows them only after [`Self::finish`]. No snapshot may
/// be running.
#[derive(Default)]
pub struct Filling {
    by_db: Vec<Option<Intake>>,
}

impl Filling {
    #[inline]
    pub fn add(
        &mut self,
        keyspace: &mut Keyspace,
        db: u32,
        mut entry: Entry,
    ) -> Result<(), RepeatedKey> {
        let (database, hash) = (keyspace.dbs.edit_or_create(db), KeyHash::of(entry.key()));
        database.end_edit();
        database.enrol(&mut entry);
        if let Some(Some(intake)) = self.by_db.get_mut(db as usize) {
            intake.add(hash, entry);
            return Ok(());
        }
        if database.table.find(hash, entry.key()).is_some() {
            return Err(RepeatedKey(entry.key().into()));
        }
        database.table.insert(hash, entry);
        if database.table.len() > DIRECT_KEYS {
            self.by_db.resize_with(self.by_db.len().max(db as usize + 1), || None);
            let intake = Intake::starting_with(std::mem::take(&mut database.table));
            self.by_db[db as usize] = Some(intake);
        }
        Ok(())
    }

    pub fn finish(self, keyspace: &mut Keyspace) -> Result<(), RepeatedKey> {
        for (db, intake) in (0..).zip(self.by_db) {
            if let Some(intake) = intake {
                keyspace.dbs.edit_or_create(db).table =
                    intake.into_table().map_err(|it| RepeatedKey(it.key().into()))?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DB: u32 = 3;

    fn expiry_ms(number: u32) -> Option<i64> {
        number.is_multiple_of(1000).then_some(number.into())
    }

    fn filled(numbers: impl Iterator<Item = u32>) -> Result<Keyspace, RepeatedKey> {
        let (mut keyspace, mut filling) = (Keyspace::default(), Filling::default());
        for number in numbers {
            let entry = Entry::string(&number.to_be_bytes(), b"", expiry_ms(number));
            filling.add(&mut keyspace, DB, entry)?;
        }
        filling.finish(&mut keyspace).map(|()| keyspace)
    }

    #[test]
    fn every_key_is_found_scanned_expired_and_removed() {
        // 12,240 fill eight pages exactly, so some of those split. 400,000 need more pages than bins.
        for count in [100, 4097, 12_240, 400_000] {
            let mut keyspace = filled(0..count).unwrap();
            let stats = keyspace.stats(DB);
            assert_eq!((stats.keys, stats.expiring), (count as _, count.div_ceil(1000) as _));

            let (mut scanned, mut position) = (0, Some(Default::default()));
            while let Some(from) = position {
                position = keyspace.scan(DB, from, |_| scanned += 1);
            }
            let due = std::iter::from_fn(|| keyspace.take_due_keys(DB, i64::MAX)).flatten();
            assert_eq!((scanned, due.count()), (count, stats.expiring));
            assert!((0..count).all(|number| keyspace.remove(DB, &number.to_be_bytes())));
            assert_eq!(keyspace.stats(DB), Default::default());
        }
    }

    #[test]
    fn a_key_that_comes_twice_is_named_at_any_size() {
        for (count, repeated) in [(100, 7), (10_000, 7), (10_000, 9000_u32)] {
            let error = filled((0..count).chain([repeated])).err();
            assert_eq!(error, Some(RepeatedKey(repeated.to_be_bytes().into())));
        }
    }
}
