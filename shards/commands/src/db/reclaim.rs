//! Deletes keys that no client asked to delete: expired ones, and victims of `maxmemory`.

use shardkeep_store::Entry;

use super::Db;
use crate::{Class, Eviction, Ranking, usage};

/// How long to look for a key with an expiry among keys without, for each sample.
const TRIES_PER_SAMPLE: usize = 64;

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
        if shard.keyspace.get(db, key).is_some_and(|entry| entry.is_expired(horizon_ms)) {
            shard.keyspace.remove(db, key);
            shard.stats.expired_keys += 1;
            self.log_beside(key, &[b"DEL", key]);
            self.notify(key, Class::EXPIRED, "expired");
            self.note_ready(key);
        }
    }

    /// Deletes the expired keys in up to `pages` pages of the held shard. True if that was all.
    pub fn sweep_expired(&mut self, mut pages: usize) -> bool {
        for db in 0..self.shards[0].keyspace.db_count() {
            self.origin.db = db;
            while pages > 0 && self.may_have_expired() {
                let keys = self.shards[0].keyspace.take_due_keys(db, self.horizon_ms);
                keys.iter().flatten().for_each(|key| self.expire_if_due(key));
                pages -= 1;
            }
        }
        self.serve_waiters();
        pages > 0
    }

    /// Evicts from the held shard until about `bytes` are freed or `most_keys` are gone. Returns
    /// the bytes.
    pub fn evict(&mut self, bytes: usize, most_keys: usize) -> usize {
        let Some(eviction) = self.settings.eviction else { return 0 };
        let mut freed = 0;
        for _ in 0..most_keys {
            let Some((db, victim)) = self.choose_victim(eviction).filter(|_| freed < bytes) else {
                break;
            };
            freed += victim.memory_bytes();
            let key = victim.key().to_vec();
            self.origin.db = db;
            self.shards[0].keyspace.remove(db, &key);
            self.shards[0].stats.evicted_keys += 1;
            self.log_beside(&key, &[b"DEL", &key]);
            self.notify(&key, Class::EVICTED, "evicted");
            self.alert(&key);
        }
        self.serve_waiters();
        freed
    }

    /// The worst of a few random keys from each database.
    fn choose_victim(
        &self,
        Eviction { ranking, only_expiring }: Eviction,
    ) -> Option<(u32, &Entry)> {
        let (keyspace, mut random) = (&self.shards[0].keyspace, self.random());
        let samples = self.settings.eviction_samples;
        let is_candidate = |entry: &&Entry| !only_expiring || entry.expiry_ms().is_some();
        let mut candidates = Vec::new();
        for db in 0..keyspace.db_count() {
            let stats = keyspace.stats(db);
            if stats.keys == 0 || (only_expiring && stats.expiring == 0) {
                continue;
            }
            let before = candidates.len();
            let tries =
                (0..samples * TRIES_PER_SAMPLE).filter_map(|_| keyspace.random(db, &mut random));
            candidates.extend(tries.filter(is_candidate).take(samples).map(|entry| (db, entry)));
            if candidates.len() == before {
                candidates.extend(keyspace.first_expiring(db).map(|entry| (db, entry)));
            }
        }
        candidates.into_iter().min_by_key(|(_, entry)| match ranking {
            Ranking::LeastRecent => i64::from(entry.usage()),
            Ranking::LeastFrequent => {
                usage::frequency(entry.usage(), self.settings, self.now_ms).into()
            }
            Ranking::SoonestExpiry => entry.expiry_ms().unwrap_or(i64::MAX),
            Ranking::Random => random.i64(..),
        })
    }
}
