//! Values of this kind are not stored yet.

use shardkeep_rdb::{self as rdb, ValueType};

use super::{Kind, Stored, View};
use crate::Entry;
use crate::codec::ValueWriter;

#[derive(Clone)]
pub(crate) enum PagedSortedSet {}

impl PagedSortedSet {
    pub(super) fn memory_bytes(&self) -> usize {
        match *self {}
    }
}

#[derive(Clone, Copy)]
pub enum SortedSet {}

impl View<'_> for SortedSet {
    const KIND: Kind = Kind::SortedSet;

    fn of(_: &Entry) -> Self {
        unreachable!("no entry has this kind")
    }
}

impl Stored for SortedSet {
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
