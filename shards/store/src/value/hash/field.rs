//! A hash's fields, as they are written and as they are read.

use crate::packed::{Cell, Item, Run};

/// A field to store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HashField<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub expiry_ms: Option<i64>,
}

#[inline]
fn is_expired(expiry_ms: Option<i64>, now_ms: i64) -> bool {
    expiry_ms.is_some_and(|expiry_ms| expiry_ms < now_ms)
}

impl HashField<'_> {
    #[inline]
    pub fn is_expired(&self, now_ms: i64) -> bool {
        is_expired(self.expiry_ms, now_ms)
    }
}

/// A stored field. Its name and its value are spelled out only when they are asked for.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub(super) name: Cell<'a>,
    pub(super) value: Cell<'a>,
    stems: [&'a [u8]; 2],
    pub expiry_ms: Option<i64>,
}

impl<'a> Field<'a> {
    #[inline]
    pub fn name(&self) -> Item<'a> {
        self.name.text(self.stems[0])
    }

    #[inline]
    pub fn value(&self) -> Item<'a> {
        self.value.text(self.stems[1])
    }

    #[inline]
    pub fn is_expired(&self, now_ms: i64) -> bool {
        is_expired(self.expiry_ms, now_ms)
    }
}

/// The fields in a run.
#[derive(Clone, Copy)]
pub(super) struct Fields<'a> {
    pub(super) run: Run<'a>,
    pub(super) stems: [&'a [u8]; 2],
    /// Whether each row has a third code.
    pub(super) has_expiries: bool,
}

impl<'a> Fields<'a> {
    /// The field that another part of the run starts with.
    #[inline]
    pub(super) fn in_row(self, run: Run<'a>) -> Field<'a> {
        Self { run, ..self }.next().expect("a row is there")
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = Field<'a>;

    #[inline]
    fn next(&mut self) -> Option<Field<'a>> {
        let (name, value) = (self.run.next()?, self.run.take_cell());
        let expiry_ms = self.has_expiries.then(|| self.run.take_cell().number()).flatten();
        Some(Field { name, value, stems: self.stems, expiry_ms })
    }
}
