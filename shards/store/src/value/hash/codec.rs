//! Hashes to and from RDB. Expired fields go along: a log may go on from a time when they were alive.

use shardkeep_rdb::{self as rdb, ExpiringHash, Flavour, ValueType, Visitor};

use super::{Hash, HashField, Layout, PagedHash, packed};
use crate::Entry;
use crate::codec::{ValueWriter, unless_duplicate};
use crate::limits::{self, Fit};
use crate::packed::{Code, Gathered, RunBuilder};
use crate::value::{Large, Stored};

impl Stored for Hash<'_> {
    fn is_emptied(self) -> bool {
        match self.layout {
            Layout::Packed(hash) => hash.len() == 0,
            Layout::Paged(hash) => hash.table.len() == 0,
        }
    }

    fn encoding(self, fit: Fit) -> &'static str {
        match (self.layout, fit) {
            (Layout::Packed(hash), Fit::Packed) if hash.has_expiries => "listpackex",
            (_, Fit::Packed) => "listpack",
            _ => "hashtable",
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
            return self.fields().for_each(|field| {
                writer.string(&field.name());
                writer.string(&field.value());
            });
        };
        let hash = ExpiringHash::begin(writer.out, Flavour::Redis, self.len() as u64, due_ms);
        for field in self.fields() {
            hash.field(writer.encoder, writer.out, &field.name(), &field.value(), field.expiry_ms);
            writer.spill_if_full();
        }
    }

    #[inline]
    fn decode(key: &[u8], value_type: ValueType, raw: &[u8]) -> Result<Entry, rdb::Error> {
        let mut builder = Builder::default();
        rdb::decode(value_type, raw, &mut builder)?;
        Ok(builder.finish(key))
    }
}

#[derive(Default)]
struct Builder {
    names: Gathered,
    values: Gathered,
    /// It ends with the last field that has one.
    expiries: Vec<Option<i64>>,
    fit: Fit,
    paged: Option<PagedHash>,
}

impl Builder {
    fn fields(&self) -> impl Iterator<Item = HashField<'_>> {
        (self.names.iter().zip(self.values.iter()).enumerate()).map(|(at, (name, value))| {
            HashField { name, value, expiry_ms: self.expiries.get(at).copied().flatten() }
        })
    }

    #[inline]
    fn finish(self, key: &[u8]) -> Entry {
        if let Some(hash) = self.paged {
            return Entry::large(key, Large::Hash(hash), None);
        }
        let stems = [self.names.stem(), self.values.stem()];
        let stems = stems.each_ref().map(|stem| stem.bytes());
        let (mut run, has_expiries) = (RunBuilder::with_stems(&stems), !self.expiries.is_empty());
        for HashField { name, value, expiry_ms } in self.fields() {
            run.push(Code::of(name, stems[0]).cell());
            run.push(Code::of(value, stems[1]).cell());
            if has_expiries {
                run.push(Code::optional_number(expiry_ms).cell());
            }
        }
        let mut entry = packed::entry(key, has_expiries, run.finish());
        entry.set_fit(self.fit);
        entry
    }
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
        if let Some(hash) = &mut self.paged {
            return unless_duplicate(hash.put(field));
        }
        let (bytes, count) = (self.names.text_bytes() + self.values.text_bytes(), self.names.len());
        self.fit = limits::HASH.fit(self.fit, bytes, count + 1, name.len().max(value.len()));
        if self.fit == Fit::Paged {
            let mut hash = PagedHash::new([self.names.stem(), self.values.stem()]);
            self.fields().for_each(|old| _ = hash.put(old));
            return unless_duplicate(self.paged.insert(hash).put(field));
        }
        unless_duplicate(self.names.push_distinct(name))?;
        self.values.push(value);
        if expiry_ms.is_some() {
            self.expiries.resize(count, None);
            self.expiries.push(expiry_ms);
        }
        Ok(())
    }
}
