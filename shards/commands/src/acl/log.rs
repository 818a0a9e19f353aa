//! ACL LOG: the latest refusals, with repeats counted instead of listed.

use std::collections::VecDeque;

use super::{Denial, Reason};

/// A repeat is looked for among this many entries, and this far back.
const REPEAT_ENTRIES: usize = 10;
const REPEAT_MS: i64 = 60_000;
/// A refused client must not be able to fill the memory through names.
const MOST_NAME_BYTES: usize = 1024;

/// Where a command was refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Setting {
    TopLevel,
    Transaction,
    Script,
}

impl Setting {
    pub fn as_str(self) -> &'static str {
        ["toplevel", "multi", "lua"][self as usize]
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refusal {
    pub reason: Reason,
    pub setting: Setting,
    pub object: Vec<u8>,
    pub user: Vec<u8>,
}

impl Refusal {
    pub fn new(user: &[u8], denial: Denial<'_>, setting: Setting) -> Self {
        let cut = |name: &[u8]| name[..name.len().min(MOST_NAME_BYTES)].to_vec();
        Self { reason: denial.reason, setting, object: cut(denial.object), user: cut(user) }
    }
}

pub struct Entry {
    pub refusal: Refusal,
    pub id: u64,
    pub count: u64,
    pub created_unix_ms: i64,
    pub updated_unix_ms: i64,
    /// The last client that it happened to, as in CLIENT LIST. Whoever adds a refusal sets it.
    pub client: String,
}

#[derive(Default)]
pub struct Log {
    /// The newest first.
    entries: VecDeque<Entry>,
    next_id: u64,
    /// By [`Reason`].
    counts: [u64; 5],
}

impl Log {
    /// Returns the refusal's entry, unless none are kept.
    pub fn add(&mut self, refusal: Refusal, unix_ms: i64, max_len: usize) -> Option<&mut Entry> {
        self.counts[refusal.reason as usize] += 1;
        let is_repeated =
            |old: &Entry| old.refusal == refusal && unix_ms - old.updated_unix_ms <= REPEAT_MS;
        let repeated = self.entries.iter().take(REPEAT_ENTRIES).position(is_repeated);
        let entry = match repeated.and_then(|at| self.entries.remove(at)) {
            Some(old) => Entry { count: old.count + 1, updated_unix_ms: unix_ms, ..old },
            None => {
                self.next_id += 1;
                Entry {
                    refusal,
                    id: self.next_id - 1,
                    count: 1,
                    created_unix_ms: unix_ms,
                    updated_unix_ms: unix_ms,
                    client: String::new(),
                }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(max_len);
        self.entries.front_mut()
    }

    pub fn find(&mut self, id: u64) -> Option<&mut Entry> {
        self.entries.iter_mut().find(|entry| entry.id == id)
    }

    /// The newest first.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.iter()
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    /// How many refusals there have been for `reason`, whether or not they are still listed.
    pub fn count(&self, reason: Reason) -> u64 {
        self.counts[reason as usize]
    }

    pub fn reset_counts(&mut self) {
        self.counts = Default::default();
    }
}
