//! The packed form of a hash: a sheet of its fields, in the order in which they were added.
//!
//! A row is a name and a value. Once a field gets an expiry the entry is a variant: each row has a
//! third code, and the payload starts with the earliest expiry. So other hashes pay nothing for that.

use super::{Field, Fields, HashField};
use crate::packed::{Buffer, Code, Run, RunBuilder, Sheet, Span, fit_stems, splice};
use crate::{Entry, Kind};

const HEADER_BYTES: usize = size_of::<i64>();
const NO_EXPIRY: i64 = i64::MAX;

#[derive(Clone, Copy, Default)]
pub(super) struct PackedHash<'a> {
    pub(super) payload: &'a [u8],
    pub(super) has_expiries: bool,
}

impl<'a> PackedHash<'a> {
    #[inline]
    pub(super) fn of(entry: &'a Entry) -> Self {
        Self { payload: entry.bytes(), has_expiries: entry.is_variant() }
    }

    #[inline]
    fn start(self) -> usize {
        if self.has_expiries { HEADER_BYTES } else { 0 }
    }

    #[inline]
    fn width(self) -> usize {
        if self.has_expiries { 3 } else { 2 }
    }

    #[inline]
    fn sheet(self) -> Sheet<'a> {
        Sheet::of(self.payload, self.start())
    }

    #[inline]
    pub(super) fn fields(self) -> Fields<'a> {
        let Sheet { stems, run } = self.sheet();
        Fields { run, stems, has_expiries: self.has_expiries }
    }

    #[inline]
    pub(super) fn len(self) -> usize {
        if self.has_expiries { self.sheet().run.len() / 3 } else { self.sheet().run.len() / 2 }
    }

    /// `index` must be that of a field.
    pub(super) fn at(self, index: usize) -> Field<'a> {
        let all = self.fields();
        all.in_row(all.run.split_at(index * self.width()).1)
    }

    #[inline]
    pub(super) fn find(self, name: &[u8]) -> Option<(Field<'a>, Run<'a>)> {
        let sheet = self.sheet();
        let row =
            if self.has_expiries { sheet.find_row::<3>(name) } else { sheet.find_row::<2>(name) };
        row.map(|row| (self.fields().in_row(row), row))
    }

    #[inline]
    pub(super) fn earliest_expiry_ms(self) -> Option<i64> {
        self.payload
            .first_chunk()
            .filter(|_| self.has_expiries)
            .copied()
            .map(i64::from_le_bytes)
            .filter(|ms| *ms != NO_EXPIRY)
    }
}

/// The entry for a whole `sheet`.
#[inline]
pub(super) fn entry(key: &[u8], has_expiries: bool, sheet: &[u8]) -> Entry {
    if !has_expiries {
        return Entry::packed(key, Kind::Hash, sheet, None);
    }
    let mut entry = Entry::packed(key, Kind::Hash, &[&[0; HEADER_BYTES], sheet].concat(), None);
    entry.set_variant(true);
    find_earliest(&mut entry);
    entry
}

/// Writes `field` over the row `old`, or after the others. If it changes an expiry, [`note_expiry`]
/// must follow.
#[inline]
pub(super) fn put(entry: &mut Entry, old: Option<Span>, field: HashField) {
    let HashField { name, value, expiry_ms } = field;
    let hash = PackedHash::of(entry);
    let (start, width) = (hash.start(), hash.width());
    debug_assert!(hash.has_expiries || expiry_ms.is_none());
    if old.is_none() {
        fit_stems(entry, start, width, &[name, value]);
    }
    let Sheet { stems, run } = Sheet::of(entry.bytes(), start);
    let codes =
        [Code::of(name, stems[0]), Code::of(value, stems[1]), Code::optional_number(expiry_ms)];
    let span = old.unwrap_or(run.span().end());
    splice(entry, span, &codes.each_ref().map(Code::cell)[..width]);
}

/// Brings the header up to date, after one field's expiry has changed.
#[inline]
pub(super) fn note_expiry(entry: &mut Entry, old_ms: Option<i64>, new_ms: Option<i64>) {
    let earliest_ms = PackedHash::of(entry).earliest_expiry_ms();
    match new_ms {
        _ if old_ms == new_ms => {}
        Some(new_ms) if earliest_ms.is_none_or(|ms| new_ms <= ms) => set_header(entry, new_ms),
        _ if old_ms == earliest_ms => find_earliest(entry),
        _ => {}
    }
}

fn find_earliest(entry: &mut Entry) {
    let earliest_ms = PackedHash::of(entry).sheet().run.numbers_in_last_column::<3>().min();
    set_header(entry, earliest_ms.unwrap_or(NO_EXPIRY));
}

fn set_header(entry: &mut Entry, earliest_ms: i64) {
    entry.resize_around(entry.bytes().len(), |payload| {
        payload[..HEADER_BYTES].copy_from_slice(&earliest_ms.to_le_bytes());
    });
}

/// Keeps the fields that are `wanted`, in rows with expiries.
pub(super) fn rewrite(entry: &mut Entry, wanted: impl FnMut(&Field) -> bool) {
    let fields = PackedHash::of(entry).fields();
    let mut builder = RunBuilder::with_stems(&fields.stems);
    for field in fields.filter(wanted) {
        builder.push(field.name);
        builder.push(field.value);
        builder.push(Code::optional_number(field.expiry_ms).cell());
    }
    entry.set_variant(true);
    entry.replace_from(HEADER_BYTES, builder.finish());
    find_earliest(entry);
}
