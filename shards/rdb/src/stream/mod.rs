//! Streams. A stream's value is its entries, in nodes, and then its state: counters, groups
//! and what it remembers of idempotent producers.
//!
//! A node is its base id, as a string of 16 bytes, and a listpack. The listpack starts with the
//! number of live entries, the number of deleted ones, the number of shared field names, those
//! names and a zero. Each entry then has flags, its id as two differences from the base, either
//! just its values or a count and its names and values, and last the number of elements it took.

mod idempotency;
mod read;
mod write;

pub use idempotency::{Idempotency, Producer, Retention};
pub(crate) use read::{decode, skip_state};
pub use write::NodeBuilder;

use crate::ValueType;
use crate::error::Result;
use crate::reader::Reader;

const FLAG_DELETED: i64 = 1;
const FLAG_SHARED_NAMES: i64 = 2;
/// A group's count of entries read, when it is not known.
const UNKNOWN_ENTRIES_READ: u64 = u64::MAX;
/// A consumer's active time, when it never got an entry.
const NEVER_ACTIVE: i64 = -1;

/// Whether a stream of `value_type` has what came with the type `since`.
fn has(value_type: ValueType, since: ValueType) -> bool {
    value_type.oldest_version() >= since.oldest_version()
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    pub ms: u64,
    pub sequence: u64,
}

impl StreamId {
    pub const MIN: StreamId = StreamId { ms: 0, sequence: 0 };
    pub const MAX: StreamId = StreamId { ms: u64::MAX, sequence: u64::MAX };

    #[inline]
    pub fn successor(self) -> Option<StreamId> {
        self.number().checked_add(1).map(StreamId::from_number)
    }

    #[inline]
    pub fn predecessor(self) -> Option<StreamId> {
        self.number().checked_sub(1).map(StreamId::from_number)
    }

    fn from_bytes(bytes: [u8; 16]) -> StreamId {
        StreamId::from_number(u128::from_be_bytes(bytes))
    }

    pub fn to_bytes(self) -> [u8; 16] {
        self.number().to_be_bytes()
    }

    /// As two lengths.
    fn read(reader: &mut Reader) -> Result<StreamId> {
        Ok(StreamId { ms: reader.length()?, sequence: reader.length()? })
    }

    fn write(self, out: &mut Vec<u8>) {
        crate::write::length(out, self.ms);
        crate::write::length(out, self.sequence);
    }

    #[inline]
    fn from_number(both: u128) -> StreamId {
        StreamId { ms: (both >> 64) as u64, sequence: both as u64 }
    }

    #[inline]
    fn number(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.sequence)
    }
}

/// What an old stream type does not store is filled in as Redis would.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Metadata {
    /// The number of entries that the stream holds now.
    pub length: u64,
    /// The id of the first of them, or 0-0 if there is none.
    pub first_id: StreamId,
    /// The highest id ever given out.
    pub last_id: StreamId,
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Group {
    pub name: Vec<u8>,
    pub last_delivered_id: StreamId,
    pub entries_read: Option<u64>,
    pub consumers: Vec<Consumer>,
    /// The pending entries that XNACK has taken from their consumers, in the order of that.
    pub released: Vec<Pending>,
}

impl Group {
    /// The consumer that gets the released entries where each pending entry must have one.
    pub const HEIR: &[u8] = b"shardkeep-nacked";

    /// The group for a server without XNACK. Its released entries stay pending, with
    /// [`Self::HEIR`], and have been idle since 1970, so that any claim takes them.
    pub fn without_released(&self) -> Group {
        let mut group = self.clone();
        if !group.released.is_empty() {
            let consumers = &mut group.consumers;
            let place =
                consumers.iter().position(|it| it.name == Self::HEIR).unwrap_or_else(|| {
                    consumers.push(Consumer { name: Self::HEIR.to_vec(), ..Consumer::default() });
                    consumers.len() - 1
                });
            let pending = &mut consumers[place].pending;
            pending.extend(group.released.drain(..).map(|it| Pending { delivered_ms: 0, ..it }));
            pending.sort_by_key(|entry| entry.id);
        }
        group
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Consumer {
    pub name: Vec<u8>,
    pub seen_ms: i64,
    /// When it last got an entry, if ever.
    pub active_ms: Option<i64>,
    /// Its share of the group's pending entries.
    pub pending: Vec<Pending>,
}

/// An entry that was delivered and not yet acknowledged.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Pending {
    pub id: StreamId,
    pub delivered_ms: i64,
    pub deliveries: u64,
}

/// All of a stream but its entries.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Stream {
    pub metadata: Metadata,
    pub groups: Vec<Group>,
    pub idempotency: Idempotency,
}

impl Stream {
    /// The oldest type from which a reader gets all of this back, so that older servers load it.
    pub fn oldest_type(&self) -> ValueType {
        let Stream { metadata, groups, idempotency } = self;
        if groups.iter().any(|group| !group.released.is_empty()) {
            return ValueType::Stream5;
        } else if !idempotency.is_unused() {
            return ValueType::Stream4;
        }
        let mut consumers = groups.iter().flat_map(|group| &group.consumers);
        if consumers.any(|consumer| consumer.active_ms != Some(consumer.seen_ms)) {
            return ValueType::Stream3;
        }
        // From an empty stream of the oldest type Redis derives a first id other than 0-0.
        let counters_follow = metadata.length > 0
            && metadata.entries_added == metadata.length
            && metadata.max_deleted_id == StreamId::default()
            && groups.iter().all(|group| {
                group.entries_read == metadata.implied_entries_read(group.last_delivered_id)
            });
        if counters_follow { ValueType::Stream } else { ValueType::Stream2 }
    }
}

impl Metadata {
    /// How many entries a group at `id` has read, if the ends of a stream without gaps tell.
    fn implied_entries_read(&self, id: StreamId) -> Option<u64> {
        if self.length == 0 || id == self.last_id {
            Some(self.length)
        } else if id > self.last_id || id > self.first_id {
            None
        } else {
            Some((id == self.first_id).into())
        }
    }
}
