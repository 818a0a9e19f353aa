//! Mishaps with a server's files end with the data, or with a loud error.

mod failed_rewrites;
mod lost_files;
mod other_names;
mod switching;

use shardkeep_testkit::{Server, Value};

const WITHOUT_AOF: &[&str] = &["--appendonly", "no", "--save", "3600 1"];

#[track_caller]
fn assert_keys(server: &Server, expected: &[&str]) {
    let mut keys: Vec<_> =
        server.client().call("KEYS *").into_items().iter().map(Value::text).collect();
    keys.sort();
    assert_eq!(keys, expected);
}
