//! Idempotent producers, across restarts, snapshots and time.

use shardkeep_testkit::{Client, cmd, wait_until};

use super::{ask, fill, info, pending};
use crate::support::clock::{server_with_own_clock, set_clock};
use crate::support::data::write;
use crate::support::{Shards, WITH_AOF, rewrite, spread_keys};

const STATE: &[&str] = &["idmp-duration", "idmp-maxsize", "pids-tracked", "iids-tracked"];

fn add(client: &mut Client, key: &str, own_id: u32) -> String {
    ask(client, cmd!["XADD", key, "MAXLEN", 1, "IDMP", "p", own_id, "*", "f", "v"])
}

#[test]
fn a_retry_is_recognised_after_a_restart_under_other_settings_and_in_every_copy() {
    let [source, copied, restored, loaded] = spread_keys("stream");
    let mut server = Shards(4).start(&[WITH_AOF, &["--stream-idmp-maxsize", "3"]].concat());
    let mut client = server.client();
    let added: Vec<_> = (0..4).map(|own_id| add(&mut client, &loaded, own_id)).collect();
    rewrite(&mut client);
    let replayed: Vec<_> = (0..4).map(|own_id| add(&mut client, &source, own_id)).collect();
    let payload = client.call(cmd!["DUMP", loaded]);
    write(
        &mut client,
        [cmd!["COPY", loaded, copied], cmd!["RESTORE", restored, 0, payload.bytes()]],
    );

    let others = ["--stream-idmp-maxsize", "1", "--stream-idmp-duration", "7"];
    Shards(2).restart(&mut server, &[WITH_AOF, &others].concat());
    let mut client = server.client();
    for (key, added) in
        [(source, &replayed), (copied, &added), (restored, &added), (loaded, &added)]
    {
        assert_eq!(info(&mut client, &key, STATE), "100 3 1 3", "{key}");
        assert_eq!(info(&mut client, &key, &["length", "max-deleted-entry-id"]), "1 0-0");
        for own_id in 1..4 {
            assert_eq!(add(&mut client, &key, own_id), added[own_id as usize], "{key}");
        }
        assert!(!added.contains(&add(&mut client, &key, 0)), "the oldest was dropped");
    }
    client.call("XADD plain * f v");
    assert_eq!(info(&mut client, "plain", STATE), "7 1 0 0");
}

#[test]
fn an_id_that_has_expired_can_be_used_again_and_a_replay_agrees() {
    let mut server = server_with_own_clock();
    Shards(1).restart(&mut server, WITH_AOF);
    let mut client = server.client();
    let first = add(&mut client, "s", 1);
    set_clock(&server, "+60");
    let second = add(&mut client, "s", 2);
    assert_eq!(add(&mut client, "s", 1), first);

    set_clock(&server, "+120");
    wait_until("the first has expired", || info(&mut client, "s", STATE) == "100 100 1 1");
    let again = add(&mut client, "s", 1);
    assert_ne!(again, first);
    server.restart();
    let mut client = server.client();
    assert_eq!([add(&mut client, "s", 1), add(&mut client, "s", 2)], [again, second]);
}

#[test]
fn a_snapshot_holds_producers_and_released_entries_as_they_were() {
    let mut server = Shards(4).start(&["--save", ""]);
    let mut client = server.client();
    fill(&mut client, "s", 2);
    let add = |n: u32| cmd!["XADD", "s", "IDMP", n % 50, n, "*", "f", "v"];
    write(&mut client, (0..3000).map(add).chain(["XNACK s g FAIL IDS 1 2 FORCE".into()]));
    let (first, everything) = (client.call(add(0)), client.call("XINFO STREAM s FULL"));

    let changes = ["BGSAVE", "XCFGSET s IDMP-MAXSIZE 1", "XNACK s g FATAL IDS 2 1 2 FORCE"];
    write(&mut client, changes);
    client.wait_for_background_work();
    server.restart();
    let mut client = server.client();
    assert_eq!(client.call("XINFO STREAM s FULL"), everything);
    assert_eq!(
        (client.call(add(0)), pending(&mut client, "s")),
        (first, vec!["2-0::0".to_owned()])
    );
}
