//! Deletes expired keys and fields.

use shardkeep_store::value::HashMut;
use shardkeep_store::{Edit, Entry};

use super::changes::spoil_ended_watches;
use super::{Db, spell};
use crate::Class;

/// About how many entries a page of a table holds.
const FIELDS_PER_PAGE: usize = 1024;
/// What sweeping a hash costs however small it is, as a number of fields.
const HASH_VISIT_FIELDS: usize = 4;

impl Db<'_> {
    #[inline]
    pub(super) fn may_have_expired(&self) -> bool {
        self.shards.iter().any(|shard| shard.keyspace.may_have_due(self.number(), self.horizon_ms))
    }

    /// A write does this for its declared keys by itself; call it for any other key that is written.
    ///
    /// Watches need no alert: each ends by itself when a key that it saw alive expires.
    pub(crate) fn expire_if_due(&mut self, key: &[u8]) {
        let (db, horizon_ms) = (self.number(), self.horizon_ms);
        let shard = self.shard_mut(key);
        let Some(entry) = shard.keyspace.get(db, key).filter(|entry| entry.is_expired(horizon_ms))
        else {
            return;
        };
        let has_own_time_left = entry.expiry_ms().is_none_or(|expiry_ms| expiry_ms >= horizon_ms);
        if let Some(hash) = entry.as_hash().filter(|_| has_own_time_left) {
            shard.stats.expired_fields += hash.len() as u64;
            self.notify(key, Class::HASH, "hexpired");
            self.notify(key, Class::GENERIC, "del");
        } else {
            shard.stats.expired_keys += 1;
            self.notify(key, Class::EXPIRED, "expired");
        }
        self.shard_mut(key).keyspace.remove(db, key);
        self.log_beside(key, &[b"DEL", key]);
        spoil_ended_watches(self.shard(key), db, key, horizon_ms);
        self.note_ready(key);
        self.track_loss(key);
    }

    /// A write to a hash does this first, for the fields that it names. The others are left to the
    /// sweep, since there may be millions.
    #[inline]
    pub(crate) fn expire_fields_if_due<'n>(
        &mut self,
        key: &[u8],
        names: impl Iterator<Item = &'n [u8]>,
    ) {
        let horizon_ms = self.horizon_ms;
        let Some(mut hash) = self.hash_with_due_fields(key) else { return };
        let remove_if_expired = |name: &&[u8]| {
            hash.view().field(name).is_some_and(|field| field.is_expired(horizon_ms))
                && hash.remove(name)
        };
        let expired: Vec<_> = names.filter(remove_if_expired).collect();
        self.report_expired_fields(key, &expired);
    }

    /// Call this after giving a field an expiry, so that the sweep comes by.
    pub(crate) fn note_field_expiry(&mut self, key: &[u8]) {
        let db = self.number();
        self.shard_mut(key).keyspace.note_due(db, key);
    }

    #[inline]
    fn hash_with_due_fields(&mut self, key: &[u8]) -> Option<HashMut<'_>> {
        let (db, horizon_ms) = (self.number(), self.horizon_ms);
        let keyspace = &mut self.shard_mut(key).keyspace;
        let is_due = keyspace.may_have_due(db, horizon_ms)
            && keyspace.get(db, key)?.as_hash()?.may_have_due(horizon_ms);
        if is_due { keyspace.edit(db, key).map(HashMut::of) } else { None }
    }

    fn report_expired_fields(&mut self, key: &[u8], names: &[impl AsRef<[u8]>]) {
        if names.is_empty() {
            return;
        }
        let items = names.iter().map(|name| [name.as_ref()]);
        spell::in_runs(&[b"HDEL", key], items, &mut |words| self.log_beside(key, words));
        self.notify(key, Class::HASH, "hexpired");
        self.track_loss(key);
        let (db, shard) = (self.number(), self.shard_mut(key));
        shard.stats.expired_fields += names.len() as u64;
        if shard.keyspace.get(db, key).is_some_and(Entry::is_emptied) {
            shard.keyspace.remove(db, key);
            self.notify(key, Class::GENERIC, "del");
        }
    }

    /// Deletes the expired keys in up to `pages` pages of the held shard, and the expired fields in
    /// about as many pages of hashes. True if that was all. The databases take turns to come first.
    pub fn sweep_expired(&mut self, pages: usize) -> bool {
        self.sweep_due_since(self.horizon_ms, pages)
    }

    /// Likewise, but only in pages that had something due at `since_ms` already.
    pub fn sweep_due_since(&mut self, since_ms: i64, mut pages: usize) -> bool {
        let (since_ms, now_ms) = (since_ms.min(self.horizon_ms), self.horizon_ms);
        let mut fields = pages.saturating_mul(FIELDS_PER_PAGE);
        let (first, count) = (self.shards[0].next_swept_db, self.shards[0].keyspace.db_count());
        for db in (0..count).map(|step| (first + step) % count) {
            self.origin.db = db;
            while pages > 0 && fields > 0 && self.shards[0].keyspace.may_have_due(db, since_ms) {
                self.shards[0].next_swept_db = db + 1;
                let keys = self.shards[0].keyspace.take_keys_due_since(db, since_ms, now_ms);
                for key in keys.iter().flatten() {
                    self.expire_if_due(key);
                    self.sweep_fields(key, &mut fields);
                }
                pages -= 1;
            }
        }
        self.serve_waiters();
        pages > 0 && fields > 0
    }

    /// Looks at about `budget` fields of `key`, if it is still there, and leaves the rest for later.
    pub(super) fn sweep_fields(&mut self, key: &[u8], budget: &mut usize) {
        let (horizon_ms, mut names) = (self.horizon_ms, Vec::new());
        if *budget > 0
            && let Some(mut hash) = self.hash_with_due_fields(key)
        {
            while *budget > 0 && hash.view().may_have_due(horizon_ms) {
                let cost = HASH_VISIT_FIELDS + hash.view().len().min(FIELDS_PER_PAGE);
                *budget = budget.saturating_sub(cost);
                names.append(&mut hash.remove_due(horizon_ms));
            }
        }
        self.report_expired_fields(key, &names);
        self.note_field_expiry(key);
    }
}
