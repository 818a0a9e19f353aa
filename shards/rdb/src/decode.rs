//! Turns a raw value into its elements, whichever of its kind's encodings it has.

use itoa::Buffer;

use crate::error::{Error, Result, ensure};
use crate::packed::{Elements, Intset, Listpack, Ziplist, Zipmap};
use crate::reader::Reader;
use crate::stream::{self, Group, Idempotency, Metadata, StreamId};
use crate::text::Text;
use crate::{ModuleName, Unheld, ValueType, template};

/// Receives the contents of one value. Only the methods for the value's [`Kind`](crate::Kind) are
/// called, and an error from one of them ends the decoding.
///
/// Three things are left to the visitor: a collection may have no elements (Redis drops such a
/// key), a member or field may come twice ([`Error::Duplicate`]), and an expiry may be past.
#[allow(unused_variables)]
pub trait Visitor {
    /// About how many elements, members or fields follow, where the encoding says. It is never
    /// more than the input has room for, so it is safe to reserve.
    fn size_hint(&mut self, elements: usize) {}

    fn string(&mut self, value: &[u8]) -> Result<()> {
        Ok(())
    }

    /// Called from head to tail.
    fn list_element(&mut self, element: &[u8]) -> Result<()> {
        Ok(())
    }

    fn set_member(&mut self, member: &[u8]) -> Result<()> {
        Ok(())
    }

    /// Called in no particular order. The score is never NaN.
    fn sorted_set_member(&mut self, member: &[u8], score: f64) -> Result<()> {
        Ok(())
    }

    fn hash_field(&mut self, field: &[u8], value: &[u8], expiry_ms: Option<i64>) -> Result<()> {
        Ok(())
    }

    /// Called in rising order of id, with names and values alternating in `fields`.
    fn stream_entry(&mut self, id: StreamId, fields: &[&[u8]]) -> Result<()> {
        Ok(())
    }

    /// Called once, after the entries.
    fn stream_metadata(&mut self, metadata: Metadata) -> Result<()> {
        Ok(())
    }

    /// Called after the metadata. Names are distinct, and each pending id is in one list.
    fn stream_group(&mut self, group: Group) -> Result<()> {
        Ok(())
    }

    /// Called last, and only for a stream that has used it.
    fn stream_idempotency(&mut self, idempotency: Idempotency) -> Result<()> {
        Ok(())
    }
}

/// Keeps nothing, for when a value is only to be checked.
impl Visitor for () {}

/// Gives `visitor` the contents of `raw`, which must be exactly one value. After an error the
/// visitor may have seen part of it. Only compressed strings and streams allocate.
pub fn decode(value_type: ValueType, raw: &[u8], visitor: &mut impl Visitor) -> Result<()> {
    let mut reader = Reader::new(raw);
    value(value_type, &mut reader, visitor)
        .map_err(|error| error.incomplete_means("a value ends before its last element"))?;
    ensure(reader.is_empty(), "bytes are left over after a value")
}

fn value(value_type: ValueType, reader: &mut Reader, visitor: &mut impl Visitor) -> Result<()> {
    use ValueType::*;
    match value_type {
        String => visitor.string(reader.string()?.bytes(&mut Buffer::new())),

        List => (0..count(reader, 1, visitor)?)
            .try_for_each(|_| visitor.list_element(reader.string()?.bytes(&mut Buffer::new()))),
        ListZiplist => packed_list(Ziplist::open(&reader.string()?.into_bytes())?, visitor),
        ListQuicklist => (0..reader.length()?)
            .try_for_each(|_| packed_list(Ziplist::open(&reader.string()?.into_bytes())?, visitor)),
        ListQuicklist2 => (0..reader.length()?).try_for_each(|_| quicklist_node(reader, visitor)),

        Set => (0..count(reader, 1, visitor)?)
            .try_for_each(|_| visitor.set_member(reader.string()?.bytes(&mut Buffer::new()))),
        SetIntset => packed_set(Intset::open(&reader.string()?.into_bytes())?, visitor),
        SetListpack => packed_set(Listpack::open(&reader.string()?.into_bytes())?, visitor),

        SortedSetText => (0..count(reader, 2, visitor)?)
            .try_for_each(|_| scored(reader.string()?, reader.text_score()?.score()?, visitor)),
        SortedSet => (0..count(reader, 9, visitor)?).try_for_each(|_| {
            scored(reader.string()?, f64::from_le_bytes(reader.array()?), visitor)
        }),
        SortedSetZiplist => packed_scored(Ziplist::open(&reader.string()?.into_bytes())?, visitor),
        SortedSetListpack => {
            packed_scored(Listpack::open(&reader.string()?.into_bytes())?, visitor)
        }

        Hash => (0..count(reader, 2, visitor)?)
            .try_for_each(|_| field(reader.string()?, reader.string()?, None, visitor)),
        HashZipmap => packed_hash(Zipmap::open(&reader.string()?.into_bytes())?, visitor),
        HashZiplist => packed_hash(Ziplist::open(&reader.string()?.into_bytes())?, visitor),
        HashListpack => packed_hash(Listpack::open(&reader.string()?.into_bytes())?, visitor),
        HashExpiring => {
            let earliest_ms = reader.millis()?;
            expiring_hash(i128::from(earliest_ms) - 1, reader, visitor)
        }
        HashExpiringPreRelease => expiring_hash(0, reader, visitor),
        HashExpiringListpack => {
            // The earliest expiry, which the fields repeat.
            reader.millis()?;
            packed_expiring_hash(reader, visitor)
        }
        HashExpiringListpackPreRelease => packed_expiring_hash(reader, visitor),
        HashExpiringValkey => (0..count(reader, 10, visitor)?).try_for_each(|_| {
            let (name, value, stored) = (reader.string()?, reader.string()?, reader.millis()?);
            field(name, value, (stored != -1).then_some(stored.into()), visitor)
        }),
        HashWithTemplate | HashWithTemplateListpack => {
            template::decode(value_type, reader, |name, value| {
                visitor.hash_field(name, value, None)
            })
        }
        HashByTemplate | HashByTemplateListpack => {
            Err(Error::Corrupt("a hash names a template outside its file"))
        }

        Stream | Stream2 | Stream3 | Stream4 | Stream5 => {
            stream::decode(value_type, reader, visitor)
        }
        Array => Err(Error::Unheld(Unheld::Array)),
        Module | ModulePreRelease => Err(Error::Module(ModuleName::read(reader)?)),
    }
}

