//! How many entries a read may give: COUNT for each stream, MAXCOUNT and MAXSIZE for all together.
//!
//! MAXSIZE is soft. A read stops once it has given that many bytes, and always gives one entry.

use shardkeep_resp::Reply;
use shardkeep_store::value::{Record, StreamId};

use super::id;

#[derive(Clone, Copy)]
pub(super) struct Budget {
    pub(super) per_stream: usize,
    pub(super) entries: usize,
    pub(super) bytes: Option<usize>,
    /// What is left of `per_stream`.
    in_stream: usize,
    has_given: bool,
}

impl Budget {
    pub(super) const UNLIMITED: Self = Self {
        per_stream: usize::MAX,
        entries: usize::MAX,
        bytes: None,
        in_stream: 0,
        has_given: false,
    };

    /// What would be left for the entries of the next stream, if any could follow its key.
    #[inline]
    pub(super) fn for_stream(self, key: &[u8], out: &Reply) -> Option<Self> {
        let mut left = Self { in_stream: self.per_stream, ..self };
        left.spend(|| bulk_bytes(key.len()) + if out.is_resp3() { 0 } else { header_bytes(2) });
        left.has_room().then_some(left)
    }

    /// Pays for one more entry, if there is room for it.
    #[inline]
    pub(super) fn take(&mut self, bytes: impl FnOnce() -> usize) -> bool {
        let has_room = self.has_room();
        if has_room {
            self.spend(bytes);
            (self.entries, self.in_stream) = (self.entries - 1, self.in_stream - 1);
            self.has_given = true;
        }
        has_room
    }

    #[inline]
    fn has_room(&self) -> bool {
        self.entries.min(self.in_stream) > 0 && (self.bytes != Some(0) || !self.has_given)
    }

    #[inline]
    fn spend(&mut self, bytes: impl FnOnce() -> usize) {
        self.bytes = self.bytes.map(|left| left.saturating_sub(bytes()));
    }
}

/// The length of an integer in RESP, or of what announces an array or a string.
pub(super) fn header_bytes(number: u64) -> usize {
    4 + number.max(1).ilog10() as usize
}

fn bulk_bytes(len: usize) -> usize {
    header_bytes(len as u64) + len + 2
}

/// The length of an entry in a reply, without its fields.
pub(super) fn bare_bytes(id: StreamId) -> usize {
    header_bytes(2) + bulk_bytes(id::text(id).len())
}

pub(super) fn record_bytes(record: Record) -> usize {
    let fields_bytes: usize = record.items().map(|item| bulk_bytes(item.len())).sum();
    bare_bytes(record.id) + header_bytes(record.field_count() as u64) + fields_bytes
}
