//! A shard's queue of parts. The ledger gives each part its place in the queue, and the parts
//! arrive after its lock is released, in any order.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::Ticket;
use crate::batch::Batch;

/// What the ticket step decides about a batch.
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    pub(crate) ticket: Ticket,
    pub(crate) now_ms: i64,
    /// Its effects go to the replicas.
    pub(crate) is_fed: bool,
    /// How many batches before it run in the pool.
    pub(crate) pooled_before: Place,
}

pub(crate) struct Delivery {
    pub(crate) batch: Arc<Batch>,
    pub(crate) stamp: Stamp,
    /// Which of the batch's parts it is. A batch for the pool has none.
    pub(crate) part: usize,
}

/// Counts a shard's parts. It wraps around.
pub(crate) type Place = u32;

pub(crate) struct Inbox<T> {
    first: Place,
    slots: VecDeque<Option<T>>,
}

impl<T> Default for Inbox<T> {
    fn default() -> Self {
        Self { first: 0, slots: VecDeque::new() }
    }
}

impl<T> Inbox<T> {
    pub(crate) fn put(&mut self, place: Place, item: T) {
        let index = place.wrapping_sub(self.first) as usize;
        self.slots.resize_with(self.slots.len().max(index + 1), || None);
        assert!(self.slots[index].replace(item).is_none(), "each place is given once");
    }

    pub(crate) fn peek(&self) -> Option<&T> {
        self.slots.front()?.as_ref()
    }

    /// The next in order, if it has arrived.
    pub(crate) fn pop(&mut self) -> Option<T> {
        let item = self.slots.pop_front_if(|slot| slot.is_some())?;
        self.first = self.first.wrapping_add(1);
        item
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_that_overtakes_another_waits_for_it() {
        let mut inbox = Inbox { first: Place::MAX, ..Inbox::default() };
        inbox.put(1, "third");
        inbox.put(0, "second");
        assert_eq!(inbox.pop(), None);
        inbox.put(Place::MAX, "first");
        let all = Vec::from_iter(std::iter::from_fn(|| inbox.pop()));
        assert_eq!(all, ["first", "second", "third"]);
    }
}
