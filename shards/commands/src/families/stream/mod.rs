//! Streams and their consumer groups.

mod budget;
mod claim;
mod delete;
mod group;
pub(crate) mod id;
mod idempotency;
mod info;
mod lag;
mod range;
mod read;
mod release;
mod request;
mod trim;
mod write;

use shardkeep_store::value::StreamId;
use smallvec::SmallVec;
pub(crate) use write::MAX_RECORD_BYTES;

use super::prelude::*;

const IDS_PER_LOGGED_COMMAND: usize = 1024;

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    let subcommand = |name, arity, flags, handler| data(name, arity, flags, handler).keys(Keys::at(2));
    vec![
        data("xadd", -5, GROW | FAST, write::xadd).doc("Adds an entry to a stream, and may trim it.")
            .syntax("key [NOMKSTREAM] [KEEPREF | DELREF | ACKED] [IDMPAUTO producer | IDMP producer own-id] \
                [<MAXLEN | MINID> [= | ~] threshold [LIMIT count:int]] <* | id> <field value>..."),
        data("xtrim", -4, WRITE, write::xtrim).doc("Removes a stream's oldest entries.")
            .syntax("key <MAXLEN | MINID> [= | ~] threshold [LIMIT count:int] [KEEPREF | DELREF | ACKED]"),
        data("xdel", -3, WRITE | FAST, write::xdel).doc("Removes entries from a stream by id.")
            .syntax("key id..."),
        data("xdelex", -5, WRITE | FAST, delete::xdelex)
            .doc("Removes entries by id, with a rule for the groups that need them.")
            .syntax("key [KEEPREF | DELREF | ACKED] <IDS numids:int id...>"),
        data("xcfgset", -2, WRITE | FAST, idempotency::xcfgset)
            .doc("Sets how many ids of idempotent producers a stream keeps, and how long.")
            .syntax("key [IDMP-DURATION seconds:int] [IDMP-MAXSIZE count:int]"),
        data("xidmprecord", 5, GROW | FAST, idempotency::xidmprecord)
            .doc("Notes an idempotent producer's id for an entry.")
            .syntax("key producer own-id id"),
        data("xsetid", -3, GROW | FAST, write::xsetid).doc("Sets a stream's last id and its counters.")
            .syntax("key last-id [ENTRIESADDED count:int] [MAXDELETEDID id]"),
        data("xlen", 2, READ | FAST, range::xlen).doc("Counts a stream's entries.")
            .syntax("key"),
        data("xrange", -4, READ, range::xrange).doc("Gives the entries between two ids, oldest first.")
            .syntax("key first last [COUNT count:int]"),
        data("xrevrange", -4, READ, range::xrevrange).doc("Gives the entries between two ids, newest first.")
            .syntax("key last first [COUNT count:int]"),
        data("xread", -4, READ | Flags::BLOCKING, read::xread)
            .keys(Keys::Found(request::keys)).listed_keys([0; 3])
            .doc("Gives the entries after an id in each of some streams, or waits for one.")
            .syntax("[COUNT count:int] [MAXCOUNT count:int] [MAXSIZE bytes:int] \
                [BLOCK milliseconds:int] <STREAMS key... id...>"),
        data("xreadgroup", -7, WRITE | Flags::BLOCKING, read::xreadgroup)
            .keys(Keys::Found(request::keys)).listed_keys([0; 3])
            .doc("Gives a consumer its group's next entries or its own pending ones, or waits.")
            .syntax("<GROUP group consumer> [COUNT count:int] [MAXCOUNT count:int] [MAXSIZE bytes:int] \
                [BLOCK milliseconds:int] [CLAIM least-idle-ms:int] [NOACK] <STREAMS key... id...>"),
        data("xack", -4, WRITE | FAST, group::xack).doc("Takes entries off a group's pending list.")
            .syntax("key group id..."),
        data("xackdel", -6, WRITE | FAST, delete::xackdel)
            .doc("Acknowledges entries, and removes them from the stream.")
            .syntax("key group [KEEPREF | DELREF | ACKED] <IDS numids:int id...>"),
        data("xnack", -7, WRITE | FAST, release::xnack)
            .doc("Gives pending entries back to their group, to be claimed at once.")
            .syntax("key group <SILENT | FAIL | FATAL> <IDS numids:int id...> [RETRYCOUNT count:int] [FORCE]"),
        data("xpending", -3, READ, info::xpending).doc("Sums up or lists a group's pending entries.")
            .syntax("key group [[IDLE least-idle-ms:int] first last count:int [consumer]]"),
        data("xclaim", -6, WRITE | FAST, claim::xclaim).doc("Hands named pending entries to a consumer.")
            .syntax("key group consumer least-idle-ms:int id... [IDLE milliseconds:int] \
                [TIME unix-milliseconds:time] [RETRYCOUNT count:int] [FORCE] [JUSTID] [LASTID id]"),
        data("xautoclaim", -6, WRITE | FAST, claim::xautoclaim).doc("Hands the next idle pending entries to a consumer.")
            .syntax("key group consumer least-idle-ms:int first [COUNT count:int] [JUSTID]"),
        container("xgroup", vec![
            subcommand("xgroup|create", -5, GROW, group::create).doc("Adds a consumer group to a stream.")
                .syntax("key group <id | $> [MKSTREAM] [ENTRIESREAD count:int]"),
            subcommand("xgroup|setid", -5, WRITE, group::setid).doc("Moves the place from which a group reads.")
                .syntax("key group <id | $> [ENTRIESREAD count:int]"),
            subcommand("xgroup|destroy", 4, WRITE, group::destroy).doc("Removes a group.")
                .syntax("key group"),
            subcommand("xgroup|createconsumer", 5, GROW, group::createconsumer).doc("Adds a consumer to a group.")
                .syntax("key group consumer"),
            subcommand("xgroup|delconsumer", 5, WRITE, group::delconsumer)
                .doc("Removes a consumer, with its pending entries.")
                .syntax("key group consumer"),
        ]).doc("Manages consumer groups."),
        container("xinfo", vec![
            subcommand("xinfo|stream", -3, READ, info::stream).doc("Describes a stream.")
                .syntax("key [FULL [COUNT count:int]]"),
            subcommand("xinfo|groups", 3, READ, info::groups).doc("Describes a stream's groups.")
                .syntax("key"),
            subcommand("xinfo|consumers", 4, READ, info::consumers).doc("Describes a group's consumers.")
                .syntax("key group"),
        ]).doc("Inspects a stream."),
    ]
}

