//! A stream without its groups: the records, in nodes, and the counters.

use std::ops::Bound::{Included, Unbounded};
use std::ops::RangeInclusive;
use std::sync::Arc;

use either::Either;

use super::node::{Node, NodeLimits, Record};
use super::tree::Tree;
use super::{StreamCounters, StreamId};
use crate::block_bytes;
use crate::packed::{put_varint, take_varint};
use crate::value::{Relocation, relocate_bytes};

const MAX_PACKED_BYTES: usize = 1024;
/// A node's header, and its counts of owners.
const NODE_OVERHEAD_BYTES: usize = size_of::<Node<Vec<u8>>>() + 16;

/// Each under its base.
type NodeTree = Tree<StreamId, Arc<Node<Vec<u8>>>>;

/// Which records a trim keeps.
#[derive(Debug, Clone, Copy)]
pub enum Keep {
    Newest(u64),
    From(StreamId),
}

#[derive(Debug, Clone, Copy)]
pub struct Trim {
    pub keep: Keep,
    /// If set, only whole nodes go, and no more records than this.
    pub whole_nodes_up_to: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct StreamBody<'a> {
    pub counters: StreamCounters,
    nodes: Either<Option<Node<&'a [u8]>>, &'a NodeTree>,
}

impl<'a> StreamBody<'a> {
    /// Reads what [`PagedBody::packed`] made. No bytes at all are a new stream.
    pub(super) fn of_packed(mut payload: &'a [u8]) -> Self {
        let (mut counters, mut node) = (StreamCounters::default(), None);
        let bytes = &mut payload;
        if !bytes.is_empty() {
            (counters.last_id, counters.max_deleted_id) = (take_id(bytes), take_id(bytes));
            counters.entries_added = take_varint(bytes);
        }
        if !bytes.is_empty() {
            let (base, last_id) = (take_id(bytes), take_id(bytes));
            let (len, added) = (take_varint(bytes) as usize, take_varint(bytes) as usize);
            let only = *node.insert(Node { base, last_id, len, added, bytes: payload });
            counters.length = len as u64;
            counters.first_id = only.records().next().expect("a node has a record").id;
        }
        Self { counters, nodes: Either::Left(node) }
    }

    pub fn node_count(self) -> usize {
        self.nodes.either(|node| node.iter().len(), Tree::len)
    }

    /// Each node's number of records, and their ids.
    pub fn ids_by_node(self) -> impl Iterator<Item = (usize, impl Iterator<Item = StreamId>)> {
        self.nodes_from(StreamId::MIN).map(|node| (node.len, node.records().map(|it| it.id)))
    }

    /// The nodes from the one that would hold `id`.
    pub(super) fn nodes_from(self, id: StreamId) -> impl Iterator<Item = Node<&'a [u8]>> + Clone {
        self.nodes.map_either(Option::into_iter, move |tree| {
            let holder = tree.falling(Included(&id)).next();
            let nodes = tree.rising(holder.map_or(Unbounded, |(base, _)| Included(base)));
            nodes.map(|(_, node)| node.view())
        })
    }

    fn nodes_down_from(self, id: StreamId) -> impl Iterator<Item = Node<&'a [u8]>> + Clone {
        self.nodes.map_either(Option::into_iter, move |tree| {
            tree.falling(Included(&id)).map(|(_, node)| node.view())
        })
    }

    /// The id of the newest record that is still there.
    pub fn top_id(self) -> Option<StreamId> {
        self.nodes_down_from(StreamId::MAX).next().map(|node| node.last_id)
    }

    pub fn get(self, id: StreamId) -> Option<Record<'a>> {
        let mut records = self.nodes_down_from(id).next()?.records();
        records.find(|record| record.id >= id).filter(|record| record.id == id)
    }

    pub fn rising(self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = Record<'a>> + Clone {
        let (first, last) = ids.into_inner();
        let nodes = self.nodes_from(first).skip_while(move |node| node.last_id < first);
        let mut records = nodes.flat_map(Node::records);
        // Seeking here and not lazily means that a clone need not seek again.
        let found = records.find(|record| record.id >= first);
        found.into_iter().chain(records).take_while(move |record| record.id <= last)
    }

    pub fn falling(
        self,
        ids: RangeInclusive<StreamId>,
    ) -> impl Iterator<Item = Record<'a>> + Clone {
        let (first, last) = ids.into_inner();
        let records = self.nodes_down_from(last).flat_map(move |node| {
            let mut records = Vec::with_capacity(node.len);
            records.extend(node.records().take_while(|record| record.id <= last));
            records.into_iter().rev()
        });
        records.take_while(move |record| record.id >= first)
    }
}

#[derive(Clone, Default)]
pub(super) struct PagedBody {
    pub(super) counters: StreamCounters,
    nodes: NodeTree,
    /// The memory of the nodes' buffers.
    node_bytes: usize,
}

#[inline]
fn buffer_bytes(node: &Node<Vec<u8>>) -> usize {
    block_bytes(node.bytes.capacity())
}

impl PagedBody {
    pub(super) fn unpacked(payload: &[u8]) -> Self {
        let packed = StreamBody::of_packed(payload);
        let mut body = Self { counters: packed.counters, ..Self::default() };
        if let Either::Left(Some(node)) = packed.nodes {
            // With room for the record that is probably about to be added.
            let mut bytes = Vec::with_capacity(node.bytes.len() + 128);
            bytes.extend_from_slice(node.bytes);
            body.add_node(node.with_bytes(bytes));
        }
        body
    }

