//! What a command has to tell clients other than its caller. Events show data, so the engine holds
//! them until the commit point, as it does replies.

use std::sync::Arc;

use shardkeep_aof::ShardId;

use crate::{ClientId, Waiter};

pub enum Event {
    Message {
        channel: Vec<u8>,
        payload: Vec<u8>,
        sharded: bool,
    },
    /// A blocked command has its reply.
    Served(Arc<Waiter>),
    Cache(CacheEvent),
}

/// For client tracking. There are none while no client tracks.
pub enum CacheEvent {
    /// A client may have cached what it read from these keys.
    Read { client: ClientId, keys: Vec<Box<[u8]>> },
    /// `by` is the number of the client that did it, and `None` for expiry and eviction.
    Changed { key: Box<[u8]>, by: Option<u64> },
    /// Any key may have changed.
    Flushed,
}

impl Event {
    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Message { channel, payload, .. } => channel.len() + payload.len(),
                Self::Cache(CacheEvent::Read { keys, .. }) => keys.iter().map(|it| it.len()).sum(),
                Self::Cache(CacheEvent::Changed { key, .. }) => key.len(),
                Self::Served(_) | Self::Cache(CacheEvent::Flushed) => 0,
            }
    }

    /// Whether a client of `core` may have to hear of it.
    pub fn concerns(&self, core: ShardId) -> bool {
        self.only_core().is_none_or(|only| only == core)
    }

    /// `None` if it may concern any core.
    pub fn only_core(&self) -> Option<ShardId> {
        match self {
            Self::Cache(CacheEvent::Read { client, .. }) => Some(client.core),
            Self::Message { .. } | Self::Cache(_) => None,
            Self::Served(waiter) => Some(waiter.client().core),
        }
    }
}

bitflags::bitflags! {
    /// The classes of `notify-keyspace-events`.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Class: u16 {
        const GENERIC = 1;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const KEY_MISS = 1 << 9;
        const NEW = 1 << 10;
        /// Publish on the key's channel.
        const BY_KEY = 1 << 11;
        /// Publish on the event's channel.
        const BY_EVENT = 1 << 12;
        const OVERWRITTEN = 1 << 13;
        const TYPE_CHANGED = 1 << 14;
    }
}

impl Class {
    /// Reads the directive's letters. Its parser has checked them.
    pub fn from_letters(letters: &str) -> Self {
        const IN_BIT_ORDER: &str = "g$lshzxetmnKEoc";
        let letters = letters.replace('A', "g$lshzxet");
        let bits = letters.chars().filter_map(|letter| IN_BIT_ORDER.find(letter));
        bits.map(|bit| Self::from_bits_retain(1 << bit)).collect()
    }
}
