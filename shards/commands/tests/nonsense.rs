//! Every data command gets seeded nonsense for arguments. None may panic, and whatever they did must
//! replay from the frames that they logged.

use std::collections::BTreeMap;

use shardkeep_aof::{FrameBody, Merger, ShardId};
use shardkeep_commands::{Caller, Command, Db, Run, Settings, Shard, Table};
use shardkeep_resp::{CommandList, Protocol};
use shardkeep_store::Kind;

const SHARDS: usize = 3;
const KEYS: &str = "string number set list hash zset stream hll geo missing";
const NUMBERS: &str = "0 0 1 1 1 2 2 3 -1 -1 -2 10 100 0.5 -0 1e308 inf -inf nan (1 2147483647 \
    4294967296 9223372036854775807 -9223372036854775807 -9223372036854775808 18446744073709551615";
const WORDS: &str = "a b g c * - + $ > ~ = [a (b 0-1 1-* 5-5 18446744073709551615-18446744073709551615 \
    u8 i64 u63 #1 km m nx xx gt lt ch incr ex px exat pxat keepttl persist get set incrby overflow sat \
    fail left right min max before after count match type limit rank maxlen minid withscores withscore \
    withvalues novalues byscore bylex rev weights aggregate fields streams group block noack mkstream \
    entriesread entriesadded maxdeletedid idle time retrycount force justid lastid full store storedist \
    by alpha desc asc any withcoord withdist frommember fromlonlat byradius bybox and or xor not bit \
    byte len idx minmatchlen db replace absttl ifeq ifne ifdeq ifdne fnx fxx diff diff1 andor one \
    noscores bypolygon byint byfloat lbound ubound saturate enx exactly obo bulk approx";
const SET_UP: &[&str] = &[
    "set string abc",
    "set number 7",
    "sadd set a b 1",
    "rpush list a b 1 2",
    "hset hash a 1 b x",
    "zadd zset 1 a 2 b inf c",
    "xadd stream 1-1 a 1",
    "xadd stream 5-5 b 2",
    "xgroup create stream g 0",
    "xreadgroup group g c count 1 streams stream >",
    "pfadd hll a b",
    "geoadd geo 1 1 a 2 2 b",
];

fn nonsense(command: &Command, random: &mut fastrand::Rng) -> Vec<&'static str> {
    let mut words: Vec<_> = command.name.split('|').collect();
    let len = command.arity.unsigned_abs() as usize
        + if command.arity < 0 { random.usize(..5) } else { 0 };
    let first = words.len();
    while words.len() < len {
        let pools = if words.len() == first {
            [KEYS, KEYS, KEYS, NUMBERS]
        } else {
            [KEYS, NUMBERS, NUMBERS, WORDS]
        };
        let pool: Vec<_> = pools[random.usize(..4)].split_whitespace().collect();
        words.push(pool[random.usize(..pool.len())]);
    }
    words
}

fn logging_shards() -> Vec<Shard> {
    let mut shards: Vec<_> = ShardId::all(SHARDS).map(|id| Shard::new(id, 1)).collect();
    shards.iter_mut().for_each(|shard| shard.effects = Some(FrameBody::default()));
    shards
}

/// The kind and expiry of each key, by database and name.
type Outline<'a> = BTreeMap<(u32, &'a [u8]), (Kind, Option<i64>)>;

fn outline(shard: &Shard) -> Outline<'_> {
    let in_db = |db| {
        shard
            .keyspace
            .entries(db)
            .map(move |entry| ((db, entry.key()), (entry.kind(), entry.expiry_ms())))
    };
    (0..shard.keyspace.db_count()).flat_map(in_db).collect()
}

#[test]
fn nonsense_panics_no_command_and_replays() {
    let seeds =
        std::env::var("SHARDKEEP_TEST_ROUNDS").map_or(300, |rounds| rounds.parse().unwrap());
    let settings = Settings { max_string_bytes: 1 << 16, ..Settings::default() };
    // PFSELFTEST has no arguments, and takes long.
    let commands: Vec<_> = Table::get()
        .all()
        .filter(|row| matches!(row.run, Run::Data(_)) && row.name != "pfselftest")
        .collect();
    for seed in 0..seeds {
        let (mut random, mut shards) = (fastrand::Rng::with_seed(seed), logging_shards());
        let caller = Caller {
            protocol: if seed % 2 == 0 { Protocol::Resp2 } else { Protocol::Resp3 },
            ..Caller::default()
        };
        let mut lines: Vec<Vec<_>> = SET_UP.iter().map(|line| line.split(' ').collect()).collect();
        let few = [(); 4].map(|()| commands[random.usize(..commands.len())]);
        lines.extend((0..100).map(|index| nonsense(few[index % few.len()], &mut random)));
        for (call, words) in (0..).zip(&lines) {
            let (list, mut reply) = (CommandList::of(words), Vec::new());
            let command = Table::get().resolve(list.get(0)).ok().unwrap();
            let mut db = Db::new(&mut shards, SHARDS, &settings, 1_000_000 + i64::from(call) * 50);
            let run = std::panic::AssertUnwindSafe(|| {
                db.execute(command, list.get(0), &caller, (call, None), &mut reply)
            });
            assert!(
                std::panic::catch_unwind(run).is_ok() && reply.ends_with(b"\r\n"),
                "seed {seed}: {words:?}"
            );
        }

        let (mut merger, mut copies, settings) =
            (Merger::default(), logging_shards(), settings.for_replay());
        for effects in shards.iter_mut().flat_map(|shard| &mut shard.effects) {
            assert_eq!(merger.add_body(&effects.take_body(Vec::new())), Ok(()), "seed {seed}");
        }
        let mut db = Db::new(&mut copies, SHARDS, &settings, 9_000_000).replaying();
        let replayed = merger.finish_ticket(0, &mut |unit| {
            unit.commands().try_for_each(|(number, args)| {
                db.replay(number, args, &mut Vec::new())
                    .map_err(|error| format!("{args:?}: {error}"))
            })
        });
        assert_eq!(replayed, Ok(()), "seed {seed}");
        assert!(copies.iter().map(outline).eq(shards.iter().map(outline)), "seed {seed}");
    }
}