/// Counts and logs a change that touches no entry. As in Redis, it spoils no WATCH and wakes nobody.
fn log_unwatched(db: &mut Db, key: &[u8], changes: usize, words: &[&[u8]]) {
    db.shard_mut(key).stats.changes += changes as u64;
    db.log(key, words);
}

/// [`log_unwatched`] for a command that is logged as it was sent.
fn log_unwatched_as_sent(db: &mut Db, key: &[u8], changes: usize, args: Args) {
    log_unwatched(db, key, changes, &args.from(0).collect::<Words>());
}

/// Logs as many commands as `ids` need, each with some of them between `head` and `tail`.
fn log_ids(db: &mut Db, key: &[u8], head: &[&[u8]], ids: &[StreamId], tail: &[&[u8]]) {
    for ids in ids.chunks(IDS_PER_LOGGED_COMMAND) {
        let ids: SmallVec<[_; 4]> = ids.iter().map(|id| id::text(*id)).collect();
        let mut words = Words::from_slice(head);
        words.extend(ids.iter().map(|id| &id[..]));
        words.extend_from_slice(tail);
        db.log(key, &words);
    }
}

type Words<'a> = SmallVec<[&'a [u8]; 16]>;

fn subcommand_syntax(args: Args) -> Error {
    let (parent, name) = (parse::quoted(&args[0]).to_uppercase(), parse::quoted(&args[1]));
    format!("ERR unknown subcommand or wrong number of arguments for '{name}'. Try {parent} HELP.")
        .into()
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    let (key, group) = (parse::quoted(key), parse::quoted(group));
    format!("NOGROUP No such consumer group '{group}' for key name '{key}'").into()
}

fn no_key_or_group(key: &[u8], group: &[u8]) -> Error {
    let (key, group) = (parse::quoted(key), parse::quoted(group));
    format!("NOGROUP No such key '{key}' or consumer group '{group}'").into()
}
