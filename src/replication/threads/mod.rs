//! The two threads of replication. The feeder turns committed tickets into the stream, which the
//! cores send to replicas. The link follows a primary, and carries out changes of role.

mod apply;
mod connection;
mod feeder;
mod full_sync;
mod link;
mod reload;

pub use feeder::feed;
pub use link::Link;
