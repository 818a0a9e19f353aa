//! All that a core lends: its keyspace, and what must change together with it.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use shardkeep_aof::{FrameBody, ShardId};
use shardkeep_script::{Copies, Scripts};
use shardkeep_store::{Footprint, Keyspace};

use crate::db::OwnKeys;
use crate::victims::Victims;
use crate::{Waiter, Watch};

/// Counters that only go up.
#[derive(Debug, Clone, Default)]
pub struct ShardStats {
    pub changes: u64,
    pub hits: Cell<u64>,
    pub misses: Cell<u64>,
    pub expired_keys: u64,
    pub expired_fields: u64,
    pub evicted_keys: u64,
    /// Scripts and functions that held every shard, and those that held fewer.
    pub wide_scripts: u64,
    pub narrow_scripts: u64,
}

pub struct Shard {
    pub id: ShardId,
    pub keyspace: Keyspace,
    /// The frame of the running part. `None` while there is neither a log nor a feed.
    pub effects: Option<FrameBody>,
    /// What the running part has published. It is for replicas only, so `None` without a feed.
    pub messages: Option<FrameBody>,
    /// The mean length of the last part's replies.
    pub usual_reply_bytes: usize,
    pub stats: ShardStats,
    pub(crate) watches: Interests<Weak<Watch>>,
    pub(crate) waiters: Interests<Arc<Waiter>>,
    /// Only on shard 0, from the first script on.
    pub(crate) scripts: Option<Box<Scripts>>,
    /// For the proven scripts and functions that run here, with the memory that is reported for them.
    pub(crate) copies: Option<Box<(Copies, [usize; 2])>>,
    pub(crate) random: fastrand::Rng,
    /// Its part of the server's sum of memory.
    pub(crate) counted: Footprint,
    pub(crate) victims: Victims,
    pub(crate) next_swept_db: u32,
    pub(crate) own_keys: OwnKeys,
}

impl Shard {
    pub fn new(id: ShardId, seed: u64) -> Self {
        Self {
            id,
            keyspace: Keyspace::default(),
            effects: None,
            messages: None,
            usual_reply_bytes: 0,
            stats: ShardStats::default(),
            watches: Interests::default(),
            waiters: Interests::default(),
            scripts: None,
            copies: None,
            random: fastrand::Rng::with_seed(seed),
            counted: Footprint::default(),
            victims: Victims::default(),
            next_swept_db: 0,
            own_keys: OwnKeys::default(),
        }
    }
}

/// Who is interested in which key, in order of arrival.
///
/// A client that loses interest tells no shard. Its items are swept out once as many have been
/// added as there were after the last sweep.
pub(crate) struct Interests<T> {
    by_key: HashMap<Box<[u8]>, VecDeque<(u32, T)>>,
    additions_until_sweep: usize,
}

impl<T> Default for Interests<T> {
    fn default() -> Self {
        Self { by_key: HashMap::default(), additions_until_sweep: 0 }
    }
}

impl<T> Interests<T> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    pub(crate) fn add(&mut self, db: u32, key: &[u8], item: T, is_live: impl Fn(&T) -> bool) {
        if self.additions_until_sweep == 0 {
            self.by_key.retain(|_, items| {
                items.retain(|(_, item)| is_live(item));
                !items.is_empty()
            });
            self.additions_until_sweep =
                64 + self.by_key.values().map(VecDeque::len).sum::<usize>();
        }
        self.additions_until_sweep -= 1;
        self.by_key.entry(key.into()).or_default().push_back((db, item));
    }

    pub(crate) fn of_key(&self, db: u32, key: &[u8]) -> impl Iterator<Item = &T> {
        let items = self.by_key.get(key).into_iter().flatten();
        items.filter(move |(item_db, _)| *item_db == db).map(|(_, item)| item)
    }

    /// The item at `place` among those for `key` in any database, with its database.
    pub(crate) fn at(&self, key: &[u8], place: usize) -> Option<&(u32, T)> {
        self.by_key.get(key)?.get(place)
    }

    pub(crate) fn drop_leading(&mut self, key: &[u8], is_over: impl Fn(&T) -> bool) {
        let Some(items) = self.by_key.get_mut(key) else { return };
        while items.pop_front_if(|(_, item)| is_over(item)).is_some() {}
        if items.is_empty() {
            self.by_key.remove(key);
        }
    }

    pub(crate) fn retain_of_key(&mut self, db: u32, key: &[u8], mut keep: impl FnMut(&T) -> bool) {
        let Some(items) = self.by_key.get_mut(key) else { return };
        items.retain(|(item_db, item)| *item_db != db || keep(item));
        if items.is_empty() {
            self.by_key.remove(key);
        }
    }

    /// The keys of `db` that someone is interested in, sorted so that runs repeat.
    pub(crate) fn keys(&self, db: u32) -> Vec<Box<[u8]>> {
        let in_db = self.by_key.keys().filter(|key| self.of_key(db, key).next().is_some());
        let mut keys: Vec<_> = in_db.cloned().collect();
        keys.sort_unstable();
        keys
    }
}
