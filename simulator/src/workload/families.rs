//! The commands, as templates that [`super::template`] fills in.
//!
//! None has a reply that depends on the shard count, on when a sweep came by, or on what a restart
//! need not keep. That rules out DBSIZE, SCAN and XINFO CONSUMERS.

use crate::Tally;

pub struct Family {
    /// One seed in this many has it.
    pub rarity: u8,
    pub keys: &'static [&'static str],
    pub reads: &'static [&'static str],
    pub writes: &'static [&'static str],
    /// Writes that give a value its large encoding.
    pub large: &'static [&'static str],
    pub counter: fn(&mut Tally) -> &mut u64,
}

#[rustfmt::skip]
pub static TYPES: [Family; 9] = [
    Family {
        rarity: 3,
        keys: &["k0", "k1", "k2", "k3", "k4", "k5", "k6", "k7"],
        reads: &["GET $k", "MGET $k $k $k", "STRLEN $k", "GETRANGE $k $i $i"],
        writes: &[
            "SET $k $v", "SET $k $n", "SET $k $v PX $t", "SET $k $v NX GET", "SET $k $v XX KEEPTTL",
            "SET $k $v EX 1", "PSETEX $k $t $v", "MSET $k $v $k $v $k $v", "MSET $k $v $k $n",
            "MSETNX $k $v $k $v", "APPEND $k $v", "APPEND $k $n", "SETRANGE $k $n $v", "INCR $k",
            "DECRBY $k $i", "INCRBYFLOAT $k $f", "GETEX $k PX $t", "GETEX $k PERSIST", "GETDEL $k",
            "GETSET $k $n", "SET $k $v IFNE $n", "SET $k $n IFEQ $n PX $t", "DELEX $k IFNE $n",
            "DELIFEQ $k $n", "MSETEX 2 $k $v $k $n PX $t", "MSETEX 2 $k $v $k $v XX KEEPTTL",
            "INCREX $k BYINT $i UBOUND $n SATURATE PX $t ENX", "INCREX $k BYFLOAT $f PERSIST",
        ],
        large: &[
            "SET $k $V", "SET $k $V", "SET $k $V", "APPEND $k $V", "APPEND $k $V", "APPEND $k $V",
            "SET $k $H PX $t", "MSET $k $H $k $v",
        ],
        counter: |tally| &mut tally.string_writes,
    },
    Family {
        rarity: 8,
        keys: &["b0", "b1", "b2"],
        reads: &["BITCOUNT $k", "GETBIT $k $n", "BITPOS $k 1", "GET $k"],
        writes: &[
            "SETBIT $k $n$n 1", "SETBIT $k $n 1", "SETBIT $k $n 0", "BITOP XOR $k $k $k",
            "BITOP AND $k $k $k", "BITOP NOT $k $k", "BITFIELD $k INCRBY u5 $n $i SET i8 #$n $i",
            "BITFIELD $k OVERFLOW FAIL INCRBY u2 $n$n $n", "BITOP DIFF $k $k $k", "BITOP ONE $k $k $k $k",
        ],
        large: &["SETBIT $k 4000$n 1"],
        counter: |tally| &mut tally.bitmap_writes,
    },
    Family {
        rarity: 12,
        keys: &["p0", "p1", "p2"],
        reads: &["GET $k"],
        writes: &[
            "PFADD $k $v", "PFADD $k $m", "PFADD $k $v $v $v", "PFADD $k $m $v", "PFADD $k",
            "PFCOUNT $k", "PFCOUNT $k", "PFMERGE $k $k $k",
        ],
        large: &["PFADD $k 30* $v"],
        counter: |tally| &mut tally.hyperloglog_writes,
    },
    Family {
        rarity: 4,
        keys: &["l0", "l1", "l2", "l3"],
        reads: &["LLEN $k", "LRANGE $k $i $n", "LINDEX $k $i", "LPOS $k $m"],
        writes: &[
            "LPUSH $k $v", "RPUSH $k $m $v $m", "RPUSH $k $n $m", "LPUSHX $k $m", "LPOP $k",
            "RPOP $k $n", "LSET $k $i $v", "LINSERT $k BEFORE $m $v", "LREM $k $i $m",
            "LTRIM $k $n -2", "LMOVE $k $k $e $e", "RPOPLPUSH $k $k", "LMPOP 2 $k $k $e COUNT 2",
            "SORT $k ALPHA LIMIT 0 9 STORE $k", "LMOVEM $k $k $e $e COUNT 3 OBO",
            "LMOVEM $k $k $e $e EXACTLY 2 BULK",
        ],
        large: &["RPUSH $k $V $m $V"],
        counter: |tally| &mut tally.list_writes,
    },
    Family {
        rarity: 4,
        keys: &["s0", "s1", "s2", "s3"],
        reads: &["SCARD $k", "SMISMEMBER $k $m $n", "SORT_RO $k ALPHA", "SINTERCARD 2 $k $k"],
        writes: &[
            "SADD $k $m", "SADD $k $m $m $v", "SADD $k $n $n", "SADD $k $m $n", "SREM $k $m $n",
            "SMOVE $k $k $m", "SPOP $k", "SPOP $k 2", "SUNIONSTORE $k $k $k",
            "SINTERSTORE $k $k $k", "SDIFFSTORE $k $k $k",
        ],
        large: &["SADD $k $w", "SADD $k $w $m", "SADD $k 140* m$v"],
        counter: |tally| &mut tally.set_writes,
    },
    Family {
        rarity: 4,
        keys: &["h0", "h1", "h2", "h3"],
        reads: &["HLEN $k", "HMGET $k $m $m $m", "HPTTL $k FIELDS 2 $m $m", "HEXISTS $k $m"],
        writes: &[
            "HSET $k $m $v", "HSET $k $m $v $m $n $m $v", "HSET $k $m $n $m $v", "HSETNX $k $m $v",
            "HDEL $k $m $m", "HINCRBY $k $m $i", "HINCRBYFLOAT $k $m $f",
            "HPEXPIRE $k $t FIELDS 2 $m $m", "HPEXPIRE $k $t FIELDS 3 $m $m $m",
            "HPEXPIRE $k $t GT FIELDS 1 $m", "HEXPIRE $k $n NX FIELDS 1 $m",
            "HPEXPIRE $k $t LT FIELDS 2 $m $m", "HPERSIST $k FIELDS 2 $m $m",
            "HGETDEL $k FIELDS 2 $m $m", "HGETEX $k PX $t FIELDS 2 $m $m", "HGETEX $k PERSIST FIELDS 1 $m",
            "HSETEX $k PX $t FIELDS 2 $m $v $m $n", "HSETEX $k FXX KEEPTTL FIELDS 1 $m $v",
            "HSETEX $k FNX EX $n FIELDS 1 $m $v",
        ],
        large: &["HSET $k $m $w", "HSET $k $w $v 40* $v"],
        counter: |tally| &mut tally.hash_writes,
    },
    Family {
        rarity: 4,
        keys: &["z0", "z1", "z2", "z3"],
        reads: &["ZCARD $k", "ZRANGE $k $i $n WITHSCORES", "ZRANK $k $m", "ZINTERCARD 2 $k $k"],
        writes: &[
            "ZADD $k $f $m", "ZADD $k $i $m $f $v $n $m", "ZADD $k $n $m $f $m",
            "ZADD $k GT CH $f $m", "ZADD $k XX INCR $f $m", "ZINCRBY $k $f $m", "ZREM $k $m $m",
            "ZPOPMIN $k", "ZPOPMAX $k 2", "ZMPOP 2 $k $k MIN COUNT 2", "ZREMRANGEBYRANK $k $i $i",
            "ZREMRANGEBYSCORE $k $i $n", "ZUNIONSTORE $k 2 $k $k WEIGHTS $f $i",
            "ZINTERSTORE $k 2 $k $k AGGREGATE MAX", "ZDIFFSTORE $k 2 $k $k",
            "ZRANGESTORE $k $k $n -1", "ZUNIONSTORE $k 2 $k $k AGGREGATE COUNT",
        ],
        large: &["ZADD $k $f $w", "ZADD $k $i $w", "ZADD $k 280* $v"],
        counter: |tally| &mut tally.sorted_set_writes,
    },
    Family {
        rarity: 10,
        keys: &["g0", "g1", "g2"],
        reads: &["GEOPOS $k $m", "GEODIST $k $m $m km", "GEOHASH $k $m"],
        writes: &[
            "GEOADD $k $f $f $m", "GEOADD $k $f $f $m $f $f $v", "GEOADD $k NX CH $f $f $m",
            "GEOSEARCHSTORE $k $k FROMLONLAT $f $f BYRADIUS 900 km ASC COUNT 5",
            "GEORADIUS $k $f $f 700 km STORE $k", "ZREM $k $m",
            "GEOSEARCHSTORE $k $k BYPOLYGON 3 -9 -9 9 $f $f 9",
        ],
        large: &["GEOADD $k $f $f $w"],
        counter: |tally| &mut tally.geo_writes,
    },
    Family {
        rarity: 4,
        keys: &["x0", "x1", "x2"],
        reads: &[
            "XLEN $k", "XREVRANGE $k + - COUNT 3", "XPENDING $k $g - + 5", "XINFO GROUPS $k",
            "XREAD COUNT 2 STREAMS $k $k 0 0",
        ],
        writes: &[
            "XADD $k * $m $v", "XADD $k * $m $v $m $n", "XADD $k * $m $n", "XADD $k 1-* $m $v",
            "XADD $k 1-* $m $v", "XADD $k MAXLEN ~ $n * $m $v", "XADD $k NOMKSTREAM MAXLEN 9 * $m $v",
            "XTRIM $k MAXLEN ~ $n", "XTRIM $k MINID 1-$n", "XDEL $k 1-$n 1-$n", "XSETID $k 1-$n",
            "XGROUP CREATE $k $g 0 MKSTREAM", "XGROUP CREATE $k $g $$ MKSTREAM",
            "XGROUP CREATE $k $g 0 MKSTREAM", "XREADGROUP GROUP $g $m COUNT 1 STREAMS $k >",
            "XGROUP SETID $k $g 0", "XGROUP DESTROY $k $g", "XGROUP CREATECONSUMER $k $g $m",
            "XGROUP DELCONSUMER $k $g $m", "XREADGROUP GROUP $g $m COUNT 2 STREAMS $k >",
            "XREADGROUP GROUP $g $m STREAMS $k $k > >", "XREADGROUP GROUP $g $m NOACK STREAMS $k >",
            "XREADGROUP GROUP $g $m STREAMS $k 0", "XACK $k $g 1-$n 1-$n",
            "XCLAIM $k $g $m 0 1-$n 1-$n FORCE IDLE $t", "XCLAIM $k $g $m $t 1-$n JUSTID",
            "XAUTOCLAIM $k $g $m $n$n 0 COUNT 2", "XREADGROUP GROUP $g $m COUNT 2 CLAIM $n STREAMS $k >",
            "XDELEX $k DELREF IDS 2 1-$n 1-$n", "XACKDEL $k $g ACKED IDS 2 1-$n 1-$n",
            "XTRIM $k MAXLEN $n ACKED", "XADD $k MAXLEN $n DELREF * $m $v",
            "XNACK $k $g SILENT IDS 2 1-$n 1-$n FORCE", "XADD $k MAXLEN $n IDMP $m $n * $m $v",
            "XADD $k IDMPAUTO $m * $m $n", "XCFGSET $k IDMP-MAXSIZE $n",
        ],
        large: &["XADD $k * $m $V", "XADD $k * 16* $w"],
        counter: |tally| &mut tally.stream_writes,
    },
];

