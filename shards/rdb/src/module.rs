//! Data that a Redis module wrote. It cannot be decoded, but it can be named and stepped over.

use std::fmt::{self, Write};

use crate::Unheld;
use crate::error::{Error, Result};
use crate::reader::Reader;

/// The name of a module's data type, such as `ReJSON-RL`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ModuleName {
    /// Nine characters of six bits each, then ten bits of encoding version.
    id: u64,
}

impl ModuleName {
    pub(crate) fn read(reader: &mut Reader) -> Result<ModuleName> {
        Ok(ModuleName { id: reader.length()? })
    }
}

impl fmt::Display for ModuleName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        letters(self.id, 9).try_for_each(|letter| f.write_char(letter))
    }
}

/// The first `count` letters of six bits each, from the top of `bits` down.
fn letters(bits: u64, count: u32) -> impl Iterator<Item = char> {
    const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    (1..=count).map(move |place| ALPHABET[(bits >> (64 - 6 * place)) as usize % 64].into())
}

/// Steps over a module's id and its tagged fields.
pub(crate) fn skip(reader: &mut Reader) -> Result<ModuleName> {
    let name = ModuleName::read(reader)?;
    skip_fields(reader).map(|()| name)
}

/// Steps over what modules have attached to a key. Returns the first class that its module wants
/// kept; Redis drops the others too when the module is missing.
pub(crate) fn skip_key_metadata(reader: &mut Reader) -> Result<Option<Unheld>> {
    const MAY_BE_DROPPED: u32 = 1;
    let mut needed = None;
    for _ in 0..reader.length()? {
        // Four letters, five bits of version and three of flags.
        let class = u32::from_le_bytes(reader.array()?);
        skip_fields(reader)?;
        if class & MAY_BE_DROPPED == 0 && needed.is_none() {
            needed = Some(Unheld::KeyMetadata(letters(u64::from(class) << 32, 4).collect()));
        }
    }
    Ok(needed)
}

fn skip_fields(reader: &mut Reader) -> Result<()> {
    const END: u64 = 0;
    const SIGNED: u64 = 1;
    const UNSIGNED: u64 = 2;
    const FLOAT: u64 = 3;
    const DOUBLE: u64 = 4;
    const STRING: u64 = 5;

    loop {
        match reader.length()? {
            END => return Ok(()),
            SIGNED | UNSIGNED => reader.skip_lengths(1)?,
            FLOAT => _ = reader.take(4)?,
            DOUBLE => _ = reader.take(8)?,
            STRING => reader.skip_string()?,
            _ => return Err(Error::Corrupt("module data has a field of an unknown kind")),
        }
    }
}
