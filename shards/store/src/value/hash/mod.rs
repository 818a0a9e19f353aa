//! Values of this kind are not stored yet.

use shardkeep_rdb::{self as rdb, ValueType};

use super::{Kind, Stored, View};
use crate::Entry;
use crate::codec::ValueWriter;

#[derive(Clone)]
pub(crate) enum PagedHash {}

impl PagedHash {
    pub(super) fn memory_bytes(&self) -> usize {
        match *self {}
    }
}

#[derive(Clone, Copy)]
pub enum Hash {}

impl View<'_> for Hash {
    const KIND: Kind = Kind::Hash;

    fn of(_: &Entry) -> Self {
        unreachable!("no entry has this kind")
    }
}

impl Stored for Hash {
    fn is_emptied(self) -> bool {
        match self {}
    }

    fn encoding(self) -> &'static str {
        match self {}
    }

    fn value_type(self) -> ValueType {
        match self {}
    }

    fn write(self, _: &mut ValueWriter) {}

    fn decode(_: &[u8], _: ValueType, _: &[u8]) -> Result<Entry, rdb::Error> {
        Err(rdb::Error::Unsupported("a value of this type"))
    }
}
