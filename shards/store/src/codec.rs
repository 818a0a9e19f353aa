//! Values to and from their RDB encodings, for snapshots, DUMP and RESTORE.

use std::sync::Arc;

use shardkeep_rdb::{self as rdb, Encoder, ValueType, write};

use crate::value::{FrozenText, Stored, with_view};
use crate::{Entry, Kind, View};

/// The oldest RDB version that is written. Redis 5 and everything since reads it.
pub const OLDEST_VERSION: u16 = 9;
/// How much gathers before it is spilled.
const SPILL_BYTES: usize = 1 << 20;
/// Compression needs the whole string and its result in memory, so longer strings go without.
pub(crate) const MAX_COMPRESSED_BYTES: usize = 16 << 20;

/// Takes the bytes out of a buffer, which keeps memory bounded while a large value is written.
pub(crate) type Spill<'a> = &'a mut dyn FnMut(&mut Vec<u8>);

/// Appends the record that goes before a key, from its entry's [usage](Entry::usage).
pub type UsageWriter = Arc<dyn Fn(u32, &mut Vec<u8>) + Send + Sync>;

pub(crate) struct ValueWriter<'a> {
    pub(crate) out: &'a mut Vec<u8>,
    pub(crate) encoder: &'a mut Encoder,
    pub(crate) spill: Option<Spill<'a>>,
    pub(crate) usage: Option<&'a UsageWriter>,
}

impl ValueWriter<'_> {
    /// Writes a key with its expiry and value, and returns the RDB version that this needs.
    #[inline]
    pub(crate) fn record(&mut self, entry: &Entry) -> u16 {
        let version = self.head(entry);
        self.value(entry);
        version
    }

    /// [`Self::record`], with `text` in place of the string that `entry` has.
    pub(crate) fn record_frozen(&mut self, entry: &Entry, mut text: FrozenText) -> u16 {
        let version = self.head(entry);
        self.length(text.len());
        while text.read_on(self.out) {
            self.spill_if_full();
        }
        version
    }

    #[inline]
    fn head(&mut self, entry: &Entry) -> u16 {
        if let Some(expiry_ms) = entry.expiry_ms() {
            write::expiry_ms(self.out, expiry_ms);
        }
        if let Some(write_usage) = self.usage {
            write_usage(entry.usage(), self.out);
        }
        let value_type = value_type(entry);
        write::value_type(self.out, value_type);
        self.string(entry.key());
        value_type.oldest_version()
    }

    #[inline]
    fn value(&mut self, entry: &Entry) {
        with_view!(entry.kind(), V => V::of(entry).write(self));
    }

    #[inline]
    pub(crate) fn length(&mut self, length: usize) {
        write::length(self.out, length as u64);
    }

    #[inline]
    pub(crate) fn string(&mut self, bytes: &[u8]) {
        if bytes.len() <= MAX_COMPRESSED_BYTES {
            self.encoder.string(self.out, bytes);
            return self.spill_if_full();
        }
        self.length(bytes.len());
        for slice in bytes.chunks(SPILL_BYTES) {
            self.out.extend_from_slice(slice);
            self.spill_if_full();
        }
    }

    #[inline]
    pub(crate) fn spill_if_full(&mut self) {
        if let Some(spill) = self.spill.as_mut().filter(|_| self.out.len() >= SPILL_BYTES) {
            spill(self.out);
        }
    }
}

#[inline]
fn value_type(entry: &Entry) -> ValueType {
    with_view!(entry.kind(), V => V::of(entry).value_type())
}

/// Appends the entry's value, as [`decode`] takes it.
#[inline]
pub fn encode(entry: &Entry, encoder: &mut Encoder, out: &mut Vec<u8>) -> ValueType {
    ValueWriter { out, encoder, spill: None, usage: None }.value(entry);
    value_type(entry)
}

/// The entry's value as DUMP gives it.
pub fn dump(entry: &Entry, compress: bool) -> Vec<u8> {
    let (mut payload, value_type) = (Vec::new(), value_type(entry));
    write::value_type(&mut payload, value_type);
    encode(entry, &mut Encoder::new(compress), &mut payload);
    rdb::dump::seal(&mut payload, 0, value_type.oldest_version().max(OLDEST_VERSION));
    payload
}

/// Builds an entry from an encoded value. A collection may turn out to be emptied.
#[inline]
pub fn decode(
    key: &[u8],
    value_type: ValueType,
    raw: &[u8],
    expiry_ms: Option<i64>,
) -> Result<Entry, rdb::Error> {
    let kind = match value_type.kind() {
        rdb::Kind::String => Kind::String,
        rdb::Kind::Set => Kind::Set,
        rdb::Kind::List => Kind::List,
        rdb::Kind::Hash => Kind::Hash,
        rdb::Kind::SortedSet => Kind::SortedSet,
        rdb::Kind::Stream => Kind::Stream,
        // The decoder names what it is.
        rdb::Kind::Module => {
            rdb::decode(value_type, raw, &mut ())?;
            return Err(rdb::Error::Unsupported("a value of this type"));
        }
    };
    let entry = with_view!(kind, V => V::decode(key, value_type, raw))?;
    Ok(if expiry_ms.is_some() { entry.with_expiry(expiry_ms) } else { entry })
}

/// For a decoder that has tried to add a member.
pub(crate) fn unless_duplicate(is_new: bool) -> Result<(), rdb::Error> {
    if is_new { Ok(()) } else { Err(rdb::Error::Duplicate) }
}
