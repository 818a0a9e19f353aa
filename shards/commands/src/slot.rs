//! Which shard a key is on. It follows from the Redis Cluster slot, so `{tags}` keep keys together.
//!
//! The log depends on this: a segment is replayed on the shard that wrote it.

use crc::{CRC_16_XMODEM, Crc, Table};
use shardkeep_aof::{Placement, ShardId};
use smallvec::SmallVec;

const SLOTS: usize = 16384;
static CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);

/// The crate goes byte by byte through what is left after whole blocks of 16, and so through most
/// keys, each step waiting for the last. This looks up all bytes of a block at once.
#[inline]
fn crc16(bytes: &[u8]) -> u16 {
    // This CRC starts at 0, so a short block at the front is as if zeros came before it.
    let (short, blocks) = bytes.as_rchunks::<16>();
    let look_up = |block: &[u8]| {
        let sums = block.iter().rev().zip(CRC.table()).map(|(byte, row)| row[usize::from(*byte)]);
        sums.fold(0, |crc, sum| crc ^ sum)
    };
    blocks.iter().fold(look_up(short), |crc, block| {
        look_up(block)
            ^ CRC.table()[15][usize::from(crc >> 8)]
            ^ CRC.table()[14][usize::from(crc & 255)]
    })
}

/// A key that starts with one that has a tag has the same tag.
#[inline]
pub(crate) fn tag_of(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[key.iter().position(|byte| *byte == b'{')? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

#[inline]
fn slot_of(key: &[u8]) -> usize {
    usize::from(crc16(tag_of(key).unwrap_or(key))) % SLOTS
}

#[inline]
pub fn shard_of(key: &[u8], shard_count: usize) -> ShardId {
    ShardId(if shard_count == 1 { 0 } else { slot_of(key) as u16 % shard_count as u16 })
}

/// [`shard_of`] for the replay of a log, which may be of an earlier format.
#[inline]
pub fn shard_under(placement: Placement, key: &[u8], shard_count: usize) -> ShardId {
    match placement {
        Placement::Dealt => shard_of(key, shard_count),
        Placement::Ranges => ShardId((slot_of(key) * shard_count / SLOTS) as u16),
    }
}

/// Some shards, in rising order.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ShardSet(SmallVec<[ShardId; 8]>);

impl ShardSet {
    pub fn all(shard_count: usize) -> Self {
        Self(ShardId::all(shard_count).collect())
    }
}

impl Extend<ShardId> for ShardSet {
    fn extend<I: IntoIterator<Item = ShardId>>(&mut self, shards: I) {
        for shard in shards {
            if let Err(place) = self.0.binary_search(&shard) {
                self.0.insert(place, shard);
            }
        }
    }
}

impl FromIterator<ShardId> for ShardSet {
    fn from_iter<I: IntoIterator<Item = ShardId>>(shards: I) -> Self {
        let mut set = Self::default();
        set.extend(shards);
        set
    }
}

impl std::ops::Deref for ShardSet {
    type Target = [ShardId];

    fn deref(&self) -> &[ShardId] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_the_crates_at_any_length() {
        let bytes: Vec<u8> = (0..70_u8).map(|at| at.wrapping_mul(151)).rev().collect();
        for len in 0..bytes.len() {
            assert_eq!(crc16(&bytes[..len]), CRC.checksum(&bytes[..len]), "{len}");
        }
    }

    #[test]
    fn slots_are_those_of_redis_cluster() {
        assert_eq!(slot_of(b"123456789"), 0x31c3);
        assert_eq!(slot_of(b"a{foo}b{bar}"), 12182);
        assert_eq!(slot_of(b"foo"), 12182);
        assert_ne!(slot_of(b"{}{foo}"), 12182);
        assert_eq!(shard_of(b"foo", 5), ShardId(2));
        assert_eq!(shard_under(Placement::Ranges, b"foo", 5), ShardId(3));
    }

    #[test]
    fn the_keys_of_any_range_of_slots_are_spread_evenly() {
        let keys = Vec::from_iter((0..200_000).map(|number| format!("user:{number}")));
        for (slots, shard_count) in [(0..5461, 8), (10_923..SLOTS, 3), (700..2748, 32)] {
            let mut counts = vec![0; shard_count];
            let owned =
                keys.iter().map(String::as_bytes).filter(|key| slots.contains(&slot_of(key)));
            owned.for_each(|key| counts[shard_of(key, shard_count).index()] += 1);
            let (least, most) = (counts.iter().min().unwrap(), counts.iter().max().unwrap());
            assert!(most * 10 <= least * 12, "{slots:?}: {counts:?}");
        }
    }
}
