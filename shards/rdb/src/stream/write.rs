use super::{
    Consumer, FLAG_SHARED_NAMES, Group, Metadata, NEVER_ACTIVE, Pending, Stream, StreamId,
    UNKNOWN_ENTRIES_READ, has,
};
use crate::{Encoder, Flavour, Kind, ListpackBuilder, ValueType, write};

/// Redis's default limits. It keeps a loaded node as it is, and searches within one linearly.
const FULL_NODE_ENTRIES: usize = 100;
const FULL_NODE_BYTES: usize = 4096;

/// Packs entries into nodes, one node after another.
///
/// To write a stream in slices: the number of nodes as a [`write::length`], then each node, then
/// [`Encoder::stream_state`]. A node holds one entry or more, in under 4 GiB.
#[derive(Debug, Default)]
pub struct NodeBuilder {
    base: StreamId,
    /// The first entry's field names, which later entries need not repeat.
    names: Vec<Vec<u8>>,
    entries: ListpackBuilder,
    count: usize,
    /// Where the node is put together, as its counts come before its entries.
    node: ListpackBuilder,
}

impl NodeBuilder {
    pub fn new() -> NodeBuilder {
        NodeBuilder::default()
    }

    /// See [`ListpackBuilder::for_flavour`].
    pub fn for_flavour(flavour: Flavour) -> NodeBuilder {
        let entries = ListpackBuilder::for_flavour(flavour);
        NodeBuilder { node: entries.clone(), entries, ..NodeBuilder::default() }
    }

    /// For a stream that `encoder` writes as `value_type`. Every server that knows type 27 has
    /// Valkey's listpacks.
    pub fn for_stream(encoder: &Encoder, value_type: ValueType) -> NodeBuilder {
        let is_recent = has(value_type, ValueType::Stream5);
        NodeBuilder::for_flavour(if is_recent { Flavour::Valkey } else { encoder.flavour })
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Whether the node has reached the size at which Redis would start another.
    pub fn is_full(&self) -> bool {
        self.count >= FULL_NODE_ENTRIES || self.entries.size_bytes() >= FULL_NODE_BYTES
    }

    /// Adds an entry above all before it. Names and values alternate in `fields`.
    pub fn push(&mut self, id: StreamId, fields: &[impl AsRef<[u8]>]) {
        assert!(fields.len().is_multiple_of(2), "every field of an entry has a value");
        let names = || fields.iter().step_by(2).map(AsRef::as_ref);
        if self.is_empty() {
            self.base = id;
            self.names = names().map(<[u8]>::to_vec).collect();
        }
        let shared = names().eq(self.names.iter().map(Vec::as_slice));
        let (entries, pairs) = (&mut self.entries, fields.len() as i64 / 2);
        entries.push_integer(if shared { FLAG_SHARED_NAMES } else { 0 });
        entries.push_integer(id.ms.wrapping_sub(self.base.ms) as i64);
        entries.push_integer(id.sequence.wrapping_sub(self.base.sequence) as i64);
        if shared {
            fields.iter().skip(1).step_by(2).for_each(|value| entries.push(value.as_ref()));
            entries.push_integer(3 + pairs);
        } else {
            entries.push_integer(pairs);
            fields.iter().for_each(|field| entries.push(field.as_ref()));
            entries.push_integer(4 + 2 * pairs);
        }
        self.count += 1;
    }

    /// Writes the node and starts an empty one.
    pub fn finish(&mut self, encoder: &mut Encoder, out: &mut Vec<u8>) {
        assert!(!self.is_empty(), "a stream node has an entry");
        let node = &mut self.node;
        node.clear();
        for count in [self.count, 0, self.names.len()] {
            node.push_integer(count as i64);
        }
        self.names.iter().for_each(|name| node.push(name));
        node.push_integer(0);
        node.extend(&self.entries);
        write::plain_string(out, &self.base.to_bytes());
        encoder.string(out, node.finish());
        self.entries.clear();
        self.count = 0;
    }
}

impl Encoder {
    /// Writes a whole stream, after its type and key. Names and values alternate in each entry.
    ///
    /// `value_type` is normally [`Stream::oldest_type`]. An older one drops what it cannot hold,
    /// but for the pending entries: see [`Group::without_released`].
    pub fn stream<F: AsRef<[u8]>>(
        &mut self,
        out: &mut Vec<u8>,
        value_type: ValueType,
        stream: &Stream,
        entries: impl IntoIterator<Item = (StreamId, impl AsRef<[F]>)>,
    ) {
        let (start, mut nodes, mut node) =
            (out.len(), 0, NodeBuilder::for_stream(self, value_type));
        let mut entries = entries.into_iter().peekable();
        while let Some((id, fields)) = entries.next() {
            node.push(id, fields.as_ref());
            if node.is_full() || entries.peek().is_none() {
                node.finish(self, out);
                nodes += 1;
            }
        }
        // The number of nodes comes first but is known last.
        let end = out.len();
        write::length(out, nodes);
        let count_bytes = out.len() - end;
        out[start..].rotate_right(count_bytes);
        self.stream_state(out, value_type, stream);
    }

