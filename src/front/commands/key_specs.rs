//! What COMMAND says about a command's keys: where they are, and what happens to each.

use shardkeep_commands::{Command, Flags, Keys};
use shardkeep_resp::{Args, Reply};

use super::catalogue::statuses;

/// The flags of the first key, those of the others, and the commands that have them. Any other
/// command only reads its keys, or reads and updates them.
#[rustfmt::skip]
const USES: &[(&str, &str, &str)] = &[
    ("OW insert", "OW insert", "msetnx setnx"),
    ("OW update", "OW update", "mset psetex restore-asking restore setex"),
    ("OW update", "RO access", "bitop geosearchstore sdiffstore sinterstore sunionstore zdiffstore \
        zinterstore zrangestore zunionstore"),
    ("RM delete", "RM delete", "del unlink"),
    ("RO", "RO", "exists hexists hlen hstrlen llen memory|usage object|encoding \
        object|freq object|idletime object|refcount scard sismember strlen touch \
        type watch xlen zcard"),
    ("RO access", "OW update", "copy georadius georadiusbymember sort"),
    ("RO access", "RO access", "xreadgroup"),
    ("RW access", "RW access", "pfcount"),
    ("RW access delete", "OW insert", "renamenx"),
    ("RW access delete", "OW update", "rename"),
    ("RW access delete", "RW access delete", "blmpop blpop brpop bzmpop bzpopmax bzpopmin getdel lmpop lpop migrate \
        rpop spop zmpop zpopmax zpopmin"),
    ("RW access delete", "RW insert", "blmove brpoplpush lmove rpoplpush smove"),
    ("RW access insert", "RO access", "pfmerge"),
    ("RW delete", "RW delete", "hdel lrem ltrim srem xautoclaim xdel xgroup|delconsumer xgroup|destroy \
        xtrim zrem zremrangebylex zremrangebyrank zremrangebyscore"),
    ("RW insert", "RW insert", "append hsetnx linsert lpush lpushx pfadd rpush rpushx sadd xgroup|create \
        xgroup|createconsumer"),
    ("RW update", "RW update", "expire expireat geoadd hexpire hexpireat hmset hpersist hpexpire \
        hpexpireat hset lset persist pexpire pexpireat setrange xack xadd xclaim \
        xgroup|setid xsetid zadd"),
];

/// The flags of the first key, and of the others.
fn uses(command: &Command) -> [&'static str; 2] {
    let row = USES.iter().find(|(.., names)| names.split(' ').any(|name| name == command.name));
    let usual = if command.flags.contains(Flags::READ) { "RO access" } else { "RW access update" };
    row.map_or([usual; 2], |(first, others, _)| [first, others])
}

/// The flags of the key at `place` among those of one command line.
pub fn flags_in(command: &Command, args: Args, place: usize) -> Vec<&'static str> {
    let only_overwrites =
        command.name == "set" && !args.from(3).any(|arg| arg.eq_ignore_ascii_case(b"get"));
    let flags = if only_overwrites { "OW update" } else { uses(command)[place.min(1)] };
    flags.split(' ').collect()
}

/// Whether [`positions`] may miss some keys.
pub fn are_movable(command: &Command) -> bool {
    matches!(command.keys, Keys::Counted { .. } | Keys::Found(_)) || command.name == "sort_ro"
}

/// The first key, the last, and the step.
pub fn positions(command: &Command) -> [i64; 3] {
    match (command.keys, command.name) {
        (Keys::Range { first, last, step }, _) => [first as i64, last as i64, step as i64],
        // Clients route by a shard channel as by a key.
        (_, "ssubscribe" | "sunsubscribe") => [1, -1, 1],
        (_, "migrate") => [3, 3, 1],
        (_, "xread" | "xreadgroup") => [0; 3],
        (Keys::Counted { has_destination: true, .. } | Keys::Found(_), _) | (_, "spublish") => {
            [1; 3]
        }
        _ => [0; 3],
    }
}

/// A kind of search, and its fields.
type Search = (&'static str, Vec<(&'static str, i64)>);

/// Each has its flags, where its search begins, and how it finds the keys from there.
fn specs(command: &Command) -> Vec<(&'static str, [Search; 2])> {
    let at = |index: i64| -> Search { ("index", vec![("index", index)]) };
    let range = |first: i64, last: i64, step| {
        let last = if last < 0 { last } else { last - first };
        [at(first), ("range", vec![("lastkey", last), ("keystep", step), ("limit", 0)])]
    };
    let ([first_use, other_use], [first, last, step]) = (uses(command), positions(command));
    let mut specs = match command.keys {
        _ if first == 0 => Vec::new(),
        Keys::None => vec![("not_key", range(first, last, step))],
        _ if first == last || first_use == other_use => vec![(first_use, range(first, last, step))],
        _ => vec![(first_use, range(first, first, 1)), (other_use, range(first + 1, last, step))],
    };
    match command.keys {
        Keys::Counted { count_at, .. } => {
            let fields = vec![("keynumidx", 0), ("firstkey", 1), ("keystep", 1)];
            specs.push((other_use, [at(count_at as i64), ("keynum", fields)]));
        }
        Keys::Found(_) => {
            specs.push((other_use, [("unknown", Vec::new()), ("unknown", Vec::new())]))
        }
        _ => {}
    }
    specs
}

pub fn write(reply: &mut Reply, command: &Command) {
    let specs = specs(command);
    reply.set(specs.len());
    for (flags, searches) in specs {
        reply.map(3);
        reply.bulk("flags");
        statuses(reply, "", &flags.split(' ').collect::<Vec<_>>());
        for (label, (kind, fields)) in ["begin_search", "find_keys"].into_iter().zip(searches) {
            reply.bulk(label);
            reply.map(2);
            ["type", kind, "spec"].iter().for_each(|word| reply.bulk(word));
            reply.map(fields.len());
            for (name, number) in fields {
                reply.bulk(name);
                reply.integer(number);
            }
        }
    }
}
