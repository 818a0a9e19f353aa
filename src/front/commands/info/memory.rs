//! INFO memory, and the subcommands of MEMORY that are about the whole server.

use shardkeep_commands::Result;
use shardkeep_process::{Allocator, os};
use shardkeep_resp::{Args, Reply};

use super::{Context, Facts, Handler, Text, with_facts};
use crate::server::MemoryUse;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("memory|stats", |context, _| with_facts(context, stats)),
    ("memory|doctor", |context, _| with_facts(context, doctor)),
    ("memory|malloc-stats", |context, _| with_facts(context, allocator_stats)),
    ("memory|purge", purge),
];

fn usage_of(facts: &Facts) -> MemoryUse {
    let clients = facts.over_cores(|core| core.client_bytes) as usize;
    let replicas = facts.over_cores(|core| core.replica_bytes) as usize;
    MemoryUse::of(facts.server, &facts.shards, clients, replicas)
}

fn resident_bytes() -> usize {
    os::resident_bytes().unwrap_or(0)
}

fn dataset_percent(usage: &MemoryUse) -> f64 {
    100.0 * ratio(usage.data, usage.total() - usage.startup)
}

fn ratio(part: usize, whole: usize) -> f64 {
    part as f64 / whole.max(1) as f64
}

fn human(bytes: usize) -> String {
    match (bytes.max(1).ilog(1024) as usize).min(5) {
        0 => format!("{bytes}B"),
        power => {
            format!("{:.2}{}", bytes as f64 / 1024f64.powi(power as i32), &"BKMGTP"[power..=power])
        }
    }
}

pub(super) fn write(facts: &Facts, text: &mut Text) {
    let (usage, resident) = (usage_of(facts), resident_bytes());
    for (name, bytes) in [
        ("used_memory", usage.total()),
        ("used_memory_rss", resident),
        ("used_memory_peak", usage.peak),
        ("total_system_memory", os::system_memory_bytes().unwrap_or(0)),
        ("maxmemory", facts.config.maxmemory_bytes as usize),
    ] {
        text.field(name, bytes);
        text.field(format_args!("{name}_human"), human(bytes));
    }
    super::scripts::memory(facts, text);
    text.field("maxmemory_policy", facts.config.maxmemory_policy.as_str());
    text.field(
        "used_memory_peak_perc",
        format_args!("{:.2}%", 100.0 * ratio(usage.total(), usage.peak)),
    );
    text.field("used_memory_overhead", usage.total() - usage.data);
    text.field("used_memory_startup", usage.startup);
    text.field("used_memory_dataset", usage.data);
    text.field("used_memory_dataset_perc", format_args!("{:.2}%", dataset_percent(&usage)));
    text.field("mem_fragmentation_ratio", format_args!("{:.2}", ratio(resident, usage.total())));
    text.field("mem_fragmentation_bytes", resident as i64 - usage.total() as i64);
    for (name, bytes) in [
        ("allocator_allocated", Allocator::used_bytes()),
        ("mem_not_counted_for_evict", usage.passing),
        ("mem_replication_backlog", usage.backlog),
        ("mem_total_replication_buffers", usage.backlog + facts.server.hub.replica_buffer_bytes()),
        ("mem_clients_slaves", usage.replicas),
        ("mem_clients_normal", usage.clients),
        ("mem_aof_buffer", usage.log),
        ("mem_snapshot_buffer", usage.snapshot),
        ("mem_pending_messages", usage.messages),
        ("mem_lazyfree_pending", usage.unfreed),
        ("mem_other_buffers", usage.other),
    ] {
        text.field(name, bytes);
    }
    text.field("mem_allocator", "mimalloc");
    text.field("active_defrag_running", u8::from(facts.server.hub.is_compacting()));
    text.field("lazyfree_pending_objects", facts.server.host.unfreed_count());
    text.field("lazyfreed_objects", facts.server.host.freed_count());
}

fn stats(facts: &Facts, reply: &mut Reply) {
    let (usage, resident) = (usage_of(facts), resident_bytes());
    let keys: usize = facts.shards.iter().flat_map(|shard| &shard.dbs).map(|db| db.keys).sum();
    let counts = [
        ("peak.allocated", usage.peak),
        ("total.allocated", usage.total()),
        ("startup.allocated", usage.startup),
        ("replication.backlog", usage.backlog),
        ("clients.slaves", usage.replicas),
        ("clients.normal", usage.clients),
        ("cluster.links", 0),
        ("aof.buffer", usage.log),
        ("snapshot.buffer", usage.snapshot),
        ("messages.pending", usage.messages),
        ("lazyfree.pending", usage.unfreed),
        ("lua.vms", usage.scripts),
        ("other.buffers", usage.other),
        ("overhead.total", usage.total() - usage.data),
        ("keys.count", keys),
        ("keys.bytes-per-key", usage.data.checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", usage.data),
    ];
    let ratios = [
        ("dataset.percentage", dataset_percent(&usage)),
        ("peak.percentage", 100.0 * ratio(usage.total(), usage.peak)),
        ("fragmentation", ratio(resident, usage.total())),
    ];
    reply.map(counts.len() + ratios.len() + 1);
    for (name, count) in counts {
        reply.bulk(name);
        reply.count(count);
    }
    for (name, ratio) in ratios {
        reply.bulk(name);
        reply.double(ratio);
    }
    reply.bulk("fragmentation.bytes");
    reply.integer(resident as i64 - usage.total() as i64);
}

fn doctor(facts: &Facts, reply: &mut Reply) {
    /// Less than this is not worth a remark.
    const NOTABLE_BYTES: usize = 64 << 20;
    let (usage @ MemoryUse { peak, clients, .. }, resident) = (usage_of(facts), resident_bytes());
    let used = usage.total();
    let limit = facts.config.maxmemory_bytes as usize;
    let far_above_use = used + NOTABLE_BYTES.max(used / 2);
    let findings = [
        (peak > far_above_use, "Much more was in use earlier. Size the host for used_memory_peak."),
        (
            resident > far_above_use,
            "The process holds much more than it uses. MEMORY PURGE may give some back.",
        ),
        (
            clients > NOTABLE_BYTES.max(used / 4),
            "Clients' buffers are large. CLIENT LIST shows whose (qbuf, omem).",
        ),
        (
            limit > 0 && usage.counted() > limit / 10 * 9,
            "Use is near maxmemory, where keys are evicted or writes refused.",
        ),
    ];
    let mut lines: Vec<_> =
        findings.iter().filter(|(applies, _)| *applies).map(|(_, line)| *line).collect();
    if lines.is_empty() {
        lines.push("Nothing looks wrong.");
    }
    reply.verbatim(format!(
        "{} in use, {} resident.\n{}\n",
        human(used),
        human(resident),
        lines.join("\n")
    ));
}

fn allocator_stats(_: &Facts, reply: &mut Reply) {
    let (used, peak, resident) =
        (Allocator::used_bytes(), Allocator::peak_bytes(), resident_bytes());
    reply.verbatim(format!(
        "allocator: mimalloc\nallocated: {used}\npeak: {peak}\nresident: {resident}\n"
    ));
}

fn purge(context: &mut Context, _: Args) -> Result {
    context.ask_cores(
        |_| Allocator::release_empty_pages(),
        |context, _| {
            let later = context.later();
            context.front.server.host.run_blocking(|_| {
                Allocator::purge();
                later.finish(|context| context.ok());
            });
            Ok(())
        },
    )
}
