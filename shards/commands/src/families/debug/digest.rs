//! DEBUG DIGEST and DIGEST-VALUE. They equal Redis's for the same data, so a copy can be compared
//! with its source across the two.
//!
//! They cover each value, and whether a key or a field has an expiry. They leave out when that is,
//! and a stream's groups.

use std::fmt;

use shardkeep_resp::DoubleText;
use shardkeep_script::Sha;
use shardkeep_store::value::{Hash, List, Set, SortedSet, Stream, StreamId, Text};

use super::stored;
use crate::families::prelude::*;

#[derive(Clone, Copy, Default)]
struct Digest([u8; 20]);

impl Digest {
    /// For parts whose order does not count.
    fn add(&mut self, part: impl AsRef<[u8]>) {
        self.0.iter_mut().zip(Sha::bytes_of(part.as_ref())).for_each(|(own, byte)| *own ^= byte);
    }

    /// For parts whose order counts.
    fn chain(&mut self, part: impl AsRef<[u8]>) {
        self.add(part);
        self.0 = Sha::bytes_of(&self.0);
    }

    fn of_pair(first: impl AsRef<[u8]>, second: impl AsRef<[u8]>) -> Self {
        let mut digest = Self::default();
        digest.chain(first);
        digest.chain(second);
        digest
    }

    fn with_value(mut self, entry: &Entry) -> Self {
        self.chain(type_number(entry.kind()).to_be_bytes());
        match entry.kind() {
            Kind::String => self.chain(Text::of(entry).0),
            Kind::List => List::of(entry).elements().for_each(|element| self.chain(element)),
            Kind::Set => Set::of(entry).members().for_each(|member| self.add(member)),
            Kind::SortedSet => {
                for (member, score) in SortedSet::of(entry).elements() {
                    self.add(Self::of_pair(member, DoubleText::of(score)).0);
                }
            }
            Kind::Hash => {
                for field in Hash::of(entry).fields() {
                    let mut pair = Self::of_pair(field.name(), field.value());
                    field.expiry_ms.inspect(|_| pair.add("!!hexpire!!"));
                    self.add(pair.0);
                }
            }
            Kind::Stream => {
                for record in Stream::of(entry).body.rising(StreamId::MIN..=StreamId::MAX) {
                    self.chain(format!("{}.{}", record.id.ms, record.id.sequence));
                    record.items().for_each(|item| self.chain(item));
                }
            }
        }
        entry.expiry_ms().inspect(|_| self.add("!!expire!!"));
        self
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// As Redis numbers its types in memory.
fn type_number(kind: Kind) -> u32 {
    match kind {
        Kind::String => 0,
        Kind::List => 1,
        Kind::Set => 2,
        Kind::SortedSet => 3,
        Kind::Hash => 4,
        Kind::Stream => 6,
    }
}

pub(super) fn of_all(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    if args.len() != 2 {
        return Err(Error::subcommand_syntax(args));
    }
    let (mut all, keyspaces) = (Digest::default(), db.shards().iter().map(|it| &it.keyspace));
    for number in 0..keyspaces.clone().map(|it| it.db_count()).fold(0, u32::max) {
        let mut entries = keyspaces.clone().flat_map(|it| it.entries(number)).peekable();
        if entries.peek().is_some() {
            all.chain(number.to_be_bytes());
        }
        for entry in entries {
            let mut key = Digest::default();
            key.chain(entry.key());
            all.add(key.with_value(entry).0);
        }
    }
    out.status(all);
    Ok(())
}

pub(super) fn of_values(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.array(args.len() - 2);
    for entry in args.from(2).map(|key| stored(db, key)) {
        out.status(entry.map(|entry| Digest::default().with_value(entry)).unwrap_or_default());
    }
    Ok(())
}
