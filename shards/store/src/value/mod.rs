//! The kinds of value. Each has a view for reading and one for editing, which hide whether the
//! value is packed or large.

mod set;
mod string;

use std::sync::Arc;

pub use set::{Set, SetMut};
pub use string::{Text, TextMut};

use crate::Entry;
use crate::entry::Form;
use crate::table::{Shared, Table};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    String,
    Set,
}

impl Kind {
    /// In the order of their discriminants.
    pub const ALL: &[Self] = &[Self::String, Self::Set];

    /// As TYPE gives it.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Set => "set",
        }
    }
}

/// A value that outgrew its entry. A clone must be cheap, and must not see later writes.
#[derive(Clone)]
pub(crate) enum Large {
    String(Arc<Vec<u8>>),
    Set(Table<Shared>),
}

impl Large {
    pub(crate) fn kind(&self) -> Kind {
        match self {
            Self::String(_) => Kind::String,
            Self::Set(_) => Kind::Set,
        }
    }

    fn memory_bytes(&self) -> usize {
        match self {
            Self::String(bytes) => bytes.capacity(),
            Self::Set(table) => table.memory_bytes(),
        }
    }
}

/// Reads an entry of one kind.
pub trait View<'a>: Sized {
    const KIND: Kind;
    /// `entry` must be of [`Self::KIND`].
    fn of(entry: &'a Entry) -> Self;
}

/// Changes an entry of one kind.
pub trait Edit<'a>: Sized {
    const KIND: Kind;
    /// `entry` must be of [`Self::KIND`].
    fn of(entry: &'a mut Entry) -> Self;
}

impl Entry {
    /// An empty string or collection.
    #[inline]
    pub fn empty(key: &[u8], kind: Kind) -> Self {
        Self::packed(key, kind, b"", None)
    }

    /// Whether this is a collection with nothing left in it, which Redis does not keep.
    pub fn is_emptied(&self) -> bool {
        match self.kind() {
            Kind::String => false,
            Kind::Set => Set::of(self).is_empty(),
        }
    }

    /// The name of the Redis encoding that is closest to how the value is stored.
    pub fn encoding(&self) -> &'static str {
        match self.kind() {
            Kind::String => Text::of(self).encoding(),
            Kind::Set => Set::of(self).encoding(),
        }
    }

    /// An estimate that takes constant time.
    pub fn memory_bytes(&self) -> usize {
        let large_bytes = match self.form() {
            Form::Packed(_) => 0,
            Form::Large(large) => size_of::<Large>() + large.memory_bytes(),
        };
        self.size().next_multiple_of(16) + large_bytes
    }

    /// Once the clock has passed this, something in the entry has expired.
    #[inline]
    pub(crate) fn due_ms(&self) -> i64 {
        self.expiry_ms().unwrap_or(i64::MAX)
    }
}
