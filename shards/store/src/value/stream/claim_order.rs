//! The order in which a group's pending ids are claimed: those that were released, as they were,
//! and then the others by the time of their delivery.
//!
//! A group has none of this until it releases an id or is asked for the order.

use super::StreamId;
use super::tree::Tree;

#[derive(Clone, Default)]
pub(super) struct ClaimOrder {
    /// Under numbers that rise in the order of release.
    released: Tree<u64, StreamId>,
    numbers: Tree<StreamId, u64>,
    /// The ids that have an owner, once somebody has asked.
    pub(super) owned: Option<Tree<(i64, StreamId), ()>>,
}

impl ClaimOrder {
    pub(super) fn released_len(&self) -> usize {
        self.released.len()
    }

    pub(super) fn released(&self) -> impl Iterator<Item = StreamId> {
        self.released.iter().map(|(_, id)| *id)
    }

    pub(super) fn add_released(&mut self, id: StreamId) {
        let number = self.released.last_key().map_or(0, |last| last + 1);
        self.released.insert(number, id);
        self.numbers.insert(id, number);
    }

    pub(super) fn add_owned(&mut self, id: StreamId, time_ms: i64) {
        if let Some(owned) = &mut self.owned {
            owned.insert((time_ms, id), ());
        }
    }

    pub(super) fn remove(&mut self, id: StreamId, time_ms: i64) {
        if let Some(number) = self.numbers.remove(&id) {
            self.released.remove(&number);
        } else if let Some(owned) = &mut self.owned {
            owned.remove(&(time_ms, id));
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let owned_bytes = self.owned.as_ref().map_or(0, Tree::memory_bytes);
        size_of::<Self>() + self.released.memory_bytes() + self.numbers.memory_bytes() + owned_bytes
    }
}
