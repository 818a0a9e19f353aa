//! The large form of a hash: a table like the keyspace's, with a string entry for each field. Its
//! pages know when their first field may be due, so expiry needs no index of its own.

use super::HashField;
use crate::value::{Edit, MemberTable, Text, TextMut, View};
use crate::{Entry, KeyHash};

#[derive(Clone, Default)]
pub(crate) struct PagedHash {
    pub(super) table: MemberTable,
    /// How many fields have an expiry. None of those is after `latest_ms`.
    expiring: usize,
    latest_ms: i64,
}

#[inline]
pub(super) fn field_of(entry: &Entry) -> HashField<'_> {
    HashField { name: entry.key(), value: Text::of(entry).0, expiry_ms: entry.expiry_ms() }
}

impl<'a> FromIterator<HashField<'a>> for PagedHash {
    fn from_iter<I: IntoIterator<Item = HashField<'a>>>(fields: I) -> Self {
        let mut hash = Self::default();
        fields.into_iter().for_each(|field| _ = hash.put(field));
        hash
    }
}

impl PagedHash {
    pub(in crate::value) fn memory_bytes(&self) -> usize {
        self.table.memory_bytes()
    }

    /// No field expires before this. `None` if none has an expiry.
    #[inline]
    pub(super) fn due_ms(&self) -> Option<i64> {
        (self.expiring > 0).then(|| self.table.due_ms())
    }

    /// It errs towards false once the field with the latest expiry has lost it.
    pub(super) fn has_only_expired(&self, now_ms: i64) -> bool {
        self.expiring == self.table.len() && self.latest_ms < now_ms
    }

    /// False if it replaced a field.
    #[inline]
    pub(super) fn put(&mut self, HashField { name, value, expiry_ms }: HashField) -> bool {
        let hash = KeyHash::of(name);
        let Some(slot) = self.table.find(hash, name) else {
            self.table.insert(hash, Entry::string(name, value, expiry_ms));
            self.count_expiry(None, expiry_ms);
            return true;
        };
        self.table.edit(slot, |entry| TextMut::of(entry).set(value));
        if self.table.at(slot).expiry_ms() != expiry_ms {
            self.set_expiry(name, expiry_ms);
        }
        false
    }

    pub(super) fn set_expiry(&mut self, name: &[u8], expiry_ms: Option<i64>) {
        let Some(slot) = self.table.find(KeyHash::of(name), name) else { return };
        let old_ms = self.table.at(slot).expiry_ms();
        self.table.edit(slot, |entry| entry.set_expiry(expiry_ms));
        self.table.note_due(slot);
        self.count_expiry(old_ms, expiry_ms);
    }

    pub(super) fn remove(&mut self, name: &[u8]) -> bool {
        self.table.remove(name).map(|old| self.count_expiry(old.expiry_ms(), None)).is_some()
    }

    #[inline]
    fn count_expiry(&mut self, old_ms: Option<i64>, new_ms: Option<i64>) {
        self.expiring -= usize::from(old_ms.is_some());
        if let Some(new_ms) = new_ms {
            self.latest_ms = if self.expiring == 0 { new_ms } else { self.latest_ms.max(new_ms) };
            self.expiring += 1;
        }
    }
}
