//! The newer writes on their way to replicas, and from other servers' streams and logs.

use shardkeep_testkit::{Peer, Server, dataset};

use crate::support::data::write;
use crate::support::replicas::{PROMPT_PEER, assert_copy, follow};
use crate::support::{Shards, WITH_AOF, shut_down};

const SHARED: &str = "SET a 1; SET a 2 IFEQ 1 EX 1000 GET; SET a 3 IFEQ 2 KEEPTTL; \
    MSETEX 3 b 1 c abc d xy EX 10 EX 1000; MSETEX 2 a 4 e 5 KEEPTTL; MSETEX 2 a 5 b 6 XX KEEPTTL; \
    HSETEX h FIELDS 3 f 1 g 2 i 3; HGETDEL h FIELDS 2 f z; HSETEX h PXAT 1 FIELDS 1 g 4; \
    HSETEX gone PXAT 1 FIELDS 1 f 1; HGETEX h EX 0 FIELDS 1 z";
const FIELD_EXPIRY: &str = "HSETEX x FNX EX 1000 FIELDS 3 f 1 g 2 i 3; HSETEX x KEEPTTL FIELDS 2 f 4 j 5; \
    HGETEX x PX 2000000 FIELDS 2 g z; HGETEX x PERSIST FIELDS 1 i; HINCRBYFLOAT x f 0.5";
const OF_REDIS: &str = "SET f 1 IFNE ifeq; SET f 2 IFDEQ 65cd25028f98f158; SET g 1; DELEX g IFEQ 1; DELEX e; \
    BITOP DIFF i c d; BITOP DIFF1 j c d; BITOP ANDOR k c d; BITOP ONE l c d";
const FREE_ORDER: &str = "HSETEX x FIELDS 1 j 6 FXX EX 3000; HEXPIRE x 4000 FIELDS 1 i NX";
const OF_REDIS_8_8: &str = "INCREX n BYINT 5 EX 1000; INCREX n BYFLOAT 0.5; INCREX m UBOUND 0 SATURATE; \
    ZADD y 5 p 6 q; ZADD z 7 q; ZUNIONSTORE u 2 y z AGGREGATE COUNT";
const OF_VALKEY: &str = "SET g 1; DELIFEQ g 1; HSETEX o NX FIELDS 1 f 1; GEOADD geo 1 1 p 9 9 q; \
    GEOSEARCHSTORE near geo BYPOLYGON 3 0 0 5 0 0 5";
const VALKEYS_LIBERTIES: &str =
    "HEXPIRE x 5000 XX GT FIELDS 1 g; HSETEX x XX EX 10 EX 6000 FIELDS 1 k 1";
const OF_REDIS_8_10: &str = "RPUSH from 1 2 3 4; LMOVEM from to LEFT LEFT COUNT 2 OBO; \
    BLMOVEM from to RIGHT LEFT 0 EXACTLY 2 BULK";

fn run(server: &Server, scripts: &[&str]) {
    write(&mut server.client(), scripts.iter().flat_map(|script| script.split("; ")));
}

#[test]
fn redis_7_follows_all_but_the_expiry_of_fields_and_valkey_follows_that_too() {
    for (shards, peer) in [(1, Peer::Redis7), (4, Peer::Redis7), (4, Peer::Valkey9)] {
        let mut primary = Shards(shards).start(WITH_AOF);
        let replica = Server::start(peer.path(), PROMPT_PEER);
        follow(&replica, &primary);
        run(&primary, &[SHARED, OF_REDIS, OF_REDIS_8_8, OF_VALKEY, OF_REDIS_8_10]);
        if peer == Peer::Valkey9 {
            run(&primary, &[FIELD_EXPIRY, FREE_ORDER]);
        }
        assert_copy(&replica, &primary);
        primary.kill9();
        primary.restart();
        dataset(&mut primary.client()).assert_same(&dataset(&mut replica.client()));
    }
}

#[test]
fn the_streams_and_logs_of_newer_servers_give_their_data() {
    for (peer, own) in [
        (Peer::Redis86, &[OF_REDIS, FREE_ORDER][..]),
        (Peer::Redis88, &[OF_REDIS, FREE_ORDER, OF_REDIS_8_8]),
        (Peer::Valkey9, &[OF_VALKEY, VALKEYS_LIBERTIES]),
    ] {
        let logging = ["--appendonly", "yes", "--aof-use-rdb-preamble", "no"];
        let mut primary = Server::start(peer.path(), &[PROMPT_PEER, &logging].concat());
        let replica = Shards(4).start(WITH_AOF);
        follow(&replica, &primary);
        run(&primary, &[&[SHARED, FIELD_EXPIRY], own].concat());
        assert_copy(&replica, &primary);

        let expected = dataset(&mut primary.client());
        shut_down(&mut primary, "SHUTDOWN NOSAVE");
        let dir = primary.dir();
        let heir = Shards(4).start(&[WITH_AOF, &["--dir", dir.to_str().unwrap()]].concat());
        dataset(&mut heir.client()).assert_same(&expected);
    }
}
