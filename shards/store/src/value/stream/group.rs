//! A consumer group. Each pending id is in the group's list, and in that of exactly one consumer.

use std::borrow::Borrow;
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;

use super::StreamId;
use super::tree::Tree;

/// Behind a thin pointer, because every pending id has one.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name(Arc<Box<[u8]>>);

impl Name {
    pub(super) fn new(name: &[u8]) -> Self {
        Self(Arc::new(name.into()))
    }
}

impl Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

/// The last delivery of a record that is not yet acknowledged.
#[derive(Clone)]
pub struct Delivery {
    owner: Name,
    pub time_ms: i64,
    pub count: u64,
}

impl Delivery {
    pub fn owner(&self) -> &[u8] {
        self.owner.borrow()
    }
}

#[derive(Clone)]
pub struct Consumer {
    name: Name,
    pub seen_ms: i64,
    /// When it last got a record, if ever.
    pub active_ms: Option<i64>,
    pending: Tree<StreamId, ()>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        self.name.borrow()
    }

    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    pub fn pending_from(&self, id: StreamId) -> impl Iterator<Item = StreamId> + Clone {
        self.pending.rising(Included(&id)).map(|(id, ())| *id)
    }
}

#[derive(Clone)]
pub struct ConsumerGroup {
    pub last_delivered_id: StreamId,
    /// How many of the records ever added lie up to that id, if it is known. Never negative.
    pub entries_read: Option<i64>,
    pending: Tree<StreamId, Delivery>,
    consumers: Tree<Name, Consumer>,
    /// The sum of the lengths of the consumers' names.
    name_bytes: usize,
}

impl ConsumerGroup {
    pub fn new(last_delivered_id: StreamId, entries_read: Option<i64>) -> Self {
        let (pending, consumers) = Default::default();
        Self { last_delivered_id, entries_read, pending, consumers, name_bytes: 0 }
    }

    pub fn consumer_count(&self) -> usize {
        self.consumers.len()
    }

    /// In order of name.
    pub fn consumers(&self) -> impl Iterator<Item = &Consumer> + Clone {
        self.consumers.iter().map(|(_, consumer)| consumer)
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// Notes that a consumer was seen. True if it had to be created.
    pub fn see(&mut self, name: &[u8], seen_ms: i64) -> bool {
        if let Some(consumer) = self.consumer_mut(name) {
            consumer.seen_ms = seen_ms;
            return false;
        }
        self.name_bytes += name.len();
        let (name, pending) = (Name::new(name), Tree::default());
        self.consumers.insert(name.clone(), Consumer { name, seen_ms, active_ms: None, pending });
        true
    }

    /// Its pending ids go with it. Returns how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        self.name_bytes -= name.len();
        consumer.pending.iter().for_each(|(id, ())| _ = self.pending.remove(id));
        Some(consumer.pending_len())
    }

    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    pub fn delivery(&self, id: StreamId) -> Option<&Delivery> {
        self.pending.get(&id)
    }

    pub fn pending_from(
        &self,
        id: StreamId,
    ) -> impl Iterator<Item = (StreamId, &Delivery)> + Clone {
        self.pending.rising(Included(&id)).map(|(id, delivery)| (*id, delivery))
    }

    /// The part of [`Self::pending_from`] that one of its consumers owns.
    pub fn pending_of<'a>(
        &'a self,
        consumer: &'a Consumer,
        id: StreamId,
    ) -> impl Iterator<Item = (StreamId, &'a Delivery)> + Clone {
        consumer.pending_from(id).map(|id| (id, self.delivery(id).expect("it is in both lists")))
    }

    pub fn last_pending_id(&self) -> Option<StreamId> {
        self.pending.falling(Unbounded).next().map(|(id, _)| *id)
    }

    /// Makes `id` pending for a consumer that exists, whoever had it before.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], time_ms: i64, count: u64) {
        let consumer = self.consumers.get_mut(consumer).expect("the consumer was seen");
        let is_new_to_it = consumer.pending.insert(id, ()).is_none();
        let delivery = Delivery { owner: consumer.name.clone(), time_ms, count };
        if let Some(old) = self.pending.insert(id, delivery).filter(|_| is_new_to_it) {
            self.disown(id, &old);
        }
    }

    /// False if `id` was not pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(&id).inspect(|delivery| self.disown(id, delivery)).is_some()
    }

    fn disown(&mut self, id: StreamId, delivery: &Delivery) {
        self.consumer_mut(delivery.owner()).expect("an owner exists").pending.remove(&id);
    }

    pub(super) fn memory_bytes(&self) -> usize {
        const NAME_BYTES: usize = 64;
        let names_bytes = (1 + self.consumers.len()) * NAME_BYTES + self.name_bytes;
        // The consumers' own lists have each pending id once more.
        let owned_bytes = self.pending.len() * size_of::<StreamId>();
        names_bytes + self.pending.memory_bytes() + owned_bytes + self.consumers.memory_bytes()
    }
}
