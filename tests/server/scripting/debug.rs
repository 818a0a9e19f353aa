//! SCRIPT DEBUG, for which there is no debugger.

use shardkeep_testkit::cmd;

use crate::support::Shards;
use crate::support::replies::assert_answered_as_by_redis;

const COUNT: &str = "return redis.call('INCR', 'runs')";

#[test]
fn a_connection_that_asked_for_the_debugger_runs_no_script_until_it_takes_that_back() {
    let server = Shards(4).start(&[]);
    assert_answered_as_by_redis(&server, &["SCRIPT DEBUG NO", "SCRIPT DEBUG MAYBE"]);
    let (mut client, eval) = (server.client(), cmd!["EVAL", COUNT, 0]);
    let sha = client.call(cmd!["SCRIPT", "LOAD", COUNT]).text();
    let library = format!("#!lua name=lib\nredis.register_function('f', function() {COUNT} end)");
    assert_eq!(client.call(cmd!["FUNCTION", "LOAD", library]).text(), "lib");

    let scripts = [eval.clone(), cmd!["EVALSHA", sha, 0], cmd!["FCALL", "f", 0]];
    let replies = client.pipeline([cmd!["SCRIPT", "DEBUG", "YES"]].into_iter().chain(scripts));
    assert!(replies.iter().all(|reply| reply.error_code() == Some("ERR")), "{replies:?}");
    assert_eq!(server.client().call(&eval).int(), 1);
    client.ok("SCRIPT DEBUG NO");
    assert_eq!(client.call(&eval).int(), 2);

    let replies =
        client.pipeline([cmd!["MULTI"], cmd!["SCRIPT", "DEBUG", "SYNC"], eval, cmd!["EXEC"]]);
    assert_eq!(replies[3].error_code(), Some("EXECABORT"));
    assert_eq!(client.call("GET runs").text(), "2");
}
