//! How many clients listen to what, over all cores. Each core knows who its own listeners are.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::RwLock;
use shardkeep_resp::glob_match;

/// What a client can subscribe to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

#[derive(Default)]
pub struct Subscriptions {
    counts: RwLock<[BTreeMap<Box<[u8]>, usize>; 3]>,
    trackers: AtomicUsize,
}

impl Subscriptions {
    /// Counts a client that has turned tracking on. Every part that starts later reports changes.
    pub fn add_tracker(&self) {
        self.trackers.fetch_add(1, SeqCst);
    }

    pub fn remove_tracker(&self) {
        self.trackers.fetch_sub(1, SeqCst);
    }

    #[inline]
    pub fn tracker_count(&self) -> usize {
        self.trackers.load(SeqCst)
    }

    pub fn add(&self, topic: Topic, name: &[u8]) {
        *self.counts.write()[topic as usize].entry(name.into()).or_default() += 1;
    }

    pub fn remove(&self, topic: Topic, name: &[u8]) {
        let counts = &mut self.counts.write()[topic as usize];
        match counts.get_mut(name) {
            Some(count) if *count > 1 => *count -= 1,
            _ => _ = counts.remove(name),
        }
    }

    /// How many names have a listener.
    pub fn name_count(&self, topic: Topic) -> usize {
        self.counts.read()[topic as usize].len()
    }

    pub(crate) fn names(&self, topic: Topic, pattern: &[u8]) -> Vec<Box<[u8]>> {
        self.counts.read()[topic as usize]
            .keys()
            .filter(|name| glob_match(pattern, name))
            .cloned()
            .collect()
    }

    pub(crate) fn listeners(&self, topic: Topic, name: &[u8]) -> usize {
        self.counts.read()[topic as usize].get(name).copied().unwrap_or(0)
    }

    /// How many times a message on `channel` would be delivered.
    pub(crate) fn receivers(&self, channel: &[u8], sharded: bool) -> usize {
        if sharded {
            return self.listeners(Topic::ShardChannel, channel);
        }
        let direct = self.listeners(Topic::Channel, channel);
        let patterns = &self.counts.read()[Topic::Pattern as usize];
        direct
            + patterns
                .iter()
                .filter(|(pattern, _)| glob_match(pattern, channel))
                .map(|(_, count)| count)
                .sum::<usize>()
    }
}