    /// The payload for an entry, if the body is small enough.
    pub(super) fn packed(&self) -> Option<Vec<u8>> {
        if self.nodes.len() > 1 {
            return None;
        }
        let only = self.nodes.iter().next().map(|(_, node)| node);
        let len = only.map_or(0, |node| node.bytes.len());
        if len > MAX_PACKED_BYTES {
            return None;
        }
        let mut payload = Vec::with_capacity(len + 64);
        put_id(&mut payload, self.counters.last_id);
        put_id(&mut payload, self.counters.max_deleted_id);
        put_varint(&mut payload, self.counters.entries_added);
        if let Some(node) = only {
            put_id(&mut payload, node.base);
            put_id(&mut payload, node.last_id);
            put_varint(&mut payload, node.len as u64);
            put_varint(&mut payload, node.added as u64);
            payload.extend_from_slice(&node.bytes);
        }
        Some(payload)
    }

    pub(super) fn view(&self) -> StreamBody<'_> {
        StreamBody { counters: self.counters, nodes: Either::Right(&self.nodes) }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.node_bytes + self.nodes.len() * NODE_OVERHEAD_BYTES + self.nodes.memory_bytes()
    }

    pub(super) fn append(&mut self, id: StreamId, fields: &[&[u8]], limits: NodeLimits) {
        match self.nodes.last_mut() {
            Some(node) if node.view().has_room(fields, limits) => {
                self.node_bytes -= buffer_bytes(node);
                Arc::make_mut(node).push(id, fields);
                self.node_bytes += buffer_bytes(node);
            }
            full => {
                let mut next = Node::new(id, fields);
                if let Some(node) = full.and_then(Arc::get_mut) {
                    let len = node.bytes.len();
                    // Shrinking it in place would give nothing back to the allocator.
                    if buffer_bytes(node) > block_bytes(len) {
                        self.node_bytes -= buffer_bytes(node);
                        node.bytes = node.bytes.clone();
                        self.node_bytes += buffer_bytes(node);
                    }
                    // The next is likely to get as long, and is then neither moved nor copied.
                    let expected = block_bytes(len.min(NodeLimits::default().bytes));
                    next.bytes.reserve_exact(expected.saturating_sub(next.bytes.len()));
                }
                self.add_node(next);
            }
        }
        let counters = &mut self.counters;
        if counters.length == 0 {
            counters.first_id = id;
        }
        counters.last_id = id;
        counters.length += 1;
        counters.entries_added = counters.entries_added.wrapping_add(1);
    }

    fn add_node(&mut self, node: Node<Vec<u8>>) {
        self.node_bytes += buffer_bytes(&node);
        self.nodes.insert(node.base, Arc::new(node));
    }

    pub(super) fn remove(&mut self, id: StreamId) -> bool {
        let Some(node) = self.view().nodes_down_from(id).next() else { return false };
        let Some(at) = node.records().position(|record| record.id == id) else { return false };
        self.cut(node.base, at..at + 1);
        self.counters.max_deleted_id = self.counters.max_deleted_id.max(id);
        true
    }

    /// Returns how many records went.
    pub(super) fn trim(&mut self, Trim { keep, whole_nodes_up_to }: Trim) -> u64 {
        let mut removed = 0;
        loop {
            let Some(node) = self.nodes.iter().next().map(|(_, node)| node.view()) else { break };
            let count = match keep {
                Keep::Newest(kept) => node.len.min(self.counters.length.saturating_sub(kept) as _),
                Keep::From(id) if node.last_id < id => node.len,
                Keep::From(id) => node.records().take_while(|record| record.id < id).count(),
            };
            let is_refused = |most| count < node.len || removed + count as u64 > most;
            if count == 0 || whole_nodes_up_to.is_some_and(is_refused) {
                break;
            }
            self.cut(node.base, 0..count);
            removed += count as u64;
        }
        removed
    }

    /// Moves the first node whose base is `from` or later to fresh memory, unless a clone shares it.
    pub(super) fn relocate(&mut self, from: u128) -> Option<Relocation> {
        let from = StreamId { ms: (from >> 64) as u64, sequence: from as u64 };
        let base = self.nodes.rising(Included(&from)).next()?.0;
        let (shared, mut moved_bytes) = (self.nodes.get_mut(&base)?, 0);
        if let Some(node) = Arc::get_mut(shared) {
            moved_bytes = relocate_bytes(&mut node.bytes);
            let bytes = std::mem::take(&mut node.bytes);
            *shared = Arc::new(node.with_bytes(bytes));
        }
        let next = (u128::from(base.ms) << 64 | u128::from(base.sequence)).checked_add(1)?;
        Some(Relocation { moved_bytes, next })
    }

    /// Removes the records at `places` of one node.
    fn cut(&mut self, base: StreamId, places: std::ops::Range<usize>) {
        let node = self.nodes.get_mut(&base).expect("the base of a node");
        self.counters.length -= places.len() as u64;
        self.node_bytes -= buffer_bytes(node);
        if places.len() == node.len {
            self.nodes.remove(&base);
        } else {
            Arc::make_mut(node).remove(places);
            self.node_bytes += buffer_bytes(node);
        }
        let first = self.nodes.iter().next().and_then(|(_, node)| node.view().records().next());
        self.counters.first_id = first.map_or(StreamId::MIN, |record| record.id);
    }
}

fn put_id(out: &mut Vec<u8>, id: StreamId) {
    put_varint(out, id.ms);
    put_varint(out, id.sequence);
}

fn take_id(bytes: &mut &[u8]) -> StreamId {
    StreamId { ms: take_varint(bytes), sequence: take_varint(bytes) }
}
