//! One shard's keys and values, and the cursor that saves them.
//!
//! A [`Keyspace`] is a few databases, each a table of [`Entry`]. Small values are packed into their
//! entry. Large ones are built from shared pages, so cloning one freezes it cheaply, and another
//! thread can save or free the clone.

pub mod codec;
mod compaction;
mod database;
mod entry;
mod filling;
mod footprint;
mod hash;
mod keyspace;
mod limits;
mod packed;
mod recent;
mod snapshot;
mod table;
pub mod value;

pub use compaction::Compaction;
pub use entry::Entry;
pub use filling::{Filling, RepeatedKey};
use footprint::MOST_RELOCATED_BYTES;
pub use footprint::{Footprint, allocated_bytes, block_bytes, fitted_bytes};
pub use hash::{KeyHash, seed_hash};
pub use keyspace::{DbStats, Garbage, Keyspace, Libraries};
pub use limits::{EncodingLimits, PackedLimit};
pub use recent::RecentWrites;
pub use snapshot::{Piece, PieceWriter, Saved};
pub use table::{Hand, ScanPosition, prefetch};
pub use value::{Edit, Kind, View};
