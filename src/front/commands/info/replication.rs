//! INFO about replication. Sentinel reads these fields.

use shardkeep_config::{Address, Config};

use super::{Facts, Text};
use crate::replication::{FailoverStage, LinkState, ReplicaStage, Upstream};

pub fn write(Facts { server, config, .. }: &Facts, text: &mut Text) {
    let report = server.replication.report();
    text.field("role", if report.upstream.is_some() { "slave" } else { "master" });
    if let Some(upstream) = &report.upstream {
        write_link(upstream, report.offset, config, text);
    }
    text.field("connected_slaves", report.replicas.len());
    if config.min_replicas_to_write > 0 && config.min_replicas_max_lag_seconds > 0 {
        text.field("min_slaves_good_slaves", server.replication.good_replicas());
    }
    for (number, replica) in report.replicas.iter().enumerate() {
        let stage = match replica.stage {
            ReplicaStage::WaitingForSnapshot => "wait_bgsave",
            ReplicaStage::ReceivingSnapshot => "send_bulk",
            ReplicaStage::Online => "online",
        };
        let (Address { host, port }, offset) = (&replica.address, replica.applied.unwrap_or(0));
        let lag = if replica.is_online() { replica.lag.as_secs() } else { 0 };
        let facts = format!("ip={host},port={port},state={stage},offset={offset},lag={lag}");
        text.field(format_args!("slave{number}"), facts);
    }
    let failover = match report.failover {
        None => "no-failover",
        Some(FailoverStage::WaitingForReplica) => "waiting-for-sync",
        Some(FailoverStage::HandingOver) => "failover-in-progress",
    };
    text.field("master_failover_state", failover);
    let previous = report.previous.as_ref();
    text.field("master_replid", &report.id);
    text.field("master_replid2", previous.map_or(&"0".repeat(40), |(id, _)| id));
    text.field("master_repl_offset", report.offset);
    text.field("second_repl_offset", previous.map_or(-1, |(_, end)| *end as i64 + 1));
    text.field("repl_backlog_active", u8::from(report.backlog_start.is_some()));
    text.field("repl_backlog_size", config.repl_backlog_size_bytes);
    let first = report.backlog_start.map_or(0, |start| start + 1);
    text.field("repl_backlog_first_byte_offset", first);
    text.field("repl_backlog_histlen", report.backlog_bytes);
}

fn write_link(upstream: &Upstream, offset: u64, config: &Config, text: &mut Text) {
    let (is_up, silent_seconds) =
        (upstream.link == LinkState::Up, upstream.last_heard.elapsed().as_secs() as i64);
    text.field("master_host", &upstream.address.host);
    text.field("master_port", upstream.address.port);
    text.field("master_link_status", if is_up { "up" } else { "down" });
    text.field("master_last_io_seconds_ago", if is_up { silent_seconds } else { -1 });
    text.field(
        "master_sync_in_progress",
        u8::from(matches!(upstream.link, LinkState::Syncing { .. })),
    );
    text.field("slave_read_repl_offset", offset);
    text.field("slave_repl_offset", offset);
    if let LinkState::Syncing { read_bytes, total_bytes } = upstream.link {
        text.field("master_sync_total_bytes", total_bytes.unwrap_or(0));
        text.field("master_sync_read_bytes", read_bytes);
        text.field("master_sync_last_io_seconds_ago", silent_seconds);
    }
    if !is_up {
        let seconds = upstream.down_since.map_or(-1, |since| since.elapsed().as_secs() as i64);
        text.field("master_link_down_since_seconds", seconds);
        text.field("master_link_last_error", &upstream.last_error);
    }
    text.field("slave_priority", config.replica_priority);
    text.field("slave_read_only", u8::from(config.replica_read_only));
    text.field("replica_announced", u8::from(config.replica_announced));
}

pub fn stats(facts: &Facts, text: &mut Text) {
    let counts = facts.server.replication.counts();
    text.field("total_net_repl_input_bytes", counts.input_bytes);
    text.field("total_net_repl_output_bytes", counts.output_bytes);
    text.field("sync_full", counts.full_syncs);
    text.field("sync_partial_ok", counts.partial_syncs);
    text.field("sync_partial_err", counts.refused_partial_syncs);
    text.field("unexpected_error_replies", counts.failures);
}
