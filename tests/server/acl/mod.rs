//! Users and their rights.

mod changes;
mod enforcement;
mod files;
mod rules;
mod secrets;

use std::collections::BTreeMap;

use shardkeep_testkit::{Client, Server, Value};

use crate::support::replies::spelled;

/// A connection as a user whose password is `pw`.
#[track_caller]
fn log_in(server: &Server, user: &str) -> Client {
    let mut client = Client::connect(server.port()).unwrap();
    client.ok(format!("AUTH {user} pw"));
    client
}

#[track_caller]
fn assert_denied(client: &mut Client, command: &str) {
    assert_eq!(client.call(command).error_code(), Some("NOPERM"), "{command}");
}

/// The fields of each entry of ACL LOG.
fn log_entries(client: &mut Client) -> Vec<BTreeMap<String, String>> {
    let fields = |entry: Value| {
        entry.into_pairs().into_iter().map(|(name, value)| (name.text(), spelled(value))).collect()
    };
    client.call("ACL LOG 100").into_items().into_iter().map(fields).collect()
}

/// Each command and subcommand, with its row of COMMAND.
fn table(server: &Server) -> BTreeMap<String, Vec<Value>> {
    let (mut rows, mut table) = (server.client().call("COMMAND").into_items(), BTreeMap::new());
    while let Some(row) = rows.pop().map(Value::into_items) {
        rows.extend(row[9].clone().into_items());
        table.insert(row[0].text(), row);
    }
    table
}

/// A line that fits a command's arity, with `1` for each argument.
fn line_of(row: &[Value]) -> Vec<String> {
    let mut words: Vec<_> = row[0].text().split('|').map(String::from).collect();
    words.resize(row[1].int().unsigned_abs() as usize, "1".into());
    words
}
