//! Finds the items of a file without looking inside their values.

use std::borrow::Cow;

use crate::error::{Error, Result};
use crate::format::{opcode, tag};
use crate::reader::Reader;
use crate::{
    Flavour, Header, ModuleName, Templates, Unheld, ValueType, module, stream, template, unheld,
};

/// One thing that a file holds.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Item<'a> {
    /// A fact about the file or its writer, such as `redis-ver` or `repl-id`.
    Aux { key: Cow<'a, [u8]>, value: Cow<'a, [u8]> },
    /// The database of the keys that follow.
    SelectDb(u64),
    Key {
        key: Cow<'a, [u8]>,
        expiry_ms: Option<i64>,
        idle_seconds: Option<u64>,
        frequency: Option<u8>,
        value_type: ValueType,
        /// The last bytes of the item, as [`decode`](crate::decode) takes them.
        value: &'a [u8],
    },
    /// The source code of a function library.
    Function(Cow<'a, [u8]>),
    /// How many keys the current database, or one cluster slot of it, claims to have. Nothing has
    /// checked the numbers, so bound them before reserving memory.
    Hint { slot: Option<u64>, keys: u64, expiring_keys: u64 },
    /// A key whose value only a module can read.
    ModuleKey { key: Cow<'a, [u8]>, module: ModuleName },
    /// A module's data that belongs to no key.
    ModuleAux { module: ModuleName },
    /// A key whose value is of a type of Redis's own that cannot be decoded here.
    UnheldKey { key: Cow<'a, [u8]>, unheld: Unheld },
    /// Data that a module needs kept with the key in the item.
    WithMetadata { unheld: Unheld, item: Box<Item<'a>> },
    /// The names that later hashes may share. See [`skim_with`].
    HashTemplate { id: u64, names: Vec<Vec<u8>> },
    /// The end of the file. The checksum covers everything up to and including this item's first
    /// byte; there is none in old versions, or where the writer had checksums turned off.
    End { checksum: Option<u64> },
}

impl Item<'_> {
    /// What it has that shardkeep cannot hold, and under which key.
    pub fn unheld(&self) -> Option<(Unheld, Option<&[u8]>)> {
        match self {
            Self::ModuleKey { key, module } => Some(((*module).into(), Some(key))),
            Self::ModuleAux { module } => Some(((*module).into(), None)),
            Self::UnheldKey { key, unheld } => Some((unheld.clone(), Some(key))),
            Self::WithMetadata { unheld, item } => {
                let key = if let Self::Key { key, .. } = &**item { Some(&**key) } else { None };
                Some((unheld.clone(), key))
            }
            _ => None,
        }
    }
}

/// Reads the item at the start of `input`, and says how many bytes it takes.
///
/// [`Error::Incomplete`] asks for the same call with more input. That call starts over, so grow
/// the input by a factor to keep the cost of a very large value linear.
#[inline]
pub fn skim<'a>(header: &Header, input: &'a [u8]) -> Result<(Item<'a>, usize)> {
    skim_with(header, &Templates::default(), input)
}

/// As [`skim`], for a file that may have hashes with templates: `templates` are those before `input`.
#[inline]
pub fn skim_with<'a>(
    header: &Header,
    templates: &Templates,
    input: &'a [u8],
) -> Result<(Item<'a>, usize)> {
    if let Some(found) = short_string_key(input) {
        return Ok(found);
    }
    any_item(header, templates, input)
}

