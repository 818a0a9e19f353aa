//! INFO about scripts, and INFO inside them.

use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;

use shardkeep_commands::ShardStats;
use shardkeep_resp::Args;

use super::{Facts, SECTIONS, Text};
use crate::front::Front;

/// A script cannot wait for the other cores, which the remaining sections would need.
const SECTIONS_IN_SCRIPTS: &[&str] =
    &["Server", "Memory", "Persistence", "Replication", "CPU", "Cluster", "Keyspace"];

pub fn memory(facts: &Facts, text: &mut Text) {
    let settings = facts.server.hub.settings();
    let figures = &settings.scripting.figures;
    let [script_bytes, function_bytes] = figures.lua_bytes();
    text.field("used_memory_lua", script_bytes);
    text.field("used_memory_vm_eval", script_bytes);
    text.field("used_memory_vm_functions", function_bytes);
    for (name, figure) in [
        ("number_of_cached_scripts", &figures.scripts),
        ("number_of_functions", &figures.functions),
        ("number_of_libraries", &figures.libraries),
    ] {
        text.field(name, figure.load(Relaxed));
    }
}

pub fn stats(facts: &Facts, text: &mut Text) {
    let evicted = facts.server.hub.settings().scripting.figures.evicted_scripts.load(Relaxed);
    text.field("evicted_scripts", evicted);
    let total = |count: fn(&ShardStats) -> u64| -> u64 {
        facts.shards.iter().map(|shard| shard.since_reset(count)).sum()
    };
    text.field("scripts_on_own_shards", total(|stats| stats.narrow_scripts));
    text.field("scripts_on_all_shards", total(|stats| stats.wide_scripts));
}

pub fn info_for_script(Front { server, config, .. }: &Front, args: Args) -> String {
    let asks_for = |name: &str| args.from(1).any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    let all = args.len() == 1 || ["all", "everything", "default"].into_iter().any(asks_for);
    let facts = Facts { server, config, cores: Vec::new(), shards: server.hub.reports() };
    let mut text = Text::default();
    for (title, _, write) in SECTIONS {
        if SECTIONS_IN_SCRIPTS.contains(title) && (all || asks_for(title)) {
            _ = write!(text.0, "{}# {title}\r\n", if text.0.is_empty() { "" } else { "\r\n" });
            write(&facts, &mut text);
        }
    }
    text.0
}
