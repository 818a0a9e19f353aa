//! A plain model of a file's contents, with a loader and a saver made of the public API.

use std::collections::{BTreeMap, BTreeSet};

use shardkeep_rdb::stream::{Group, Idempotency, Metadata, Stream, StreamId};
use shardkeep_rdb::{
    Checksum, Encoder, Error, ExpiringHash, Flavour, Header, Item, Kind, ValueType, Visitor,
    decode, read_header, skim, write,
};

pub type Bytes = Vec<u8>;

#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    String(Bytes),
    List(Vec<Bytes>),
    Set(BTreeSet<Bytes>),
    SortedSet(BTreeMap<Bytes, f64>),
    Hash(BTreeMap<Bytes, (Bytes, Option<i64>)>),
    Stream(Vec<(StreamId, Vec<Bytes>)>, Stream),
}

pub fn words(text: &str) -> Vec<Bytes> {
    text.split_whitespace().map(Bytes::from).collect()
}

pub fn set(members: &str) -> Value {
    Value::Set(words(members).into_iter().collect())
}

pub fn sorted_set(members: &[(&str, f64)]) -> Value {
    Value::SortedSet(members.iter().map(|&(member, score)| (member.into(), score)).collect())
}

pub fn hash(fields: &[(&str, &str, Option<i64>)]) -> Value {
    Value::Hash(fields.iter().map(|&(name, value, ms)| (name.into(), (value.into(), ms))).collect())
}

pub fn id(ms: u64, sequence: u64) -> StreamId {
    StreamId { ms, sequence }
}

struct Builder {
    value: Value,
    size_hint: usize,
}

fn fresh(is_new: bool) -> Result<(), Error> {
    is_new.then_some(()).ok_or(Error::Duplicate)
}

/// The part of the value that a call fills. A call that belongs to another kind fails the test.
macro_rules! part {
    ($builder:ident, $pattern:pat => $part:ident) => {
        match &mut $builder.value {
            $pattern => $part,
            other => panic!("a call for another kind than {other:?}"),
        }
    };
}

impl Visitor for Builder {
    fn size_hint(&mut self, elements: usize) {
        self.size_hint = elements;
    }

    fn string(&mut self, value: &[u8]) -> Result<(), Error> {
        part!(self, Value::String(string) => string).extend(value);
        Ok(())
    }

    fn list_element(&mut self, element: &[u8]) -> Result<(), Error> {
        part!(self, Value::List(list) => list).push(element.into());
        Ok(())
    }

    fn set_member(&mut self, member: &[u8]) -> Result<(), Error> {
        fresh(part!(self, Value::Set(set) => set).insert(member.into()))
    }

    fn sorted_set_member(&mut self, member: &[u8], score: f64) -> Result<(), Error> {
        assert!(!score.is_nan());
        fresh(part!(self, Value::SortedSet(set) => set).insert(member.into(), score).is_none())
    }

    fn hash_field(&mut self, field: &[u8], value: &[u8], ms: Option<i64>) -> Result<(), Error> {
        let hash = part!(self, Value::Hash(hash) => hash);
        fresh(hash.insert(field.into(), (value.into(), ms)).is_none())
    }

    fn stream_entry(&mut self, id: StreamId, fields: &[&[u8]]) -> Result<(), Error> {
        let fields = fields.iter().map(|field| field.to_vec()).collect();
        part!(self, Value::Stream(entries, _) => entries).push((id, fields));
        Ok(())
    }

    fn stream_metadata(&mut self, metadata: Metadata) -> Result<(), Error> {
        part!(self, Value::Stream(_, stream) => stream).metadata = metadata;
        Ok(())
    }

    fn stream_group(&mut self, group: Group) -> Result<(), Error> {
        part!(self, Value::Stream(_, stream) => stream).groups.push(group);
        Ok(())
    }

    fn stream_idempotency(&mut self, idempotency: Idempotency) -> Result<(), Error> {
        part!(self, Value::Stream(_, stream) => stream).idempotency = idempotency;
        Ok(())
    }
}

impl Value {
    pub fn decode(value_type: ValueType, raw: &[u8]) -> Result<Value, Error> {
        let value = match value_type.kind() {
            Kind::String | Kind::Module => Value::String(Bytes::new()),
            Kind::List => Value::List(Vec::new()),
            Kind::Set => Value::Set(BTreeSet::new()),
            Kind::SortedSet => Value::SortedSet(BTreeMap::new()),
            Kind::Hash => Value::Hash(BTreeMap::new()),
            Kind::Stream => Value::Stream(Vec::new(), Stream::default()),
        };
        let mut builder = Builder { value, size_hint: 0 };
        let outcome = decode(value_type, raw, &mut builder);
        // LZF expands 88 times at most.
        assert!(builder.size_hint <= 88 * raw.len(), "a size hint beyond what the input holds");
        outcome.map(|()| builder.value)
    }

