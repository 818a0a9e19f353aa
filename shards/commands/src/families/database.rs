//! Commands for a whole database.

use shardkeep_aof::ShardId;
use shardkeep_resp::{glob_match, parse_i64};
use shardkeep_store::ScanPosition;

use super::prelude::*;
use super::scan::{self, Scan};
use crate::{Sample, ShardSet};

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    let keyless = |name, arity, flags, handler| data(name, arity, flags, handler).keys(Keys::None);
    let drastic = WRITE | Flags::DANGEROUS;
    vec![
        keyless("dbsize", 1, READ | FAST, dbsize).route(Route::EachShard(Merge::Sum))
            .doc("Counts the keys of the database."),
        keyless("keys", 2, READ | Flags::DANGEROUS, keys).route(Route::EachShard(Merge::Concat))
            .doc("Gives every key that matches a pattern.").syntax("pattern:glob"),
        keyless("scan", -2, READ, scan).route(Route::AllUnless(scan_shard)).samples(scan_sample)
            .doc("Gives the next few keys of the database.")
            .syntax("cursor:int [MATCH pattern:glob] [COUNT count:int] [TYPE type]"),
        keyless("randomkey", 1, READ, randomkey).on_all_shards().samples(|_| Sample::Any)
            .doc("Gives any one key."),
        keyless("flushdb", -1, drastic, flushdb).route(Route::EachShard(Merge::Same))
            .doc("Deletes every key of the database.").syntax("[ASYNC | SYNC]"),
        keyless("flushall", -1, drastic, flushall).route(Route::EachShard(Merge::Same))
            .doc("Deletes every key of every database.").syntax("[ASYNC | SYNC]"),
        keyless("swapdb", 3, drastic | FAST, swapdb).route(Route::EachShard(Merge::Same))
            .doc("Exchanges two databases.").syntax("first:int second:int"),
    ]
}

fn key_count(db: &Db) -> usize {
    db.shards().iter().map(|shard| shard.keyspace.stats(db.number()).keys).sum()
}

fn live_entries<'a>(db: &'a Db) -> impl Iterator<Item = &'a Entry> {
    let entries = db.shards().iter().flat_map(|shard| shard.keyspace.entries(db.number()));
    entries.filter(|entry| !entry.is_expired(db.horizon_ms()))
}

fn dbsize(db: &mut Db, _: Args, out: &mut Reply) -> Result {
    out.count(key_count(db));
    Ok(())
}

fn keys(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let matching = live_entries(db).map(Entry::key).filter(|key| glob_match(&args[1], key));
    out.bulks(&matching.collect::<Vec<_>>());
    Ok(())
}

/// A SCAN cursor is a shard, above a position in its table.
fn split_cursor(cursor: u64) -> (u64, ScanPosition) {
    (cursor >> 32, ScanPosition(cursor as u32))
}

/// The first call may need all shards, so that a small database comes in one reply, as from Redis.
fn scan_shard(args: Args, shard_count: usize) -> Option<ShardSet> {
    let cursor = scan::cursor(&args[1]).ok().filter(|cursor| *cursor != 0)?;
    let shard = split_cursor(cursor).0.min(shard_count as u64 - 1);
    Some(ShardSet::from_iter([ShardId(shard as u16)]))
}

fn scan_sample(args: Args) -> Sample {
    let scan = Scan::parse(Options::new(args, 2), scan::Subject::Keys);
    Sample::First(scan.map_or(0, |scan| scan.items_left))
}

fn scan(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (mut shard_number, mut position) = split_cursor(scan::cursor(&args[1])?);
    let mut scan = Scan::parse(Options::new(args, 2), scan::Subject::Keys)?;
    let mut keys = Vec::new();
    let first = shard_number;
    for shard in db.shards().iter().filter(|shard| u64::from(shard.id.0) >= first) {
        if u64::from(shard.id.0) != shard_number {
            break;
        }
        let next = scan.run(position, |scan, from| {
            shard.keyspace.scan_about(db.number(), from, scan.items_left, |entry| {
                let is_wanted = scan
                    .kind
                    .is_none_or(|kind| kind.eq_ignore_ascii_case(entry.kind().name().as_bytes()));
                if scan.admits(entry.key()) && is_wanted && !entry.is_expired(db.horizon_ms()) {
                    keys.push(entry.key());
                }
            })
        });
        if let Some(next) = next {
            position = next;
            break;
        }
        (shard_number, position) = (shard_number + 1, ScanPosition::default());
    }
    let is_done = shard_number >= db.shard_count() as u64;
    scan::reply(out, if is_done { 0 } else { shard_number << 32 | u64::from(position.0) }, &keys);
    Ok(())
}

fn randomkey(db: &mut Db, _: Args, out: &mut Reply) -> Result {
    const TRIES: usize = 100;
    let (total, mut random) = (key_count(db), db.random());
    let pick = |_| {
        let mut rank = random.usize(..total.max(1));
        let shard = db.shards().iter().find(|shard| {
            let rest = rank.checked_sub(shard.keyspace.stats(db.number()).keys);
            rest.inspect(|rest| rank = *rest).is_none()
        })?;
        shard
            .keyspace
            .random(db.number(), &mut random)
            .filter(|entry| !entry.is_expired(db.horizon_ms()))
    };
    out.bulk_or_null((0..TRIES).find_map(pick).or_else(|| live_entries(db).next()).map(Entry::key));
    Ok(())
}

/// The memory is freed in the background in either mode.
fn check_flush_mode(args: Args) -> Result {
    let is_mode = |arg| matches!(Keyword::of(arg).get(), b"sync" | b"async");
    if args.len() <= 2 && args.from(1).all(is_mode) { Ok(()) } else { Err(Error::SYNTAX) }
}

fn flushdb(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    check_flush_mode(args)?;
    db.flush();
    db.track_flush();
    out.ok();
    Ok(())
}

fn flushall(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    check_flush_mode(args)?;
    let used = db.shards().iter().map(|shard| shard.keyspace.db_count()).fold(1, u32::max);
    (0..used).for_each(|number| db.in_database(number, Db::flush));
    db.track_flush();
    out.ok();
    Ok(())
}

fn swapdb(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let number =
        |arg, error| parse_i64(arg).filter(|n| i32::try_from(*n).is_ok()).ok_or(Error::new(error));
    let first = number(&args[1], "ERR invalid first DB index")?;
    let second = number(&args[2], "ERR invalid second DB index")?;
    let (first, second) = (db.checked_number(first)?, db.checked_number(second)?);
    if first != second {
        db.swap_databases(first, second);
        db.track_flush();
    }
    out.ok();
    Ok(())
}
