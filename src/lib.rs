//! The shardkeep server and its tools. These modules serve the programs; they are not a library API.
//!
//! From the bottom up: [`config`] and `process` know nothing of the rest; `runtime` has the event
//! loop and its I/O; `server` is what all cores share; `front` is one core's connections;
//! `replication` has the threads that feed replicas and follow a primary, and `backup` those
//! that keep backups;
//! `start` puts them together. [`admin`] is the program that works on a server's files.

pub mod admin;
mod backup;
pub mod config;
mod front;
mod metrics;
mod process;
mod replication;
mod runtime;
mod server;
mod start;

pub use process::Allocator;
pub use start::run;
