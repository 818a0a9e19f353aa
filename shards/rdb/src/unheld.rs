//! Data that Redis has and shardkeep cannot hold. It can be named and stepped over.

use std::fmt;

use crate::error::{Error, Result};
use crate::reader::Reader;
use crate::{ModuleName, ValueType, dump};

const VECTOR_SET_MODULE: &str = "vectorset";
const VECTOR_SET_WRITES: [&str; 3] = ["vadd", "vrem", "vsetattr"];
const ARRAY_WRITES: [&str; 7] =
    ["ardel", "ardelrange", "arinsert", "armset", "arring", "arseek", "arset"];

/// What kind of data it is.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Unheld {
    Array,
    VectorSet,
    /// The name of a module's type, such as `ReJSON-RL`.
    ModuleType(Box<str>),
    /// What a module has attached to an ordinary key, by the name of its class.
    KeyMetadata(Box<str>),
    /// What a module's commands write, by the word before their dot.
    ModuleCommand(Box<str>),
}

impl Unheld {
    /// By the name that TYPE gives, unless that is one of the ordinary types.
    pub fn of_type(name: &str) -> Option<Self> {
        Some(match name {
            "none" | "string" | "list" | "set" | "zset" | "hash" | "stream" => return None,
            "array" => Self::Array,
            VECTOR_SET_MODULE => Self::VectorSet,
            other => Self::ModuleType(other.into()),
        })
    }

    /// What a command from an AOF or a primary writes, if it is such data.
    pub fn written_with<'a>(mut words: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let name = words.next()?;
        if !name.eq_ignore_ascii_case(b"restore") {
            return Self::written_by(name);
        }
        match dump::open(words.nth(2)?) {
            Ok((ValueType::Array, _)) => Some(Self::Array),
            Ok((ValueType::Module, value)) => {
                Some(ModuleName::read(&mut Reader::new(value)).ok()?.into())
            }
            _ => None,
        }
    }

    fn written_by(command: &[u8]) -> Option<Self> {
        let is_among =
            |names: &[&str]| names.iter().any(|it| command.eq_ignore_ascii_case(it.as_bytes()));
        let is_word = |word: &str| {
            !word.is_empty() && word.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_')
        };
        if is_among(&ARRAY_WRITES) {
            return Some(Self::Array);
        } else if is_among(&VECTOR_SET_WRITES) {
            return Some(Self::VectorSet);
        }
        let (module, _) = str::from_utf8(command)
            .ok()?
            .split_once('.')
            .filter(|(a, b)| is_word(a) && is_word(b))?;
        Some(Self::ModuleCommand(module.to_ascii_uppercase().into()))
    }
}

impl From<ModuleName> for Unheld {
    fn from(module: ModuleName) -> Self {
        match module.to_string() {
            name if name == VECTOR_SET_MODULE => Self::VectorSet,
            name => Self::ModuleType(name.into()),
        }
    }
}

impl fmt::Display for Unheld {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Array => write!(f, "an array"),
            Self::VectorSet => write!(f, "a vector set"),
            Self::ModuleType(name) => write!(f, "data of the module type {name}"),
            Self::KeyMetadata(class) => write!(f, "a module's key metadata of the class {class}"),
            Self::ModuleCommand(prefix) => write!(f, "data of a module's {prefix}.* commands"),
        }
    }
}

/// A count, perhaps the place of the next insert, and then each element's index, form and value.
pub(crate) fn skip_array(reader: &mut Reader) -> Result<()> {
    const STRING: u64 = 0;
    const INTEGER: u64 = 1;
    const DOUBLE: u64 = 2;
    const SHORT_STRING: u64 = 3;

    let (count, has_insert_place) = (reader.length()?, reader.length()? != 0);
    reader.skip_lengths(has_insert_place.into())?;
    (0..count).try_for_each(|_| {
        reader.skip_lengths(1)?;
        match reader.length()? {
            STRING | SHORT_STRING => reader.skip_string(),
            INTEGER | DOUBLE => reader.take(8).map(drop),
            _ => Err(Error::Corrupt("an array has an element of an unknown kind")),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_are_told_by_their_names() {
        assert_eq!(Unheld::written_by(b"VADD"), Some(Unheld::VectorSet));
        assert_eq!(Unheld::written_by(b"arset"), Some(Unheld::Array));
        assert_eq!(Unheld::written_by(b"json.set"), Some(Unheld::ModuleCommand("JSON".into())));
        for other in [&b"SET"[..], b".", b"SE.", b"a b.c", b"\xff.x"] {
            assert_eq!(Unheld::written_by(other), None);
        }
    }
}
