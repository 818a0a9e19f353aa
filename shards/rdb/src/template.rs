//! Hashes that share their field names through a template, from Redis 8.10 on.
//!
//! A file lists each template once, and a key names its template by an id. A DUMP payload carries the
//! names itself. The values follow in the order of the names: either as strings, or as a listpack whose
//! first element is the template's id.

use std::collections::HashMap;

use itoa::Buffer;

use crate::error::{Error, Result, ensure};
use crate::packed::{Elements, Listpack};
use crate::reader::Reader;
use crate::{ValueType, write};

const NAMES_IN_LISTPACK: u64 = 0;
const NAMES_AS_STRINGS: u64 = 1;

type Names = Vec<Vec<u8>>;

/// The templates of one file, as far as it has been read.
#[derive(Debug, Default)]
pub struct Templates(HashMap<u64, Names>);

impl Templates {
    /// Takes an [`Item::HashTemplate`](crate::Item::HashTemplate).
    pub fn add(&mut self, id: u64, names: Vec<Vec<u8>>) -> Result<()> {
        ensure(self.0.insert(id, names).is_none(), "a hash template is there twice")
    }

    /// A value that [names a template](ValueType::names_template), as one of [`ValueType::Hash`].
    pub fn expand(&self, value_type: ValueType, raw: &[u8]) -> Result<Vec<u8>> {
        let (mut reader, mut out) = (Reader::new(raw), Vec::new());
        let names_of = |id, out: &mut Vec<u8>| {
            self.names(id).inspect(|names| write::length(out, names.len() as u64))
        };
        let put = |out: &mut Vec<u8>, name: &[u8], value: &[u8]| {
            write::plain_string(out, name);
            write::plain_string(out, value);
            Ok(())
        };
        let mut expand = || {
            if value_type == ValueType::HashByTemplate {
                let names = names_of(reader.length()?, &mut out)?;
                return plain_values(names, &mut reader, |name, value| put(&mut out, name, value));
            }
            let bytes = reader.string()?.into_bytes();
            let mut values = Listpack::open(&bytes)?;
            let names = names_of(values.required()?.integer()?.cast_unsigned(), &mut out)?;
            packed_values(names, values, |name, value| put(&mut out, name, value))
        };
        expand().map_err(|error| error.incomplete_means("a hash has too few values"))?;
        Ok(out)
    }

    fn names(&self, id: u64) -> Result<&Names> {
        self.0.get(&id).ok_or(Error::Corrupt("a hash names a template that is not there"))
    }

    pub(crate) fn skip_value(&self, value_type: ValueType, reader: &mut Reader) -> Result<()> {
        let strings = match value_type {
            ValueType::HashByTemplate => self.names(reader.length()?)?.len(),
            ValueType::HashWithTemplate => own_names(reader)?.len(),
            ValueType::HashWithTemplateListpack => own_names(reader).map(|_| 1)?,
            _ => 1,
        };
        (0..strings).try_for_each(|_| reader.skip_string())
    }
}

/// Gives `field` each name and value of a hash that carries its template.
pub(crate) fn decode(
    value_type: ValueType,
    reader: &mut Reader,
    field: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    let names = own_names(reader)?;
    if value_type == ValueType::HashWithTemplate {
        return plain_values(&names, reader, field);
    }
    let bytes = reader.string()?.into_bytes();
    let mut values = Listpack::open(&bytes)?;
    // The id that the template had on the server.
    values.required()?;
    packed_values(&names, values, field)
}

/// A count, and that many strings.
pub(crate) fn listed_names(reader: &mut Reader) -> Result<Names> {
    (0..reader.length()?).map(|_| Ok(reader.string()?.into_bytes().into_owned())).collect()
}

fn own_names(reader: &mut Reader) -> Result<Names> {
    match reader.length()? {
        NAMES_AS_STRINGS => listed_names(reader),
        NAMES_IN_LISTPACK => {
            let bytes = reader.string()?.into_bytes();
            let names = Listpack::open(&bytes).and_then(|mut elements| {
                let names = std::iter::from_fn(|| elements.next().transpose());
                names.map(|name| Ok(name?.into_bytes().into_owned())).collect()
            });
            names.map_err(|error| error.incomplete_means("a hash's names are cut short"))
        }
        _ => Err(Error::Corrupt("a hash's names have an unknown form")),
    }
}

fn plain_values(
    names: &Names,
    reader: &mut Reader,
    mut field: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    names.iter().try_for_each(|name| field(name, reader.string()?.bytes(&mut Buffer::new())))
}

fn packed_values(
    names: &Names,
    mut values: Listpack,
    mut field: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    for name in names {
        field(name, values.required()?.bytes(&mut Buffer::new()))?;
    }
    ensure(values.next()?.is_none(), "a hash has more values than its template has names")
}
