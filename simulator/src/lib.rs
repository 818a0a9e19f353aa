//! Drives the real engine, log, snapshots and recovery through seeded crashes on a faulty disk.
//!
//! One thread plays all cores, the keeper and the kernel, in an order that the seed decides. Every
//! reply is compared with a plain sequential model. After every crash, the recovered data must be a
//! state that the model went through, and no older than the policy promised.

mod disk;
mod machine;
mod model;
mod promises;
mod run;
mod workload;

pub use run::{Failure, Tally, run};