/// Commands that wait. Their keys are apart from the others, so that they are often empty.
#[rustfmt::skip]
pub static QUEUES: Family = Family {
    rarity: 1,
    keys: &["q0", "q1", "q2", "y0", "y1", "w0", "w1"],
    reads: &["LRANGE $q 0 -1", "ZRANGE $y 0 -1", "XPENDING $x g0 - + 5"],
    writes: &[
        "BLPOP $q 0", "BRPOP $q $q 0", "BLMPOP 0 2 $q $q $e COUNT 2", "BLMOVE $q $q $e $e 0",
        "BRPOPLPUSH $q $q 0", "LPUSH $q $v", "RPUSH $q $v $v", "RPUSH $q $v", "LMOVE $q $q $e $e",
        "RENAME $q $q", "BZPOPMIN $y $y 0", "BZMPOP 0 1 $y MAX COUNT 2", "ZADD $y $f $m",
        "ZUNIONSTORE $y 2 $y $y", "XREAD BLOCK 0 STREAMS $x $x $$ $$",
        "XREADGROUP GROUP g0 $m BLOCK 0 STREAMS $x >", "XREADGROUP GROUP g0 $m BLOCK 0 STREAMS $x >",
        "XADD $x MAXLEN 3 * $m $v", "XADD $x MAXLEN 3 * $m $v", "XGROUP CREATE $x g0 $$ MKSTREAM",
        "XGROUP DESTROY $x g0", "BLMOVEM $q $q $e $e 0 EXACTLY 2 OBO",
    ],
    large: &[],
    counter: |tally| &mut tally.queue_writes,
};

