//! The shardkeep server. These modules serve the program; they are not a library API.
//!
//! From the bottom up: `replication::state` is the stream and who reads it; `server` is what all
//! cores share; `front` is one core's connections; `replication::threads` feed replicas and follow a
//! primary, and `backup` has the threads that keep backups; `metrics` reports on all of them; `start`
//! puts them together.

mod backup;
mod front;
mod metrics;
mod replication;
mod server;
mod start;

pub use shardkeep_admin as admin;
pub use shardkeep_config as config;
pub use shardkeep_process::Allocator;
pub use shardkeep_process::os::exit_unannounced;
pub use start::run;
