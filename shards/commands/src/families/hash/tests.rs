//! Field expiry with the clock and the sweep in the test's hands.

use shardkeep_aof::ShardId;
use shardkeep_resp::CommandList;

use crate::{Caller, Class, Db, Event, Settings, Shard, Table};

/// Runs a command at `now_ms`. Returns its reply with spaces for line ends, and its notifications.
fn run(shard: &mut Shard, now_ms: i64, line: &str) -> (String, Vec<String>) {
    let settings = Settings { notify: Class::from_letters("KA"), ..Settings::default() };
    settings.subscriptions.add(crate::Topic::Pattern, b"*");
    let (words, caller) = (CommandList::of(&Vec::from_iter(line.split(' '))), Caller::default());
    let command = Table::get().resolve(words.get(0)).ok().unwrap();
    let (mut db, mut out) =
        (Db::new(std::slice::from_mut(shard), 1, &settings, now_ms), Vec::new());
    db.execute(command, words.get(0), &caller, (0, None), &mut out);
    let events = db.into_events().into_iter().filter_map(|(_, event)| match event {
        Event::Message { payload, .. } => String::from_utf8(payload).ok(),
        _ => None,
    });
    (String::from_utf8(out).unwrap().trim_end().replace("\r\n", " "), events.collect())
}

/// Adds a hash with a lasting field, and `count` numbered ones that expire after time 100.
fn fill(shard: &mut Shard, key: &str, count: usize) {
    let numbers = |each: fn(usize) -> String| (0..count).map(each).collect::<String>();
    run(shard, 0, &format!("HSET {key} kept v{}", numbers(|n| format!(" {n} 7"))));
    run(shard, 0, &format!("HPEXPIRE {key} 100 FIELDS {count}{}", numbers(|n| format!(" {n}"))));
}

#[test]
fn reads_hide_expired_fields_and_writes_delete_those_that_they_name() {
    for count in [3, 2_000] {
        let shard = &mut Shard::new(ShardId(0), 1);
        fill(shard, "h", count);
        assert_eq!(run(shard, 100, "HGET h 0").0, "$1 7");
        for (read, reply) in [
            ("HMGET h 0 kept", "*2 $-1 $1 v"),
            ("HLEN h", ":1"),
            ("HGETALL h", "*2 $4 kept $1 v"),
            ("HRANDFIELD h 5", "*1 $4 kept"),
            ("HRANDFIELD h -2", "*2 $4 kept $4 kept"),
            ("HSCAN h 0 COUNT 9999 NOVALUES", "*2 $1 0 *1 $4 kept"),
            ("HTTL h FIELDS 2 0 kept", "*2 :-2 :-1"),
        ] {
            assert_eq!(run(shard, 101, read), (reply.into(), vec![]), "{read}");
        }
        let (reply, events) = run(shard, 101, "HINCRBY h 0 1");
        assert_eq!((reply, events.join(" ")), (":1".into(), "hexpired hincrby".into()));
        assert_eq!(run(shard, 101, "HPERSIST h FIELDS 1 1").0, "*1 :-2");
        assert_eq!(shard.stats.expired_fields, 2);

        run(shard, 101, "HDEL h 0 kept");
        assert_eq!(run(shard, 101, "EXISTS h").0, ":0");
        assert_eq!(run(shard, 101, "LPUSH h v").1, ["hexpired", "del", "lpush"]);
        assert_eq!(shard.stats.expired_fields, count as u64);
    }
}

#[test]
fn the_sweep_goes_in_slices_through_one_large_hash_or_many_small_ones() {
    for (hashes, fields) in [(1, 20_000), (500, 40)] {
        let (mut shards, settings) = ([Shard::new(ShardId(0), 1)], Settings::default());
        (0..hashes).for_each(|key| fill(&mut shards[0], &key.to_string(), fields));
        let mut is_done = false;
        while !is_done {
            let before = shards[0].stats.expired_fields;
            is_done = Db::new(&mut shards, 1, &settings, 101).sweep_expired(1);
            assert!(shards[0].stats.expired_fields - before < 2_000);
        }
        assert_eq!(shards[0].stats.expired_fields, 20_000);
        assert!(!shards[0].keyspace.may_have_due(0, i64::MAX));
    }
}
