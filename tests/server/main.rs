//! Tests that run the real server, on one shard and on four, with real Redis as the oracle.

/// Runs each listed `fn(Shards)` as two tests. One that is left off the list is dead code, which
/// the compiler reports.
macro_rules! on_1_and_4_shards {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            fn on_1_shard() {
                super::$test(crate::support::Shards(1));
            }

            #[test]
            fn on_4_shards() {
                super::$test(crate::support::Shards(4));
            }
        }
    )+};
}

mod acl;
mod aof;
mod backups;
mod bad_input;
mod catalogue;
mod client_control;
mod clock;
mod config;
mod connections;
mod cores;
mod diagnostics;
mod differential;
mod doctor;
mod encodings;
mod expiry;
mod hashes;
mod interruptions;
mod job_queues;
mod lists;
mod liveness;
mod memory;
mod metrics;
mod migrate;
mod migration;
mod mishaps;
mod mixed_transactions;
mod moving;
mod newer;
mod ordering;
mod packaging;
mod pubsub;
mod recovery;
mod replication;
mod scripting;
mod settings;
mod snapshots;
mod sorted_sets;
mod standalone;
mod start;
mod streams;
mod support;
mod tls;
mod tools;
mod tracking;
