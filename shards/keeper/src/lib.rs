//! Loads the data, and keeps the dump and the log's base up to date.
//!
//! The [`Keeper`] does all file work that may block: it merges the shards' snapshot pieces into one
//! RDB file, and switches manifests. It is a state machine that one thread drives by steps. The
//! cores talk to it through [`Persistence`].

mod handle;
mod keeper;
pub mod load;
mod policy;
mod rdb_file;
mod workers;

pub use handle::{
    Answer, BackupCut, JobKind, Parcel, Persistence, Refusal, Request, SaveMode, Status,
};
pub use keeper::{Keeper, Prospect};
pub use policy::{Policy, SaveRule, SyncPolicy};
pub use workers::{InTurn, Job, Workers};

/// The Redis release whose commands and formats this server has.
pub const REDIS_VERSION: &str = "8.6.0";
