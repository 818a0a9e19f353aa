//! shardkeep as the replica.

use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};

use shardkeep_testkit::{Command, Peer, Server, Value, cmd, dataset, wait_until};

use crate::support::data::{FAR_FUTURE_MS, write, write_sample};
use crate::support::replicas::{PROMPT_PEER, assert_copy, catch_up, follow, point, syncs};
use crate::support::replies::spelled;
use crate::support::{Shards, WITH_AOF, dump_path, rewrite};

/// A primary that says what the test tells it to.
struct Mock(TcpListener);

impl Mock {
    fn leading(replica: &Server) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        replica.client().ok(cmd!["REPLICAOF", "127.0.0.1", listener.local_addr().unwrap().port()]);
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    /// Takes the next connection up to its PSYNC, and returns that too.
    fn accept(&self) -> (TcpStream, String) {
        let mut accepted = None;
        wait_until("the replica connects", || {
            self.0.accept().map(|it| accepted = Some(it.0)).is_ok()
        });
        let mut input = BufReader::new(accepted.unwrap());
        loop {
            let request = spelled(Value::read(&mut input).unwrap());
            if request.starts_with("PSYNC") {
                return (input.into_inner(), request);
            }
            input.get_mut().write_all(b"+OK\r\n").unwrap();
        }
    }
}

const ID: &str = "0123456789012345678901234567890123456789";

/// The answer to a PSYNC, with a dump that holds the key `new`.
fn full_sync() -> Vec<u8> {
    let source = Shards(1).start(&[]);
    write(&mut source.client(), ["SET new 1", "SAVE"]);
    let dump = std::fs::read(dump_path(&source)).unwrap();
    [format!("\n+FULLRESYNC {ID} 100\r\n\n${}\r\n", dump.len()).into_bytes(), dump].concat()
}

fn encoded(lines: &[&str]) -> Vec<u8> {
    lines.iter().flat_map(|line| Command::from(*line).encode()).collect()
}

#[test]
fn a_sync_that_breaks_off_or_is_damaged_leaves_the_old_data_whole() {
    let mut replica = Shards(4).start(WITH_AOF);
    write_sample(&mut replica.client(), "old");
    let (old, whole) = (dataset(&mut replica.client()), full_sync());
    let mut damaged = whole.clone();
    *damaged.last_mut().unwrap() ^= 1;
    let huge = format!("+FULLRESYNC {ID} 0\r\n$999999999999\r\nREDIS");
    let mock = Mock::leading(&replica);
    for answer in [&whole[..whole.len() - 5], &damaged, huge.as_bytes(), b"+CONTINUE\r\n"] {
        mock.accept().0.write_all(answer).unwrap();
    }
    assert_eq!(mock.accept().1, "PSYNC ? -1");
    dataset(&mut replica.client()).assert_same(&old);
    replica.restart();
    dataset(&mut replica.client()).assert_same(&old);

    let mock = Mock::leading(&replica);
    let (mut link, _) = mock.accept();
    link.write_all(&[whole, encoded(&["INCR new"])].concat()).unwrap();
    wait_until("the stream is applied", || replica.client().call("GET new") == Value::bulk("2"));
    replica.restart();
    assert_eq!(spelled(replica.client().call("KEYS *")), "new");
    assert_eq!(replica.client().call("GET new").int(), 2);
}

#[test]
fn half_a_transaction_is_asked_for_again_and_a_failing_command_forces_a_full_sync() {
    let (replica, whole) = (Shards(4).start(&[]), full_sync());
    let (mock, mut client) = (Mock::leading(&replica), replica.client());
    let (mut link, _) = mock.accept();
    let first = encoded(&["SELECT 2", "SET a 1"]);
    link.write_all(&[&whole[..], &first].concat()).unwrap();
    client.wait_for_info("slave_repl_offset", &(100 + first.len()).to_string());
    link.write_all(&encoded(&["MULTI", "INCR a", "SELECT 5"])).unwrap();
    link.shutdown(std::net::Shutdown::Write).unwrap();

    let (mut link, request) = mock.accept();
    assert_eq!(request, format!("PSYNC {ID} {}", 101 + first.len()));
    link.write_all(
        &[&b"+CONTINUE\r\n"[..], &encoded(&["MULTI", "INCR a", "INCR b", "EXEC"])].concat(),
    )
    .unwrap();
    client.ok("SELECT 2");
    wait_until("the transaction is applied", || spelled(client.call("MGET a b")) == "2 1");

    for (failures, line) in (1..).zip(["LPUSH new x", "JSON.SET a . 1", "SELECT 99"]) {
        link.write_all(&encoded(&["SELECT 0", line])).unwrap();
        let (next, request) = mock.accept();
        assert_eq!(request, "PSYNC ? -1");
        assert_eq!(client.info_number("unexpected_error_replies"), failures);
        assert!(client.info_field("master_link_last_error").contains(&line[..5]));
        link = next;
        link.write_all(&whole).unwrap();
    }
    assert!(replica.log().contains("cannot be applied"));
}

