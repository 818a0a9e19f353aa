//! Tickets, parts, loans and the commit point: what makes many shards act as one keyspace.
//!
//! A core gathers its clients' commands in a [`BatchBuilder`] and submits them to the [`Hub`], which
//! gives the batch a ticket and queues one part for each shard involved. Each core's
//! [`ShardRunner`] runs its parts in ticket order and feeds its segment of the log. Once the commit
//! point has passed the ticket, the core reads the replies from [`Answers`].
//!
//! There are no threads, sockets or clocks here, and nothing waits. All that comes from an
//! [`Environment`], so a simulator can drive the same code.

mod admission;
mod answers;
mod batch;
mod claims;
mod clock;
mod codes;
mod environment;
mod faults;
mod feed;
mod hub;
mod inbox;
mod ledger;
mod memory;
mod output;
mod part;
mod pool;
mod report;
mod route;
mod runner;
mod sampling;
mod snapshot_queue;
mod sync_rounds;

pub use answers::{Answer, Answers, Blocked, InFlight};
pub use batch::{BatchBuilder, Cut, LogChange};
pub use environment::{Environment, Listener};
pub use feed::Fed;
pub use hub::Hub;
pub use ledger::{CommittedEvents, Durability, LogPoints, Ticket};
pub use memory::Room;
pub use report::{ShardReport, SyncTimes, Traffic};
pub use runner::{IoResult, ShardRunner};
pub use snapshot_queue::SnapshotQueue;
