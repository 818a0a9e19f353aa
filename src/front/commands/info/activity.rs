//! The sections of INFO about clients, commands and keys.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use shardkeep_commands::acl::Reason;
use shardkeep_commands::{Table, Topic};
use shardkeep_engine::Traffic;
use shardkeep_store::DbStats;

use super::{Facts, Text};
use crate::front::histogram::Histogram;
use crate::front::stats::CommandStats;
use crate::server::PauseScope;

/// Counts of things that this server does not do.
const NEVER_HAPPENS: &[&str] = &[
    "latest_fork_usec",
    "total_forks",
    "migrate_cached_sockets",
    "active_defrag_hits",
    "active_defrag_misses",
    "active_defrag_key_hits",
    "active_defrag_key_misses",
];

pub fn clients(facts: &Facts, text: &mut Text) {
    text.field("connected_clients", facts.over_cores(|core| core.clients));
    text.field("cluster_connections", 0);
    text.field("maxclients", facts.config.maxclients);
    text.field(
        "client_recent_max_input_buffer",
        facts.cores.iter().map(|core| core.most_input_bytes).fold(0, usize::max),
    );
    text.field(
        "client_recent_max_output_buffer",
        facts.cores.iter().map(|core| core.most_output_bytes).fold(0, usize::max),
    );
    text.field("blocked_clients", facts.over_cores(|core| core.blocked));
    text.field("tracking_clients", facts.server.hub.settings().subscriptions.tracker_count());
    text.field("pubsub_clients", facts.over_cores(|core| core.subscribed));
    text.field("watching_clients", facts.over_cores(|core| core.watching));
    text.field("clients_in_timeout_table", facts.over_cores(|core| core.timed));
    let awaited =
        facts.cores.iter().flat_map(|core| &core.waiters).flat_map(|waiter| waiter.awaited());
    for (name, only_if_needed) in
        [("total_blocking_keys", false), ("total_blocking_keys_on_nokey", true)]
    {
        let keys = awaited.clone().filter(|(.., needs_key)| *needs_key || !only_if_needed);
        text.field(name, keys.map(|(db, key, _)| (db, key)).collect::<BTreeSet<_>>().len());
    }
    text.field("total_watched_keys", facts.over_cores(|core| core.watched_keys));
    let now = Instant::now();
    let (reason, actions, left) = match facts.server.pause.current(now) {
        Some((PauseScope::Writes, until)) => ("client_pause", "write", until - now),
        Some((PauseScope::All, until)) => ("client_pause", "all", until - now),
        None => ("none", "none", Duration::ZERO),
    };
    text.field("paused_reason", reason);
    text.field("paused_actions", actions);
    text.field("paused_timeout_milliseconds", left.as_millis());
}

pub fn stats(facts: &Facts, text: &mut Text) {
    let rate = |at: usize| facts.cores.iter().map(|core| core.stats.rates()[at]).sum::<f64>();
    let subscriptions = &facts.server.hub.settings().subscriptions;
    text.field("total_connections_received", facts.over_cores(|core| core.stats.connections));
    text.field("total_commands_processed", facts.over_cores(|core| core.stats.calls));
    text.field("instantaneous_ops_per_sec", rate(0) as u64);
    text.field("total_net_input_bytes", facts.over_cores(|core| core.stats.input_bytes));
    text.field("total_net_output_bytes", facts.over_cores(|core| core.stats.output_bytes));
    text.field("instantaneous_input_kbps", format_args!("{:.2}", rate(1) / 1024.0));
    text.field("instantaneous_output_kbps", format_args!("{:.2}", rate(2) / 1024.0));
    text.field("rejected_connections", facts.server.rejected_connections.load(Relaxed));
    text.field(
        "expired_subkeys",
        facts.over_shards(|shard| shard.since_reset(|stats| stats.expired_fields)),
    );
    text.field(
        "expired_keys",
        facts.over_shards(|shard| shard.since_reset(|stats| stats.expired_keys)),
    );
    text.field("evicted_clients", facts.over_cores(|core| core.stats.evicted_clients));
    text.field(
        "evicted_keys",
        facts.over_shards(|shard| shard.since_reset(|stats| stats.evicted_keys)),
    );
    super::scripts::stats(facts, text);
    text.field(
        "keyspace_hits",
        facts.over_shards(|shard| shard.since_reset(|stats| stats.hits.get())),
    );
    text.field(
        "keyspace_misses",
        facts.over_shards(|shard| shard.since_reset(|stats| stats.misses.get())),
    );
    text.field("pubsub_channels", subscriptions.name_count(Topic::Channel));
    text.field("pubsub_patterns", subscriptions.name_count(Topic::Pattern));
    text.field("pubsubshard_channels", subscriptions.name_count(Topic::ShardChannel));
    super::replication::stats(facts, text);
    NEVER_HAPPENS.iter().for_each(|name| text.field(name, 0));
    let prefixes: BTreeSet<_> =
        facts.cores.iter().flat_map(|core| &core.tracked_prefixes).collect();
    text.field("tracking_total_keys", facts.server.tracked_keys.load(Relaxed));
    text.field("tracking_total_items", facts.over_cores(|core| core.tracked_items));
    text.field("tracking_total_prefixes", prefixes.len());
    for (name, reason) in [
        ("acl_access_denied_auth", Reason::Auth),
        ("acl_access_denied_cmd", Reason::Command),
        ("acl_access_denied_key", Reason::Key),
        ("acl_access_denied_channel", Reason::Channel),
        ("acl_access_denied_db", Reason::Database),
    ] {
        text.field(name, facts.server.refusals.lock().count(reason));
    }
    text.field("total_error_replies", facts.over_cores(|core| core.stats.error_replies));
    text.field(
        "client_query_buffer_limit_disconnections",
        facts.over_cores(|core| core.stats.input_limit_closes),
    );
    text.field(
        "client_output_buffer_limit_disconnections",
        facts.over_cores(|core| core.stats.output_limit_closes),
    );
}

