//! WATCH. A client's flag is shared with the shards of its keys, which set it on a change.

use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering};

use parking_lot::Mutex;

use crate::ShardSet;

pub struct Watch {
    /// EXEC fails once the clock has passed this: the soonest expiry of a watched key, or the
    /// distant past after a change.
    holds_until_ms: AtomicI64,
    /// EXEC borrows these, so that it runs after every earlier write to a watched key.
    pub shards: Mutex<ShardSet>,
    key_count: AtomicUsize,
    key_bytes: AtomicUsize,
    pub(crate) is_strict: bool,
}

impl Default for Watch {
    fn default() -> Self {
        Self {
            holds_until_ms: AtomicI64::new(i64::MAX),
            shards: Mutex::default(),
            key_count: AtomicUsize::new(0),
            key_bytes: AtomicUsize::new(0),
            is_strict: false,
        }
    }
}

// The loan that EXEC takes orders these accesses.
impl Watch {
    /// One that also ends at the changes which Redis's WATCH overlooks, such as a consumer group's.
    pub fn strict() -> Self {
        Self { is_strict: true, ..Self::default() }
    }

    pub(crate) fn end_at(&self, expiry_ms: i64) {
        self.holds_until_ms.fetch_min(expiry_ms, Ordering::Relaxed);
    }

    pub(crate) fn spoil(&self) {
        self.end_at(i64::MIN);
    }

    /// Makes an end that has come final, since the clock may yet step back.
    pub(crate) fn spoil_if_ended(&self, now_ms: i64) {
        if !self.holds(now_ms) {
            self.spoil();
        }
    }

    pub(crate) fn count_key(&self, key: &[u8]) {
        self.key_bytes.fetch_add(key.len(), Ordering::Relaxed);
        self.key_count.fetch_add(1, Ordering::Relaxed);
    }

    pub fn key_count(&self) -> usize {
        self.key_count.load(Ordering::Relaxed)
    }

    /// The sum of the lengths of its keys.
    pub fn key_bytes(&self) -> usize {
        self.key_bytes.load(Ordering::Relaxed)
    }

    pub fn holds(&self, now_ms: i64) -> bool {
        now_ms <= self.holds_until_ms.load(Ordering::Relaxed)
    }
}
