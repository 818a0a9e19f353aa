//! One database of one shard: its table, and the sums over its entries.

use crate::snapshot::{Cursor, Saver};
use crate::table::{Slot, Table};
use crate::{DbStats, Entry, Footprint, KeyHash};

#[derive(Default)]
pub(crate) struct Database {
    pub(crate) table: Table,
    expiring: usize,
    expiry_sum_ms: i128,
    /// The sum over all entries but the one that was last handed out for a change.
    entries: Footprint,
    /// Where that one is. Its size is known only once its borrower is done.
    edited: Option<Slot>,
    /// New entries get this mark. A cut flips it, which leaves every entry there unsaved.
    pub(crate) mark: bool,
    pub(crate) cursor: Option<Cursor>,
}

#[inline]
fn footprint_of(entry: &Entry) -> Footprint {
    let bytes = entry.memory_bytes();
    Footprint { bytes, expiring_bytes: if entry.expiry_ms().is_some() { bytes } else { 0 } }
}

impl Database {
    pub(crate) fn stats(&self) -> DbStats {
        DbStats {
            keys: self.table.len(),
            expiring: self.expiring,
            expiry_sum_ms: self.expiry_sum_ms,
        }
    }

    #[inline]
    pub(crate) fn footprint(&self) -> Footprint {
        let bytes = self.table.own_bytes();
        let expiring_bytes = match self.expiring {
            0 => 0,
            expiring if expiring >= self.table.len() => bytes,
            expiring => bytes / self.table.len() * expiring,
        };
        let edited = self.edited.map(|slot| footprint_of(self.table.at(slot)));
        self.entries + edited.unwrap_or_default() + Footprint { bytes, expiring_bytes }
    }

    /// Before any entry moves.
    #[inline]
    pub(crate) fn end_edit(&mut self) {
        if let Some(slot) = self.edited.take() {
            self.entries = self.entries + footprint_of(self.table.at(slot));
        }
    }

    /// For an entry that is on its way into the table.
    #[inline]
    pub(crate) fn enrol(&mut self, entry: &mut Entry) {
        entry.set_mark(self.mark);
        self.entries = self.entries + footprint_of(entry);
        self.count_expiry(None, entry.expiry_ms());
    }

    #[inline]
    fn strike_off(&mut self, entry: &Entry) {
        self.entries = self.entries - footprint_of(entry);
        self.count_expiry(entry.expiry_ms(), None);
    }

    #[inline]
    fn count_expiry(&mut self, old_ms: Option<i64>, new_ms: Option<i64>) {
        if old_ms != new_ms {
            self.expiring =
                self.expiring + usize::from(new_ms.is_some()) - usize::from(old_ms.is_some());
            self.expiry_sum_ms += i128::from(new_ms.unwrap_or(0)) - i128::from(old_ms.unwrap_or(0));
        }
    }

    /// Finds an entry that is about to change, and saves it if the snapshot still needs it. Every
    /// change starts here.
    #[inline]
    pub(crate) fn prepare(
        &mut self,
        saver: &mut Option<Saver>,
        hash: KeyHash,
        key: &[u8],
    ) -> Option<Slot> {
        self.end_edit();
        let slot = self.table.find(hash, key)?;
        if let (Some(cursor), Some(saver)) = (&self.cursor, saver) {
            saver.save_before_write(cursor.db, self.mark, self.table.at_mut(slot));
        }
        Some(slot)
    }

    /// Hands out an entry whose value may change in any way.
    #[inline]
    pub(crate) fn edit(&mut self, slot: Slot) -> &mut Entry {
        debug_assert!(self.edited.is_none(), "it was prepared");
        let entry = self.table.at_mut(slot);
        (self.entries, self.edited) = (self.entries - footprint_of(entry), Some(slot));
        entry
    }

    /// Stores `entry` over the one at `slot`, or as a new key.
    #[inline]
    pub(crate) fn put(
        &mut self,
        slot: Option<Slot>,
        hash: KeyHash,
        mut entry: Entry,
    ) -> (Slot, Option<Entry>) {
        self.enrol(&mut entry);
        let Some(slot) = slot else { return (self.table.insert(hash, entry), None) };
        let old = std::mem::replace(self.table.at_mut(slot), entry);
        self.table.note_due(slot);
        self.strike_off(&old);
        (slot, Some(old))
    }

    pub(crate) fn take(&mut self, slot: Slot) -> Entry {
        let entry = self.table.remove_at(slot);
        self.strike_off(&entry);
        entry
    }

    #[inline]
    pub(crate) fn set_expiry(&mut self, slot: Slot, expiry_ms: Option<i64>) {
        let old_ms = self.table.at(slot).expiry_ms();
        if old_ms != expiry_ms {
            self.edit(slot).set_expiry(expiry_ms);
            self.table.note_due(slot);
            self.count_expiry(old_ms, expiry_ms);
        }
    }
}

/// A shard's databases, with a sum of their footprints that takes constant time.
#[derive(Default)]
pub(crate) struct Databases {
    /// Grows up to the highest database that was written.
    all: Vec<Database>,
    /// The one that was last handed out for a change, and the sum over the others.
    edited: usize,
    others: Footprint,
}

impl Databases {
    #[inline]
    pub(crate) fn all(&self) -> &[Database] {
        &self.all
    }

    /// For changes that leave every footprint as it is.
    pub(crate) fn all_mut(&mut self) -> &mut [Database] {
        &mut self.all
    }

    pub(crate) fn into_all(self) -> Vec<Database> {
        self.all
    }

    #[inline]
    pub(crate) fn footprint(&self) -> Footprint {
        self.others + self.all.get(self.edited).map(Database::footprint).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn edit(&mut self, db: u32) -> Option<&mut Database> {
        ((db as usize) < self.all.len()).then(|| self.edit_or_create(db))
    }

    #[inline]
    pub(crate) fn edit_or_create(&mut self, db: u32) -> &mut Database {
        if db as usize != self.edited || self.all.is_empty() {
            self.turn_to(db as usize);
        }
        &mut self.all[db as usize]
    }

    fn turn_to(&mut self, db: usize) {
        self.all.resize_with(self.all.len().max(db + 1), Database::default);
        (self.others, self.edited) = (self.footprint() - self.all[db].footprint(), db);
    }

    pub(crate) fn swap(&mut self, first: u32, second: u32) {
        self.edit_or_create(first.max(second));
        self.all.swap(first as usize, second as usize);
        self.edited = first.min(second) as usize;
    }
}
