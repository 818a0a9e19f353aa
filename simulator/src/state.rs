//! The data in a canonical form, which depends on no encoding, hash order or shard count.
//!
//! A value is kept as a digest, and states share the keys that they have in common, so a history of
//! them is cheap.

use std::hash::BuildHasher;
use std::rc::Rc;

use foldhash::quality::FixedState;
use shardkeep_commands::Shard;
use shardkeep_store::value::{
    ConsumerGroup, Hash, List, Producers, Set, SortedSet, Stream, StreamId, Text,
};
use shardkeep_store::{Entry, Keyspace, Kind, View};

use crate::failure::text;

#[derive(Debug, PartialEq, Eq)]
struct Item {
    db: u32,
    key: Box<[u8]>,
    kind: Kind,
    /// The key's own, or that of a hash's last field if it is sooner.
    gone_after_ms: i64,
    /// Of the key's expiry and of all in the value that has none.
    digest: u64,
    /// The fields that expire, soonest first, each with its digest.
    fields: Vec<(i64, u64)>,
}

/// An item's digest, kind, name and live fields.
type Look<'a> = (u64, Kind, (u32, &'a [u8]), &'a [(i64, u64)]);

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct State {
    /// By database and key.
    items: Vec<Rc<Item>>,
    libraries: u64,
}

fn digest(value: impl std::hash::Hash) -> u64 {
    FixedState::default().hash_one(value)
}

fn in_order(values: impl Iterator<Item: std::hash::Hash>) -> u64 {
    values.fold(0, |before, value| digest((before, value)))
}

fn in_any_order(values: impl Iterator<Item: std::hash::Hash>) -> u64 {
    values.map(digest).fold(0, u64::wrapping_add)
}

/// When a consumer was last seen is left out: as in Redis, that is not logged or replicated.
fn group_digest(group: &ConsumerGroup) -> u64 {
    let pending = group.pending_from(StreamId::MIN);
    digest((
        (group.last_delivered_id, group.entries_read),
        in_order(pending.map(|(id, it)| (id, it.owner(), it.time_ms, it.count))),
        in_order(group.released().map(|(id, _)| id)),
        in_any_order(group.consumers().map(|it| (it.name(), it.pending_len()))),
    ))
}

/// Retries are not logged, so the counters are left out. So are the ids that a replica's later clock
/// may have dropped.
fn producer_ids(all: &Producers, last_id: StreamId) -> impl Iterator<Item: std::hash::Hash> {
    let (retention, kept_ms) = (all.retention(), all.retention().seconds * 1000);
    let ids =
        all.iter().flat_map(|(name, it)| it.ids().map(move |(own_id, id)| (name, own_id, id)));
    ids.filter(move |(.., id)| id.ms.saturating_add(kept_ms) > last_id.ms)
        .map(move |it| (retention, it))
}

fn stream_digest(stream: Stream) -> u64 {
    let (it, records) = (stream.body.counters, stream.body.rising(StreamId::MIN..=StreamId::MAX));
    digest((
        (it.length, it.first_id, it.last_id, it.max_deleted_id, it.entries_added),
        in_order(records.map(|record| (record.id, in_order(record.items())))),
        in_any_order(stream.groups().map(|(name, group)| (name, group_digest(group)))),
        in_any_order(stream.producers().into_iter().flat_map(|all| producer_ids(all, it.last_id))),
    ))
}

