//! One shard's databases. Every change goes through here, so that a running snapshot gets an entry
//! before it changes.
//!
//! Expired entries are stored and returned like any other; hiding them is the caller's job.

use std::any::Any;

use crate::database::{Database, Databases};
use crate::snapshot::Saver;
use crate::table::Table;
use crate::{Entry, Footprint, Hand, KeyHash, Kind, Piece, RecentWrites, ScanPosition};

/// Values that take less than this are freed on the spot.
const FREE_AT_ONCE_BYTES: usize = 128 * 1024;

/// Something too large to free on a shard's thread. Dropping it frees it.
pub type Garbage = Box<dyn Send>;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct DbStats {
    pub keys: usize,
    pub expiring: usize,
    /// The sum of their expiry times, from which the average TTL follows.
    pub expiry_sum_ms: i128,
}

/// The function libraries, in whatever form runs them.
pub trait Libraries: Any + Send {
    fn sources(&self) -> Vec<&[u8]>;
}

#[derive(Default)]
pub struct Keyspace {
    /// They belong to no key and to no database, so only shard 0 has any.
    pub libraries: Option<Box<dyn Libraries>>,
    pub recent: RecentWrites,
    pub(crate) dbs: Databases,
    pub(crate) saver: Option<Saver>,
    bin: Bin,
}

/// What waits to be freed on another thread.
#[derive(Default)]
struct Bin {
    garbage: Vec<Garbage>,
    bytes: usize,
}

impl Bin {
    fn add(&mut self, garbage: Garbage, bytes: usize) {
        self.garbage.push(garbage);
        self.bytes += bytes;
    }

    #[inline]
    fn discard(&mut self, entry: Option<Entry>) {
        if let Some(entry) = entry
            && entry.large_part().is_some()
            && let bytes @ FREE_AT_ONCE_BYTES.. = entry.memory_bytes()
        {
            self.add(Box::new(entry), bytes);
        }
    }
}

impl Keyspace {
    #[inline]
    fn table(&self, db: u32) -> Option<&Table> {
        self.dbs.all().get(db as usize).map(|database| &database.table)
    }

    /// No database from this number on holds a key.
    pub fn db_count(&self) -> u32 {
        self.dbs.all().len() as u32
    }

    pub fn stats(&self, db: u32) -> DbStats {
        self.dbs.all().get(db as usize).map_or_else(DbStats::default, Database::stats)
    }

    /// The memory of all keys, values and tables. It takes constant time.
    #[inline]
    pub fn footprint(&self) -> Footprint {
        self.dbs.footprint()
    }

    #[inline]
    pub fn get(&self, db: u32, key: &[u8]) -> Option<&Entry> {
        self.table(db)?.get(key)
    }

    #[inline]
    pub fn edit(&mut self, db: u32, key: &[u8]) -> Option<&mut Entry> {
        let (database, hash) = (self.dbs.edit(db)?, KeyHash::of(key));
        let slot = database.prepare(&mut self.saver, hash, key)?;
        self.recent.note(hash);
        Some(database.edit(slot))
    }

    /// Also says whether the key is new. An existing key may be of another kind.
    #[inline]
    pub fn edit_or_create(&mut self, db: u32, key: &[u8], kind: Kind) -> (&mut Entry, bool) {
        let (database, hash) = (self.dbs.edit_or_create(db), KeyHash::of(key));
        self.recent.note(hash);
        let found = database.prepare(&mut self.saver, hash, key);
        let slot = found.unwrap_or_else(|| database.put(None, hash, Entry::empty(key, kind)).0);
        (database.edit(slot), found.is_none())
    }

