//! Streams to and from RDB.

use shardkeep_rdb::stream::{self as format, NodeBuilder};
use shardkeep_rdb::{self as rdb, ValueType, Visitor};
use smallvec::SmallVec;

use super::{
    Consumer, ConsumerGroup, NodeLimits, PagedStream, Producers, Stream, StreamCounters, StreamId,
};
use crate::codec::ValueWriter;
use crate::limits::Fit;
use crate::value::Stored;
use crate::{Entry, Kind};

impl Stored for Stream<'_> {
    fn is_emptied(self) -> bool {
        false
    }

    fn encoding(self, _: Fit) -> &'static str {
        "stream"
    }

    fn value_type(self) -> ValueType {
        self.type_for(&self.outline())
    }

    fn write(self, writer: &mut ValueWriter) {
        let outline = self.outline();
        let (value_type, mut fields) = (self.type_for(&outline), Vec::new());
        let mut builder = NodeBuilder::for_stream(writer.encoder, value_type);
        writer.length(self.body.node_count());
        for node in self.body.nodes_from(StreamId::MIN) {
            for record in node.records() {
                fields.clear();
                fields.extend(record.items());
                let texts: SmallVec<[&[u8]; 16]> = fields.iter().map(|field| &**field).collect();
                builder.push(record.id, &texts);
            }
            builder.finish(writer.encoder, writer.out);
            writer.spill_if_full();
        }

        outline.metadata.write(writer.out, value_type);
        writer.length(self.group_count());
        for ((_, group), head) in self.groups().zip(&outline.groups) {
            write_group(writer, value_type, group, head);
        }
        if matches!(value_type, ValueType::Stream4 | ValueType::Stream5) {
            write_producers(writer, self.producers().unwrap_or(&Producers::default()));
        }
    }

    fn decode(key: &[u8], value_type: ValueType, raw: &[u8]) -> Result<Entry, rdb::Error> {
        let (mut stream, mut entry) = (PagedStream::default(), Entry::empty(key, Kind::Stream));
        rdb::decode(value_type, raw, &mut stream)?;
        stream.store_in(&mut entry);
        Ok(entry)
    }
}

impl Stream<'_> {
    /// [`format::Stream::oldest_type`], which cannot tell from what an outline leaves out.
    fn type_for(self, outline: &format::Stream) -> ValueType {
        if self.groups().any(|(_, group)| group.released_len() > 0) {
            ValueType::Stream5
        } else if self.producers().is_some_and(|producers| !producers.is_unused()) {
            ValueType::Stream4
        } else {
            outline.oldest_type()
        }
    }

    /// All but the records, pending lists and producers, which may be too large to copy.
    fn outline(self) -> format::Stream {
        let consumer = |consumer: &Consumer| format::Consumer {
            name: consumer.name().to_vec(),
            seen_ms: consumer.seen_ms,
            active_ms: consumer.active_ms,
            pending: Vec::new(),
        };
        let groups = self.groups().map(|(name, group)| format::Group {
            name: name.to_vec(),
            last_delivered_id: group.last_delivered_id,
            entries_read: group.entries_read.map(i64::cast_unsigned),
            consumers: group.consumers().map(consumer).collect(),
            released: Vec::new(),
        });
        format::Stream {
            metadata: self.body.counters,
            groups: groups.collect(),
            ..Default::default()
        }
    }
}

fn write_group(
    writer: &mut ValueWriter,
    value_type: ValueType,
    group: &ConsumerGroup,
    head: &format::Group,
) {
    writer.encoder.stream_group_head(writer.out, value_type, head);
    writer.length(group.pending_len());
    for (id, delivery) in group.pending_from(StreamId::MIN) {
        format::Pending { id, delivered_ms: delivery.time_ms, deliveries: delivery.count }
            .write(writer.out);
        writer.spill_if_full();
    }
    writer.length(group.consumer_count());
    for (consumer, head) in group.consumers().zip(&head.consumers) {
        writer.encoder.stream_consumer_head(writer.out, value_type, head);
        write_ids(writer, consumer.pending_len(), consumer.pending_from(StreamId::MIN));
    }
    if value_type == ValueType::Stream5 {
        write_ids(writer, group.released_len(), group.released().map(|(id, _)| id));
    }
}

fn write_ids(writer: &mut ValueWriter, count: usize, ids: impl Iterator<Item = StreamId>) {
    writer.length(count);
    for id in ids {
        writer.out.extend_from_slice(&id.to_bytes());
        writer.spill_if_full();
    }
}

fn write_producers(writer: &mut ValueWriter, producers: &Producers) {
    let outline = format::Idempotency {
        retention: producers.retention(),
        producers: Vec::new(),
        added: producers.added,
        duplicates: producers.duplicates,
    };
    outline.write_head(writer.out, producers.len());
    for (name, producer) in producers.iter() {
        writer.encoder.stream_producer(writer.out, name, producer.id_count(), producer.ids());
        writer.spill_if_full();
    }
    outline.write_tail(writer.out);
}

impl Visitor for PagedStream {
    fn stream_entry(&mut self, id: StreamId, fields: &[&[u8]]) -> Result<(), rdb::Error> {
        self.body.append(id, fields, NodeLimits::default());
        Ok(())
    }

    fn stream_metadata(&mut self, counters: StreamCounters) -> Result<(), rdb::Error> {
        self.body.counters = counters;
        Ok(())
    }

    fn stream_group(&mut self, saved: format::Group) -> Result<(), rdb::Error> {
        let entries_read = saved.entries_read.and_then(|count| count.try_into().ok());
        let mut group = ConsumerGroup::new(saved.last_delivered_id, entries_read);
        let mut pending = Vec::new();
        for consumer in &saved.consumers {
            group.see(&consumer.name, consumer.seen_ms);
            group.consumer_mut(&consumer.name).expect("it was seen").active_ms = consumer.active_ms;
            pending.extend(consumer.pending.iter().map(|entry| (entry, &consumer.name)));
        }
        // Adding in order leaves the pages full.
        pending.sort_by_key(|(entry, _)| entry.id);
        for (entry, owner) in pending {
            group.assign(entry.id, owner, entry.delivered_ms, entry.deliveries);
        }
        saved.released.iter().for_each(|entry| group.release(entry.id, entry.deliveries));
        self.insert_group(&saved.name, group);
        Ok(())
    }

    fn stream_idempotency(&mut self, saved: format::Idempotency) -> Result<(), rdb::Error> {
        let producers = self.producers.insert(Box::new(Producers::new(saved.retention)));
        (producers.added, producers.duplicates) = (saved.added, saved.duplicates);
        for format::Producer { name, ids } in &saved.producers {
            ids.iter().for_each(|(own_id, id)| producers.insert(name, own_id, *id));
        }
        Ok(())
    }
}
