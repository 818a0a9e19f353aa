//! Metrics of the process, its memory, the shards' load, clients and commands.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use shardkeep_commands::ShardStats;
use shardkeep_commands::acl::Reason;
use shardkeep_engine::ShardReport;
use shardkeep_process::os;

use super::cores::Core;
use super::health;
use super::page::{Page, Value};
use crate::front::{CommandSample, CoreSample};
use crate::server::{MemoryUse, Server};

/// In doublings of a nanosecond: from a microsecond to two seconds.
const RUN_TIME_BUCKETS: RangeInclusive<usize> = 10..=31;

pub fn write(server: &Server, cores: &[Core], shards: &[ShardReport], page: &mut Page) {
    process(server, cores, shards, page);
    load(cores, shards, page);
    keys(shards, page);
    clients(server, cores, page);
    commands(cores, page);
}

fn total(cores: &[Core], figure: fn(&CoreSample) -> u64) -> u64 {
    cores.iter().map(|core| figure(&core.sample)).sum()
}

fn process(server: &Server, cores: &[Core], shards: &[ShardReport], page: &mut Page) {
    let script_time = server.hub.settings().scripting.with_long_script(|it| it.started.elapsed());
    page.gauge("build_info", "Always 1.").by("version", [(env!("CARGO_PKG_VERSION"), true)]);
    page.gauge("uptime_seconds", "Time since the start.")
        .is(server.started.elapsed().as_secs_f64());
    page.gauge("ready", "Whether /readyz answers 200.")
        .is(health::why_unready(server, cores).is_none());
    page.gauge("long_script_seconds", "How long the running script has run, once that is 10 ms.")
        .is(script_time.unwrap_or_default().as_secs_f64());
    page.counter("cpu_seconds", "CPU time of all threads.")
        .is(os::cpu_times().iter().sum::<Duration>().as_secs_f64());
    let usage =
        MemoryUse::of(server, shards, total(cores, |it| it.client_buffer_bytes) as usize, 0);
    page.gauge("memory_used_bytes", "Allocated memory.").is(usage.total());
    page.gauge("memory_counted_bytes", "The part of it that counts towards maxmemory.")
        .is(usage.counted());
    page.gauge("memory_peak_bytes", "The most memory that was allocated.").is(usage.peak);
    page.gauge("memory_resident_bytes", "Memory that the kernel counts.")
        .maybe(os::resident_bytes());
    page.gauge("memory_limit_bytes", "maxmemory; 0 for none.")
        .is(server.configuration.get().maxmemory_bytes);
    page.gauge("lazyfree_pending_objects", "Large values and tables that wait to be freed.")
        .is(server.host.unfreed_count());
}

fn load(cores: &[Core], shards: &[ShardReport], page: &mut Page) {
    let samples = cores.iter().map(|core| &*core.sample);
    page.gauge("shard_up", "Whether the core answered. If not, its figures are its last.")
        .by_shard(cores.iter().map(|core| !core.is_silent));
    page.counter("shard_cpu_seconds", "CPU time of the core's thread.")
        .by_shard(samples.clone().map(|core| core.cpu_time.as_secs_f64()));
    page.gauge("shard_clients", "Connections that the core serves.")
        .by_shard(samples.clone().map(|core| core.clients));
    page.counter("shard_commands", "Commands of the core's connections, whichever shard ran them.")
        .by_shard(samples.map(|core| core.commands.iter().map(|it| it.calls).sum::<u64>()));
    page.gauge("shard_keys", "Keys that the shard owns.")
        .by_shard(shards.iter().map(|shard| shard.dbs.iter().map(|db| db.keys).sum::<usize>()));
    page.counter("shard_lookups", "Reads of the shard's keys.").by_shard(
        shards.iter().map(|it| it.since_reset(|stats| stats.hits.get() + stats.misses.get())),
    );
    page.counter("shard_changes", "Changes to the shard's keys.")
        .by_shard(shards.iter().map(|shard| shard.since_reset(|stats| stats.changes)));
}

