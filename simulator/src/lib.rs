//! Drives the real engine, log, snapshots, recovery, backups and replication stream through seeded
//! crashes on a faulty disk.
//!
//! One thread plays all cores, the keeper, the kernel and a replica, in an order that the seed
//! decides. Every reply is compared with that of a reference, which runs the same commands one by
//! one on a single shard. After every crash, the recovered data must be a state that the reference
//! went through, and no older than the policy promised.
//!
//! | Module | Job |
//! |---|---|
//! | `run`, `life` | A seed's starts and crashes, and what happens between them |
//! | `features`, `workload` | What a seed exercises, and its commands |
//! | `clients`, `operator` | Those who talk to the server |
//! | `machine`, `disk`, `files` | The server, its disk, and reading that as a start would |
//! | `oracle`, `state`, `history`, `promises` | What is right |
//! | `clock` | The true time, and what the machine's clock makes of it |
//! | `backups` | The archiver, and restores to random moments |
//! | `replica` | A second machine, and the link to it |

mod backups;
mod clients;
mod clock;
mod disk;
mod failure;
mod features;
mod files;
mod history;
mod life;
mod machine;
mod operator;
mod oracle;
mod promises;
mod replica;
mod run;
mod state;
mod tally;
mod workload;

pub use failure::Failure;
pub use run::run;
pub use tally::Tally;
