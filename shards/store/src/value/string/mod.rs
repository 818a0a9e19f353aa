//! Strings: in the entry while they are short, then in a buffer that snapshots, replies and the
//! log can share.

mod frozen;
mod long;

use std::ops::Deref;

pub(crate) use frozen::FrozenText;
pub(crate) use long::LongText;
use shardkeep_rdb::{self as rdb, ValueType, Visitor};
use shardkeep_resp::{Bytes, SHARED_BYTES, parse_i64};

use super::{Edit, Kind, Large, Stored, View};
use crate::Entry;
use crate::codec::ValueWriter;
use crate::entry::Form;
use crate::limits::Fit;

/// Replies and the log share a longer string instead of copying it.
const MAX_PACKED_BYTES: usize = SHARED_BYTES - 1;
/// A string that grows past this gets a buffer with room for more.
const MAX_GROWN_BYTES: usize = 4096;

#[derive(Clone, Copy)]
pub struct Text<'a>(pub &'a [u8]);

impl<'a> View<'a> for Text<'a> {
    const KIND: Kind = Kind::String;

    #[inline]
    fn of(entry: &'a Entry) -> Self {
        match entry.form() {
            Form::Packed(bytes) => Self(bytes),
            Form::Large(Large::String(text)) => Self(text.bytes()),
            Form::Large(_) => unreachable!("the entry is a string"),
        }
    }
}

impl Stored for Text<'_> {
    fn is_emptied(self) -> bool {
        false
    }

    fn value_type(self) -> ValueType {
        ValueType::String
    }

    #[inline]
    fn write(self, writer: &mut ValueWriter) {
        writer.string(self.0);
    }

    #[inline]
    fn decode(key: &[u8], value_type: ValueType, raw: &[u8]) -> Result<Entry, rdb::Error> {
        struct Builder<'a>(&'a [u8], Option<Entry>);
        impl Visitor for Builder<'_> {
            #[inline]
            fn string(&mut self, value: &[u8]) -> Result<(), rdb::Error> {
                self.1 = Some(Entry::string(self.0, value, None));
                Ok(())
            }
        }
        let mut builder = Builder(key, None);
        rdb::decode(value_type, raw, &mut builder)?;
        Ok(builder.1.expect("a string was visited"))
    }

    fn encoding(self, _: Fit) -> &'static str {
        match self.len() {
            _ if parse_i64(self.0).is_some() => "int",
            0..=44 => "embstr",
            _ => "raw",
        }
    }
}

impl Deref for Text<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0
    }
}

impl AsRef<[u8]> for Text<'_> {
    fn as_ref(&self) -> &[u8] {
        self.0
    }
}

impl Entry {
    #[inline]
    pub fn string(key: &[u8], value: &[u8], expiry_ms: Option<i64>) -> Self {
        if value.len() <= MAX_PACKED_BYTES {
            Self::packed(key, Kind::String, value, expiry_ms)
        } else {
            Self::large(key, value.to_vec().into(), expiry_ms)
        }
    }

    /// Like [`Self::string`], but a long value is not copied.
    pub fn owned_string(key: &[u8], value: Vec<u8>) -> Self {
        if value.len() <= MAX_PACKED_BYTES {
            Self::string(key, &value, None)
        } else {
            Self::large(key, value.into(), None)
        }
    }

    /// Like [`Self::string`], but a long value stays where it is.
    pub fn shared_string(key: &[u8], value: Bytes, expiry_ms: Option<i64>) -> Self {
        if value.len() <= MAX_PACKED_BYTES {
            Self::string(key, &value, expiry_ms)
        } else {
            Self::large(key, Large::String(LongText::Received(value)), expiry_ms)
        }
    }

    /// The string as it is now, if it has a buffer of its own. Later writes do not show in it.
    pub fn share_string(&self) -> Option<Bytes> {
        let Form::Large(Large::String(text)) = self.form() else { return None };
        Some(text.share())
    }

    /// The string as it is now, for a snapshot, if it is longer than `least_bytes`. Unlike a clone, it
    /// lets later writes go on in place.
    pub(crate) fn freeze_string(&mut self, least_bytes: usize) -> Option<FrozenText> {
        let Large::String(text) = self.large_mut()? else { return None };
        (text.bytes().len() > least_bytes).then(|| text.freeze())
    }

    /// Reuses the allocation for a new string of the same length, if it is one.
    #[inline]
    pub(crate) fn overwrite_string(&mut self, value: &[u8]) -> bool {
        let fits = self.kind() == Kind::String
            && matches!(self.form(), Form::Packed(old) if old.len() == value.len());
        if fits {
            self.splice(0..value.len(), value);
        }
        fits
    }
}

pub struct TextMut<'a>(&'a mut Entry);

impl<'a> Edit<'a> for TextMut<'a> {
    const KIND: Kind = Kind::String;

    #[inline]
    fn of(entry: &'a mut Entry) -> Self {
        Self(entry)
    }
}

impl Deref for TextMut<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        Text::of(self.0).0
    }
}

impl TextMut<'_> {
    /// Replaces the whole string.
    pub fn set(&mut self, value: &[u8]) {
        match self.0.form() {
            Form::Packed(old) if value.len() <= MAX_PACKED_BYTES => {
                self.0.splice(0..old.len(), value)
            }
            _ => self.0.make_large(value.to_vec().into()),
        }
    }

    /// Writes `bytes` at `offset`, growing the string with zeros to get there.
    pub fn write_at(&mut self, offset: usize, bytes: &[u8]) {
        let (len, end) = (self.len(), offset + bytes.len());
        if let Form::Packed(packed) = self.0.form() {
            if end <= MAX_GROWN_BYTES.max(len) {
                self.0.splice(len..len, &[0; MAX_GROWN_BYTES][..offset.saturating_sub(len)]);
                return self.0.splice(offset..end.min(len.max(offset)), bytes);
            }
            self.0.make_large(packed.to_vec().into());
        }
        let Some(Large::String(text)) = self.0.large_mut() else { unreachable!("a string") };
        text.write_at(offset, bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_agree_with_a_plain_vector_across_both_forms() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut entry, mut model) = (Entry::string(b"k", b"", None), Vec::new());
        while model.len() < 2 * MAX_GROWN_BYTES {
            let bytes = vec![random.u8(..); random.usize(..300)];
            let offset = random.usize(..model.len() + 200);
            let (frozen, before) = (entry.clone(), model.clone());
            TextMut::of(&mut entry).write_at(offset, &bytes);
            model.resize(model.len().max(offset + bytes.len()), 0);
            model[offset..][..bytes.len()].copy_from_slice(&bytes);
            assert_eq!((Text::of(&entry).0, Text::of(&frozen).0), (&model[..], &before[..]));
        }
    }
}
