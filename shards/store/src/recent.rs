//! Remembers which keys were written under which ticket, until that ticket has committed.
//!
//! A write only appends its key's hash to a list. An index of the list would cost every write a cache
//! miss, so it is built when a read asks.

use std::collections::VecDeque;

use foldhash::HashMap;

use crate::KeyHash;

/// Beyond this many, all keys count as written.
const MOST_WRITES: usize = 64 * 1024;
const KEPT_WRITES: usize = 4096;

#[derive(Default)]
pub struct RecentWrites {
    /// With their tickets, the oldest first.
    writes: VecDeque<(KeyHash, u64)>,
    /// The last ticket of each key among the first `indexed` of them, and of some that have gone.
    index: HashMap<KeyHash, u64>,
    indexed: usize,
    /// That of the running writes, or 0 before the first.
    ticket: u64,
    /// The last ticket that may have changed any key.
    all: u64,
}

impl RecentWrites {
    /// The writes from now on belong to `ticket`.
    #[inline]
    pub fn begin(&mut self, ticket: u64, committed: u64) {
        self.ticket = ticket;
        if self.writes.is_empty() {
            return;
        }
        let gone = self.writes.partition_point(|(_, ticket)| *ticket <= committed);
        self.writes.drain(..gone);
        self.indexed = self.indexed.saturating_sub(gone);
        if self.index.len() > 2 * self.indexed {
            self.index.clear();
            self.indexed = 0;
        }
        if self.writes.is_empty() {
            self.writes.shrink_to(KEPT_WRITES);
            self.index.shrink_to(KEPT_WRITES);
        }
    }

    #[inline]
    pub(crate) fn note(&mut self, hash: KeyHash) {
        if self.writes.len() == MOST_WRITES {
            self.note_all();
        } else if self.ticket > 0 {
            self.writes.push_back((hash, self.ticket));
        }
    }

    pub fn note_all(&mut self) {
        self.all = self.ticket;
    }

    /// Whether the running ticket may have written anything.
    #[inline]
    pub fn has_new(&self) -> bool {
        self.all == self.ticket || self.writes.back().is_some_and(|(_, it)| *it == self.ticket)
    }

    /// Whether a ticket after `committed` may have written `key`, in any database.
    #[inline]
    pub fn has(&mut self, key: &[u8], committed: u64) -> bool {
        if self.all > committed {
            return true;
        } else if self.writes.back().is_none_or(|(_, ticket)| *ticket <= committed) {
            return false;
        }
        self.index.extend(self.writes.range(self.indexed..).copied());
        self.indexed = self.writes.len();
        self.index.get(&KeyHash::of(key)).is_some_and(|ticket| *ticket > committed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn just_the_keys_of_uncommitted_tickets_are_named() {
        let (mut recent, mut random) = (RecentWrites::default(), fastrand::Rng::with_seed(1));
        let (mut written_at, mut committed) = ([0; 300], 0);
        for ticket in 1..2000 {
            committed = random.u64(committed..ticket).min(random.u64(committed..ticket));
            recent.begin(ticket, committed);
            for _ in 0..random.u8(..40) {
                let key = random.usize(..written_at.len());
                if random.bool() {
                    recent.note(KeyHash::of(&key.to_le_bytes()));
                    written_at[key] = ticket;
                } else {
                    assert_eq!(
                        recent.has(&key.to_le_bytes(), committed),
                        written_at[key] > committed
                    );
                }
            }
        }
    }

    #[test]
    fn a_ticket_with_too_many_writes_names_every_key() {
        let mut recent = RecentWrites::default();
        recent.begin(1, 0);
        (0..=MOST_WRITES).for_each(|key| recent.note(KeyHash::of(&key.to_le_bytes())));
        assert!(recent.has(&MOST_WRITES.to_le_bytes(), 0) && !recent.has(b"key", 1));
    }
}