/// Reads a count of elements that take at least `least_bytes` each, and passes it on.
fn count(reader: &mut Reader, least_bytes: usize, visitor: &mut impl Visitor) -> Result<u64> {
    let count = reader.length()?;
    if count > (reader.rest().len() / least_bytes) as u64 {
        return Err(Error::Incomplete);
    }
    visitor.size_hint(count as usize);
    Ok(count)
}

fn quicklist_node(reader: &mut Reader, visitor: &mut impl Visitor) -> Result<()> {
    const SINGLE: u64 = 1;
    const PACKED: u64 = 2;
    let (container, bytes) = (reader.length()?, reader.string()?.into_bytes());
    match container {
        SINGLE => visitor.list_element(&bytes),
        PACKED => packed_list(Listpack::open(&bytes)?, visitor),
        _ => Err(Error::Corrupt("a list node has an unknown container")),
    }
}

fn packed_list<'a>(mut elements: impl Elements<'a>, visitor: &mut impl Visitor) -> Result<()> {
    while let Some(element) = elements.next()? {
        visitor.list_element(element.bytes(&mut Buffer::new()))?;
    }
    Ok(())
}

fn packed_set<'a>(mut elements: impl Elements<'a>, visitor: &mut impl Visitor) -> Result<()> {
    visitor.size_hint(elements.size_hint());
    while let Some(member) = elements.next()? {
        visitor.set_member(member.bytes(&mut Buffer::new()))?;
    }
    Ok(())
}

fn packed_scored<'a>(mut elements: impl Elements<'a>, visitor: &mut impl Visitor) -> Result<()> {
    visitor.size_hint(elements.size_hint() / 2);
    while let Some(member) = elements.next()? {
        scored(member, elements.required()?.score()?, visitor)?;
    }
    Ok(())
}

fn scored(member: Text, score: f64, visitor: &mut impl Visitor) -> Result<()> {
    ensure(!score.is_nan(), "a score is not a number")?;
    visitor.sorted_set_member(member.bytes(&mut Buffer::new()), score)
}

fn packed_hash<'a>(mut elements: impl Elements<'a>, visitor: &mut impl Visitor) -> Result<()> {
    visitor.size_hint(elements.size_hint() / 2);
    while let Some(name) = elements.next()? {
        field(name, elements.required()?, None, visitor)?;
    }
    Ok(())
}

/// Each field's expiry is stored as its distance from `origin_ms`, or as zero for none.
fn expiring_hash(origin_ms: i128, reader: &mut Reader, visitor: &mut impl Visitor) -> Result<()> {
    (0..count(reader, 3, visitor)?).try_for_each(|_| {
        let stored = reader.length()?;
        let expiry_ms = (stored != 0).then_some(origin_ms + i128::from(stored));
        field(reader.string()?, reader.string()?, expiry_ms, visitor)
    })
}

fn packed_expiring_hash(reader: &mut Reader, visitor: &mut impl Visitor) -> Result<()> {
    let bytes = reader.string()?.into_bytes();
    let mut elements = Listpack::open(&bytes)?;
    visitor.size_hint(elements.size_hint() / 3);
    while let Some(name) = elements.next()? {
        let (value, stored) = (elements.required()?, elements.required()?.integer()?);
        field(name, value, (stored != 0).then_some(stored.into()), visitor)?;
    }
    Ok(())
}

fn field(
    name: Text,
    value: Text,
    expiry_ms: Option<i128>,
    visitor: &mut impl Visitor,
) -> Result<()> {
    let in_range = expiry_ms.is_none_or(|ms| (0..=i64::MAX.into()).contains(&ms));
    ensure(in_range, "a hash field's expiry is out of range")?;
    let expiry_ms = expiry_ms.map(|ms| ms as i64);
    visitor.hash_field(name.bytes(&mut Buffer::new()), value.bytes(&mut Buffer::new()), expiry_ms)
}
