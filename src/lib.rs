//! The shardkeep server and its tools.
