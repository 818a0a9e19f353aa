//! INFO memory, and the subcommands of MEMORY that are about the whole server.

use shardkeep_commands::Result;
use shardkeep_process::{Allocator, os};
use shardkeep_resp::{Args, Reply};

use super::{Context, Facts, Handler, Text, with_facts};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("memory|stats", |context, _| with_facts(context, stats)),
    ("memory|doctor", |context, _| with_facts(context, doctor)),
    ("memory|malloc-stats", |context, _| with_facts(context, allocator_stats)),
    ("memory|purge", purge),
];

/// In bytes.
struct Usage {
    used: usize,
    peak: usize,
    resident: usize,
    startup: usize,
    clients: usize,
    log: usize,
    snapshot: usize,
}

impl Usage {
    fn of(facts: &Facts) -> Self {
        Self {
            used: facts.used_bytes,
            peak: Allocator::peak_bytes(),
            resident: os::resident_bytes().unwrap_or(0),
            startup: facts.server.hub.memory().startup_bytes(),
            clients: facts.over_cores(|core| core.buffer_bytes) as usize,
            log: facts.over_shards(|shard| shard.unwritten_log_bytes as u64) as usize,
            snapshot: facts.server.hub.snapshot.waiting_bytes(),
        }
    }

    fn overhead(&self) -> usize {
        (self.startup + self.clients + self.log + self.snapshot).min(self.used)
    }

    fn dataset(&self) -> usize {
        self.used - self.overhead()
    }

    fn dataset_percent(&self) -> f64 {
        100.0 * ratio(self.dataset(), self.used.saturating_sub(self.startup))
    }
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
    let usage = Usage::of(facts);
    for (name, bytes) in [
        ("used_memory", usage.used),
        ("used_memory_rss", usage.resident),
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
        format_args!("{:.2}%", 100.0 * ratio(usage.used, usage.peak)),
    );
    text.field("used_memory_overhead", usage.overhead());
    text.field("used_memory_startup", usage.startup);
    text.field("used_memory_dataset", usage.dataset());
    text.field("used_memory_dataset_perc", format_args!("{:.2}%", usage.dataset_percent()));
    text.field("mem_fragmentation_ratio", format_args!("{:.2}", ratio(usage.resident, usage.used)));
    text.field("mem_fragmentation_bytes", usage.resident as i64 - usage.used as i64);
    text.field(
        "mem_not_counted_for_evict",
        usage.snapshot + facts.server.hub.replica_buffer_bytes(),
    );
    text.field("mem_replication_backlog", facts.server.replication.backlog_bytes());
    text.field("mem_clients_slaves", 0);
    text.field("mem_clients_normal", usage.clients);
    text.field("mem_aof_buffer", usage.log);
    text.field("mem_allocator", "mimalloc");
    text.field("active_defrag_running", 0);
    text.field("lazyfree_pending_objects", facts.server.host.unfreed_count());
    text.field("lazyfreed_objects", facts.server.host.freed_count());
}

fn stats(facts: &Facts, reply: &mut Reply) {
    let usage = Usage::of(facts);
    let keys: usize = facts.shards.iter().flat_map(|shard| &shard.dbs).map(|db| db.keys).sum();
    let counts = [
        ("peak.allocated", usage.peak),
        ("total.allocated", usage.used),
        ("startup.allocated", usage.startup),
        ("replication.backlog", facts.server.replication.backlog_bytes() as usize),
        ("clients.slaves", 0),
        ("clients.normal", usage.clients),
        ("cluster.links", 0),
        ("aof.buffer", usage.log),
        ("snapshot.buffer", usage.snapshot),
        ("overhead.total", usage.overhead()),
        ("keys.count", keys),
        (
            "keys.bytes-per-key",
            usage.used.saturating_sub(usage.startup).checked_div(keys).unwrap_or(0),
        ),
        ("dataset.bytes", usage.dataset()),
    ];
    let ratios = [
        ("dataset.percentage", usage.dataset_percent()),
        ("peak.percentage", 100.0 * ratio(usage.used, usage.peak)),
        ("fragmentation", ratio(usage.resident, usage.used)),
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
    reply.integer(usage.resident as i64 - usage.used as i64);
}

fn doctor(facts: &Facts, reply: &mut Reply) {
    /// Less than this is not worth a remark.
    const NOTABLE_BYTES: usize = 64 << 20;
    let Usage { used, peak, resident, clients, .. } = Usage::of(facts);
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
            limit > 0 && used > limit / 10 * 9,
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

fn allocator_stats(facts: &Facts, reply: &mut Reply) {
    let Usage { used, peak, resident, .. } = Usage::of(facts);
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
