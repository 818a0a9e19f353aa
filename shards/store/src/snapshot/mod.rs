//! Saves a keyspace as it was at one instant, while it goes on changing.
//!
//! The cut flips each database's mark, which makes every entry unsaved at once. From then on an
//! entry is saved, and marked, by whichever comes first: the cursor, or a write to it. Small entries
//! are encoded on the spot. A large one is only frozen, and a flushed table handed over whole; the
//! thread that writes the file encodes those.

mod piece;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow;

pub use piece::{Piece, PieceWriter, Saved};
use shardkeep_rdb::{Encoder, write};

use crate::codec::{UsageWriter, ValueWriter};
use crate::{Entry, Keyspace, ScanPosition};

const CHUNK_BYTES: usize = 256 * 1024;
/// What looking at an entry costs, as bytes of a slice's budget.
const VISIT_COST_BYTES: usize = 24;

/// Beyond this size an entry is compressed or has elements to spell out, and a byte costs this much more.
const CHEAP_BYTES: usize = 40;
const EXTRA_COST: usize = 6;

pub(crate) struct Cursor {
    /// The database's number at the cut; SWAPDB may have moved it since.
    pub(crate) db: u32,
    position: ScanPosition,
}

pub(crate) struct Saver {
    /// Keys that had expired by then are left out.
    pub(crate) cut_ms: i64,
    encoder: Encoder,
    usage: Option<UsageWriter>,
    chunk: Vec<u8>,
    chunk_db: Option<u32>,
    chunk_saved: Saved,
    pieces: Vec<Piece>,
}

impl Saver {
    #[inline]
    pub(crate) fn save_before_write(&mut self, db: u32, mark: bool, entry: &mut Entry) {
        self.save_once(db, mark, entry, true);
    }

    /// Saves `entry` unless it has the database's `mark`. Returns the work done, in bytes.
    #[inline]
    fn save_once(&mut self, db: u32, mark: bool, entry: &mut Entry, will_change: bool) -> usize {
        if entry.mark() == mark {
            return 0;
        }
        entry.set_mark(mark);
        if entry.is_expired(self.cut_ms) {
            return VISIT_COST_BYTES;
        }
        if entry.large_part().is_some() {
            let piece = Piece::frozen(db, entry, will_change);
            let weight = piece.weight_bytes();
            self.adopt(piece);
            return weight;
        }
        if self.chunk_db.replace(db) != Some(db) {
            self.chunk.reserve(CHUNK_BYTES.saturating_sub(self.chunk.len()));
            write::select_db(&mut self.chunk, db.into());
        }
        let (out, encoder, usage) = (&mut self.chunk, &mut self.encoder, self.usage.as_ref());
        let mut writer = ValueWriter { out, encoder, spill: None, usage };
        self.chunk_saved.count(writer.record(entry));
        // Stop a little early, so that the usual last entry needs no second allocation.
        if self.chunk.len() >= CHUNK_BYTES - 8 * 1024 {
            self.finish_chunk();
        }
        VISIT_COST_BYTES + entry.size() + entry.size().saturating_sub(CHEAP_BYTES) * EXTRA_COST
    }

    pub(crate) fn adopt(&mut self, piece: Piece) {
        self.pieces.push(piece.with_usage(self.usage.clone()));
    }

    fn finish_chunk(&mut self) {
        if self.chunk_db.take().is_some() {
            let (chunk, saved) =
                (std::mem::take(&mut self.chunk), std::mem::take(&mut self.chunk_saved));
            self.adopt(Piece::encoded(chunk, saved));
        }
    }
}

impl Keyspace {
    /// The cut. The previous snapshot must have run to its end, or its marks would mislead this one.
    pub fn begin_snapshot(&mut self, cut_ms: i64, compress: bool) {
        assert!(self.saver.is_none(), "snapshots do not overlap");
        for (db, database) in (0..).zip(self.dbs.all_mut()) {
            database.mark = !database.mark;
            database.cursor = Some(Cursor { db, position: ScanPosition::default() });
        }
        let libraries = Some(self.encode_libraries()).filter(|records| !records.is_empty());
        let saved = Saved { keys: 0, version: write::FUNCTION_VERSION };
        self.saver = Some(Saver {
            cut_ms,
            encoder: Encoder::new(compress),
            usage: None,
            chunk: Vec::new(),
            chunk_db: None,
            chunk_saved: Saved::default(),
            pieces: libraries.map(|records| Piece::encoded(records, saved)).into_iter().collect(),
        });
    }

    /// Right after the cut: the snapshot also says how each key has been used.
    pub fn save_usage(&mut self, usage: Option<UsageWriter>) {
        self.saver.as_mut().expect("a snapshot has begun").usage = usage;
    }

    /// The function libraries, as RDB records.
    pub fn encode_libraries(&self) -> Vec<u8> {
        let mut records = Vec::new();
        for source in self.libraries.iter().flat_map(|libraries| libraries.sources()) {
            write::function(&mut records, source);
        }
        records
    }

    /// Moves the cursor on by about `budget_bytes`.
    pub fn advance_snapshot(&mut self, budget_bytes: usize) {
        let Some(saver) = &mut self.saver else { return };
        let mut spent_bytes = 0;
        for database in self.dbs.all_mut() {
            while let Some(cursor) = &mut database.cursor {
                if spent_bytes >= budget_bytes {
                    return;
                }
                // Under heavy writes most of a page is saved already, but must still be looked at.
                let mut visited = 0;
                let next = database.table.visit_page_mut(cursor.position, |entry| {
                    visited += 1;
                    spent_bytes += saver.save_once(cursor.db, database.mark, entry, false);
                    if spent_bytes < 2 * budget_bytes {
                        ControlFlow::Continue(())
                    } else {
                        ControlFlow::Break(())
                    }
                });
                spent_bytes += visited * VISIT_COST_BYTES / 2;
                database.cursor = next.map(|position| Cursor { db: cursor.db, position });
            }
        }
    }

    #[inline]
    pub fn is_saving(&self) -> bool {
        self.saver.is_some()
    }

    /// Hands out what has been saved, and says whether that was the last of it.
    pub fn take_snapshot_pieces(&mut self) -> (Vec<Piece>, bool) {
        let Some(saver) = &mut self.saver else { return (Vec::new(), true) };
        let is_done = self.dbs.all().iter().all(|database| database.cursor.is_none());
        if is_done {
            saver.finish_chunk();
        }
        let pieces = std::mem::take(&mut saver.pieces);
        if is_done {
            self.saver = None;
        }
        (pieces, is_done)
    }
}
