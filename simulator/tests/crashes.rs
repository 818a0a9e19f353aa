use shardkeep_simulator::{Tally, run};

#[test]
fn the_guarantees_hold_through_thousands_of_crashes() {
    let mut tally = Tally::default();
    for seed in 0..150 {
        run(seed, &mut tally).unwrap_or_else(|failure| panic!("seed {seed}: {failure}"));
    }
    assert!(tally.crashes >= 3_000);
    let Tally {
        power_cuts,
        during_start,
        during_snapshot,
        during_log_fault,
        lost_tails,
        dumps_checked,
        ..
    } = tally;
    let counts =
        [power_cuts, during_start, during_snapshot, during_log_fault, lost_tails, dumps_checked];
    assert!(counts.iter().all(|count| *count >= 20), "a kind of crash was hardly tried: {tally:?}");
}

#[test]
fn a_seed_replays_its_run() {
    let tallies = [7, 7, 8].map(|seed| {
        let mut tally = Tally::default();
        run(seed, &mut tally).unwrap();
        tally
    });
    assert!(tallies[0] == tallies[1] && tallies[0] != tallies[2]);
}