impl Item {
    fn of(db: u32, entry: &Entry) -> Self {
        let (mut fields, mut gone_after_ms) = (Vec::new(), entry.expiry_ms().unwrap_or(i64::MAX));
        let value = match entry.kind() {
            Kind::String => digest(Text::of(entry).0),
            Kind::Set => in_any_order(Set::of(entry).members()),
            Kind::List => in_order(List::of(entry).elements()),
            Kind::SortedSet => in_order(
                SortedSet::of(entry).elements().map(|(name, score)| (name, score.to_bits())),
            ),
            Kind::Stream => stream_digest(Stream::of(entry)),
            Kind::Hash => {
                let all =
                    Hash::of(entry).fields().map(|it| (it.expiry_ms, (it.name(), it.value())));
                fields.extend(all.clone().filter_map(|(ms, field)| Some((ms?, digest(field)))));
                fields.sort_unstable();
                let last_ms = all.clone().map(|(ms, _)| ms.unwrap_or(i64::MAX)).max();
                gone_after_ms = gone_after_ms.min(last_ms.unwrap_or(i64::MAX));
                in_any_order(all.filter(|(ms, _)| ms.is_none()))
            }
        };
        let digest = digest((value, entry.expiry_ms()));
        Self { db, key: entry.key().into(), kind: entry.kind(), gone_after_ms, digest, fields }
    }

    fn name(&self) -> (u32, &[u8]) {
        (self.db, &self.key)
    }

    /// What clients can see of it at `now_ms`.
    fn look(&self, now_ms: i64) -> Look<'_> {
        let expired = self.fields.partition_point(|(ms, _)| *ms < now_ms);
        (self.digest, self.kind, self.name(), &self.fields[expired..])
    }
}

impl State {
    pub fn of_shards(shards: &[Shard]) -> Self {
        let in_shard = |keyspace| {
            let in_db = move |db| Keyspace::entries(keyspace, db).map(move |entry| (db, entry));
            (0..keyspace.db_count()).flat_map(in_db)
        };
        let libraries = shards.iter().flat_map(|shard| &shard.keyspace.libraries);
        Self::of(
            shards.iter().flat_map(|shard| in_shard(&shard.keyspace)),
            libraries.flat_map(|libraries| libraries.sources()),
        )
    }

    /// Of entries with their databases, and the sources of libraries.
    pub fn of<'a>(
        entries: impl Iterator<Item = (u32, &'a Entry)>,
        libraries: impl Iterator<Item = &'a [u8]>,
    ) -> Self {
        let mut items: Vec<_> = entries.map(|(db, entry)| Rc::new(Item::of(db, entry))).collect();
        items.sort_unstable_by(|first, second| first.name().cmp(&second.name()));
        Self { items, libraries: in_any_order(libraries) }
    }

    /// Takes over one key from `keyspace`. True if that changes anything.
    pub fn refresh(&mut self, keyspace: &Keyspace, db: u32, key: &[u8]) -> bool {
        let place = self.items.binary_search_by(|item| item.name().cmp(&(db, key)));
        match (place, keyspace.get(db, key).map(|entry| Item::of(db, entry))) {
            (Ok(place), Some(item)) if *self.items[place] != item => {
                self.items[place] = item.into()
            }
            (Ok(place), None) => _ = self.items.remove(place),
            (Err(place), Some(item)) => self.items.insert(place, item.into()),
            _ => return false,
        }
        true
    }

    fn alive(&self, now_ms: i64) -> impl Iterator<Item = &Rc<Item>> {
        self.items.iter().filter(move |item| item.gone_after_ms >= now_ms)
    }

    /// Whether the two differ only in keys and fields that have expired by `now_ms`.
    pub fn looks_like(&self, other: &Self, now_ms: i64) -> bool {
        let [first, second] = [self, other].map(|it| it.alive(now_ms).map(|it| it.look(now_ms)));
        self.libraries == other.libraries && first.eq(second)
    }

    /// Names what keeps the two from looking alike.
    pub fn differences(&self, other: &Self, now_ms: i64) -> Vec<String> {
        let mut names =
            Vec::from_iter((self.libraries != other.libraries).then(|| "libraries".into()));
        for (one, another) in [(self, other), (other, self)] {
            let is_alone = |item: &&Rc<Item>| {
                another.alive(now_ms).all(|it| it.look(now_ms) != item.look(now_ms))
            };
            let alone = one.alive(now_ms).filter(is_alone);
            names.extend(alone.map(|item| format!("{} of db {}", text(&item.key), item.db)));
        }
        names.sort();
        names.dedup();
        names
    }
}