    /// Stores `entry` over whatever had its key. Returns it in place, and whether the key is new.
    /// If it has no record of its use, it takes over that of the entry before.
    #[inline]
    pub fn insert(&mut self, db: u32, entry: Entry) -> (&Entry, bool) {
        let (database, hash) = (self.dbs.edit_or_create(db), KeyHash::of(entry.key()));
        self.recent.note(hash);
        let found = database.prepare(&mut self.saver, hash, entry.key());
        let (slot, old) = database.put(found, hash, entry);
        let entry = database.table.at(slot);
        old.as_ref().filter(|_| entry.usage() == 0).inspect(|old| entry.set_usage(old.usage()));
        self.bin.discard(old);
        (entry, found.is_none())
    }

    /// [`Self::insert`] for a string, without allocating where the old one has the same length.
    #[inline]
    pub fn set_string(
        &mut self,
        db: u32,
        key: &[u8],
        value: &[u8],
        expiry_ms: Option<i64>,
    ) -> (&Entry, bool) {
        let (database, hash) = (self.dbs.edit_or_create(db), KeyHash::of(key));
        self.recent.note(hash);
        let found = database.prepare(&mut self.saver, hash, key);
        if let Some(slot) = found
            && database.table.at_mut(slot).overwrite_string(value)
        {
            database.set_expiry(slot, expiry_ms);
            return (database.table.at_mut(slot), false);
        }
        let (slot, old) = database.put(found, hash, Entry::string(key, value, expiry_ms));
        let entry = database.table.at_mut(slot);
        old.as_ref().inspect(|old| entry.set_usage(old.usage()));
        self.bin.discard(old);
        (entry, found.is_none())
    }

    /// False if there is no such key.
    pub fn set_expiry(&mut self, db: u32, key: &[u8], expiry_ms: Option<i64>) -> bool {
        let Some(database) = self.dbs.edit(db) else { return false };
        let hash = KeyHash::of(key);
        self.recent.note(hash);
        let found = database.prepare(&mut self.saver, hash, key);
        found.map(|slot| database.set_expiry(slot, expiry_ms)).is_some()
    }

    /// Removes an entry and hands it out, to be stored elsewhere.
    pub fn take(&mut self, db: u32, key: &[u8]) -> Option<Entry> {
        let (database, hash) = (self.dbs.edit(db)?, KeyHash::of(key));
        let slot = database.prepare(&mut self.saver, hash, key)?;
        self.recent.note(hash);
        Some(database.take(slot))
    }

    /// False if there was no such key.
    pub fn remove(&mut self, db: u32, key: &[u8]) -> bool {
        let entry = self.take(db, key);
        let existed = entry.is_some();
        self.bin.discard(entry);
        existed
    }

    /// Empties a database in constant time, and returns how many keys it had.
    pub fn flush(&mut self, db: u32) -> usize {
        let Some(database) = self.dbs.edit(db) else { return 0 };
        let bytes = database.footprint().bytes;
        let Database { table, mark, cursor, .. } = std::mem::take(database);
        self.recent.note_all();
        let keys = table.len();
        match (cursor, &mut self.saver) {
            (Some(cursor), Some(saver)) => {
                saver.adopt(Piece::flushed(cursor.db, table, mark, saver.cut_ms))
            }
            _ if bytes >= FREE_AT_ONCE_BYTES || keys > 16 => self.bin.add(Box::new(table), bytes),
            _ => {}
        }
        keys
    }

    pub fn swap(&mut self, first: u32, second: u32) {
        self.recent.note_all();
        self.dbs.swap(first, second);
    }

    pub fn entries(&self, db: u32) -> impl Iterator<Item = &Entry> {
        self.table(db).into_iter().flat_map(Table::iter)
    }

    /// Hands out every entry with its database.
    pub fn drain(self, mut receive: impl FnMut(u32, Entry)) {
        for (db, database) in (0..).zip(self.dbs.into_all()) {
            database.table.drain(|entry| receive(db, entry));
        }
    }

    /// Visits the next few entries, and returns where to go on.
    pub fn scan<'a>(
        &'a self,
        db: u32,
        from: ScanPosition,
        visit: impl FnMut(&'a Entry),
    ) -> Option<ScanPosition> {
        self.scan_about(db, from, 1, visit)
    }