    pub fn encode(&self, encoder: &mut Encoder, flavour: Flavour) -> (ValueType, Bytes) {
        let mut raw = Bytes::new();
        let out = &mut raw;
        let value_type = match self {
            Value::String(string) => {
                encoder.string(out, string);
                ValueType::String
            }
            Value::List(list) => {
                write::length(out, list.len() as u64);
                list.iter().for_each(|element| encoder.string(out, element));
                ValueType::List
            }
            Value::Set(set) => {
                write::length(out, set.len() as u64);
                set.iter().for_each(|member| encoder.string(out, member));
                ValueType::Set
            }
            Value::SortedSet(set) => {
                write::length(out, set.len() as u64);
                for (member, &score) in set {
                    encoder.string(out, member);
                    write::binary_double(out, score);
                }
                ValueType::SortedSet
            }
            Value::Hash(hash) => match hash.values().filter_map(|(_, ms)| *ms).min() {
                Some(earliest_ms) => {
                    let writer = ExpiringHash::begin(out, flavour, hash.len() as u64, earliest_ms);
                    for (field, (value, expiry_ms)) in hash {
                        writer.field(encoder, out, field, value, *expiry_ms);
                    }
                    ExpiringHash::value_type(flavour)
                }
                None => {
                    write::length(out, hash.len() as u64);
                    for (field, (value, _)) in hash {
                        encoder.string(out, field);
                        encoder.string(out, value);
                    }
                    ValueType::Hash
                }
            },
            Value::Stream(entries, stream) => {
                let entries = entries.iter().map(|(id, fields)| (*id, fields));
                encoder.stream(out, stream.oldest_type(), stream, entries);
                stream.oldest_type()
            }
        };
        (value_type, raw)
    }
}

/// A file's header and items, up to and including its end. The checksum is not verified.
pub fn items(file: &[u8]) -> Result<(Header, Vec<Item<'_>>), Error> {
    let header = read_header(file)?;
    let (mut rest, mut items) = (&file[Header::LENGTH..], Vec::new());
    while !matches!(items.last(), Some(Item::End { .. })) {
        let (item, consumed) = skim(&header, rest)?;
        assert!(consumed > 0);
        rest = &rest[consumed..];
        items.push(item);
    }
    Ok((header, items))
}

#[derive(Debug, Default, PartialEq)]
pub struct Contents {
    /// Each value and its expiry, by database and key.
    pub keys: BTreeMap<(u64, Bytes), (Value, Option<i64>)>,
    pub functions: Vec<Bytes>,
}

impl Contents {
    pub fn load(file: &[u8]) -> Result<Contents, Error> {
        let (mut contents, mut db) = (Contents::default(), 0);
        for item in items(file)?.1 {
            match item {
                Item::SelectDb(selected) => db = selected,
                Item::Function(code) => contents.functions.push(code.into()),
                Item::Key { key, expiry_ms, value_type, value, .. } => {
                    let value = Value::decode(value_type, value)?;
                    fresh(contents.keys.insert((db, key.into()), (value, expiry_ms)).is_none())?;
                }
                Item::ModuleKey { module, .. } | Item::ModuleAux { module } => {
                    return Err(Error::Module(module));
                }
                Item::UnheldKey { unheld, .. } | Item::WithMetadata { unheld, .. } => {
                    return Err(Error::Unheld(unheld));
                }
                Item::End { checksum: Some(stored) } => {
                    let computed = Checksum::of(&file[..file.len() - 8]);
                    if stored != computed {
                        return Err(Error::Checksum { stored, computed });
                    }
                }
                Item::Aux { .. }
                | Item::Hint { .. }
                | Item::HashTemplate { .. }
                | Item::End { checksum: None } => {}
            }
        }
        Ok(contents)
    }

    /// Writes the body first and then the oldest header that fits it, as a snapshot does.
    pub fn save(&self, flavour: Flavour, compress: bool) -> Bytes {
        let (mut body, mut encoder) = (Bytes::new(), Encoder::for_flavour(compress, flavour));
        let mut version = write::AUX_VERSION;
        write::aux(&mut body, b"redis-bits", b"64");
        for code in &self.functions {
            write::function(&mut body, code);
            version = write::FUNCTION_VERSION;
        }
        for ((db, key), (value, expiry_ms)) in &self.keys {
            write::select_db(&mut body, *db);
            if let Some(expiry_ms) = *expiry_ms {
                write::expiry_ms(&mut body, expiry_ms);
            }
            let (value_type, raw) = value.encode(&mut encoder, flavour);
            write::value_type(&mut body, value_type);
            encoder.string(&mut body, key);
            body.extend(raw);
            version = version.max(value_type.oldest_version());
        }
        write::end_of_file(&mut body);

        let mut header = Bytes::new();
        write::header(&mut header, version);
        let checksum =
            Checksum::combine(Checksum::of(&header), Checksum::of(&body), body.len() as u64);
        [&header[..], &body, &checksum.to_le_bytes()].concat()
    }
}
