//! The keys that a writable replica's own clients have written. No primary deletes those when they
//! expire, so the replica does. A key is its primary's again once that writes it.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::Db;
use crate::Shard;

/// So many keys are looked at under one ticket, and more for each new one, to keep up with the writers.
const KEYS_A_TURN: usize = 256;
/// The expiry may be set after the change is reported, so a key is first looked at right away.
const AT_ONCE_MS: i64 = i64::MIN;

type Name = (u32, Box<[u8]>);

#[derive(Default)]
pub(crate) struct OwnKeys {
    due_ms: HashMap<Name, i64>,
    by_time: BTreeSet<(i64, Name)>,
}

impl OwnKeys {
    fn set(&mut self, name: Name, due_ms: Option<i64>) {
        let mut entry = (0, name);
        if let Some(old_ms) = self.due_ms.remove(&entry.1) {
            entry.0 = old_ms;
            self.by_time.remove(&entry);
        }
        if let Some(due_ms) = due_ms {
            self.due_ms.insert(entry.1.clone(), due_ms);
            self.by_time.insert((due_ms, entry.1));
        }
    }

    pub(super) fn swap(&mut self, first: u32, second: u32) {
        for ((db, key), due_ms) in std::mem::take(self).due_ms {
            let db = [(first, second), (second, first)]
                .iter()
                .find(|it| it.0 == db)
                .map_or(db, |it| it.1);
            self.set((db, key), Some(due_ms));
        }
    }
}

impl Shard {
    #[inline]
    pub fn has_own_keys_due(&self, now_ms: impl FnOnce() -> i64) -> bool {
        self.own_keys.by_time.first().is_some_and(|(due_ms, _)| *due_ms < now_ms())
    }
}

impl Db<'_> {
    /// For each change on a replica.
    #[inline(never)]
    pub(super) fn note_writer(&mut self, key: &[u8]) {
        let (db, is_own) = (self.number(), !self.is_repeating());
        let own_keys = &mut self.shard_mut(key).own_keys;
        if is_own || !own_keys.due_ms.is_empty() {
            own_keys.set((db, key.into()), is_own.then_some(AT_ONCE_MS));
        }
    }

    /// Deletes what has expired in some of the held shard's own keys.
    pub fn sweep_own_keys(&mut self) {
        let (now_ms, mut fields) = (self.horizon_ms, KEYS_A_TURN * 64);
        let new =
            self.shards[0].own_keys.by_time.iter().take_while(|it| it.0 == AT_ONCE_MS).count();
        for _ in 0..KEYS_A_TURN + 2 * new {
            let first = self.shards[0].own_keys.by_time.first();
            let Some((_, (db, key))) = first.filter(|it| it.0 < now_ms && fields > 0).cloned()
            else {
                break;
            };
            self.origin.db = db;
            self.expire_if_due(&key);
            self.sweep_fields(&key, &mut fields);
            let shard = &mut self.shards[0];
            let due_ms = shard.keyspace.get(db, &key).map(|entry| entry.due_ms());
            shard.own_keys.set((db, key), due_ms.filter(|ms| *ms < i64::MAX));
        }
        self.serve_waiters();
    }
}
