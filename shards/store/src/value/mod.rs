//! The kinds of value. Each has a view for reading and one for editing, which hide whether the
//! value is packed or large.

mod deprecated;
mod hash;
mod list;
mod members;
mod set;
mod sorted_set;
mod stream;
mod string;
mod walk;

use std::sync::Arc;

pub use hash::*;
pub use list::*;
use members::{Bulk, MemberTable};
pub use set::*;
use shardkeep_rdb::{self as rdb, ValueType};
pub use sorted_set::*;
pub use stream::*;
pub use string::*;
use walk::{Walk, locate};

use crate::codec::ValueWriter;
use crate::limits::Fit;
pub use crate::packed::Item;
use crate::{Entry, MOST_RELOCATED_BYTES, block_bytes};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    String,
    Set,
    List,
    Hash,
    SortedSet,
    Stream,
}

impl Kind {
    /// In the order of their discriminants.
    pub const ALL: &[Self] =
        &[Self::String, Self::Set, Self::List, Self::Hash, Self::SortedSet, Self::Stream];

    /// As TYPE gives it.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Set => "set",
            Self::List => "list",
            Self::Hash => "hash",
            Self::SortedSet => "zset",
            Self::Stream => "stream",
        }
    }
}

/// A value that outgrew its entry. A clone must be cheap, and must not see later writes.
#[derive(Clone)]
pub(crate) enum Large {
    String(LongText),
    /// A packed collection that its entry cannot hold, since a directive has raised its limits.
    Packed(Kind, Arc<Vec<u8>>),
    Set(PagedSet),
    List(PagedList),
    Hash(PagedHash),
    SortedSet(PagedSortedSet),
    Stream(PagedStream),
}

impl Large {
    pub(crate) fn kind(&self) -> Kind {
        match self {
            Self::String(_) => Kind::String,
            Self::Packed(kind, _) => *kind,
            Self::Set(_) => Kind::Set,
            Self::List(_) => Kind::List,
            Self::Hash(_) => Kind::Hash,
            Self::SortedSet(_) => Kind::SortedSet,
            Self::Stream(_) => Kind::Stream,
        }
    }

    fn memory_bytes(&self) -> usize {
        match self {
            Self::String(text) => text.memory_bytes(),
            Self::Packed(_, payload) => block_bytes(payload.len()),
            Self::Set(table) => table.memory_bytes(),
            Self::List(list) => list.memory_bytes(),
            Self::Hash(hash) => hash.table.memory_bytes(),
            Self::SortedSet(set) => set.memory_bytes(),
            Self::Stream(stream) => stream.memory_bytes(),
        }
    }

    /// Moves a small part to fresh memory, without changing what the value counts. It starts from
    /// zero, and may be changed between steps. `None` once no part is left.
    pub(crate) fn relocate(&mut self, from: u128) -> Option<Relocation> {
        match self {
            Self::String(text) => (from == 0).then(|| Relocation::only(text.relocate())),
            Self::Packed(_, payload) => {
                (from == 0).then(|| Relocation::only(relocate_buffer(payload)))
            }
            Self::Set(table) => table.relocate(from, 1, |_, _| {}),
            Self::List(list) => list.relocate(from as usize),
            Self::Hash(hash) => hash.table.relocate(from, 1, |_, _| {}),
            Self::SortedSet(set) => set.relocate(from),
            Self::Stream(stream) => stream.relocate(from),
        }
    }
}

/// One step of moving a large value.
pub(crate) struct Relocation {
    pub(crate) moved_bytes: usize,
    /// Where to go on.
    pub(crate) next: u128,
}

impl Relocation {
    pub(crate) fn only(moved_bytes: usize) -> Self {
        Self { moved_bytes, next: 1 }
    }
}

/// Moves `bytes` to a new block of the same capacity, unless it is long. Returns the bytes moved.
fn relocate_bytes(bytes: &mut Vec<u8>) -> usize {
    if bytes.capacity() > MOST_RELOCATED_BYTES {
        return 0;
    }
    let mut moved = Vec::with_capacity(bytes.capacity());
    moved.extend_from_slice(bytes);
    *bytes = moved;
    bytes.len()
}

/// Likewise, unless it is shared.
fn relocate_buffer(buffer: &mut Arc<Vec<u8>>) -> usize {
    let Some(bytes) = Arc::get_mut(buffer) else { return 0 };
    let moved_bytes = relocate_bytes(bytes);
    *buffer = Arc::new(std::mem::take(bytes));
    moved_bytes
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

/// What the rest of the store needs from each kind's view.
pub(crate) trait Stored: Copy {
    fn is_emptied(self) -> bool;
    fn encoding(self, fit: Fit) -> &'static str;
    /// The oldest RDB type that can hold the value.
    fn value_type(self) -> ValueType;
    /// Writes the value as [`Self::value_type`].
    fn write(self, writer: &mut ValueWriter);
    /// Builds an entry from any RDB type of this kind.
    fn decode(key: &[u8], value_type: ValueType, raw: &[u8]) -> Result<Entry, rdb::Error>;
}

/// Evaluates `$body` with `$view` as the type of the view for `$kind`.
macro_rules! with_view {
    ($kind:expr, $view:ident => $body:expr) => {
        with_view!(@ $kind, $view, $body, String Text, Set Set, List List, Hash Hash, SortedSet SortedSet, Stream Stream)
    };
    (@ $kind:expr, $view:ident, $body:expr, $($variant:ident $type:ident),+) => {
        match $kind {$(
            $crate::Kind::$variant => {
                use $crate::value::$type as $view;
                $body
            }
        )+}
    };
}
pub(crate) use with_view;

impl Entry {
    /// An empty string or collection.
    #[inline]
    pub fn empty(key: &[u8], kind: Kind) -> Self {
        Self::packed(key, kind, b"", None)
    }

    /// Whether this is a collection with nothing left in it, which Redis does not keep.
    #[inline]
    pub fn is_emptied(&self) -> bool {
        with_view!(self.kind(), V => V::of(self).is_emptied())
    }

    /// The name of the encoding that Redis would have for the value.
    pub fn encoding(&self) -> &'static str {
        with_view!(self.kind(), V => V::of(self).encoding(self.fit()))
    }

    /// What it counts towards `maxmemory`. It takes constant time, and changes only with the entry.
    #[inline]
    pub fn memory_bytes(&self) -> usize {
        let large_bytes = |large: &Large| block_bytes(size_of::<Large>()) + large.memory_bytes();
        self.own_bytes() + self.large_part().map_or(0, large_bytes)
    }

    /// Once the clock has passed this, something in the entry has expired.
    #[inline]
    pub fn due_ms(&self) -> i64 {
        let field_due_ms = self.as_hash().and_then(Hash::due_ms);
        self.expiry_ms().unwrap_or(i64::MAX).min(field_due_ms.unwrap_or(i64::MAX))
    }

    /// Hashes are the one kind whose parts can expire.
    #[inline]
    pub fn as_hash(&self) -> Option<Hash<'_>> {
        (self.kind() == Kind::Hash).then(|| Hash::of(self))
    }
}
