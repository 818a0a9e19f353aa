//! The packed form of a hash: its fields in the order in which they were added.
//!
//! ```text
//! payload: [ 255 | earliest expiry (8) ] field...
//! field:   name length (1) | value length (1) | name | value | [ expiry (8) ]
//! ```
//!
//! The top bit of a name's length says that the field has an expiry. The header is there only if
//! some field has, so a hash without expiries pays nothing for them.

use std::ops::Range;

use smallvec::SmallVec;

use super::HashField;
use crate::Entry;
use crate::entry::Form;

const MAX_FIELDS: usize = 512;
const MAX_TEXT_BYTES: usize = 64;
/// Redis would have a table for a hash with a value past [`MAX_TEXT_BYTES`]. A small one stays packed here
/// while its values' lengths fit a byte, and only says that it is a table.
const MAX_BYTES_WITH_LONG_VALUE: usize = 2048;
const HAS_EXPIRY: u8 = 1 << 7;
const HEADER: u8 = u8::MAX;
const HEADER_BYTES: usize = 9;
const MAX_FIELD_BYTES: usize = 2 + 2 * MAX_TEXT_BYTES + 8;

pub(super) type Buffer = SmallVec<[u8; 256]>;

/// Whether a payload of `bytes` can take `field` and then have `count` fields.
#[inline]
pub(super) fn has_room(bytes: usize, count: usize, field: HashField) -> bool {
    let has_room_for_value = !is_long(field.value)
        || (field.value.len() <= u8::MAX.into() && bytes <= MAX_BYTES_WITH_LONG_VALUE);
    count <= MAX_FIELDS
        && field.name.len() <= MAX_TEXT_BYTES
        && has_room_for_value
        && bytes + HEADER_BYTES + MAX_FIELD_BYTES <= usize::from(u16::MAX)
}

#[inline]
pub(super) fn is_long(value: &[u8]) -> bool {
    value.len() > MAX_TEXT_BYTES
}

#[inline]
pub(super) fn encode(out: &mut Buffer, field: HashField) {
    let flag = if field.expiry_ms.is_some() { HAS_EXPIRY } else { 0 };
    out.extend_from_slice(&[field.name.len() as u8 | flag, field.value.len() as u8]);
    out.extend_from_slice(field.name);
    out.extend_from_slice(field.value);
    if let Some(expiry_ms) = field.expiry_ms {
        out.extend_from_slice(&expiry_ms.to_le_bytes());
    }
}

#[inline]
pub(super) fn earliest_expiry_ms(payload: &[u8]) -> Option<i64> {
    payload.strip_prefix(&[HEADER])?.first_chunk().copied().map(i64::from_le_bytes)
}

/// Brings the header up to date, after an expiry came or went.
pub(super) fn update_header(entry: &mut Entry) {
    let Form::Packed(payload) = entry.form() else { unreachable!("the hash is packed") };
    let fields = Fields::of(payload);
    let old = 0..payload.len() - fields.0.len();
    match fields.filter_map(|field| field.expiry_ms).min() {
        Some(earliest_ms) => {
            let mut header = [HEADER; HEADER_BYTES];
            header[1..].copy_from_slice(&earliest_ms.to_le_bytes());
            entry.splice(old, &header);
        }
        None => entry.splice(old, b""),
    }
}

/// The field `name` and where it lies. If there is none, the error is the number of fields.
#[inline]
pub(super) fn find<'a>(
    payload: &'a [u8],
    name: &[u8],
) -> Result<(HashField<'a>, Range<usize>), usize> {
    let (mut fields, mut count) = (Fields::of(payload), 0usize);
    loop {
        let start = payload.len() - fields.0.len();
        let field = fields.next().ok_or(count)?;
        // Names tend to differ at their ends, and looking there first saves most calls to memcmp.
        if field.name.last() == name.last() && field.name == name {
            return Ok((field, start..payload.len() - fields.0.len()));
        }
        count += 1;
    }
}

#[derive(Clone)]
pub(super) struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    #[inline]
    pub(super) fn of(payload: &'a [u8]) -> Self {
        Self(if payload.first() == Some(&HEADER) { &payload[HEADER_BYTES..] } else { payload })
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = HashField<'a>;

    #[inline]
    fn next(&mut self) -> Option<HashField<'a>> {
        let (&[name_len, value_len], rest) = self.0.split_first_chunk()?;
        let (name, rest) = rest.split_at((name_len & !HAS_EXPIRY).into());
        let (value, mut rest) = rest.split_at(value_len.into());
        let mut expiry_ms = None;
        if name_len & HAS_EXPIRY != 0 {
            let (bytes, after) = rest.split_first_chunk()?;
            (expiry_ms, rest) = (Some(i64::from_le_bytes(*bytes)), after);
        }
        self.0 = rest;
        Some(HashField { name, value, expiry_ms })
    }
}
