//! Evicts keys for `maxmemory`, from the shards that are held.

use shardkeep_aof::{Origin, Position};

use super::Db;
use crate::memory::Rank;
use crate::victims::{Judge, Victim};
use crate::{Class, Memory, Shard};

/// Within this part of the limit, each shard keeps its victims ready.
const NEAR_DIVISOR: usize = 16;

impl<'a> Db<'a> {
    fn judge<'m>(&self, memory: &'m Memory) -> Option<Judge<'m>>
    where
        'a: 'm,
    {
        let (settings, now_ms) = (self.settings, self.now_ms);
        Some(Judge { memory, settings, eviction: settings.eviction?, now_ms })
    }

    /// Adds what the held shards have gained or lost to `memory`.
    #[inline]
    pub fn count_memory(&mut self, memory: &Memory) {
        self.shards.iter_mut().for_each(|shard| memory.count(shard));
    }

    /// Keeps the levels of the held shards true. Call it after their writes, and as time passes.
    pub fn review_victims(&mut self, memory: &Memory) {
        let Some((judge, limit)) = self.judge(memory).zip(memory.limit_bytes()) else {
            return self.shards.iter_mut().for_each(|shard| shard.forget_victims(memory));
        };
        let is_near_limit = memory.counted_bytes() > limit - limit / NEAR_DIVISOR;
        self.shards.iter_mut().for_each(|shard| shard.review_victims(judge, is_near_limit));
    }

    /// Whether a held shard has a key that is as good to evict as any other shard's.
    pub fn has_victim(&mut self, memory: &Memory) -> bool {
        self.judge(memory).and_then(|judge| self.best_offer(judge)).is_some()
    }

    fn best_offer(&mut self, judge: Judge) -> Option<usize> {
        let offers = self.shards.iter_mut().map(|shard| shard.offer_victim(judge));
        Some(offers.zip(0..).filter_map(|(rank, place)| Some((rank?, place))).min()?.1)
    }

    /// Evicts until no more than `goal_bytes` count, or the better victims are on shards that are not
    /// held. The effects follow the last command's, as a part of it.
    pub fn evict_after_call(&mut self, memory: &Memory, goal_bytes: usize) {
        let step = self.origin.position.step.saturating_add(1);
        self.origin.position.step = step;
        self.evict_each(memory, goal_bytes, std::iter::repeat(None));
    }

    /// Likewise, but each key takes the next of `calls` as its place in the batch, and so goes to the
    /// replicas by itself.
    pub fn evict_as_calls(
        &mut self,
        memory: &Memory,
        goal_bytes: usize,
        calls: impl Iterator<Item = u32>,
    ) {
        let origin = |call| Origin { position: Position { call, step: 0 }, ..Origin::default() };
        self.evict_each(memory, goal_bytes, calls.map(|call| Some(origin(call))));
    }

    fn evict_each(
        &mut self,
        memory: &Memory,
        goal_bytes: usize,
        origins: impl Iterator<Item = Option<Origin>>,
    ) {
        let Some(judge) = self.judge(memory) else { return };
        self.shards.iter_mut().for_each(|shard| shard.review_victims(judge, true));
        for origin in origins.take_while(|_| memory.counted_bytes() > goal_bytes) {
            // A shard's new survey can raise the cutoff for one that was asked before it.
            let Some(place) = self.best_offer(judge).or_else(|| self.best_offer(judge)) else {
                break;
            };
            self.origin = origin.unwrap_or(self.origin);
            let Victim { rank, db, key } = self.shards[place].take_victim(judge);
            self.in_database(db, |db| match rank {
                Rank::EXPIRED => db.expire_if_due(&key),
                _ => db.evict_key(&key),
            });
            self.serve_waiters();
            memory.count(&mut self.shards[place]);
        }
    }

    fn evict_key(&mut self, key: &[u8]) {
        let (db, Shard { keyspace, stats, .. }) = (self.number(), self.shard_mut(key));
        keyspace.remove(db, key);
        stats.evicted_keys += 1;
        let name: &[u8] = if self.settings.evicts_with_unlink { b"UNLINK" } else { b"DEL" };
        self.log_beside(key, &[name, key]);
        self.notify(key, Class::EVICTED, "evicted");
        self.alert(key);
        self.track_loss(key);
    }

    /// Evicts from the held shard until about `bytes` are freed or `most_keys` are gone. Returns
    /// the bytes.
    #[deprecated = "it ignores the other shards' keys: use `evict_as_calls`"]
    pub fn evict(&mut self, bytes: usize, most_keys: usize) -> usize {
        let (memory, shard) = (Memory::new(self.shard_count), &mut self.shards[0]);
        memory.set_limit(1);
        shardkeep_aof::ShardId::all(self.shard_count)
            .for_each(|it| memory.set_level(it, Rank::NONE));
        let (counted, victims) =
            (std::mem::take(&mut shard.counted), std::mem::take(&mut shard.victims));
        memory.count(shard);
        let before = memory.counted_bytes();
        self.evict_each(
            &memory,
            before.saturating_sub(bytes),
            std::iter::repeat_n(None, most_keys),
        );
        (self.shards[0].counted, self.shards[0].victims) = (counted, victims);
        before - memory.counted_bytes()
    }
}