#[test]
fn expiry_is_left_to_the_primary() {
    let mut replica = Shards(4).start(WITH_AOF);
    let (mock, mut client) = (Mock::leading(&replica), replica.client());
    let (mut link, _) = mock.accept();
    link.write_all(&[full_sync(), encoded(&["SET late 1 PXAT 5", "SET gone 1 PXAT 5"])].concat())
        .unwrap();
    wait_until("the keys are there", || client.call("DBSIZE").int() == 3);
    assert!(client.call("GET late").is_null());
    rewrite(&mut client);
    link.write_all(&encoded(&[
        "HSET h a 1",
        "HPEXPIREAT h 99999999999999999 FIELDS 1 a",
        "DEL h",
        "INCR late",
        "PERSIST late",
    ]))
    .unwrap();
    wait_until("the key is back", || client.call("GET late") == Value::bulk("2"));
    assert_eq!(client.call("DBSIZE").int(), 3);

    client.ok("REPLICAOF NO ONE");
    wait_until("the key expires", || client.call("DBSIZE").int() == 2);
    replica.restart();
    assert_eq!(replica.client().call("GET late").int(), 2);
}

#[test]
fn it_logs_in_resumes_after_a_cut_and_refuses_writes() {
    let mut primary =
        Server::start(Peer::Redis8.path(), &[PROMPT_PEER, &["--requirepass", "a"]].concat());
    let mut writer = primary.client();
    write(&mut writer, ["ACL SETUSER copier on >b +psync +replconf", "PFADD seen x"]);
    let replica = Shards(4).start(&["--masteruser", "copier", "--masterauth", "wrong"]);
    let mut client = replica.client();
    client.ok("CONFIG SET replica-serve-stale-data no");
    point(&replica, &primary);
    wait_until("it is refused", || {
        client.info_field("master_link_last_error").contains("WRONGPASS")
    });
    assert_eq!(client.call("GET a").error_code(), Some("MASTERDOWN"));
    client.ok("CONFIG SET masterauth b replica-serve-stale-data yes");
    catch_up(&replica, &primary);

    assert_eq!(client.call("SET a 1").error_code(), Some("READONLY"));
    let script = cmd!["EVAL", "return redis.call('SET', 'a', 1)", 0];
    assert_eq!(client.call(script).error_code(), Some("READONLY"));
    assert_eq!(client.call("PFCOUNT seen").int(), 1);
    assert!(
        spelled(client.call("ROLE"))
            .starts_with(&format!("slave 127.0.0.1 {} connected", primary.port()))
    );

    write(&mut writer, ["SELECT 4", "INCR n"]);
    catch_up(&replica, &primary);
    assert_eq!(client.call("CLIENT KILL TYPE master").int(), 1);
    let expiring = format!("HSETEX h PXAT {FAR_FUTURE_MS} FIELDS 2 a 1 b 2");
    write(&mut writer, ["INCR n", &expiring, "HINCRBYFLOAT h a 0.5", "HGETDEL h FIELDS 1 b"]);
    wait_until("the replica is back", || syncs(&primary) == [1, 1]);
    assert_copy(&replica, &primary);

    client.ok("CONFIG SET replica-read-only no repl-timeout 1");
    client.ok("SET own 1");
    primary.freeze();
    client.wait_for_info("master_link_status", "down");
}

#[test]
fn a_full_sync_ends_watches_and_drops_the_replicas_own_replicas() {
    let [first, second, middle, last] = [1, 2, 4, 2].map(|count| Shards(count).start(&[]));
    write_sample(&mut first.client(), "first");
    write_sample(&mut second.client(), "second");
    follow(&middle, &first);
    follow(&last, &middle);
    let mut watcher = middle.client();
    watcher.ok("WATCH first:empty");
    follow(&middle, &second);
    assert!(watcher.transaction(["GET first:empty"]).is_null());
    assert_copy(&last, &middle);
    assert_copy(&middle, &second);
}

#[test]
fn a_rough_trim_with_a_limit_is_applied() {
    for peer in Peer::ALL {
        let primary = Server::start(
            peer.path(),
            &[PROMPT_PEER, &["--stream-node-max-entries", "2"]].concat(),
        );
        let replica = Shards(2).start(&[]);
        follow(&replica, &primary);
        write(&mut primary.client(), ["XADD s MAXLEN ~ 9 LIMIT 100 * f v"; 20]);
        write(&mut primary.client(), ["XTRIM s MAXLEN ~ 1 LIMIT 4"]);
        assert_copy(&replica, &primary);
        assert_eq!(syncs(&primary), [1, 0], "{peer:?}");
    }
}

#[test]
fn what_only_redis_7_accepts_is_applied() {
    let (primary, mut replica) =
        (Server::start(Peer::Redis7.path(), PROMPT_PEER), Shards(4).start(WITH_AOF));
    follow(&replica, &primary);
    write(
        &mut primary.client(),
        [
            "ZADD z 0x10 a -0x1.8p-2 b 3 c",
            "ZINCRBY z 0XfF a",
            "ZREMRANGEBYSCORE z 0x2 (0x4",
            "XADD s 5 f v",
            "XDEL s 5",
            "XSETID s 3",
            "RPUSH l a b a",
            "LREM l -9223372036854775808 a",
        ],
    );
    assert_copy(&replica, &primary);
    assert_eq!(syncs(&primary), [1, 0]);
    rewrite(&mut replica.client());
    replica.restart();
    dataset(&mut replica.client()).assert_same(&dataset(&mut primary.client()));
}
