//! The append-only log: one segment a shard, tied together by a manifest.
//!
//! docs/formats.md gives the bytes, and docs/architecture.md the reasons.

mod body;
mod directory;
mod error;
mod frame;
mod ids;
mod manifest;
mod reader;
mod recovery;
mod writer;

pub use body::{BodyReader, Effect, FrameBody, Origin, Position};
pub use directory::LogDir;
pub use error::{Damage, LogError};
pub use frame::{FORMAT_VERSION, FrameHeader, SegmentId};
pub use ids::{Generation, History, ShardId, WriteTicket};
pub use manifest::{Base, GenerationEntry, Manifest, StoredManifest};
pub use reader::{GenerationReader, SegmentReader};
pub use recovery::{Kept, Survey, Tail, survey};
pub use writer::{Fault, IoKind, IoRequest, LogWriter, Progress, Segment};
