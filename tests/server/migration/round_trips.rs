//! Every type, from each peer's files to shardkeep and back.

use shardkeep_testkit::{Peer, dataset};

use super::{
    assert_has_libraries, export_to, load_library, restart, start, stopped_on_copy,
    write_every_type,
};
use crate::support::data::{FAR_FUTURE_MS, write};
use crate::support::{WITH_AOF, shut_down};

#[derive(Clone, Copy, PartialEq)]
enum Files {
    Dump,
    AofWithPreamble,
    PlainAof,
}

fn round_trip(peer: Peer, files: Files) {
    let preamble = if files == Files::PlainAof { "no" } else { "yes" };
    let mode = if files == Files::Dump { &[] } else { WITH_AOF };
    let args = [mode, &["--aof-use-rdb-preamble", preamble, "--aof-timestamp-enabled", "yes"]];
    let mut origin = start(peer.path(), &args.concat());
    let (mut client, has_field_expiry) = (origin.client(), peer != Peer::Redis7);
    write_every_type(&mut client, "base", has_field_expiry);
    write(&mut client, [load_library("based")]);
    if files != Files::Dump {
        client.call("BGREWRITEAOF");
        client.wait_for_background_work();
    }
    write_every_type(&mut client, "logged", has_field_expiry);
    write(&mut client, [load_library("logged")]);
    if has_field_expiry {
        let commands = format!(
            "HSETEX h PXAT {FAR_FUTURE_MS} FIELDS 3 a 1 b 2 c 3; HSETEX h KEEPTTL FIELDS 2 a 4 d 5; \
             HSETEX h FXX FIELDS 1 b 6; HSETEX h FNX EX 9999 FIELDS 1 e 7; HGETEX h PERSIST FIELDS 1 c"
        );
        write(&mut client, commands.split(';'));
    }
    if peer == Peer::Valkey9 {
        write(&mut client, ["SET s 1", "SET s 2 IFEQ 1", "SET t 1", "DELIFEQ t 1"]);
    }
    shut_down(&mut origin, "SHUTDOWN");
    let mut server = stopped_on_copy(&origin.dir());
    // What the peer itself makes of its files, since its AOF does not hold every counter of a stream.
    origin.restart();
    let expected = dataset(&mut origin.client());
    for shards in ["4", "3"] {
        restart(&mut server, &[mode, &["--shards", shards]].concat());
        dataset(&mut server.client()).assert_same(&expected);
    }
    for format in ["rdb", "aof", "aof --compact"] {
        let back = export_to(peer, &server.dir(), format);
        dataset(&mut back.client()).assert_same(&expected);
        assert_has_libraries(&back, &["based", "logged"]);
    }
}

macro_rules! from_each {
    ($($name:ident: $peer:ident),+) => {$(
        mod $name {
            use super::*;

            #[test]
            fn as_a_dump() {
                round_trip(Peer::$peer, Files::Dump);
            }

            #[test]
            fn as_an_aof_with_a_preamble() {
                round_trip(Peer::$peer, Files::AofWithPreamble);
            }

            #[test]
            fn as_a_plain_aof() {
                round_trip(Peer::$peer, Files::PlainAof);
            }
        }
    )+};
}

from_each!(redis_7: Redis7, redis_8: Redis8, valkey_9: Valkey9);
