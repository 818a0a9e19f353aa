//! A consumer group. Each pending id is in the group's list, and in that of exactly one consumer
//! unless it was released.

use std::borrow::Borrow;
use std::ops::Bound::Included;
use std::sync::Arc;

use super::StreamId;
use super::claim_order::ClaimOrder;
use super::tree::Tree;

/// Behind a thin pointer, because every pending id has one.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name(Arc<Box<[u8]>>);

impl Name {
    pub(super) fn new(name: &[u8]) -> Self {
        Self(Arc::new(name.into()))
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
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
    /// `None` once it was released. Its time is then zero.
    owner: Option<Name>,
    pub time_ms: i64,
    pub count: u64,
}

impl Delivery {
    /// Empty if it was released.
    pub fn owner(&self) -> &[u8] {
        self.owner.as_ref().map_or(&[], Borrow::borrow)
    }

    pub fn is_released(&self) -> bool {
        self.owner.is_none()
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
    order: Option<Box<ClaimOrder>>,
}

impl ConsumerGroup {
    pub fn new(last_delivered_id: StreamId, entries_read: Option<i64>) -> Self {
        let (pending, consumers) = Default::default();
        Self { last_delivered_id, entries_read, pending, consumers, name_bytes: 0, order: None }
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
        for (id, ()) in consumer.pending.iter() {
            if let Some((old, order)) = self.pending.remove(id).zip(self.order.as_mut()) {
                order.remove(*id, old.time_ms);
            }
        }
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
        self.pending.last_key().copied()
    }

    pub fn released_len(&self) -> usize {
        self.order.as_ref().map_or(0, |order| order.released_len())
    }

    /// The pending ids that have no consumer, in the order in which they lost it.
    pub fn released(&self) -> impl Iterator<Item = (StreamId, &Delivery)> {
        let ids = self.order.iter().flat_map(|order| order.released());
        ids.map(|id| (id, self.delivery(id).expect("it is in both lists")))
    }

    /// All pending ids: the released ones, and then the others from the longest
    /// idle on. The first call builds an index, which the group keeps up from then on.
    pub fn in_claim_order(&mut self) -> impl Iterator<Item = (StreamId, &Delivery)> {
        let order = self.order.get_or_insert_default();
        order.owned.get_or_insert_with(|| {
            let owned = self.pending.iter().filter(|(_, delivery)| !delivery.is_released());
            let mut keys: Vec<_> = owned.map(|(id, delivery)| (delivery.time_ms, *id)).collect();
            // Adding in order leaves the pages full.
            keys.sort_unstable();
            let mut index = Tree::default();
            keys.into_iter().for_each(|key| _ = index.insert(key, ()));
            index
        });
        let owned = order.owned.iter().flat_map(Tree::iter);
        let ids = order.released().chain(owned.map(|((_, id), ())| *id));
        ids.map(|id| (id, self.pending.get(&id).expect("it is in both lists")))
    }

    /// Makes `id` pending for a consumer that exists, whoever had it before.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], time_ms: i64, count: u64) {
        let consumer = self.consumers.get_mut(consumer).expect("the consumer was seen");
        let is_new_to_it = consumer.pending.insert(id, ()).is_none();
        let delivery = Delivery { owner: Some(consumer.name.clone()), time_ms, count };
        if let Some(mut old) = self.pending.insert(id, delivery) {
            old.owner.take_if(|_| !is_new_to_it);
            self.unlist(id, &old);
        }
        if let Some(order) = &mut self.order {
            order.add_owned(id, time_ms);
        }
    }

    /// Makes `id` pending for nobody, behind those that already are.
    pub fn release(&mut self, id: StreamId, count: u64) {
        if let Some(old) = self.pending.insert(id, Delivery { owner: None, time_ms: 0, count }) {
            self.unlist(id, &old);
        }
        self.order.get_or_insert_default().add_released(id);
    }

    /// False if `id` was not pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(&id).inspect(|delivery| self.unlist(id, delivery)).is_some()
    }

    /// Takes a delivery that is over off the lists beside the group's own.
    fn unlist(&mut self, id: StreamId, delivery: &Delivery) {
        if let Some(owner) = &delivery.owner {
            self.consumer_mut(owner.borrow()).expect("an owner exists").pending.remove(&id);
        }
        if let Some(order) = &mut self.order {
            order.remove(id, delivery.time_ms);
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        const NAME_BYTES: usize = 64;
        let names_bytes = (1 + self.consumers.len()) * NAME_BYTES + self.name_bytes;
        // The consumers' own lists have each pending id once more.
        let owned_bytes = (self.pending.len() - self.released_len()) * size_of::<StreamId>();
        let order_bytes = self.order.as_ref().map_or(0, |order| order.memory_bytes());
        let pending_bytes = self.pending.memory_bytes() + owned_bytes + order_bytes;
        names_bytes + pending_bytes + self.consumers.memory_bytes()
    }
}