fn keys(shards: &[ShardReport], page: &mut Page) {
    let total = |figure: fn(&ShardStats) -> u64| -> u64 {
        shards.iter().map(|shard| shard.since_reset(figure)).sum()
    };
    page.gauge("expiring_keys", "Keys that have an expiry time.").is(shards
        .iter()
        .flat_map(|shard| &shard.dbs)
        .map(|db| db.expiring)
        .sum::<usize>());
    page.counter("keyspace_hits", "Reads that found their key.").is(total(|it| it.hits.get()));
    page.counter("keyspace_misses", "Reads that did not.").is(total(|it| it.misses.get()));
    page.counter("expired_keys", "Keys deleted for their age.").is(total(|it| it.expired_keys));
    page.counter("evicted_keys", "Keys deleted for maxmemory.").is(total(|it| it.evicted_keys));
}

fn clients(server: &Server, cores: &[Core], page: &mut Page) {
    let total = |figure| total(cores, figure);
    page.gauge("clients_limit", "maxclients.").is(server.configuration.get().maxclients);
    page.gauge("blocked_clients", "Clients whose command waits.")
        .is(total(|it| it.blocked_clients));
    page.gauge("client_buffer_bytes", "Clients' input and unsent replies.")
        .is(total(|it| it.client_buffer_bytes));
    page.counter("connections", "Connections accepted.").is(total(|it| it.connections));
    page.counter("rejected_connections", "Connections refused for maxclients or protected mode.")
        .is(server.rejected_connections.load(Relaxed));
    page.counter("buffer_limit_disconnections", "Clients closed for the size of a buffer.").by(
        "buffer",
        [
            ("input", total(|it| it.input_limit_closes)),
            ("output", total(|it| it.output_limit_closes)),
        ],
    );
    page.counter("evicted_clients", "Clients closed for maxmemory-clients.")
        .is(total(|it| it.evicted_clients));
    page.counter("failed_logins", "Attempts to authenticate that failed.")
        .is(server.refusals.lock().count(Reason::Auth));
    page.counter("network_input_bytes", "Bytes from clients.").is(total(|it| it.input_bytes));
    page.counter("network_output_bytes", "Bytes to clients.").is(total(|it| it.output_bytes));
}

fn commands(cores: &[Core], page: &mut Page) {
    let mut commands = BTreeMap::<_, Vec<_>>::new();
    // An alert on a rise needs a series from before the first error.
    let mut errors = BTreeMap::from(["ERR", "MISCONF", "OOM"].map(|code| (code, 0)));
    for Core { sample, .. } in cores {
        sample.commands.iter().for_each(|it| commands.entry(it.name).or_default().push(it));
        sample.errors.iter().for_each(|(code, count)| *errors.entry(code).or_default() += count);
    }
    let totals = |figure: fn(&CommandSample) -> u64| {
        commands
            .iter()
            .map(move |(name, parts)| (name, parts.iter().copied().map(figure).sum::<u64>()))
    };
    page.counter("commands", "Commands that ran.").by("command", totals(|it| it.calls));
    page.counter("commands_failed", "Commands that ran and gave an error.")
        .by("command", totals(|it| it.failed));
    page.counter("commands_rejected", "Commands that were not run.")
        .by("command", totals(|it| it.rejected));
    page.counter("error_replies", "Error replies, by their first word.").by("code", errors);
    page.histogram(
        "command_duration_seconds",
        "Run time, without waits. It needs latency-tracking.",
    )
    .by("command", commands.iter().filter_map(|(name, parts)| Some((name, run_times(parts)?))));
}

fn run_times(parts: &[&CommandSample]) -> Option<Value> {
    let len = parts.iter().map(|part| part.run_times.len()).max().filter(|len| *len > 0)?;
    let counts: Vec<u64> =
        (0..len).map(|at| parts.iter().filter_map(|part| part.run_times.get(at)).sum()).collect();
    let nanos = parts.iter().map(|part| part.nanos).sum();
    Some(Value::doublings(&counts, nanos, 1e9, RUN_TIME_BUCKETS))
}