/// Most of most files, so it is kept small enough to be inlined into the caller's loop.
#[inline(always)]
fn short_string_key(input: &[u8]) -> Option<(Item<'_>, usize)> {
    let (expiry_ms, rest) = match input.split_first_chunk::<9>() {
        Some((&[opcode::EXPIRY_MS, ref ms @ ..], rest)) => (Some(i64::from_le_bytes(*ms)), rest),
        _ => (None, input),
    };
    let (idle_seconds, frequency, rest) = match rest {
        [opcode::FREQUENCY, counter, rest @ ..] => (None, Some(*counter), rest),
        [opcode::IDLE, rest @ ..] => {
            let mut reader = Reader::new(rest);
            (Some(reader.length().ok()?), None, reader.rest())
        }
        _ => (None, None, rest),
    };
    let &[type_byte, key_bytes @ ..tag::LENGTH_14, ref rest @ ..] = rest else { return None };
    let value_type = ValueType::String;
    if type_byte != value_type.byte() {
        return None;
    }
    let (key, rest) = rest.split_at_checked(key_bytes.into())?;
    let mut reader = Reader::new(rest);
    reader.skip_string().ok()?;
    let value = &rest[..rest.len() - reader.rest().len()];
    let key = key.into();
    let item = Item::Key { key, expiry_ms, idle_seconds, frequency, value_type, value };
    Some((item, input.len() - reader.rest().len()))
}

fn any_item<'a>(
    header: &Header,
    templates: &Templates,
    input: &'a [u8],
) -> Result<(Item<'a>, usize)> {
    let mut reader = Reader::new(input);
    let starts_key = input.first().is_some_and(|byte| match *byte {
        opcode::EXPIRY_MS | opcode::EXPIRY_SECONDS | opcode::IDLE | opcode::FREQUENCY => true,
        opcode::REDIS_KEY_METADATA => header.flavour == Flavour::Redis,
        other => other < opcode::LOWEST,
    });
    let item = match starts_key {
        true => key(header.flavour, templates, &mut reader)?,
        false => keyless(header, &mut reader)?,
    };
    Ok((item, input.len() - reader.rest().len()))
}

fn key<'a>(flavour: Flavour, templates: &Templates, reader: &mut Reader<'a>) -> Result<Item<'a>> {
    let (mut expiry_ms, mut idle_seconds, mut frequency, mut metadata) = (None, None, None, None);
    let type_byte = loop {
        match reader.byte()? {
            byte @ ..opcode::LOWEST => break byte,
            opcode::EXPIRY_MS => expiry_ms = Some(reader.millis()?),
            opcode::EXPIRY_SECONDS => expiry_ms = Some(reader.signed::<4>()? * 1000),
            opcode::IDLE => idle_seconds = Some(reader.length()?),
            opcode::FREQUENCY => frequency = Some(reader.byte()?),
            opcode::REDIS_KEY_METADATA if flavour == Flavour::Redis => {
                metadata = module::skip_key_metadata(reader)?
            }
            opcode::SLOT_INFO.. => {
                return Err(Error::Corrupt("an expiry or usage record has no key after it"));
            }
            unknown => return Err(Error::UnknownOpcode(unknown)),
        }
    };
    let Some(value_type) = ValueType::from_byte(type_byte, flavour) else {
        return Err(unknown_type(type_byte, reader));
    };
    let key = reader.string()?.into_bytes();
    let start = reader.rest();
    let skipped = match value_type {
        ValueType::String => reader.skip_string(),
        ValueType::Module => {
            let module = module::skip(reader).map_err(|error| error.in_key(&key))?;
            return Ok(Item::ModuleKey { key, module });
        }
        ValueType::Array => {
            unheld::skip_array(reader).map_err(|error| error.in_key(&key))?;
            return Ok(Item::UnheldKey { key, unheld: Unheld::Array });
        }
        _ => skip_value(value_type, templates, reader),
    };
    skipped.map_err(|error| error.in_key(&key))?;
    let value = &start[..start.len() - reader.rest().len()];
    let item = Item::Key { key, expiry_ms, idle_seconds, frequency, value_type, value };
    Ok(match metadata {
        Some(unheld) => Item::WithMetadata { unheld, item: Box::new(item) },
        None => item,
    })
}

/// A new type still has its key next, which is worth waiting for. After mere damage there is none.
#[cold]
fn unknown_type(byte: u8, reader: &mut Reader) -> Error {
    const LONGEST_AWAITED_KEY: usize = 1024;
    let available = reader.rest().len();
    match reader.string() {
        Ok(key) => Error::UnknownType(byte).in_key(&key.into_bytes()),
        Err(Error::Incomplete) if available < LONGEST_AWAITED_KEY => Error::Incomplete,
        Err(_) => Error::UnknownType(byte),
    }
}

