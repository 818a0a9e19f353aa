//! The commands of replication. They parse and reply; [`crate::replication`] does the work.

pub mod replicas;
pub mod roles;
pub mod wait;
