//! Writes data as an RDB file, in the types that the target reads.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

use shardkeep_rdb::{Checksum, Contents, Dialect, Encoder, Header, ValueType, write};
use shardkeep_store::{Entry, codec};

use super::data::Data;
use super::{Target, now_ms};

const WRITE_BYTES: usize = 1 << 20;

struct DumpWriter {
    target: Target,
    horizon_ms: i64,
    encoder: Encoder,
    out: Vec<u8>,
    version: u16,
    depends_on_listpacks: bool,
}

pub struct Written {
    pub keys: u64,
    version: u16,
    /// If some servers cannot read its streams: whether it has the earlier layout.
    has_earlier_layout: Option<bool>,
}

impl Written {
    /// The servers that load it.
    pub fn reader(&self) -> &'static str {
        match (self.version, self.has_earlier_layout) {
            (..=10, None) => "Redis 7.0 or later, or Valkey",
            (11, None) => "Redis 7.2 or later, or Valkey",
            (12, None) => "Redis 7.4 or later",
            (13, None) => "Redis 8.6 or later",
            (80.., None) => "Valkey 9 or later",
            (80.., Some(_)) => "Valkey 9.1 or later",
            (_, None | Some(false)) => "Redis 8.8 or later",
            (..=10, Some(true)) => "Redis 7.0 to 8.6; others need --for",
            (11, Some(true)) => "Redis 7.2 to 8.6; others need --for",
            (12, Some(true)) => "Redis 7.4 to 8.6; others need --for",
            (13, Some(true)) => "Redis 8.6; others need --for",
            (_, Some(true)) => "shardkeep alone; Redis needs --for redis-8.8",
        }
    }
}

pub fn write_dump(data: &Data, target: Target, mut file: &File) -> anyhow::Result<Written> {
    let mut writer = DumpWriter {
        target,
        horizon_ms: data.horizon_ms,
        encoder: Encoder::new(true),
        out: Vec::new(),
        version: codec::OLDEST_VERSION,
        depends_on_listpacks: false,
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
    let has_earlier_layout =
        writer.depends_on_listpacks.then(|| target.dialect().reads_all_streams());
    Ok(Written { keys, version: writer.version, has_earlier_layout })
}

impl DumpWriter {
    fn key(&mut self, entry: &Entry, value_type: ValueType, raw: &[u8]) -> anyhow::Result<()> {
        self.depends_on_listpacks =
            self.depends_on_listpacks || Dialect::differ_on(value_type, raw);
        let (dialect, mut translated) = (self.target.dialect(), Vec::new());
        let (value_type, value) = if value_type == ValueType::HashExpiring {
            let mut hash = Contents::of(value_type, raw)?;
            hash.drop_fields_expired_before(self.horizon_ms);
            if hash.fields.is_empty() {
                return Ok(());
            } else if hash.fields.iter().any(|(.., expiry_ms)| expiry_ms.is_some()) {
                self.target.ensure_field_expiry(entry.key())?;
            }
            (dialect.put_hash(&hash, &mut translated)?, &translated[..])
        } else if dialect.takes(value_type, raw) {
            (value_type, raw)
        } else {
            (dialect.translate(value_type, raw, &mut translated)?, &translated[..])
        };
        self.begin(entry, value_type);
        self.out.extend_from_slice(value);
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
}
