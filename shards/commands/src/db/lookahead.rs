//! Loads what later calls will look up while earlier ones run, so that the cache misses overlap.

use shardkeep_store::KeyHash;
use smallvec::SmallVec;

use super::Db;

/// Keys are loaded this many at a time, their buckets one burst ahead of their entries. A prefetch
/// waits for its address to be translated, and only those of one burst wait together.
const BURST_KEYS: usize = 16;
/// More of one call's keys would push the first ones out of the cache again.
const MOST_KEYS_A_CALL: usize = 128;

struct Key {
    hash: KeyHash,
    call: u32,
    db: u32,
    /// Where its shard is among those held.
    place: usize,
}

/// The keys of the calls to come.
#[derive(Default)]
pub struct Lookahead {
    keys: SmallVec<[Key; 16]>,
    /// How many keys belong to calls that have begun, and have their bucket and entry on the way.
    begun: usize,
    buckets: usize,
    entries: usize,
    /// Likewise for their large values, if some are collections. The others are then a burst further.
    values: Option<usize>,
}

impl Lookahead {
    /// Calls must come in rising order.
    #[inline]
    pub fn add<'k>(&mut self, held: &Db, call: u32, db: u32, keys: impl Iterator<Item = &'k [u8]>) {
        for key in keys.take(MOST_KEYS_A_CALL) {
            if let Some(place) = if held.shards.len() == 1 { Some(0) } else { held.find_place(key) }
            {
                self.keys.push(Key { hash: KeyHash::of(key), call, db, place });
            }
        }
    }

    /// Says that some of the keys hold collections.
    #[inline]
    pub fn expect_collections(&mut self) {
        self.values.get_or_insert(0);
    }

    #[inline]
    pub fn begin(&mut self, held: &Db, call: u32) {
        self.begun += self.keys[self.begun..].iter().take_while(|key| key.call <= call).count();
        if self.begun <= self.values.unwrap_or(self.entries) {
            return;
        }
        let advance = |cursor: &mut usize, lead| {
            let end = self.keys.len().min(self.begun + lead);
            &self.keys[std::mem::replace(cursor, end)..end]
        };
        let lead = if self.values.is_some() { 2 * BURST_KEYS } else { BURST_KEYS };
        for key in advance(&mut self.buckets, lead + BURST_KEYS) {
            held.shards[key.place].keyspace.prefetch_bucket(key.db, key.hash);
        }
        for key in advance(&mut self.entries, lead) {
            held.shards[key.place].keyspace.prefetch_entry(key.db, key.hash);
        }
        for key in
            self.values.as_mut().map(|values| advance(values, BURST_KEYS)).unwrap_or_default()
        {
            held.shards[key.place].keyspace.prefetch_large_value(key.db, key.hash);
        }
    }
}
