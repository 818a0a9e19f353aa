//! Commands that grow the data meet the limit inside a pipeline as they would one by one.

use shardkeep_testkit::{Command, Value, cmd, wait_until};

use super::*;
use crate::support::{Shards, WITH_AOF};

on_1_and_4_shards!(
    a_pipeline_stops_at_the_limit_and_at_one_place,
    a_pipeline_of_large_growths_evicts_as_it_goes,
    a_refused_transaction_does_nothing_and_a_begun_one_ends,
);

/// Each way adds a little under 1 MiB under the key `day<n>`, with its last command.
fn ways_to_grow(n: usize) -> [Vec<Command>; 9] {
    let (key, bytes) = (format!("day{n}"), 900_000);
    [
        vec![cmd!["SETBIT", key, bytes * 8, 1]],
        vec![cmd!["SETRANGE", key, bytes, "x"]],
        vec![cmd!["BITFIELD", key, "SET", "u8", format!("#{bytes}"), 1]],
        vec![cmd!["COPY", "source", key]],
        vec![cmd!["BITOP", "NOT", key, "source"]],
        vec![cmd!["SET", key, vec![b'v'; bytes]]],
        vec![cmd!["MSET", key, vec![b'v'; bytes], "source:a", 1, "source:b", 1]],
        vec![cmd!["EVAL", "return redis.call('SETRANGE', ARGV[1], ARGV[2], 'x')", 0, key, bytes]],
        vec![
            cmd!["MULTI"],
            cmd!["INCR", "source:n"],
            cmd!["SETRANGE", key, bytes, "x"],
            cmd!["EXEC"],
        ],
    ]
}

fn start_over(client: &mut Client, policy: &str) -> i64 {
    write(client, ["CONFIG SET maxmemory 0", "FLUSHALL", "SETRANGE source 900000 x"]);
    let limit = counted(client) + 5 * MB;
    set_limit(client, policy, limit);
    limit
}

fn a_pipeline_stops_at_the_limit_and_at_one_place(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let mut client = server.client();
    for (policy, way) in
        ["noeviction", "volatile-lru"].iter().flat_map(|it| (0..9).map(move |n| (it, n)))
    {
        let (limit, len) = (start_over(&mut client, policy), ways_to_grow(0)[way].len());
        let replies = client.pipeline((0..20).flat_map(|n| ways_to_grow(n)[way].clone()));
        let codes: Vec<_> = replies.chunks(len).map(|unit| unit[len - 1].error_code()).collect();
        let accepted = codes.iter().take_while(|code| code.is_none()).count();
        assert!((5..=6).contains(&accepted), "way {way}: {codes:?}");
        assert!(
            codes[accepted..].iter().all(|it| matches!(it, Some("OOM" | "EXECABORT"))),
            "{codes:?}"
        );
        assert_eq!(count_keys(&mut client, "day*"), accepted);
        assert!(counted(&mut client) < limit + MB + 4096);
    }
    let stats = client.info_field("cmdstat_setbit");
    assert!(stats.ends_with("failed_calls=0") && !stats.contains("rejected_calls=0"), "{stats}");
}

fn a_pipeline_of_large_growths_evicts_as_it_goes(shards: Shards) {
    let server = shards.start(&["--save", ""]);
    let mut client = server.client();
    let limit = counted(&mut client) + 20 * MB;
    set_limit(&mut client, "allkeys-lru", limit);
    let growths = (0..60).map(|n| cmd!["SETBIT", format!("day{n}"), 30_000_000, 1]);
    let replies = client.pipeline(growths.chain([cmd!["DBSIZE"]]));
    assert_eq!(replies[..60], vec![Value::Int(0); 60]);
    assert!((4..=5).contains(&replies[60].int()), "{:?}", replies[60]);
    wait_until("the limit holds", || counted(&mut client) <= limit);
}

fn a_refused_transaction_does_nothing_and_a_begun_one_ends(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let mut client = server.client();
    start_over(&mut client, "noeviction");
    let replies = client.pipeline(
        "MULTI; SETRANGE a 6000000 x; SET b 1; SET c 1; EXEC; \
         WATCH b; MULTI; DEL b; SET d 1; EXEC; MULTI; DEL c; EXEC; GET b"
            .split("; "),
    );
    assert_eq!(replies[4], Value::Array(vec![Value::Int(6_000_001), Value::ok(), Value::ok()]));
    assert_eq!(replies[9].error_code(), Some("EXECABORT"));
    assert_eq!(replies[12..], [Value::Array(vec![Value::Int(1)]), Value::bulk("1")]);
}