/// These work on the keys of one of the seed's types.
#[rustfmt::skip]
pub static OTHERS: [Family; 3] = [
    Family {
        rarity: 1,
        keys: &[],
        reads: &["EXISTS $k $a $a", "TYPE $k", "PTTL $k", "TOUCH $k $a", "RANDOMKEY"],
        writes: &[
            "DEL $k $a", "UNLINK $k", "PEXPIRE $k $t", "PEXPIRE $k $t", "PEXPIRE $k $t",
            "PEXPIRE $k $t LT", "EXPIRE $k $i", "PERSIST $k", "RENAME $k $k", "RENAME $k $k",
            "RENAME $k $k", "RENAMENX $k $k", "RENAME $k $a", "COPY $k $k REPLACE",
            "COPY $k $k DB $d", "MOVE $k $d",
        ],
        large: &[],
        counter: |tally| &mut tally.key_writes,
    },
    Family {
        rarity: 8,
        keys: &[],
        reads: &["EVAL_RO $S 1 $k $R", "EVAL_RO $P 1 $k $R"],
        writes: &[
            "EVAL $S 1 $k $W", "EVAL $S 0 $W $W", "EVAL $S 2 $k $a $W $R $W", "EVAL $S 0 $W 2 SELECT $d $W",
            "EVAL $S 1 $k $W $W 1 fail $W", "EVAL $P 1 $k $W", "EVAL $P 1 $k $W", "EVAL $P 2 $k $a $W",
            "EVALSHA $h 1 $k $W", "EVALSHA $h 1 $k $W fail",
        ],
        large: &[],
        counter: |tally| &mut tally.scripts,
    },
    Family {
        rarity: 16,
        keys: &[],
        reads: &["FCALL_RO read$d 1 $k $R"],
        writes: &[
            "FUNCTION LOAD $L", "FUNCTION LOAD REPLACE $L", "FCALL run$d 1 $k $W", "FCALL run$d 0 $W $W",
            "FCALL run$d 0 $W $R", "FCALL run$d 2 $k $a $W 2 SELECT $d $W", "FCALL run$d 0 $W 1 fail $W",
            "FCALL run$d 1 $k $W $W", "FCALL proven$d 1 $k $W", "FCALL proven$d 1 $k $W",
            "FCALL proven$d 2 $k $a $W", "FCALL proven$d 1 $k $W fail",
        ],
        large: &[],
        counter: |tally| &mut tally.function_calls,
    },
];
