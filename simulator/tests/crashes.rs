use shardkeep_simulator::{Tally, run};

fn tally_of(seeds: impl IntoIterator<Item = u64>) -> Tally {
    let mut tally = Tally::default();
    for seed in seeds {
        run(seed, &mut tally).unwrap_or_else(|failure| panic!("seed {seed}: {failure}"));
    }
    tally
}

#[test]
fn the_guarantees_hold_through_thousands_of_crashes() {
    let tally = tally_of(0..200);
    assert!(tally.crashes >= 4_000);
    let assert_tried = |what: &str, counts: &[u64]| {
        assert!(counts.iter().all(|count| *count >= 20), "{what} was hardly tried: {tally:#?}");
    };
    assert_tried(
        "a kind of crash",
        &[
            tally.power_cuts,
            tally.during_start,
            tally.during_snapshot,
            tally.during_log_fault,
            tally.lost_tails,
            tally.dumps_checked,
        ],
    );
    assert_tried(
        "a family of commands",
        &[
            tally.string_writes,
            tally.bitmap_writes,
            tally.hyperloglog_writes,
            tally.list_writes,
            tally.set_writes,
            tally.hash_writes,
            tally.sorted_set_writes,
            tally.geo_writes,
            tally.stream_writes,
            tally.key_writes,
            tally.queue_writes,
            tally.cross_shard_writes,
            tally.chance_outcomes,
        ],
    );
    assert_tried(
        "a kind of script",
        &[tally.scripts, tally.function_calls, tally.half_done_scripts, tally.narrow_scripts],
    );
    assert_tried("a read that does not wait", &[tally.early_reads]);
    assert_tried("a read of any one shard", &[tally.random_keys]);
    assert_tried("an outcome of WATCH", &[tally.watches_held, tally.watches_broken]);
    assert_tried(
        "an end of a wait",
        &[tally.waiters_served, tally.cross_shard_waiters_served, tally.waiters_given_up],
    );
    assert_tried("a kind of expiry", &[tally.keys_expired, tally.fields_expired]);
    assert_tried("a policy of eviction", &tally.evictions);
    assert_tried(
        "a way to meet the limit",
        &[tally.evictions_by_writers, tally.refusals_for_memory],
    );
    assert_tried(
        "a switch of the log",
        &[tally.logs_turned_on, tally.during_turning_on, tally.starts_without_log],
    );
    assert_tried(
        "a mishap",
        &[
            tally.newer_dumps_taken,
            tally.lost_logs_replaced + tally.starts_refused,
            tally.clock_steps,
        ],
    );
    assert_tried(
        "an outcome of a restore",
        &[tally.restores_checked, tally.restores_past_clock_steps, tally.restores_refused],
    );
    assert_tried("a large encoding", &tally.large_values_recovered);
    assert_tried(
        "the recovery of a kind of data",
        &[
            tally.pending_entries_recovered,
            tally.expiring_fields_recovered,
            tally.libraries_recovered,
        ],
    );
    assert_tried(
        "something that a replica goes through",
        &[
            tally.full_syncs,
            tally.resumed_links,
            tally.torn_links,
            tally.outrun_backlogs,
            tally.relayed_batches,
            tally.replica_crashes,
            tally.replica_states_checked,
            tally.quiet_replicas_checked,
        ],
    );
}

#[test]
fn a_seed_replays_its_run() {
    let [first, again, other] = [0..24, 0..24, 24..25].map(tally_of);
    assert!(first == again && tally_of([7]) != other);
    let Tally { scripts, waiters_served, full_syncs, chance_outcomes, evictions, .. } = first;
    let counts = [scripts, waiters_served, full_syncs, chance_outcomes, evictions.iter().sum()];
    assert!(!counts.contains(&0), "these seeds lack a feature: {first:#?}");
}
