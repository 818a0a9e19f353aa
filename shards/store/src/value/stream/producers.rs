//! The ids that idempotent producers have given their records, by which a retry is recognised.
//!
//! An id expires by the time in its record's id. It is hidden from then on, and goes when later records
//! are added, so that nothing here changes but by a logged command.

use std::borrow::Borrow;

use super::group::Name;
use super::tree::Tree;
use super::{Retention, StreamId};

/// How many expired ids go for each new one. A backlog shrinks fast, and no write takes long.
const DROPS_PER_RECORD: usize = 32;

#[derive(Clone, Default)]
pub struct Producer {
    /// Under numbers that rise in the order of recording.
    ids: Tree<u64, (Name, StreamId)>,
    numbers: Tree<Name, u64>,
}

impl Producer {
    pub fn id_count(&self) -> usize {
        self.ids.len()
    }

    /// Its own id for each record, oldest first, and whether expired or not.
    pub fn ids(&self) -> impl Iterator<Item = (&[u8], StreamId)> {
        self.ids.iter().map(|(_, (own_id, id))| (own_id.borrow(), *id))
    }

    fn oldest(&self) -> Option<&(Name, StreamId)> {
        self.ids.iter().next().map(|(_, oldest)| oldest)
    }

    fn push(&mut self, own_id: &[u8], id: StreamId) {
        let own_id = Name::new(own_id);
        let number = self.ids.last_key().map_or(0, |last| last + 1);
        self.numbers.insert(own_id.clone(), number);
        self.ids.insert(number, (own_id, id));
    }

    fn remove(&mut self, own_id: &[u8]) -> bool {
        self.numbers.remove(own_id).and_then(|number| self.ids.remove(&number)).is_some()
    }

    /// Returns the length of the id that went.
    fn remove_oldest(&mut self) -> usize {
        let (own_id, _) = self.oldest().expect("a producer has an id").clone();
        self.remove(own_id.borrow());
        own_id.len()
    }
}

#[derive(Clone, Default)]
pub struct Producers {
    retention: Retention,
    /// How many ids were ever recorded.
    pub added: u64,
    /// How many retries were ever recognised.
    pub duplicates: u64,
    /// None is without ids.
    by_name: Tree<Name, Producer>,
    /// Each producer, after the time of its oldest id.
    by_age: Tree<(u64, Name), ()>,
    id_count: usize,
    /// The sum of the lengths of all names and ids.
    name_bytes: usize,
}

impl Producers {
    pub(super) fn new(retention: Retention) -> Self {
        Self { retention, ..Self::default() }
    }

    pub fn retention(&self) -> Retention {
        self.retention
    }

    /// As in Redis, a change forgets all ids.
    pub fn set_retention(&mut self, retention: Retention) {
        if retention != self.retention {
            *self = Self { added: self.added, duplicates: self.duplicates, ..Self::new(retention) };
        }
    }

    /// Whether it says no more than a dump does of a stream that has none.
    pub fn is_unused(&self) -> bool {
        self.retention == Retention::default()
            && (self.added, self.duplicates, self.id_count) == (0, 0, 0)
    }

    /// In order of name.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &Producer)> {
        self.by_name.iter().map(|(name, producer)| (name.borrow(), producer))
    }

    pub(super) fn len(&self) -> usize {
        self.by_name.len()
    }

    fn has_expired(&self, recorded_ms: u64, now_ms: i64) -> bool {
        recorded_ms.saturating_add(self.retention.seconds * 1000) <= now_ms.max(0) as u64
    }

    /// The record for which a producer has used `own_id`.
    pub fn find(&self, name: &[u8], own_id: &[u8], now_ms: i64) -> Option<StreamId> {
        let producer = self.by_name.get(name)?;
        let (_, id) = producer.ids.get(producer.numbers.get(own_id)?)?;
        (!self.has_expired(id.ms, now_ms)).then_some(*id)
    }

    /// How many producers and how many ids have not expired.
    pub fn live_counts(&self, now_ms: i64) -> (usize, usize) {
        let (mut producers, mut ids) = (self.len(), self.id_count);
        for producer in self.with_expired_ids(now_ms).filter_map(|it| self.by_name.get::<Name>(it))
        {
            let expired = producer.ids().filter(|(_, id)| self.has_expired(id.ms, now_ms)).count();
            producers -= usize::from(expired == producer.id_count());
            ids -= expired;
        }
        (producers, ids)
    }

    fn with_expired_ids(&self, now_ms: i64) -> impl Iterator<Item = &Name> {
        let ages = self.by_age.iter().map(|(age, ())| age);
        ages.take_while(move |(ms, _)| self.has_expired(*ms, now_ms)).map(|(_, name)| name)
    }

    /// Makes `own_id` a producer's newest, whatever it stood for before.
    pub fn record(&mut self, name: &[u8], own_id: &[u8], id: StreamId, now_ms: i64) {
        self.drop_expired(id, now_ms);
        self.insert(name, own_id, id);
        self.added = self.added.wrapping_add(1);
    }

    /// Drops a few expired ids, as the record `id` is added.
    pub fn drop_expired(&mut self, id: StreamId, now_ms: i64) {
        // A replica's clock is later than that of its primary was, and the record's id is not.
        let now_ms = now_ms.min(id.ms.try_into().unwrap_or(i64::MAX));
        for _ in 0..DROPS_PER_RECORD {
            let Some(stale) = self.with_expired_ids(now_ms).next().cloned() else { break };
            self.name_bytes -= self.edit(stale.borrow(), Producer::remove_oldest);
        }
    }

    pub(super) fn insert(&mut self, name: &[u8], own_id: &[u8], id: StreamId) {
        let most_ids = self.retention.ids as usize;
        self.name_bytes += own_id.len();
        self.name_bytes -= self.edit(name, |producer| {
            let was_known = producer.remove(own_id);
            producer.push(own_id, id);
            match was_known {
                true => own_id.len(),
                false if producer.id_count() > most_ids => producer.remove_oldest(),
                false => 0,
            }
        });
    }

    /// Changes a producer, which is there for as long as it has ids.
    fn edit<T>(&mut self, name: &[u8], change: impl FnOnce(&mut Producer) -> T) -> T {
        let name = self.by_name.key(name).cloned().unwrap_or_else(|| {
            self.name_bytes += name.len();
            let name = Name::new(name);
            self.by_name.insert(name.clone(), Producer::default());
            name
        });
        let producer = self.by_name.get_mut::<Name>(&name).expect("it was just found or added");
        let age = |producer: &Producer| producer.oldest().map(|(_, id)| (id.ms, name.clone()));
        let (old_age, old_count) = (age(producer), producer.id_count());
        let result = change(producer);
        self.id_count = self.id_count + producer.id_count() - old_count;
        let new_age = age(producer);
        if new_age != old_age {
            old_age.and_then(|age| self.by_age.remove(&age));
            if let Some(age) = new_age {
                self.by_age.insert(age, ());
            } else {
                self.by_name.remove::<Name>(&name);
                self.name_bytes -= name.len();
            }
        }
        result
    }

    pub(super) fn memory_bytes(&self) -> usize {
        /// A name, and its places in both of a producer's trees.
        const ID_BYTES: usize = 104;
        /// A name, and the first pages of those trees.
        const PRODUCER_BYTES: usize = 160;
        let trees_bytes = self.by_name.memory_bytes() + self.by_age.memory_bytes();
        let items_bytes = self.len() * PRODUCER_BYTES + self.id_count * ID_BYTES;
        size_of::<Self>() + trees_bytes + items_bytes + self.name_bytes
    }
}
