//! The one hash function of all tables. It is seeded per process, so values can move between shards.

use std::hash::{BuildHasher, Hasher, RandomState};
use std::sync::OnceLock;

use foldhash::SharedSeed;
use foldhash::quality::FoldHasher;

static SEED: OnceLock<(u64, SharedSeed)> = OnceLock::new();

/// Fixes the seed, for a simulation that must repeat. It has no effect once a key was hashed.
pub fn seed_hash(seed: u64) {
    SEED.get_or_init(|| (seed, SharedSeed::from_u64(seed)));
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyHash(u64);

impl KeyHash {
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        Self::of_tagged(0, key)
    }

    #[inline]
    pub(crate) fn of_tagged(tag: u8, key: &[u8]) -> Self {
        let random = || RandomState::new().hash_one(0);
        let (seed, shared) = SEED.get_or_init(|| (random(), SharedSeed::from_u64(random())));
        let mut hasher = FoldHasher::with_seed(seed ^ u64::from(tag), shared);
        hasher.write(key);
        Self(hasher.finish())
    }

    /// Tables keep entries in the order of this number.
    #[inline]
    pub(crate) fn position(self) -> u32 {
        (self.0 >> 32) as u32
    }

    /// Never 0, which marks a free slot.
    #[inline]
    pub(crate) fn tag(self) -> u8 {
        (self.0 as u8).max(1)
    }
}
