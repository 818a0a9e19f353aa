//! Each writer counts up on several shards at once, so a recovered state shows both whether it is
//! whole and how old it is.

use std::thread;
use std::time::{Duration, Instant};

use shardkeep_testkit::{Client, Command, cmd};

use crate::volume::Format;
use crate::{stacked_volumes, start_on};

on_ext4_and_xfs!(
    a_power_cut_under_always_loses_no_acknowledged_write,
    a_power_cut_under_everysec_loses_about_a_second,
    a_power_cut_under_no_leaves_a_state_that_existed,
    an_endless_script_does_not_hold_back_the_sync_of_earlier_writes,
);

const WRITERS: usize = 3;
const KEYS: usize = 6;
/// The second that `everysec` promises, and as much again for the tick and a busy machine.
const ABOUT_A_SECOND: Duration = Duration::from_secs(2);

fn a_power_cut_under_always_loses_no_acknowledged_write(format: Format) {
    cut_power_repeatedly(format, "always", Some(Duration::ZERO));
}

fn a_power_cut_under_everysec_loses_about_a_second(format: Format) {
    cut_power_repeatedly(format, "everysec", Some(ABOUT_A_SECOND));
}

fn a_power_cut_under_no_leaves_a_state_that_existed(format: Format) {
    cut_power_repeatedly(format, "no", None);
}

fn keys(writer: usize) -> impl Iterator<Item = String> {
    (0..KEYS).map(move |key| format!("w{writer}:{key}"))
}

/// Returns when each count, from 1 on, was acknowledged.
fn count_up(mut client: Client, writer: usize) -> Vec<Instant> {
    let mut acknowledged = Vec::new();
    loop {
        let count = (acknowledged.len() + 1).to_string();
        let mset = keys(writer).fold(cmd!["MSET"], |mset: Command, key| mset.arg(key).arg(&count));
        let Ok(reply) = client.try_call(mset) else { return acknowledged };
        assert_eq!(reply.error_code(), None);
        acknowledged.push(Instant::now());
    }
}

fn cut_power_repeatedly(format: Format, policy: &str, may_lose: Option<Duration>) {
    let cuts = std::env::var("SHARDKEEP_POWER_CUTS").map_or(2, |cuts| cuts.parse().unwrap());
    for cut in 0..cuts {
        let (volumes, mut random) = (stacked_volumes(format), fastrand::Rng::with_seed(cut));
        // Every other run rewrites all the time, so that cuts fall into rewrites too.
        let min_size = if cut % 2 == 0 { "64mb" } else { "16kb" };
        let mut server = start_on(
            &volumes.0,
            4,
            &["--appendfsync", policy, "--auto-aof-rewrite-min-size", min_size],
        );
        let clients = (0..WRITERS).map(|writer| (server.client(), writer));
        let writers: Vec<_> = clients
            .map(|(client, writer)| thread::spawn(move || count_up(client, writer)))
            .collect();
        thread::sleep(ABOUT_A_SECOND + Duration::from_millis(random.u64(..1_000)));
        // The promise of a second holds while the disk keeps up.
        let slow_sync =
            Duration::from_millis(server.client().info_number("aof_current_fsync_time_ms") as u64);
        let cut_at = Instant::now();
        server.kill9();

        let remains = volumes.0.after_power_cut(&volumes.1);
        let restarted = start_on(&remains, random.usize(1..=4), &[]);
        for (writer, thread) in writers.into_iter().enumerate() {
            let acknowledged = thread.join().unwrap();
            let values =
                restarted.client().call(keys(writer).fold(cmd!["MGET"], Command::arg)).into_items();
            assert!(values.iter().all(|value| *value == values[0]), "half an MSET: {values:?}");
            let count = if values[0].is_null() { 0 } else { values[0].text().parse().unwrap() };
            let promised = match may_lose {
                Some(Duration::ZERO) => acknowledged.len(),
                Some(span) => {
                    acknowledged.partition_point(|at| *at + span + 2 * slow_sync < cut_at)
                }
                None => 0,
            };
            assert!(
                (promised..=acknowledged.len() + 1).contains(&count),
                "{count} of {promised} promised"
            );
            let lost = acknowledged
                .get(count)
                .map_or(Duration::ZERO, |at| cut_at.saturating_duration_since(*at));
            println!(
                "{policy}, cut {cut}: {count} of {} writes, {} ms lost",
                acknowledged.len(),
                lost.as_millis()
            );
        }
    }
}

fn an_endless_script_does_not_hold_back_the_sync_of_earlier_writes(format: Format) {
    let volumes = stacked_volumes(format);
    let mut server = start_on(&volumes.0, 1, &[]);
    let mut client = server.client();
    // At most the first of these can fall due for a sync before the script starts.
    client.ok("SET key first");
    client.ok("SET key second");
    client.send(cmd!["EVAL", "while true do end", "0"]);
    // Still far less than the kernel waits before it writes pages out by itself.
    thread::sleep(3 * ABOUT_A_SECOND);
    server.kill9();
    let remains = volumes.0.after_power_cut(&volumes.1);
    assert_eq!(start_on(&remains, 1, &[]).client().call("GET key").text(), "second");
}
