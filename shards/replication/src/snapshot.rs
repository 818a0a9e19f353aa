//! A full sync's file, in the types that one replica reads.

use std::sync::Arc;

use shardkeep_commands::REDACTED;
use shardkeep_disk::{DiskError, File, Window};
use shardkeep_rdb::{self as rdb, Checksum, Dialect, Encoder, Header, Item, write};

const PIECE_BYTES: usize = 512 * 1024;

#[derive(Debug, thiserror::Error)]
pub enum Untranslatable {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error(transparent)]
    Data(#[from] rdb::Error),
}

impl Untranslatable {
    pub fn hide_user_data(&mut self) {
        if let Self::Data(rdb::Error::InKey { key, .. }) = self {
            *key = REDACTED.into();
        }
    }
}

/// The RDB version of `file`.
pub fn version_of(file: &dyn File) -> Result<u16, Untranslatable> {
    let mut start = [0; Header::LENGTH];
    file.read_at(&mut start, 0)?;
    Ok(rdb::read_header(&start)?.version)
}

/// Gives `output` the translated file piece by piece, until that returns false. The same file always
/// gives the same bytes, so a first run can measure what a second sends.
pub fn translate(
    file: Arc<dyn File>,
    dialect: Dialect,
    mut output: impl FnMut(Vec<u8>) -> bool,
) -> Result<(), Untranslatable> {
    let (mut window, mut checksum) = (Window::new(file, PIECE_BYTES)?, Checksum::new());
    window.fill(Header::LENGTH)?;
    let (header, mut out) = (rdb::read_header(window.bytes())?, Vec::new());
    window.consume(Header::LENGTH);
    write::header(&mut out, dialect.version());
    loop {
        let len = match rdb::skim(&header, window.bytes()) {
            Ok((Item::End { .. }, _)) => break,
            Ok((item, len)) => {
                put_item(item, &window.bytes()[..len], dialect, &mut out)?;
                len
            }
            Err(rdb::Error::Incomplete) => {
                if window.grow()? {
                    continue;
                }
                return Err(rdb::Error::Incomplete.into());
            }
            Err(error) => return Err(error.into()),
        };
        window.consume(len);
        if out.len() >= PIECE_BYTES {
            checksum.update(&out);
            if !output(std::mem::take(&mut out)) {
                return Ok(());
            }
        }
    }
    write::end_of_file(&mut out);
    checksum.update(&out);
    out.extend(checksum.value().to_le_bytes());
    output(out);
    Ok(())
}

fn put_item(
    item: Item,
    bytes: &[u8],
    dialect: Dialect,
    out: &mut Vec<u8>,
) -> Result<(), rdb::Error> {
    match item {
        Item::Key { key, expiry_ms, idle_seconds, frequency, value_type, value }
            if !dialect.takes(value_type, value) =>
        {
            let mut translated = Vec::new();
            let value_type = dialect.translate(value_type, value, &mut translated);
            let value_type = value_type.map_err(|error| error.in_key(&key))?;
            expiry_ms.into_iter().for_each(|ms| write::expiry_ms(out, ms));
            idle_seconds.into_iter().for_each(|seconds| write::idle_seconds(out, seconds));
            frequency.into_iter().for_each(|counter| write::frequency(out, counter));
            write::value_type(out, value_type);
            Encoder::new(false).string(out, &key);
            out.append(&mut translated);
        }
        _ => out.extend_from_slice(bytes),
    }
    Ok(())
}
