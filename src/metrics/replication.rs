//! Metrics of replication, as a primary and as a replica.

use std::collections::BTreeMap;

use super::page::Page;
use crate::replication::{LinkState, Report, Upstream};
use crate::server::Server;

pub fn write(server: &Server, page: &mut Page) {
    let report = server.replication.report();
    let counts = &report.counts;
    page.gauge("is_replica", "Whether this server follows another.").is(report.upstream.is_some());
    page.gauge("replication_offset_bytes", "Where this server is in the stream.").is(report.offset);
    page.gauge("replication_backlog_bytes", "How much of the stream it keeps.")
        .is(report.backlog_bytes);
    page.counter("replication_syncs", "Syncs given to replicas.")
        .by("kind", [("full", counts.full_syncs), ("partial", counts.partial_syncs)]);
    page.counter("replication_apply_errors", "Commands from the primary that failed.")
        .is(counts.failures);
    replicas(&report, page);
    if let Some(upstream) = &report.upstream {
        link(server, upstream, page);
    }
}

fn replicas(report: &Report, page: &mut Page) {
    // A replica that has reconnected can be there twice. The later one stands.
    let by_address: BTreeMap<_, _> =
        report.replicas.iter().map(|it| (it.address.to_string(), it)).collect();
    let confirming = by_address.iter().filter(|(_, it)| it.is_online() && it.acknowledges);
    let lags = confirming
        .clone()
        .filter_map(|(name, it)| Some((name, report.offset.saturating_sub(it.applied?))));
    page.gauge("replicas", "Replicas that are connected.").is(report.replicas.len());
    page.gauge("replica_online", "0 while the replica gets its full sync.")
        .by("replica", by_address.iter().map(|(name, it)| (name, it.is_online())));
    page.gauge("replica_lag_bytes", "How much of the stream the replica has not confirmed.")
        .by("replica", lags);
    page.gauge(
        "replica_lag_seconds",
        "Time since the replica confirmed its offset, which it does each second.",
    )
    .by("replica", confirming.map(|(name, it)| (name, it.lag.as_secs_f64())));
}

fn link(server: &Server, upstream: &Upstream, page: &mut Page) {
    let is_up = upstream.link == LinkState::Up;
    let down_time = upstream.down_since.unwrap_or(server.started).elapsed();
    let read_bytes = match upstream.link {
        LinkState::Syncing { read_bytes, .. } => Some(read_bytes),
        _ => None,
    };
    page.gauge("primary_link_up", "Whether the stream is being applied.").is(is_up);
    page.gauge("primary_link_down_seconds", "Time since the link was last up, or since the start.")
        .is(if is_up { 0.0 } else { down_time.as_secs_f64() });
    page.gauge("primary_last_heard_seconds", "Time since the primary sent anything.")
        .is(upstream.last_heard.elapsed().as_secs_f64());
    page.gauge("primary_sync_running", "Whether a full sync is being received.")
        .is(read_bytes.is_some());
    page.gauge("primary_sync_read_bytes", "How much of it has come.").is(read_bytes.unwrap_or(0));
}
