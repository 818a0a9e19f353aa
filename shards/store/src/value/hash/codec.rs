//! Hashes to and from RDB. Expired fields go along: a log may go on from a time when they were alive.

use shardkeep_rdb::{self as rdb, ExpiringHash, Flavour, ValueType, Visitor};

use super::{Fields, Hash, HashField, PagedHash, packed};
use crate::codec::{ValueWriter, unless_duplicate};
use crate::value::{Kind, Large, Stored};
use crate::{Entry, KeyHash};

impl Stored for Hash<'_> {
    fn is_emptied(self) -> bool {
        match self.fields {
            Fields::Packed(payload) => payload.is_empty(),
            Fields::Paged(hash) => hash.table.len() == 0,
        }
    }

    fn encoding(self) -> &'static str {
        match self.fields {
            Fields::Packed(payload)
                if packed::Fields::of(payload).any(|field| packed::is_long(field.value)) =>
            {
                "hashtable"
            }
            Fields::Packed(_) if self.due_ms().is_some() => "listpackex",
            Fields::Packed(_) => "listpack",
            Fields::Paged(_) => "hashtable",
        }
    }

    #[inline]
    fn value_type(self) -> ValueType {
        self.due_ms().map_or(ValueType::Hash, |_| ExpiringHash::value_type(Flavour::Redis))
    }

    #[inline]
    fn write(self, writer: &mut ValueWriter) {
        let Some(due_ms) = self.due_ms() else {
            writer.length(self.len());
            return self.iter().for_each(|field| {
                writer.string(field.name);
                writer.string(field.value);
            });
        };
        let hash = ExpiringHash::begin(writer.out, Flavour::Redis, self.len() as u64, due_ms);
        for HashField { name, value, expiry_ms } in self.iter() {
            hash.field(writer.encoder, writer.out, name, value, expiry_ms);
            writer.spill_if_full();
        }
    }

    #[inline]
    fn decode(key: &[u8], value_type: ValueType, raw: &[u8]) -> Result<Entry, rdb::Error> {
        let mut builder = Builder::default();
        rdb::decode(value_type, raw, &mut builder)?;
        if let Some(hash) = builder.paged {
            return Ok(Entry::large(key, Large::Hash(hash), None));
        }
        let mut entry = Entry::packed(key, Kind::Hash, &builder.payload, None);
        if builder.has_expiry {
            packed::update_header(&mut entry);
        }
        Ok(entry)
    }
}

#[derive(Default)]
struct Builder {
    payload: packed::Buffer,
    count: usize,
    has_expiry: bool,
    /// A bit for each name in `payload`, by its hash, so that few need a search for a duplicate.
    seen: [u128; 32],
    paged: Option<PagedHash>,
}

impl Visitor for Builder {
    #[inline]
    fn hash_field(
        &mut self,
        name: &[u8],
        value: &[u8],
        expiry_ms: Option<i64>,
    ) -> Result<(), rdb::Error> {
        let expiry_ms = expiry_ms.map(|ms| ms.min(ExpiringHash::LATEST_REDIS_EXPIRY_MS));
        let field = HashField { name, value, expiry_ms };
        self.count += 1;
        if self.paged.is_some() || !packed::has_room(self.payload.len(), self.count, field) {
            let hash =
                self.paged.get_or_insert_with(|| packed::Fields::of(&self.payload).collect());
            return unless_duplicate(hash.put(field));
        }
        let position = KeyHash::of(name).position() as usize;
        let (word, bit) = (&mut self.seen[position / 128 % 32], 1 << (position % 128));
        unless_duplicate(*word & bit == 0 || packed::find(&self.payload, name).is_err())?;
        *word |= bit;
        self.has_expiry |= expiry_ms.is_some();
        packed::encode(&mut self.payload, field);
        Ok(())
    }
}
