//! The payloads of DUMP and FUNCTION DUMP: a body, its RDB version (u16) and a checksum (u64).

use std::borrow::Cow;

use crate::error::{Error, Result, ensure};
use crate::format::opcode;
use crate::reader::Reader;
use crate::{Checksum, Flavour, ValueType, module};

/// Makes a payload of `out[start..]`, which is a type byte and a value, or function libraries.
pub fn seal(out: &mut Vec<u8>, start: usize, version: u16) {
    out.extend_from_slice(&version.to_le_bytes());
    let checksum = Checksum::of(&out[start..]);
    out.extend_from_slice(&checksum.to_le_bytes());
}

/// Checks a DUMP payload and gives its value, for [`decode`](crate::decode). As with a file, a
/// newer version is tried. A payload too short to have a checksum is [`Error::Incomplete`].
pub fn open(payload: &[u8]) -> Result<(ValueType, &[u8])> {
    let (body, version) = unseal(payload)?;
    let (flavour, mut reader) = (Flavour::of_version(version), Reader::new(body));
    let cut_short = |error: Error| error.incomplete_means("a payload holds no value");
    let mut byte = reader.byte().map_err(cut_short)?;
    if (byte, flavour) == (opcode::REDIS_KEY_METADATA, Flavour::Redis) {
        if let Some(needed) = module::skip_key_metadata(&mut reader).map_err(cut_short)? {
            return Err(Error::Unheld(needed));
        }
        byte = reader.byte().map_err(cut_short)?;
    }
    let (value_type, value) = (ValueType::from_byte(byte, flavour), reader.rest());
    Ok((value_type.ok_or(Error::UnknownType(byte))?, value))
}

/// The RDB version that a payload names. Nothing else is checked.
#[inline]
pub fn version(payload: &[u8]) -> Option<u16> {
    Some(u16::from_le_bytes(*payload.split_last_chunk::<8>()?.0.last_chunk()?))
}

/// Checks a FUNCTION DUMP payload and gives the code of each library.
pub fn open_functions(payload: &[u8]) -> Result<Vec<Cow<'_, [u8]>>> {
    let mut reader = Reader::new(unseal(payload)?.0);
    let mut libraries = Vec::new();
    while !reader.is_empty() {
        ensure(reader.byte()? == opcode::FUNCTION, "a payload holds more than functions")?;
        let code =
            reader.string().map_err(|error| error.incomplete_means("a library is cut short"));
        libraries.push(code?.into_bytes());
    }
    Ok(libraries)
}

fn unseal(payload: &[u8]) -> Result<(&[u8], u16)> {
    let (covered, stored) = payload.split_last_chunk().ok_or(Error::Incomplete)?;
    let (body, version) = covered.split_last_chunk().ok_or(Error::Incomplete)?;
    let (stored, computed) = (u64::from_le_bytes(*stored), Checksum::of(covered));
    // Redis 8.4 and later leave it zero in the payloads that they make for one another.
    if stored != computed && stored != 0 {
        return Err(Error::Checksum { stored, computed });
    }
    Ok((body, u16::from_le_bytes(*version)))
}
