//! The newer commands and options of streams, where the differential test cannot reach: the clock,
//! waiting, the log, and other servers.

mod groups;
mod peers;
mod producers;

use shardkeep_testkit::{Client, Command, Value, cmd};

use crate::support::data::write;
use crate::support::replies::spelled;

fn ask(client: &mut Client, command: impl Into<Command>) -> String {
    spelled(client.call(command))
}

/// Gives a stream the entries 1-0 to `last`-0, and a group `g` that has read none.
fn fill(client: &mut Client, key: &str, last: u64) {
    write(client, (1..=last).map(|ms| cmd!["XADD", key, ms, "f", "v"]));
    client.ok(cmd!["XGROUP", "CREATE", key, "g", 0]);
}

/// Some fields of XINFO STREAM, with spaces between.
fn info(client: &mut Client, key: &str, names: &[&str]) -> String {
    let pairs = client.call(cmd!["XINFO", "STREAM", key]).into_pairs().into_iter();
    let wanted = pairs.filter(|(name, _)| names.contains(&&*name.text()));
    wanted.map(|(_, value)| spelled(value)).collect::<Vec<_>>().join(" ")
}

/// Each pending entry of the group `g`, as `id:consumer:deliveries`.
fn pending(client: &mut Client, key: &str) -> Vec<String> {
    let entries = client.call(cmd!["XPENDING", key, "g", "-", "+", 100]).into_items().into_iter();
    let entries = entries.map(|entry| entry.into_items());
    entries.map(|it| format!("{}:{}:{}", it[0].text(), it[1].text(), it[3].int())).collect()
}

/// The ids that XREAD or XREADGROUP has given, each stream's after its key.
fn ids(reply: Value) -> String {
    let words = reply.into_items().into_iter().flat_map(|stream| {
        let [key, entries] = stream.into_items().try_into().unwrap();
        let ids = entries.into_items().into_iter().map(|entry| entry.into_items()[0].text());
        std::iter::once(key.text()).chain(ids)
    });
    words.collect::<Vec<_>>().join(" ")
}
