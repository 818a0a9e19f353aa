//! MONITOR, SLOWLOG, LATENCY, MEMORY and DEBUG.

use shardkeep_testkit::{Client, Value, cmd};

use crate::support::data::write;
use crate::support::replies::{pushed, spelled};
use crate::support::{Shards, WITH_AOF};

on_1_and_4_shards!(
    a_monitor_sees_commands_in_order_without_secrets,
    the_slow_log_abridges_and_redacts,
    a_blocked_command_enters_the_slow_log_when_it_ends,
    a_sleep_is_recorded_as_a_delay,
    run_times_are_counted_over_all_cores,
    memory_figures_follow_the_data,
);

fn a_monitor_sees_commands_in_order_without_secrets(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let (mut monitor, mut client) = (server.client(), server.client());
    monitor.ok("MONITOR");
    client.call(cmd!["SET", "k", b"a \"b\"\r\n\xff"]);
    client.pipeline([
        "GET k",
        "SELECT 2",
        "CONFIG GET port",
        "AUTH secret",
        "HELLO 2 AUTH default secret",
    ]);
    client.pipeline(["MULTI", "INCR n", "EXEC", "WATCH n", "INCR n", "MULTI", "DEL n", "EXEC"]);
    for (db, words) in [
        (0, r#""SET" "k" "a \"b\"\r\n\xff""#),
        (0, r#""GET" "k""#),
        (2, r#""SELECT" "2""#),
        (2, r#""AUTH" "(redacted)""#),
        (2, r#""HELLO" "2" "AUTH" "(redacted)" "(redacted)""#),
        (2, r#""MULTI""#),
        (2, r#""INCR" "n""#),
        (2, r#""EXEC""#),
        (2, r#""WATCH" "n""#),
        (2, r#""INCR" "n""#),
        (2, r#""MULTI""#),
        (2, r#""EXEC""#),
    ] {
        let line = spelled(monitor.read());
        assert!(
            line.contains(&format!(" [{db} 127.0.0.1:")) && line.ends_with(&format!("] {words}")),
            "{line}"
        );
    }
    assert_eq!(monitor.call("RESET"), Value::simple("RESET"));
    client.call("GET k");
    assert!(pushed(&mut monitor).is_empty());
}

/// The words of each entry, the oldest first.
fn slow_commands(client: &mut Client) -> Vec<String> {
    let entries = client.call("SLOWLOG GET -1").into_items().into_iter().rev();
    entries.map(|entry| spelled(entry.into_items().remove(3))).collect()
}

fn the_slow_log_abridges_and_redacts(shards: Shards) {
    let server = shards.start(&["--slowlog-log-slower-than", "0", "--slowlog-max-len", "5"]);
    let mut client = server.client();
    client.ok("CLIENT SETNAME tester");
    client.ok("CONFIG SET hz 10 masterauth secret");
    client.call(format!("MIGRATE 127.0.0.1 {} missing 0 10 AUTH2 user secret", server.port()));
    client.ok(cmd!["SET", "k", "v".repeat(130)]);
    client.call(cmd!["DEL"].args(["k"; 40]));
    client.ok("CONFIG SET slowlog-log-slower-than -1");
    let expected = [
        "CLIENT SETNAME tester".to_owned(),
        "CONFIG SET hz 10 masterauth (redacted)".to_owned(),
        format!("MIGRATE 127.0.0.1 {} missing 0 10 AUTH2 (redacted) (redacted)", server.port()),
        format!("SET k {}... (2 more bytes)", "v".repeat(128)),
        format!("DEL {}... (10 more arguments)", "k ".repeat(30)),
    ];
    assert_eq!(slow_commands(&mut server.client()), expected);
    assert!(spelled(client.call("SLOWLOG GET 1")).ends_with(" tester"));
    assert_eq!(client.call("SLOWLOG GET -2").error_code(), Some("ERR"));
    assert_eq!(client.call("SLOWLOG LEN").int(), 5);
    client.ok("SLOWLOG RESET");
    assert_eq!(client.call("SLOWLOG LEN").int(), 0);
}

fn a_blocked_command_enters_the_slow_log_when_it_ends(shards: Shards) {
    let server = shards.start(&["--slowlog-log-slower-than", "0"]);
    let (mut waiter, mut client, pop) = (server.client(), server.client(), "BLPOP q 0".to_owned());
    waiter.send(pop.clone());
    client.wait_for_info("blocked_clients", "1");
    assert!(!slow_commands(&mut client).contains(&pop));
    client.call("RPUSH q job");
    waiter.read();
    assert!(slow_commands(&mut client).contains(&pop));
}

fn a_sleep_is_recorded_as_a_delay(shards: Shards) {
    let mut server = shards.start(&[]);
    assert!(
        spelled(server.client().call("DEBUG SLEEP 0")).starts_with("ERR DEBUG command not allowed")
    );
    shards.restart(
        &mut server,
        &["--enable-debug-command", "local", "--latency-monitor-threshold", "20"],
    );
    let mut client = server.client();
    for refused in ["DEBUG SLEEP -1", "DEBUG SLEEP nan", "DEBUG SEGFAULT", "LATENCY GRAPH nothing"]
    {
        assert_eq!(client.call(refused).error_code(), Some("ERR"), "{refused}");
    }
    client.ok("DEBUG SLEEP 0.03");
    assert!(slow_commands(&mut client).contains(&"DEBUG SLEEP 0.03".to_owned()));
    assert!(spelled(client.call("LATENCY LATEST")).starts_with("command "));
    assert!(!client.call("LATENCY HISTORY command").into_items().is_empty());
    assert!(client.call("LATENCY GRAPH command").text().contains('#'));
    assert!(client.call("LATENCY DOCTOR").text().starts_with("command: "));
    client.ok("CONFIG SET latency-monitor-threshold 0");
    assert_eq!(client.call("LATENCY RESET command nothing").int(), 1);
    assert!(client.call("LATENCY HISTORY command").into_items().is_empty());
}

fn run_times_are_counted_over_all_cores(shards: Shards) {
    let server = shards.start(&[]);
    let mut clients = [(); 4].map(|()| server.client());
    clients.iter_mut().for_each(|client| write(client, ["SET k v"; 25]));
    let client = &mut clients[0];
    client.ok("CONFIG SET latency-tracking no");
    client.ok("SET k v");
    let histogram = spelled(client.call("LATENCY HISTOGRAM set get nothing"));
    assert!(
        histogram.starts_with("set calls 100 histogram_usec ") && histogram.ends_with(" 100"),
        "{histogram}"
    );
    client.ok("CONFIG SET latency-tracking yes");
    assert!(client.info_field("latency_percentiles_usec_set").contains(",p99.9="));
    client.ok("CONFIG RESETSTAT");
    assert_eq!(spelled(client.call("LATENCY HISTOGRAM set")), "");
}

fn memory_figures_follow_the_data(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    write(&mut client, (0..8).map(|key| cmd!["SETRANGE", key, 1 << 20, "x"]));
    let stats = client.call("MEMORY STATS").into_pairs();
    let figure = |name| stats.iter().find(|(field, _)| field.text() == name).unwrap().1.int();
    assert_eq!(figure("keys.count"), 8);
    assert!(figure("dataset.bytes") > 8 << 20);
    assert_eq!(figure("dataset.bytes") + figure("overhead.total"), figure("total.allocated"));
    assert!(client.call("MEMORY DOCTOR").text().contains(" in use"));
    assert!(client.call("MEMORY MALLOC-STATS").text().contains("mimalloc"));
    client.ok("MEMORY PURGE");
}
