//! The shardkeep server and its tools.

pub mod config;
