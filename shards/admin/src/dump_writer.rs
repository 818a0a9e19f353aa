//! Writes data as an RDB file, in the types that the target reads.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

use shardkeep_rdb::{Checksum, Encoder, ExpiringHash, Flavour, Header, Kind, ValueType, write};
use shardkeep_store::{Entry, codec};

use super::contents::Contents;
use super::data::Data;
use super::{Target, now_ms};

const WRITE_BYTES: usize = 1 << 20;

struct DumpWriter {
    target: Target,
    horizon_ms: i64,
    encoder: Encoder,
    out: Vec<u8>,
    version: u16,
}

/// Returns the number of keys.
pub fn write_dump(data: &Data, target: Target, mut file: &File) -> anyhow::Result<u64> {
    let flavour = if target == Target::Valkey { Flavour::Valkey } else { Flavour::Redis };
    let mut writer = DumpWriter {
        target,
        horizon_ms: data.horizon_ms,
        encoder: Encoder::for_flavour(true, flavour),
        out: Vec::new(),
        version: codec::OLDEST_VERSION,
    };
    write::aux(&mut writer.out, b"ctime", (now_ms() / 1000).to_string().as_bytes());
    write::aux(&mut writer.out, b"shardkeep-ver", env!("CARGO_PKG_VERSION").as_bytes());
    for source in data.libraries() {
        write::function(&mut writer.out, source);
        writer.version = write::FUNCTION_VERSION;
    }

    // The header is written last, because the version depends on the data.
    file.write_all(&[0; Header::LENGTH])?;
    let (mut checksum, mut len, mut selected) = (Checksum::new(), 0, None);
    let mut flush = |out: &mut Vec<u8>| {
        checksum.update(out);
        len += out.len() as u64;
        file.write_all(out).map(|()| out.clear())
    };
    let (mut keys, mut encoder, mut raw) = (0, Encoder::new(true), Vec::new());
    for (db, entry) in data.entries() {
        if selected.replace(db) != Some(db) {
            write::select_db(&mut writer.out, db.into());
        }
        raw.clear();
        let value_type = codec::encode(entry, &mut encoder, &mut raw);
        writer.key(entry, value_type, &raw)?;
        keys += 1;
        if writer.out.len() >= WRITE_BYTES {
            flush(&mut writer.out)?;
        }
    }
    write::end_of_file(&mut writer.out);
    flush(&mut writer.out)?;
    let mut header = Vec::new();
    write::header(&mut header, writer.version);
    file.write_all(&Checksum::combine(Checksum::of(&header), checksum.value(), len).to_le_bytes())?;
    file.write_all_at(&header, 0)?;
    Ok(keys)
}

impl DumpWriter {
    fn key(&mut self, entry: &Entry, value_type: ValueType, raw: &[u8]) -> anyhow::Result<()> {
        if value_type == ValueType::HashExpiring {
            return self.expiring_hash(entry, Contents::of(value_type, raw)?);
        } else if value_type.kind() == Kind::Stream && self.target != Target::Redis {
            let Contents { entries, stream, .. } = Contents::of(value_type, raw)?;
            let is_too_new = self.target == Target::OldRedis && value_type == ValueType::Stream3;
            let value_type = if is_too_new { ValueType::Stream2 } else { value_type };
            self.begin(entry, value_type);
            self.encoder.stream::<Vec<u8>>(&mut self.out, value_type, &stream, entries);
        } else {
            self.begin(entry, value_type);
            self.out.extend_from_slice(raw);
        }
        Ok(())
    }

    fn begin(&mut self, entry: &Entry, value_type: ValueType) {
        if let Some(expiry_ms) = entry.expiry_ms() {
            write::expiry_ms(&mut self.out, expiry_ms);
        }
        write::value_type(&mut self.out, value_type);
        self.encoder.string(&mut self.out, entry.key());
        self.version = self.version.max(value_type.oldest_version());
    }

    fn expiring_hash(&mut self, entry: &Entry, mut hash: Contents) -> anyhow::Result<()> {
        hash.drop_fields_expired_before(self.horizon_ms);
        let count = hash.fields.len() as u64;
        if let Some(earliest_ms) = hash.fields.iter().filter_map(|field| field.2).min() {
            self.target.ensure_field_expiry(entry.key())?;
            let is_valkey = self.target == Target::Valkey;
            let flavour = if is_valkey { Flavour::Valkey } else { Flavour::Redis };
            self.begin(entry, ExpiringHash::value_type(flavour));
            let form = ExpiringHash::begin(&mut self.out, flavour, count, earliest_ms);
            for (name, value, expiry_ms) in &hash.fields {
                form.field(&mut self.encoder, &mut self.out, name, value, *expiry_ms);
            }
        } else if count > 0 {
            self.begin(entry, ValueType::Hash);
            write::length(&mut self.out, count);
            for text in hash.fields.iter().flat_map(|(name, value, _)| [name, value]) {
                self.encoder.string(&mut self.out, text);
            }
        }
        Ok(())
    }
}
