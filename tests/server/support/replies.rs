//! Spells replies as text, and compares conversations with Redis's.

use shardkeep_testkit::{Client, Peer, Server, Value};

/// The leaves of a reply, with spaces between.
pub fn spelled(value: Value) -> String {
    match value {
        Value::Simple(text) | Value::Error(text) => text,
        Value::Int(number) => number.to_string(),
        Value::Array(_) | Value::Set(_) | Value::Push(_) | Value::Map(_) => {
            value.into_items().into_iter().map(spelled).collect::<Vec<_>>().join(" ")
        }
        _ if value.is_null() => "nil".to_owned(),
        _ => value.text(),
    }
}

/// All that a client has been sent unasked so far. A PING marks the end.
#[track_caller]
pub fn pushed(client: &mut Client) -> Vec<String> {
    client.send("PING end-of-pushes");
    let messages = std::iter::repeat_with(|| spelled(client.read()));
    messages.take_while(|message| !message.ends_with("end-of-pushes")).collect()
}

/// Sends the commands to `ours` and to a fresh Redis, in RESP2 and in RESP3.
#[track_caller]
pub fn assert_answered_as_by_redis(ours: &Server, commands: &[&str]) {
    let redis = Server::start(Peer::Redis8.path(), &["--save", ""]);
    for hello in ["HELLO 2", "HELLO 3"] {
        let [mut ours, mut redis] = [ours, &redis].map(Server::client);
        ours.call(hello);
        redis.call(hello);
        for command in commands {
            assert_eq!(ours.call(*command), redis.call(*command), "{command} after {hello}");
        }
    }
}
