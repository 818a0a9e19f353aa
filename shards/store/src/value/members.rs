//! The table of a large set or hash, which keeps count of its entries' memory.

use std::ops::Deref;

use crate::table::{Shared, Slot, Table};
use crate::{Entry, KeyHash};

#[derive(Clone, Default)]
pub(crate) struct MemberTable {
    table: Table<Shared>,
    entry_bytes: usize,
}

impl Deref for MemberTable {
    type Target = Table<Shared>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.table
    }
}

impl MemberTable {
    #[inline]
    pub(super) fn memory_bytes(&self) -> usize {
        self.table.own_bytes() + self.entry_bytes
    }

    /// The entry's key, whose hash is `hash`, must be absent.
    #[inline]
    pub(super) fn insert(&mut self, hash: KeyHash, entry: Entry) {
        self.entry_bytes += entry.memory_bytes();
        self.table.insert(hash, entry);
    }

    #[inline]
    pub(super) fn edit(&mut self, slot: Slot, change: impl FnOnce(&mut Entry)) {
        let entry = self.table.at_mut(slot);
        self.entry_bytes -= entry.memory_bytes();
        change(entry);
        self.entry_bytes += entry.memory_bytes();
    }

    pub(super) fn note_due(&mut self, slot: Slot) {
        self.table.note_due(slot);
    }

    pub(super) fn remove(&mut self, key: &[u8]) -> Option<Entry> {
        self.table.remove(key).inspect(|entry| self.entry_bytes -= entry.memory_bytes())
    }

    pub(super) fn take_due_keys(&mut self, now_ms: i64) -> Option<Vec<Box<[u8]>>> {
        self.table.take_due_keys(now_ms, now_ms)
    }
}
