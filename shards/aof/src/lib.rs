//! The append-only log: one segment a shard, tied together by a manifest.
//!
//! docs/formats.md gives the bytes, and docs/architecture.md the reasons.

mod body;
mod command_file;
mod digest;
mod directory;
mod displacement;
mod error;
mod foreign;
mod frame;
mod hand_back;
mod ids;
mod manifest;
mod meeting;
mod merge;
mod provenance;
mod reader;
mod recovery;
mod repair;
mod retired;
mod unit;
mod unwritten;
mod watch;
mod writer;

pub use body::{Body, BodyReader, Effect, FrameBody, Origin, Position};
pub use command_file::{Break, CommandFile};
pub use digest::SegmentDigest;
pub use directory::LogDir;
pub use error::{Damage, LogError};
pub use frame::{FORMAT_VERSION, FrameHeader, Placement, SegmentId};
pub use ids::{Generation, History, ShardId, WriteTicket};
pub use manifest::{Base, GenerationEntry, Manifest, StoredManifest};
pub use meeting::Meeting;
pub use merge::{Merger, merge};
pub use provenance::{DumpHeader, EmptyStart, Provenance, Relation};
pub use reader::{GenerationReader, SegmentReader};
pub use recovery::{Kept, Survey, Tail, survey, survey_in_parallel, survey_live};
pub use repair::{Loss, Repair};
pub use unit::Unit;
pub use unwritten::Piece;
pub use watch::LogWatch;
pub use writer::{Fault, IoKind, IoRequest, LogWriter, Progress, Segment, SyncRule};

/// A change of the machine's clock by more than this is a step, which the log marks.
pub const CLOCK_STEP_MS: u64 = 500;