    /// Likewise, for up to about `wanted` entries.
    #[inline]
    pub fn scan_about<'a>(
        &'a self,
        db: u32,
        from: ScanPosition,
        wanted: usize,
        visit: impl FnMut(&'a Entry),
    ) -> Option<ScanPosition> {
        self.table(db)?.scan(from, wanted, visit)
    }

    pub fn random(&self, db: u32, random: &mut fastrand::Rng) -> Option<&Entry> {
        self.table(db)?.random(random)
    }

    /// Visits about `wanted` entries that follow `hand`, and at least one if there is any.
    pub fn sample<'a>(
        &'a self,
        db: u32,
        hand: &mut Hand,
        (wanted, only_expiring): (usize, bool),
        visit: impl FnMut(&'a Entry),
    ) {
        self.table(db).inspect(|table| table.sample(hand, wanted, only_expiring, visit));
    }

    /// Some key that has an expiry. It is quick even where few keys have one.
    pub fn first_expiring(&self, db: u32) -> Option<&Entry> {
        self.table(db)?.entries_near_deadlines().find(|entry| entry.expiry_ms().is_some())
    }

    /// False if nothing in `db` has expired by `now_ms`. It errs only towards true.
    #[inline]
    pub fn may_have_due(&self, db: u32, now_ms: i64) -> bool {
        self.table(db).is_some_and(|table| table.may_have_due(now_ms))
    }

    /// Nothing in any database expires before this.
    #[inline]
    pub fn due_ms(&self) -> i64 {
        self.dbs.all().iter().map(|database| database.table.due_ms()).min().unwrap_or(i64::MAX)
    }

    /// Makes [`Self::take_due_keys`] find `key` once the first of its fields has expired.
    pub fn note_due(&mut self, db: u32, key: &[u8]) {
        if let Some(Database { table, .. }) = self.dbs.edit(db)
            && let Some(slot) = table.find(KeyHash::of(key), key)
        {
            table.note_due(slot);
        }
    }

    /// Some keys that have expired by `now_ms` or whose fields may have, possibly none. The caller
    /// must remove each, or call [`Self::note_due`] for it. `None` once there are no more.
    pub fn take_due_keys(&mut self, db: u32, now_ms: i64) -> Option<Vec<Box<[u8]>>> {
        self.take_keys_due_since(db, now_ms, now_ms)
    }

    /// Likewise, but only from pages that had something due at `since_ms` already.
    pub fn take_keys_due_since(
        &mut self,
        db: u32,
        since_ms: i64,
        now_ms: i64,
    ) -> Option<Vec<Box<[u8]>>> {
        self.dbs.edit(db)?.table.take_due_keys(since_ms, now_ms)
    }

    /// Call this some lookups ahead, and [`Self::prefetch_entry`] a little later.
    #[inline]
    pub fn prefetch_bucket(&self, db: u32, hash: KeyHash) {
        self.table(db).inspect(|table| table.prefetch_bucket(hash));
    }

    #[inline]
    pub fn prefetch_entry(&self, db: u32, hash: KeyHash) {
        self.table(db).inspect(|table| table.prefetch_entry(hash));
    }

    #[inline]
    pub fn prefetch_large_value(&self, db: u32, hash: KeyHash) {
        self.table(db).inspect(|table| table.prefetch_large_value(hash));
    }

    /// Has something freed on another thread, once the running write has ended.
    pub fn discard(&mut self, garbage: Garbage) {
        self.bin.add(garbage, 0);
    }

    /// [`Self::discard`] for a whole keyspace.
    pub fn discard_keyspace(&mut self, old: Self) {
        let bytes = old.footprint().bytes;
        self.bin.add(Box::new(old), bytes);
    }

    /// How much data [`Self::take_garbage`] has.
    #[inline]
    pub fn garbage_bytes(&self) -> usize {
        self.bin.bytes
    }

    pub fn take_garbage(&mut self) -> Vec<Garbage> {
        std::mem::take(&mut self.bin).garbage
    }
}