pub fn hot_keys(facts: &Facts, text: &mut Text) {
    if let Some(survey) = &facts.survey {
        text.field("hotkeys-tracking-active", u8::from(survey.is_active()));
        let micros = survey.total(|core| core.overhead.as_micros() as u64);
        text.field("hotkeys-cmd-cpu-time", micros / 1000);
    }
}

pub fn commands(facts: &Facts, text: &mut Text) {
    for command in Table::get().all() {
        let total = |figure: fn(&CommandStats) -> u64| {
            facts.over_cores(|core| figure(&core.stats.commands[command.index]))
        };
        let (calls, usec) = (total(|stats| stats.calls), total(|stats| stats.nanos) / 1000);
        let (rejected, failed) = (total(|stats| stats.rejected), total(|stats| stats.failed));
        if calls + rejected + failed > 0 {
            let each = usec as f64 / calls.max(1) as f64;
            text.field(
                format_args!("cmdstat_{}", command.name),
                format_args!("calls={calls},usec={usec},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }
}

pub fn run_times(facts: &Facts, text: &mut Text) {
    let wanted = facts.config.latency_percentiles.split(' ');
    let wanted: Vec<f64> = wanted.filter_map(|word| word.parse().ok()).collect();
    for command in
        Table::get().all().filter(|_| facts.config.latency_tracking && !wanted.is_empty())
    {
        let times =
            Histogram::sum(facts.cores.iter().map(|core| &core.stats.run_times[command.index]));
        if times.count() > 0 {
            let show = |percent: &f64| {
                format!("p{percent}={:.3}", times.percentile_nanos(*percent) as f64 / 1000.0)
            };
            let shown: Vec<_> = wanted.iter().map(show).collect();
            text.field(format_args!("latency_percentiles_usec_{}", command.name), shown.join(","));
        }
    }
}

pub fn errors(facts: &Facts, text: &mut Text) {
    let mut counts = BTreeMap::<_, u64>::new();
    for (code, count) in facts.cores.iter().flat_map(|core| &core.stats.errors) {
        *counts.entry(code).or_default() += count;
    }
    counts.iter().for_each(|(code, count)| {
        text.field(format_args!("errorstat_{code}"), format_args!("count={count}"))
    });
}

pub fn shards(facts: &Facts, text: &mut Text) {
    let Traffic { batches, holds, held_nanos, messages } = facts.server.hub.traffic();
    text.field("batches", batches);
    text.field("ledger_holds", holds);
    text.field("ledger_held_usec", held_nanos / 1000);
    text.field("shard_turns", facts.server.hub.shard_turns());
    text.field("core_messages", messages);
    let doorbells = facts.server.host.doorbells.iter();
    text.field("core_wakeups", doorbells.map(|doorbell| doorbell.wakeups()).sum::<u64>());
    text.field("cores_aside", facts.over_cores(|core| core.is_aside.into()));
    text.field("moved_clients", facts.over_cores(|core| core.stats.moved_clients));
    for (number, (shard, core)) in facts.shards.iter().zip(&facts.cores).enumerate() {
        let keys: usize = shard.dbs.iter().map(|db| db.keys).sum();
        text.field(
            format_args!("shard{number}"),
            format_args!("keys={keys},changes={},clients={}", shard.stats.changes, core.clients),
        );
    }
}

pub fn keyspace(facts: &Facts, text: &mut Text) {
    let now_ms = i128::from(facts.server.hub.clock_ms());
    for db in 0..facts.shards.iter().map(|shard| shard.dbs.len()).fold(0, usize::max) {
        let parts: Vec<&DbStats> =
            facts.shards.iter().filter_map(|shard| shard.dbs.get(db)).collect();
        let keys: usize = parts.iter().map(|part| part.keys).sum();
        let expiring: usize = parts.iter().map(|part| part.expiring).sum();
        let mean_expiry_ms =
            parts.iter().map(|part| part.expiry_sum_ms).sum::<i128>() / expiring.max(1) as i128;
        if keys > 0 {
            let mean_ttl_ms = (mean_expiry_ms - now_ms).max(0);
            text.field(
                format_args!("db{db}"),
                format_args!("keys={keys},expires={expiring},avg_ttl={mean_ttl_ms}"),
            );
        }
    }
}
