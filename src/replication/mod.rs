//! Replication, as a primary and as a replica. It has two layers:
//!
//! - `state` is what the cores and the threads share, behind one lock. It knows nothing of the
//!   server, which holds it as [`Replication`].
//! - `threads` has the feeder and the link, which work on the whole server.
//!
//! The lock is private to this module. All other code calls the methods of [`Replication`], and reads
//! a [`Report`].

mod state;
pub mod threads;

pub use state::{
    Confirmed, Failover, FailoverStage, Filled, Goal, Introduction, LinkState, OWN_CAPABILITY,
    Outlet, Release, Reload, ReplicaStage, Replication, Report, Sender, Upstream,
    dialect_of_valkey,
};
