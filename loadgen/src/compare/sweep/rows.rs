//! What the sweep of commands runs. A row is one round of commands, which leaves the data about as it
//! was. `round` in [`super::commands`] says what the words with `$` stand for, and `~` is a space.

use Cost::{Part, Whole};

use super::data::{Elements, Kind};

/// Whether a round's time grows with the size of the value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cost {
    Part,
    Whole,
}

pub struct Family {
    pub name: &'static str,
    pub kind: Kind,
    pub elements: Elements,
    /// A round that each key gets first.
    pub setup: &'static str,
    pub rows: &'static [(Cost, &'static str)],
}

const fn family(name: &'static str, kind: Kind, rows: &'static [(Cost, &'static str)]) -> Family {
    Family { name, kind, elements: Elements::Tokens, setup: "", rows }
}

pub const FAMILIES: &[Family] = &[
    family("string", Kind::String, STRINGS),
    family("list", Kind::List, LISTS),
    family("set", Kind::Set, SETS),
    Family { elements: Elements::Integers, ..family("integer set", Kind::Set, SETS) },
    Family { elements: Elements::Names, ..family("hash", Kind::Hash, HASHES) },
    Family { elements: Elements::Names, ..family("zset", Kind::SortedSet, SORTED_SETS) },
    Family { setup: "XGROUP CREATE $key group $", ..family("stream", Kind::Stream, STREAMS) },
    family("hyperloglog", Kind::HyperLogLog, HYPERLOGLOGS),
    family("places", Kind::Places, PLACES),
];

/// A script hands the payload on, since it differs from one server to the next.
const RESTORE: &str =
    "EVAL return~redis.call('RESTORE',KEYS[2],0,redis.call('DUMP',KEYS[1]),'REPLACE') 2 $key $temp";

const STRINGS: &[(Cost, &str)] = &[
    (Whole, "GET $key"),
    (Whole, "SET $key $value"),
    (Whole, "MGET $key $next $third"),
    (Whole, "MSET $key $value $next $value"),
    (Whole, "GETSET $key $value"),
    (Whole, "SETNX $key $value; MSETNX $key $value"),
    (Whole, "SETEX $temp 1000 $value; GETEX $temp PERSIST; PSETEX $temp 9999 x; GETDEL $temp"),
    (Part, "STRLEN $key"),
    (Part, "GETRANGE $key $index $index+9; SUBSTR $key 0 9"),
    (Part, "SETRANGE $key $index x"),
    (Part, "APPEND $temp abc; APPEND $temp def; DEL $temp"),
    (Part, "INCR $temp; DECR $temp; INCRBY $temp 5; DECRBY $temp 5"),
    (Part, "INCRBYFLOAT $temp 1.5"),
    (Part, "SET $temp abcdefghijklmnop; LCS $temp $temp; UNLINK $temp"),
    (Part, "SETBIT $key $index 1; GETBIT $key $index"),
    (Part, "BITFIELD $key INCRBY u8 $index 1; BITFIELD_RO $key GET u8 $index"),
    (Whole, "BITCOUNT $key"),
    (Whole, "BITOP XOR $temp $key $key; BITPOS $temp 1"),
    (Part, "EXISTS $key; TYPE $key; TOUCH $key; OBJECT ENCODING $key"),
    (Part, "EXPIRE $key 1000; TTL $key; PEXPIRE $key 999999; PTTL $key; PERSIST $key"),
    (
        Part,
        "EXPIREAT $key 4000000000; EXPIRETIME $key; PEXPIREAT $key 4000000000000; PEXPIRETIME $key",
    ),
    (Whole, "COPY $key $temp REPLACE"),
    (Part, "MULTI; RENAME $key $temp; RENAMENX $temp $key; EXEC"),
    (Part, "MULTI; MOVE $key 1; SELECT 1; MOVE $key 0; SELECT 0; EXEC"),
    (Whole, "DUMP $key"),
    (Part, "RANDOMKEY"),
    (Part, "SCAN 0 MATCH key:1* COUNT 1000"),
    (Whole, "KEYS key:11*"),
    (Part, "EVAL local~sum=0~for~i=1,2000~do~sum=sum+i~end~return~sum 1 $key"),
];

const LISTS: &[(Cost, &str)] = &[
    (Part, "LPUSH $key $new; LPOP $key"),
    (Part, "RPUSH $key $new; RPOP $key"),
    (Part, "LPUSHX $key $new; BLPOP $key 1; RPUSHX $key $new; BRPOP $key 1"),
    (Part, "RPUSH $key $new; LMPOP 1 $key RIGHT; RPUSH $key $new; BLMPOP 1 1 $key RIGHT"),
    (Part, "LLEN $key"),
    (Part, "LINDEX $key $index"),
    (Part, "LSET $key $index $element"),
    (Part, "LRANGE $key $index $index+9"),
    (Whole, "LRANGE $key 0 -1"),
    (Whole, "LPOS $key $element"),
    (Whole, "LINSERT $key BEFORE $element $new; LREM $key 1 $new"),
    (Part, "LMOVE $key $key LEFT RIGHT; RPOPLPUSH $key $key"),
    (Part, "BLMOVE $key $key LEFT RIGHT 1; BRPOPLPUSH $key $key 1"),
    (Part, "LPUSH $key $new; LTRIM $key 1 -1"),
    (Whole, "SORT $key ALPHA LIMIT 0 10; SORT_RO $key ALPHA"),
    (Whole, "DUMP $key"),
    (Whole, RESTORE),
];

const SETS: &[(Cost, &str)] = &[
    (Part, "SADD $key $new; SREM $key $new"),
    (Part, "SISMEMBER $key $element"),
    (Part, "SMISMEMBER $key $element $new"),
    (Part, "SCARD $key"),
    (Part, "SRANDMEMBER $key"),
    (Part, "SSCAN $key 0"),
    (Whole, "SMEMBERS $key"),
    (Whole, "SINTER $key $next"),
    (Whole, "SINTERCARD 2 $key $next"),
    (Whole, "SUNION $key $next"),
    (Whole, "SDIFF $key $next"),
    (Whole, "SINTERSTORE $temp $key $next"),
    (Whole, "SUNIONSTORE $temp $key $next"),
    (Whole, "SDIFFSTORE $temp $key $next"),
    (Whole, "DUMP $key"),
    (Whole, RESTORE),
    (Part, "SMOVE $key $temp $element; SMOVE $temp $key $element"),
    (Part, "SPOP $key; SADD $key $element"),
];

const HASHES: &[(Cost, &str)] = &[
    (Part, "HGET $key $element"),
    (Part, "HMGET $key $element $new"),
    (Part, "HEXISTS $key $element; HSTRLEN $key $element; HLEN $key"),
    (Part, "HRANDFIELD $key"),
    (Whole, "HSCAN $key 0"),
    (Whole, "HGETALL $key"),
    (Whole, "HKEYS $key; HVALS $key"),
    (Whole, "DUMP $key"),
    (Whole, RESTORE),
    (Part, "HSET $key $element $new"),
    (Part, "HMSET $key $new x; HSETNX $key $new y; HDEL $key $new"),
    (Part, "HINCRBY $key count 1"),
    (Part, "HINCRBYFLOAT $key sum 1.5"),
    (
        Part,
        "HEXPIRE $key 1000 FIELDS 1 $element; HTTL $key FIELDS 1 $element; HPERSIST $key FIELDS 1 $element",
    ),
];

const SORTED_SETS: &[(Cost, &str)] = &[
    (Part, "ZSCORE $key $element"),
    (Part, "ZMSCORE $key $element $new; ZCARD $key"),
    (Part, "ZRANK $key $element; ZREVRANK $key $element"),
    (Part, "ZCOUNT $key $index +inf"),
    (Part, "ZRANDMEMBER $key"),
    (Part, "ZSCAN $key 0"),
    (Part, "ZRANGE $key $index $index+9 WITHSCORES; ZREVRANGE $key 0 9"),
    (Part, "ZRANGEBYSCORE $key $index $index+9; ZREVRANGEBYSCORE $key $index+9 $index"),
    (
        Part,
        "ZRANGEBYLEX $key - + LIMIT 0 10; ZREVRANGEBYLEX $key + - LIMIT 0 10; ZLEXCOUNT $key - +",
    ),
    (Whole, "ZRANGE $key 0 -1"),
    (Whole, "ZRANGESTORE $temp $key 0 -1"),
    (Whole, "ZUNION 2 $key $next"),
    (Whole, "ZINTER 2 $key $next; ZINTERCARD 2 $key $next"),
    (Whole, "ZDIFF 2 $key $next"),
    (Whole, "ZUNIONSTORE $temp 2 $key $next"),
    (Whole, "ZINTERSTORE $temp 2 $key $next"),
    (Whole, "ZDIFFSTORE $temp 2 $key $next"),
    (Whole, "DUMP $key"),
    (Whole, RESTORE),
    (Part, "ZADD $key $index $new; ZREM $key $new"),
    (Part, "ZADD $key -1 $new; ZPOPMIN $key; ZADD $key inf $new; ZPOPMAX $key"),
    (Part, "ZADD $key -1 $new; BZPOPMIN $key 1; ZADD $key inf $new; BZPOPMAX $key 1"),
    (Part, "ZADD $key -1 $new; ZMPOP 1 $key MIN; ZADD $key -1 $new; BZMPOP 1 1 $key MIN"),
    (
        Part,
        "ZADD $key -1 $new; ZREMRANGEBYSCORE $key -1 -1; ZADD $key -1 $new; ZREMRANGEBYRANK $key 0 0",
    ),
    (Part, "ZADD $temp 0 $new; ZREMRANGEBYLEX $temp - +"),
    (Part, "ZINCRBY $key 7 $element"),
];

const STREAMS: &[(Cost, &str)] = &[
    (Part, "XLEN $key"),
    (Part, "XRANGE $key $id + COUNT 10"),
    (Part, "XREVRANGE $key $id - COUNT 10"),
    (Part, "XREAD COUNT 10 STREAMS $key $id"),
    (Whole, "XRANGE $key - +"),
    (Part, "XINFO STREAM $key; XINFO GROUPS $key"),
    (Whole, "DUMP $key"),
    (Whole, RESTORE),
    (
        Part,
        "XCLAIM $key group one 0 $id FORCE; XPENDING $key group; XAUTOCLAIM $key group two 0 $id COUNT 1; XACK $key group $id",
    ),
    (Part, "MULTI; DEL $temp; XADD $temp 1 a $new; XDEL $temp 1; XSETID $temp 2; EXEC"),
    (
        Part,
        "XADD $key * a $new b $new; XREADGROUP GROUP group one NOACK STREAMS $key >; XTRIM $key MAXLEN $len",
    ),
    (Part, "XADD $key MAXLEN $len * a $new b $new"),
];

const HYPERLOGLOGS: &[(Cost, &str)] = &[
    (Part, "PFADD $key $element"),
    (Part, "PFCOUNT $key"),
    (Part, "PFCOUNT $key $next $third"),
    (Part, "PFMERGE $temp $key $next"),
];

const PLACES: &[(Cost, &str)] = &[
    (Part, "GEOADD $key $longitude $latitude $new; ZREM $key $new"),
    (Part, "GEOPOS $key $element"),
    (Part, "GEOHASH $key $element; GEODIST $key $element $element"),
    (Part, "GEOSEARCH $key FROMLONLAT $longitude $latitude BYRADIUS 1 km ASC"),
    (Part, "GEORADIUS $key $longitude $latitude 1 km; GEORADIUSBYMEMBER $key $element 1 km"),
    (Part, "GEOSEARCHSTORE $temp $key FROMMEMBER $element BYBOX 2 2 km"),
];
