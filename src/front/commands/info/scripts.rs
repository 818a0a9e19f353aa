//! INFO about scripts, and INFO inside them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use shardkeep_aof::ShardId;
use shardkeep_commands::ShardStats;
use shardkeep_resp::Args;

use super::{CoreFacts, Facts, Text, core_facts, wanted_sections, write_sections};
use crate::front::Front;

const SECTIONS_WITHOUT_CORES: &[&str] =
    &["Server", "Persistence", "Replication", "CPU", "Hotkeys", "Modules", "Cluster", "Keyspace"];
/// A core that is stuck is left out after this, since the script holds up all others.
const PATIENCE: Duration = Duration::from_secs(1);

pub fn memory(facts: &Facts, text: &mut Text) {
    let settings = facts.server.hub.settings();
    let figures = &settings.scripting.figures;
    let [script_bytes, function_bytes] = figures.lua_bytes();
    text.field("used_memory_lua", script_bytes);
    text.field("used_memory_vm_eval", script_bytes);
    text.field("used_memory_vm_functions", function_bytes);
    text.field("used_memory_vm_total", script_bytes + function_bytes);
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

pub fn info_for_script(front: &mut Front, args: Args) -> String {
    let sections = wanted_sections(args);
    let needs_cores = sections.iter().any(|(title, ..)| !SECTIONS_WITHOUT_CORES.contains(title));
    let cores = if needs_cores { wait_for_cores(front) } else { Vec::new() };
    let Front { server, config, post, .. } = front;
    let (survey, shards) = (post.hot_keys.survey(), server.hub.reports());
    write_sections(&sections, &Facts { server, config, survey, cores, shards })
}

/// A script that calls INFO holds all shards. So no other core runs one, and each is free to answer.
fn wait_for_cores(front: &mut Front) -> Vec<CoreFacts> {
    let (count, (sender, answers)) = (front.config.shards, mpsc::channel());
    for core in ShardId::all(count).filter(|core| *core != front.id) {
        let sender = sender.clone();
        front.post.send(core, move |front| _ = sender.send((core, core_facts(front))));
    }
    let mut cores: Vec<_> = (0..count).map(|_| CoreFacts::default()).collect();
    cores[front.id.index()] = core_facts(front);
    let deadline = Instant::now() + PATIENCE;
    let next = |_| answers.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok();
    (1..count).map_while(next).for_each(|(core, facts)| cores[core.index()] = facts);
    cores
}
