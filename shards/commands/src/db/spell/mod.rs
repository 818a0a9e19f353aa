//! Spells an entry as commands that make it anew, whatever its key held before.
//!
//! Most values take one SET or RESTORE. But no command can pass 4 GiB, and servers take far less from
//! a client, so a large value is built up in runs of its elements. Those commands share one position,
//! which makes them a transaction for replicas and exports.

mod stream;

use either::Either;
use shardkeep_resp::{DoubleText, MOST_REQUEST_BYTES};
use shardkeep_store::value::{Hash, List, Set, SortedSet, Stream, Text};
use shardkeep_store::{Entry, Kind, View, codec};
use smallvec::SmallVec;

/// The longest string or payload that goes in one command.
const MOST_WHOLE_BYTES: usize = 64 << 20;
/// A run is longer only if its one item is.
const RUN_BYTES: usize = 512 << 10;
const RUN_ITEMS: usize = 1024;

/// Takes one command.
type Sink<'a> = &'a mut dyn FnMut(&[&[u8]]);

/// No string or payload is longer than `most_bytes`, but an element of a collection may be.
pub(super) fn entry(entry: &Entry, most_bytes: usize, out: Sink) {
    let (key, most_bytes) = (entry.key(), most_bytes.min(MOST_WHOLE_BYTES));
    let mut digits = itoa::Buffer::new();
    let expiry = digits.format(entry.expiry_ms().unwrap_or(0)).as_bytes();
    if entry.kind() == Kind::String && Text::of(entry).0.len() <= most_bytes {
        let words = [b"SET", key, Text::of(entry).0, b"PXAT", expiry];
        return out(&words[..if entry.expiry_ms().is_some() { 5 } else { 3 }]);
    } else if let Some(payload) = payload(entry, most_bytes) {
        return out(&[b"RESTORE", key, expiry, &payload, b"REPLACE", b"ABSTTL"]);
    }
    out(&[b"DEL", key]);
    match entry.kind() {
        Kind::String => {
            Text::of(entry).0.chunks(RUN_BYTES).for_each(|run| out(&[b"APPEND", key, run]))
        }
        Kind::List => in_runs(&[b"RPUSH", key], List::of(entry).elements().map(|it| [it]), out),
        Kind::Set => in_runs(&[b"SADD", key], Set::of(entry).members().map(|it| [it]), out),
        Kind::SortedSet => sorted_set(key, SortedSet::of(entry), out),
        Kind::Hash => hash(key, Hash::of(entry), out),
        Kind::Stream => stream::spell(key, Stream::of(entry), out),
    }
    // Last, or a replica that is past this time would drop the key halfway.
    if entry.expiry_ms().is_some() {
        out(&[b"PEXPIREAT", key, expiry]);
    }
}

/// The payload for a RESTORE, if that is the way to spell `entry`.
fn payload(entry: &Entry, most_bytes: usize) -> Option<Vec<u8>> {
    let within = |most_bytes| {
        let payload = (entry.memory_bytes() <= most_bytes).then(|| codec::dump(entry, false));
        // The memory is only an estimate.
        payload.filter(|payload| payload.len() <= most_bytes)
    };
    match entry.kind() {
        Kind::String => None,
        // Redis and Valkey each have a payload of their own for fields with an expiry.
        Kind::Hash if Hash::of(entry).may_have_due(i64::MAX) => None,
        Kind::Stream => within(most_bytes).or_else(|| {
            let most_bytes = MOST_REQUEST_BYTES.saturating_sub(entry.key().len());
            stream::defies_xadd(Stream::of(entry)).then(|| within(most_bytes)).flatten()
        }),
        _ => within(most_bytes),
    }
}

/// Gives `out` commands that start with `head`, and together have all `items` in order.
pub(super) fn in_runs<W: AsRef<[u8]>, const N: usize>(
    head: &[&[u8]],
    items: impl Iterator<Item = [W; N]>,
    out: Sink,
) {
    let len = |item: &[W; N]| item.iter().map(|word| word.as_ref().len()).sum::<usize>();
    let (mut items, mut run) = (items.peekable(), SmallVec::<[_; 4]>::new());
    while let Some(first) = items.next() {
        let mut bytes = len(&first);
        run.push(first);
        while run.len() < RUN_ITEMS
            && let Some(item) = items.next_if(|item| bytes + len(item) <= RUN_BYTES)
        {
            bytes += len(&item);
            run.push(item);
        }
        let words = head.iter().copied().chain(run.iter().flatten().map(AsRef::as_ref));
        out(&words.collect::<SmallVec<[_; 8]>>());
        run.clear();
    }
}

fn sorted_set(key: &[u8], set: SortedSet, out: Sink) {
    let words = |(member, score)| [Either::Left(DoubleText::of(score)), Either::Right(member)];
    let items = set.elements().map(words);
    in_runs(&[b"ZADD", key], items, out);
}

fn hash(key: &[u8], hash: Hash, out: Sink) {
    in_runs(&[b"HSET", key], hash.fields().map(|field| [field.name(), field.value()]), out);
    let mut digits = itoa::Buffer::new();
    for (name, ms) in hash.fields().filter_map(|field| Some((field.name(), field.expiry_ms?))) {
        out(&[b"HPEXPIREAT", key, digits.format(ms).as_bytes(), b"FIELDS", b"1", &name]);
    }
}
