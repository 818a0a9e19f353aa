//! What another server reads, and values in the types that it knows.

use crate::error::{Error, Result};
use crate::stream::{Group, Idempotency, Stream, StreamId};
use crate::{
    Contents, Encoder, ExpiringHash, Flavour, Kind, ListpackBuilder, ValueType, Visitor, decode,
    write,
};

/// The last version that Redis and Valkey have in common.
const NEWEST_SHARED_VERSION: u16 = 11;

/// A server, by the newest RDB version that it reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Dialect {
    version: u16,
    /// Only shardkeep reads both Redis's and Valkey's later versions.
    reads_both_flavours: bool,
    /// See [`ListpackBuilder::depends_on_flavour`].
    listpacks: Flavour,
}

impl Dialect {
    pub const REDIS_7_0: Self = Self::up_to(10);
    /// Also Valkey before 9.
    pub const REDIS_7_2: Self = Self::up_to(NEWEST_SHARED_VERSION);
    pub const REDIS_7_4: Self = Self::up_to(12);
    pub const REDIS_8_6: Self = Self::up_to(13);
    pub const REDIS_8_8: Self = Self { listpacks: Flavour::Valkey, ..Self::up_to(14) };
    pub const VALKEY_9_0: Self = Self::up_to(80);
    pub const VALKEY_9_1: Self = Self { listpacks: Flavour::Valkey, ..Self::up_to(80) };
    pub const SHARDKEEP: Self = Self { reads_both_flavours: true, ..Self::up_to(15) };

    const fn up_to(version: u16) -> Self {
        Self { version, reads_both_flavours: false, listpacks: Flavour::Redis }
    }

    pub fn version(self) -> u16 {
        self.version
    }

    pub fn flavour(self) -> Flavour {
        Flavour::of_version(self.version)
    }

    pub fn reads(self, version: u16) -> bool {
        let is_own = Flavour::of_version(version) == self.flavour();
        version <= NEWEST_SHARED_VERSION.min(self.version)
            || (is_own && version <= self.version)
            || self.reads_both_flavours
    }

    /// Whether it reads any stream that is written here, provided that it knows the type.
    pub fn reads_all_streams(self) -> bool {
        self.listpacks == Flavour::Redis
    }

    /// Whether it reads this value, which was written here, as it is.
    pub fn takes(self, value_type: ValueType, raw: &[u8]) -> bool {
        self.reads(value_type.oldest_version())
            && (self.reads_all_streams() || !Self::differ_on(value_type, raw))
    }

    /// Whether it is a stream that servers with different listpacks cannot both read.
    pub fn differ_on(value_type: ValueType, raw: &[u8]) -> bool {
        value_type.kind() == Kind::Stream
            && decode(value_type, raw, &mut SameInBothFlavours).is_err()
    }

    pub fn has_field_expiry(self) -> bool {
        self.reads(ExpiringHash::value_type(self.flavour()).oldest_version())
    }

    /// Appends a value that this server does not [take](Self::takes), and returns the type
    /// that it has now. A stream loses the state that the server has no place for. Fields that expire
    /// are [`Error::Unsupported`] where they never would.
    pub fn translate(
        self,
        value_type: ValueType,
        raw: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<ValueType> {
        match value_type.kind() {
            Kind::Hash => self.put_hash(&Contents::of(value_type, raw)?, out),
            Kind::Stream => Ok(self.put_stream(Contents::of(value_type, raw)?, out)),
            _ if self.reads(value_type.oldest_version()) => {
                out.extend_from_slice(raw);
                Ok(value_type)
            }
            _ => Err(Error::Unsupported("a value in this encoding")),
        }
    }

    /// As [`Self::translate`], for a hash that is decoded already.
    pub fn put_hash(
        self,
        Contents { fields, .. }: &Contents,
        out: &mut Vec<u8>,
    ) -> Result<ValueType> {
        let (mut encoder, count) = (Encoder::new(true), fields.len() as u64);
        let Some(earliest_ms) = fields.iter().filter_map(|field| field.2).min() else {
            write::length(out, count);
            let texts = fields.iter().flat_map(|(name, value, _)| [name, value]);
            texts.for_each(|text| encoder.string(out, text));
            return Ok(ValueType::Hash);
        };
        if !self.has_field_expiry() {
            return Err(Error::Unsupported("a hash with fields that expire"));
        }
        let form = ExpiringHash::begin(out, self.flavour(), count, earliest_ms);
        for (name, value, expiry_ms) in fields {
            form.field(&mut encoder, out, name, value, *expiry_ms);
        }
        Ok(ExpiringHash::value_type(self.flavour()))
    }

    fn put_stream(
        self,
        Contents { entries, stream, .. }: Contents,
        out: &mut Vec<u8>,
    ) -> ValueType {
        let stream = self.fit_stream(stream);
        let value_type = match stream.oldest_type() {
            known if self.reads(known.oldest_version()) => known,
            _ => ValueType::Stream2,
        };
        Encoder::for_flavour(true, self.listpacks)
            .stream::<Vec<u8>>(out, value_type, &stream, entries);
        value_type
    }

    /// Without the producers and the released entries, unless this server knows them.
    pub fn fit_stream(self, mut stream: Stream) -> Stream {
        if !self.reads(ValueType::Stream4.oldest_version()) {
            stream.idempotency = Idempotency::default();
        }
        if !self.reads(ValueType::Stream5.oldest_version()) {
            stream.groups = stream.groups.iter().map(Group::without_released).collect();
        }
        stream
    }
}

/// Fails on a stream whose listpacks are not.
struct SameInBothFlavours;

impl Visitor for SameInBothFlavours {
    fn stream_entry(&mut self, _: StreamId, fields: &[&[u8]]) -> Result<()> {
        match fields.iter().any(|text| ListpackBuilder::depends_on_flavour(text.len())) {
            true => Err(Error::Unsupported("a string of this length")),
            false => Ok(()),
        }
    }
}
