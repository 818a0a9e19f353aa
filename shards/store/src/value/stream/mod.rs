//! Streams: packed while they have one short node and no group or producer, then trees of shared pages.
//!
//! A packed stream is read in place. To be edited it is unpacked, and packed again if it still fits.

mod body;
mod claim_order;
mod group;
mod node;
mod producers;
mod stored;
#[cfg(test)]
mod tests;
mod tree;

use std::borrow::Borrow;

use body::PagedBody;
pub use body::{Keep, StreamBody, Trim};
use group::Name;
pub use group::{Consumer, ConsumerGroup, Delivery};
pub use node::{NodeLimits, Record};
pub use producers::{Producer, Producers};
pub use shardkeep_rdb::stream::{Metadata as StreamCounters, Retention, StreamId};
use tree::Tree;

use super::{Edit, Kind, Large, Relocation, View};
use crate::Entry;
use crate::entry::Form;

#[derive(Clone, Default)]
pub(crate) struct PagedStream {
    body: PagedBody,
    groups: Tree<Name, ConsumerGroup>,
    /// The memory of all groups but the one that was last handed out for a change.
    group_bytes: usize,
    edited_group: Option<Name>,
    producers: Option<Box<Producers>>,
}

impl PagedStream {
    pub(super) fn memory_bytes(&self) -> usize {
        let groups_bytes =
            self.groups.memory_bytes() + self.group_bytes + self.edited_group_bytes();
        let producers_bytes = self.producers.as_deref().map_or(0, Producers::memory_bytes);
        self.body.memory_bytes() + groups_bytes + producers_bytes
    }

    pub(super) fn relocate(&mut self, from: u128) -> Option<Relocation> {
        self.body.relocate(from)
    }

    fn edited_group_bytes(&self) -> usize {
        let edited = self.edited_group.as_ref().and_then(|name| self.groups.get::<Name>(name));
        edited.map_or(0, ConsumerGroup::memory_bytes)
    }

    /// Before the group of this name is changed, added or removed.
    fn turn_to_group(&mut self, name: &[u8]) {
        if self.edited_group.as_ref().map(Borrow::borrow) != Some(name) {
            self.group_bytes += self.edited_group_bytes();
            self.edited_group = Some(Name::new(name));
            self.group_bytes -= self.edited_group_bytes();
        }
    }

    fn insert_group(&mut self, name: &[u8], group: ConsumerGroup) {
        self.turn_to_group(name);
        self.groups.insert(Name::new(name), group);
    }

    /// Makes this the value of an entry that is packed.
    fn store_in(self, entry: &mut Entry) {
        let is_plain = self.groups.len() == 0 && self.producers.is_none();
        let payload = is_plain.then(|| self.body.packed()).flatten();
        match (payload, entry.form()) {
            (Some(payload), Form::Packed(old)) => entry.splice(0..old.len(), &payload),
            _ => entry.make_large(Large::Stream(self)),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Stream<'a> {
    pub body: StreamBody<'a>,
    paged: Option<&'a PagedStream>,
}

impl<'a> View<'a> for Stream<'a> {
    const KIND: Kind = Kind::Stream;

    #[inline]
    fn of(entry: &'a Entry) -> Self {
        match entry.form() {
            Form::Packed(payload) => Self { body: StreamBody::of_packed(payload), paged: None },
            Form::Large(Large::Stream(paged)) => {
                Self { body: paged.body.view(), paged: Some(paged) }
            }
            Form::Large(_) => unreachable!("the entry is a stream"),
        }
    }
}

impl<'a> Stream<'a> {
    pub fn group_count(self) -> usize {
        self.paged.map_or(0, |paged| paged.groups.len())
    }

    pub fn group(self, name: &[u8]) -> Option<&'a ConsumerGroup> {
        self.paged?.groups.get(name)
    }

    /// In order of name.
    pub fn groups(self) -> impl Iterator<Item = (&'a [u8], &'a ConsumerGroup)> {
        let groups = self.paged.into_iter().flat_map(|paged| paged.groups.iter());
        groups.map(|(name, group)| (name.borrow(), group))
    }

    /// `None` until the stream has had an idempotent producer, or settings for them.
    pub fn producers(self) -> Option<&'a Producers> {
        self.paged?.producers.as_deref()
    }
}

pub struct StreamMut<'a>(&'a mut Entry);

impl<'a> Edit<'a> for StreamMut<'a> {
    const KIND: Kind = Kind::Stream;

    #[inline]
    fn of(entry: &'a mut Entry) -> Self {
        Self(entry)
    }
}

impl<'a> StreamMut<'a> {
    #[inline]
    pub fn view(&self) -> Stream<'_> {
        Stream::of(self.0)
    }

    /// Adds a record above the last id. Names and values alternate in `fields`.
    pub fn append(&mut self, id: StreamId, fields: &[&[u8]], limits: NodeLimits) {
        self.edit(|stream| stream.body.append(id, fields, limits));
    }

    /// False if there was no such record.
    pub fn remove(&mut self, id: StreamId) -> bool {
        self.edit(|stream| stream.body.remove(id))
    }

    /// Returns how many records went.
    pub fn trim(&mut self, trim: Trim) -> u64 {
        self.edit(|stream| stream.body.trim(trim))
    }

    /// `last_id` must not be below a record.
    pub fn set_history(&mut self, last_id: StreamId, max_deleted_id: StreamId, entries_added: u64) {
        self.edit(|stream| {
            let counters = &mut stream.body.counters;
            *counters = StreamCounters { last_id, max_deleted_id, entries_added, ..*counters };
        });
    }

    /// Replaces any group of that name.
    pub fn insert_group(&mut self, name: &[u8], group: ConsumerGroup) {
        self.edit(|stream| stream.insert_group(name, group));
    }

    /// False if there was no such group.
    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        self.edit(|stream| {
            stream.turn_to_group(name);
            stream.groups.remove(name).is_some()
        })
    }

    /// A group to change, and the records that it reads.
    pub fn into_group(self, name: &[u8]) -> Option<(StreamBody<'a>, &'a mut ConsumerGroup)> {
        let Large::Stream(stream) = self.0.large_mut()? else { unreachable!("a stream") };
        stream.turn_to_group(name);
        Some((stream.body.view(), stream.groups.get_mut(name)?))
    }

    /// `retention` is for a stream that has none yet.
    pub fn edit_producers(&mut self, retention: Retention, change: impl FnOnce(&mut Producers)) {
        let new = || Box::new(Producers::new(retention));
        self.edit(|stream| change(stream.producers.get_or_insert_with(new)));
    }

    /// Takes `id` off a group's pending list. False if it was not there.
    pub fn acknowledge(&mut self, group: &[u8], id: StreamId) -> bool {
        StreamMut(self.0).into_group(group).is_some_and(|(_, group)| group.acknowledge(id))
    }

    fn edit<T>(&mut self, change: impl FnOnce(&mut PagedStream) -> T) -> T {
        let Form::Packed(payload) = self.0.form() else {
            let Some(Large::Stream(stream)) = self.0.large_mut() else { unreachable!("a stream") };
            return change(stream);
        };
        let mut stream = PagedStream { body: PagedBody::unpacked(payload), ..Default::default() };
        let result = change(&mut stream);
        stream.store_in(self.0);
        result
    }
}
