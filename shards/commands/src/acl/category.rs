//! The categories that rules such as `+@read` name.

use crate::{Command, Flags, Group, Run};

#[rustfmt::skip]
pub const CATEGORIES: &[&str] = &[
    "keyspace", "read", "write", "set", "sortedset", "list", "hash", "string", "bitmap",
    "hyperloglog", "geo", "stream", "pubsub", "admin", "fast", "slow", "blocking", "dangerous",
    "connection", "transaction", "scripting",
];

/// In the order of [`CATEGORIES`].
pub fn categories(command: &Command) -> impl Iterator<Item = &'static str> + Clone {
    CATEGORIES.iter().copied().filter(|category| is_in(command, category))
}

pub(super) fn is_in(command: &Command, category: &str) -> bool {
    let has = |flags| command.flags.intersects(flags);
    match category {
        // A script's own commands are judged one by one.
        "read" => has(Flags::READ) && command.group != Group::Scripting,
        "write" => has(Flags::WRITE),
        "pubsub" => has(Flags::PUBSUB),
        "admin" => has(Flags::ADMIN) || matches!(command.name, "role" | "lastsave"),
        "fast" => has(Flags::FAST),
        "slow" => !has(Flags::FAST),
        "blocking" => has(Flags::BLOCKING),
        "dangerous" => has(Flags::ADMIN | Flags::DANGEROUS),
        _ => subjects(command).contains(&category),
    }
}

/// The categories that say what a command is about.
fn subjects(command: &Command) -> &'static [&'static str] {
    // A rule for a container covers all its subcommands, whatever theirs are.
    if matches!(command.run, Run::Container) {
        return &[];
    }
    match command.name.split('|').next() {
        Some("sort" | "sort_ro") => return &["set", "sortedset", "list"],
        Some("command" | "asking" | "readonly" | "readwrite") => return &["connection"],
        _ => {}
    }
    match command.group {
        Group::Generic => &["keyspace"],
        Group::String => &["string"],
        Group::Bitmap => &["bitmap"],
        Group::List => &["list"],
        Group::Set => &["set"],
        Group::SortedSet => &["sortedset"],
        Group::Hash => &["hash"],
        Group::Stream => &["stream"],
        Group::HyperLogLog => &["hyperloglog"],
        Group::Geo => &["geo"],
        Group::Scripting => &["scripting"],
        Group::Transactions => &["transaction"],
        Group::Connection => &["connection"],
        Group::PubSub | Group::Server => &[],
    }
}
