//! What a stream remembers of its idempotent producers. From type 26 on it follows the groups.
//!
//! ```text
//! duration | most ids a producer | producers | ids ever added | duplicates
//! producer: name | number of ids | each id, with the two numbers of its entry's id
//! ```

use std::ops::RangeInclusive;

use super::StreamId;
use crate::error::{Result, ensure};
use crate::reader::Reader;
use crate::{Encoder, write};

/// How long a stream remembers a producer's ids, and how many.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Retention {
    pub seconds: u64,
    pub ids: u64,
}

impl Retention {
    pub const SECONDS: RangeInclusive<u64> = 1..=86_400;
    pub const IDS: RangeInclusive<u64> = 1..=10_000;
}

impl Default for Retention {
    /// What Redis stores for a stream for which nobody chose.
    fn default() -> Retention {
        Retention { seconds: 100, ids: 100 }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Producer {
    pub name: Vec<u8>,
    /// Its own id for each entry that it added, oldest first. Some may have expired.
    pub ids: Vec<(Vec<u8>, StreamId)>,
}

/// The default is that of a stream which has never used any of this.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Idempotency {
    pub retention: Retention,
    pub producers: Vec<Producer>,
    /// How many ids were ever recorded.
    pub added: u64,
    /// How many entries were ever turned away.
    pub duplicates: u64,
}

impl Idempotency {
    pub fn is_unused(&self) -> bool {
        *self == Idempotency::default()
    }

    pub(super) fn skip(reader: &mut Reader) -> Result<()> {
        reader.skip_lengths(2)?;
        for _producer in 0..reader.length()? {
            reader.skip_string()?;
            for _id in 0..reader.length()? {
                reader.skip_string()?;
                reader.skip_lengths(2)?;
            }
        }
        reader.skip_lengths(2)
    }

    pub(super) fn read(reader: &mut Reader) -> Result<Idempotency> {
        let retention = Retention { seconds: reader.length()?, ids: reader.length()? };
        ensure(
            Retention::SECONDS.contains(&retention.seconds)
                && Retention::IDS.contains(&retention.ids),
            "a stream's idempotency settings are out of range",
        )?;
        let producers = (0..reader.length()?).map(|_| producer(reader)).collect::<Result<_>>()?;
        let (added, duplicates) = (reader.length()?, reader.length()?);
        Ok(Idempotency { retention, producers, added, duplicates })
    }

    pub(super) fn write(&self, encoder: &mut Encoder, out: &mut Vec<u8>) {
        self.write_head(out, self.producers.len());
        for Producer { name, ids } in &self.producers {
            encoder.stream_producer(out, name, ids.len(), ids.iter().map(|it| (&it.0[..], it.1)));
        }
        self.write_tail(out);
    }

    /// To write this in slices: the head, [`Encoder::stream_producer`] for each, and the tail.
    pub fn write_head(&self, out: &mut Vec<u8>, producers: usize) {
        write::length(out, self.retention.seconds);
        write::length(out, self.retention.ids);
        write::length(out, producers as u64);
    }

    pub fn write_tail(&self, out: &mut Vec<u8>) {
        write::length(out, self.added);
        write::length(out, self.duplicates);
    }
}

impl Encoder {
    /// Writes a producer and its `count` ids.
    pub fn stream_producer<'a>(
        &mut self,
        out: &mut Vec<u8>,
        name: &[u8],
        count: usize,
        ids: impl Iterator<Item = (&'a [u8], StreamId)>,
    ) {
        self.string(out, name);
        write::length(out, count as u64);
        for (own_id, id) in ids {
            self.string(out, own_id);
            id.write(out);
        }
    }
}

fn producer(reader: &mut Reader) -> Result<Producer> {
    let name = word(reader)?;
    let ids = (0..reader.length()?).map(|_| Ok((word(reader)?, StreamId::read(reader)?)));
    Ok(Producer { name, ids: ids.collect::<Result<_>>()? })
}

fn word(reader: &mut Reader) -> Result<Vec<u8>> {
    let word = reader.string()?.into_bytes().into_owned();
    ensure(!word.is_empty(), "a stream's producer, or one of its ids, is empty").map(|()| word)
}
