//! Data that a Redis module wrote. It cannot be decoded, but it can be named and stepped over.

use std::fmt::{self, Write};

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
        const ALPHABET: &[u8; 64] =
            b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
        (1..=9).try_for_each(|i| {
            f.write_char(ALPHABET[(self.id >> (64 - 6 * i)) as usize % 64].into())
        })
    }
}

/// Steps over a module's id and its tagged fields.
pub(crate) fn skip(reader: &mut Reader) -> Result<ModuleName> {
    const END: u64 = 0;
    const SIGNED: u64 = 1;
    const UNSIGNED: u64 = 2;
    const FLOAT: u64 = 3;
    const DOUBLE: u64 = 4;
    const STRING: u64 = 5;

    let name = ModuleName::read(reader)?;
    loop {
        match reader.length()? {
            END => return Ok(name),
            SIGNED | UNSIGNED => reader.skip_lengths(1)?,
            FLOAT => _ = reader.take(4)?,
            DOUBLE => _ = reader.take(8)?,
            STRING => reader.skip_string()?,
            _ => return Err(Error::Corrupt("module data has a field of an unknown kind")),
        }
    }
}