    /// Writes what follows a stream's nodes: its metadata, groups and producers. To write those in
    /// slices, take the same steps.
    pub fn stream_state(&mut self, out: &mut Vec<u8>, value_type: ValueType, stream: &Stream) {
        stream.metadata.write(out, value_type);
        write::length(out, stream.groups.len() as u64);
        for group in &stream.groups {
            match group.released.is_empty() || has(value_type, ValueType::Stream5) {
                true => self.stream_group(out, value_type, group),
                false => self.stream_group(out, value_type, &group.without_released()),
            }
        }
        if has(value_type, ValueType::Stream4) {
            stream.idempotency.write(self, out);
        }
    }

    fn stream_group(&mut self, out: &mut Vec<u8>, value_type: ValueType, group: &Group) {
        self.stream_group_head(out, value_type, group);
        let owned = group.consumers.iter().flat_map(|owner| &owner.pending);
        let mut pending: Vec<_> = owned.chain(&group.released).collect();
        pending.sort_by_key(|entry| entry.id);
        write::length(out, pending.len() as u64);
        pending.iter().for_each(|entry| entry.write(out));

        write::length(out, group.consumers.len() as u64);
        for consumer in &group.consumers {
            self.stream_consumer_head(out, value_type, consumer);
            write_ids(out, &consumer.pending);
        }
        if has(value_type, ValueType::Stream5) {
            write_ids(out, &group.released);
        }
    }

    /// Writes a group up to its pending entries.
    pub fn stream_group_head(&mut self, out: &mut Vec<u8>, value_type: ValueType, group: &Group) {
        self.string(out, &group.name);
        group.last_delivered_id.write(out);
        if value_type != ValueType::Stream {
            write::length(out, group.entries_read.unwrap_or(UNKNOWN_ENTRIES_READ));
        }
    }

    /// Writes a consumer up to its pending ids.
    pub fn stream_consumer_head(
        &mut self,
        out: &mut Vec<u8>,
        value_type: ValueType,
        consumer: &Consumer,
    ) {
        self.string(out, &consumer.name);
        write::millis(out, consumer.seen_ms);
        if has(value_type, ValueType::Stream3) {
            write::millis(out, consumer.active_ms.unwrap_or(NEVER_ACTIVE));
        }
    }
}

impl Metadata {
    pub fn write(&self, out: &mut Vec<u8>, value_type: ValueType) {
        assert_eq!(value_type.kind(), Kind::Stream);
        write::length(out, self.length);
        self.last_id.write(out);
        if value_type != ValueType::Stream {
            self.first_id.write(out);
            self.max_deleted_id.write(out);
            write::length(out, self.entries_added);
        }
    }
}

impl Pending {
    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.id.to_bytes());
        write::millis(out, self.delivered_ms);
        write::length(out, self.deliveries);
    }
}

fn write_ids(out: &mut Vec<u8>, entries: &[Pending]) {
    write::length(out, entries.len() as u64);
    out.extend(entries.iter().flat_map(|entry| entry.id.to_bytes()));
}