fn keyless<'a>(header: &Header, reader: &mut Reader<'a>) -> Result<Item<'a>> {
    Ok(match reader.byte()? {
        opcode::AUX => {
            Item::Aux { key: reader.string()?.into_bytes(), value: reader.string()?.into_bytes() }
        }
        opcode::SELECT_DB => Item::SelectDb(reader.length()?),
        hint @ (opcode::RESIZE_DB | opcode::SLOT_INFO) => {
            let slot = if hint == opcode::SLOT_INFO { Some(reader.length()?) } else { None };
            Item::Hint { slot, keys: reader.length()?, expiring_keys: reader.length()? }
        }
        opcode::FUNCTION => Item::Function(reader.string()?.into_bytes()),
        opcode::MODULE_AUX => Item::ModuleAux { module: module::skip(reader)? },
        opcode::REDIS_HASH_TEMPLATE if header.flavour == Flavour::Redis => {
            Item::HashTemplate { id: reader.length()?, names: template::listed_names(reader)? }
        }
        opcode::END => {
            let stored = if header.has_checksum() { reader.array()? } else { [0; 8] };
            Item::End { checksum: Some(u64::from_le_bytes(stored)).filter(|&sum| sum != 0) }
        }
        opcode::FUNCTION_PRE_RELEASE => {
            return Err(Error::Unsupported("a function from a Redis 7.0 release candidate"));
        }
        // The file then holds some of the keys of slots that another node still owns.
        opcode::VALKEY_SLOT_IMPORT if header.flavour == Flavour::Valkey => {
            return Err(Error::Unsupported("a dump taken during a Valkey cluster slot import"));
        }
        unknown => return Err(Error::UnknownOpcode(unknown)),
    })
}

fn skip_value(value_type: ValueType, templates: &Templates, reader: &mut Reader) -> Result<()> {
    use ValueType::*;
    if matches!(value_type, HashExpiring | HashExpiringListpack) {
        reader.millis()?;
    }
    match value_type {
        String
        | HashZipmap
        | ListZiplist
        | SetIntset
        | SortedSetZiplist
        | HashZiplist
        | HashListpack
        | SortedSetListpack
        | SetListpack
        | HashExpiringListpack
        | HashExpiringListpackPreRelease => reader.skip_string(),
        List | Set | ListQuicklist => skip_each(reader, Reader::skip_string),
        ListQuicklist2 => skip_each(reader, |reader| {
            reader.length()?;
            reader.skip_string()
        }),
        SortedSetText => skip_each(reader, |reader| {
            reader.skip_string()?;
            reader.text_score().map(drop)
        }),
        SortedSet => skip_each(reader, |reader| {
            reader.skip_string()?;
            reader.take(8).map(drop)
        }),
        Hash => skip_each(reader, skip_pair),
        HashExpiring | HashExpiringPreRelease => skip_each(reader, |reader| {
            reader.length()?;
            skip_pair(reader)
        }),
        HashExpiringValkey => skip_each(reader, |reader| {
            skip_pair(reader)?;
            reader.millis().map(drop)
        }),
        HashWithTemplate | HashWithTemplateListpack | HashByTemplate | HashByTemplateListpack => {
            templates.skip_value(value_type, reader)
        }
        Array => unheld::skip_array(reader),
        Stream | Stream2 | Stream3 | Stream4 | Stream5 => {
            skip_each(reader, skip_pair)?;
            stream::skip_state(value_type, reader)
        }
        Module | ModulePreRelease => Err(Error::Module(ModuleName::read(reader)?)),
    }
}

/// Every element takes at least a byte, so a false count ends with the input.
fn skip_each<'a>(
    reader: &mut Reader<'a>,
    skip: impl Fn(&mut Reader<'a>) -> Result<()>,
) -> Result<()> {
    (0..reader.length()?).try_for_each(|_| skip(reader))
}

fn skip_pair(reader: &mut Reader) -> Result<()> {
    reader.skip_string()?;
    reader.skip_string()
}
