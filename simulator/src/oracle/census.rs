//! Counts the kinds of data that have come through a crash.

use shardkeep_store::value::{Hash, Stream, Text};
use shardkeep_store::{Keyspace, Kind, View};

use crate::Tally;

const LARGE_STRING_BYTES: usize = 4096;

pub fn count_recovered(keyspace: &Keyspace, tally: &mut Tally) {
    tally.libraries_recovered +=
        keyspace.libraries.iter().flat_map(|it| it.sources()).count() as u64;
    for entry in (0..keyspace.db_count()).flat_map(|db| keyspace.entries(db)) {
        let is_large = match entry.kind() {
            Kind::String => Text::of(entry).len() > LARGE_STRING_BYTES,
            Kind::Stream => Stream::of(entry).body.node_count() > 1,
            _ => matches!(entry.encoding(), "hashtable" | "quicklist" | "skiplist"),
        };
        tally.large_values_recovered[entry.kind() as usize] += u64::from(is_large);
        if entry.kind() == Kind::Stream {
            let pending = Stream::of(entry).groups().map(|(_, group)| group.pending_len() as u64);
            tally.pending_entries_recovered += pending.sum::<u64>();
        } else if entry.kind() == Kind::Hash {
            let expiring = Hash::of(entry).fields().filter(|field| field.expiry_ms.is_some());
            tally.expiring_fields_recovered += expiring.count() as u64;
        }
    }
}
