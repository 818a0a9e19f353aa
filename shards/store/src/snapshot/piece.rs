//! What a cursor hands to the thread that writes the file.

use shardkeep_rdb::{Encoder, write};

use crate::Entry;
use crate::codec::{MAX_COMPRESSED_BYTES, OLDEST_VERSION, UsageWriter, ValueWriter};
use crate::table::Table;
use crate::value::FrozenText;

/// A piece up to this size is written in a few milliseconds.
const QUICK_BYTES: usize = 8 << 20;
/// A frozen value costs memory only as it is overwritten. Counting all of a huge one would hold
/// writers back for as long as it takes to save.
const MAX_FROZEN_WEIGHT_BYTES: usize = 256 * 1024;

/// How many keys were saved, and the RDB version that they need.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Saved {
    pub keys: u64,
    pub version: u16,
}

impl Default for Saved {
    fn default() -> Self {
        Self { keys: 0, version: OLDEST_VERSION }
    }
}

impl Saved {
    #[inline]
    pub(super) fn count(&mut self, version: u16) {
        self.add(Self { keys: 1, version });
    }

    #[inline]
    pub fn add(&mut self, other: Self) {
        self.keys += other.keys;
        self.version = self.version.max(other.version);
    }
}

/// Some whole keys of a snapshot. Each piece selects its own database, so they go in any order.
pub struct Piece(Contents, Option<UsageWriter>);

enum Contents {
    Encoded {
        bytes: Vec<u8>,
        saved: Saved,
    },
    Frozen {
        db: u32,
        entry: Entry,
        will_change: bool,
    },
    /// The entry has only its key, its expiry and its usage.
    HugeString {
        db: u32,
        entry: Entry,
        text: FrozenText,
    },
    Flushed {
        db: u32,
        table: Table,
        saved_mark: bool,
        cut_ms: i64,
    },
}

impl Piece {
    /// RDB records that are ready for the file.
    pub fn encoded(bytes: Vec<u8>, saved: Saved) -> Self {
        Self(Contents::Encoded { bytes, saved }, None)
    }

    pub(super) fn frozen(db: u32, entry: &mut Entry, will_change: bool) -> Self {
        let contents = match entry.freeze_string(MAX_COMPRESSED_BYTES) {
            Some(text) => {
                let head = Entry::string(entry.key(), b"", entry.expiry_ms());
                head.set_usage(entry.usage());
                Contents::HugeString { db, entry: head, text }
            }
            None => Contents::Frozen { db, entry: entry.clone(), will_change },
        };
        Self(contents, None)
    }

    pub(crate) fn flushed(db: u32, table: Table, saved_mark: bool, cut_ms: i64) -> Self {
        Self(Contents::Flushed { db, table, saved_mark, cut_ms }, None)
    }

    pub(super) fn with_usage(self, usage: Option<UsageWriter>) -> Self {
        Self(self.0, usage)
    }

    /// What the piece counts against the bound on waiting output.
    pub fn weight_bytes(&self) -> usize {
        match &self.0 {
            Contents::Encoded { bytes, .. } => bytes.len(),
            Contents::Frozen { entry, will_change: true, .. } if self.is_quick() => {
                entry.memory_bytes()
            }
            Contents::Frozen { entry, .. } => entry.memory_bytes().min(MAX_FROZEN_WEIGHT_BYTES),
            Contents::HugeString { .. } | Contents::Flushed { .. } => MAX_FROZEN_WEIGHT_BYTES,
        }
    }

    /// Whether it takes so little time to write that others may wait for that.
    pub fn is_quick(&self) -> bool {
        match &self.0 {
            Contents::Encoded { .. } => true,
            Contents::Frozen { entry, .. } => entry.memory_bytes() <= QUICK_BYTES,
            Contents::HugeString { .. } | Contents::Flushed { .. } => false,
        }
    }
}

/// Turns pieces into bytes, in bounded memory.
pub struct PieceWriter {
    encoder: Encoder,
    buffer: Vec<u8>,
    saved: Saved,
}

impl PieceWriter {
    pub fn new(compress: bool) -> Self {
        Self { encoder: Encoder::new(compress), buffer: Vec::new(), saved: Saved::default() }
    }

    pub fn saved(&self) -> Saved {
        self.saved
    }

    /// Gives all of `piece` to `output`, in one call or many.
    pub fn write(&mut self, piece: Piece, output: &mut dyn FnMut(&[u8])) {
        let mut spill = |buffer: &mut Vec<u8>| {
            output(buffer);
            buffer.clear();
        };
        let (out, encoder) = (&mut self.buffer, &mut self.encoder);
        let mut writer =
            ValueWriter { out, encoder, spill: Some(&mut spill), usage: piece.1.as_ref() };
        match piece.0 {
            Contents::Encoded { bytes, saved } => {
                self.saved.add(saved);
                return output(&bytes);
            }
            Contents::Frozen { db, entry, .. } => {
                write::select_db(writer.out, db.into());
                self.saved.count(writer.record(&entry));
            }
            Contents::HugeString { db, entry, text } => {
                write::select_db(writer.out, db.into());
                self.saved.count(writer.record_frozen(&entry, text));
            }
            Contents::Flushed { db, table, saved_mark, cut_ms } => {
                write::select_db(writer.out, db.into());
                table.drain(|entry| {
                    if entry.mark() != saved_mark && !entry.is_expired(cut_ms) {
                        self.saved.count(writer.record(&entry));
                    }
                });
            }
        }
        spill(&mut self.buffer);
    }
}
