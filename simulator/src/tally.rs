//! What the runs have done, to show that a pass means something.

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Tally {
    /// Of the primary. The next four count kinds of these.
    pub crashes: u64,
    pub power_cuts: u64,
    pub during_start: u64,
    pub during_snapshot: u64,
    pub during_log_fault: u64,
    /// Recoveries to a state before the newest.
    pub lost_tails: u64,
    pub dumps_checked: u64,
    pub replies_checked: u64,

    // Commands that may write and did not fail, by the family that they were drawn from.
    pub string_writes: u64,
    pub bitmap_writes: u64,
    pub hyperloglog_writes: u64,
    pub list_writes: u64,
    pub set_writes: u64,
    pub hash_writes: u64,
    pub sorted_set_writes: u64,
    pub geo_writes: u64,
    pub stream_writes: u64,
    pub key_writes: u64,
    pub queue_writes: u64,
    pub scripts: u64,
    pub function_calls: u64,

    /// Those of them whose keys were on several shards.
    pub cross_shard_writes: u64,
    /// SPOPs that took something.
    pub chance_outcomes: u64,
    /// Scripts and functions that failed after their writes.
    pub half_done_scripts: u64,
    /// Scripts and functions that ran without all shards.
    pub narrow_scripts: u64,
    /// Reads that were answered before their ticket had committed.
    pub early_reads: u64,
    /// RANDOMKEYs that found a key.
    pub random_keys: u64,
    pub watches_held: u64,
    pub watches_broken: u64,
    pub waiters_served: u64,
    pub cross_shard_waiters_served: u64,
    pub waiters_given_up: u64,
    pub keys_expired: u64,
    pub fields_expired: u64,
    /// By policy: least recent, least frequent, random, soonest expiry.
    pub evictions: [u64; 4],
    /// Those under the ticket of the writes that needed the room.
    pub evictions_by_writers: u64,
    /// Commands and transactions that met the limit after their ticket.
    pub refusals_for_memory: u64,

    /// Values in a large encoding that a start found: strings, sets, lists, hashes, sorted sets and
    /// streams.
    pub large_values_recovered: [u64; 6],
    pub pending_entries_recovered: u64,
    pub expiring_fields_recovered: u64,
    pub libraries_recovered: u64,

    pub logs_turned_on: u64,
    pub during_turning_on: u64,
    pub starts_without_log: u64,
    /// Starts that took the dump although there was a log, and that refused to choose.
    pub newer_dumps_taken: u64,
    pub starts_refused: u64,
    pub lost_logs_replaced: u64,
    pub failed_rewrites_checked: u64,
    pub clock_steps: u64,
    pub restores_checked: u64,
    /// Those of them that went to a time while the clock was wrong, or after.
    pub restores_past_clock_steps: u64,
    pub restores_refused: u64,

    pub full_syncs: u64,
    pub resumed_links: u64,
    /// Links that broke inside a command or a transaction.
    pub torn_links: u64,
    /// Full syncs because the backlog no longer reached back to the replica.
    pub outrun_backlogs: u64,
    pub relayed_batches: u64,
    pub replica_crashes: u64,
    /// What a replica served or recovered.
    pub replica_states_checked: u64,
    /// Those of them that had to equal the primary's newest.
    pub quiet_replicas_checked: u64,
}
