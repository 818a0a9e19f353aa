//! Metrics of the backups. There are none without `backup-dir`.

use shardkeep_engine::Environment;

use super::page::{Page, Value};
use crate::server::Server;

pub fn write(server: &Server, page: &mut Page) {
    let (config, now_ms) = (server.configuration.get(), server.host.wall_ms());
    if config.backup_dir.is_none() {
        return;
    }
    let status = server.backups.status();
    // What has never happened is as old as the process, so that an alert on the age covers it.
    let started_ms = now_ms - server.started.elapsed().as_millis() as i64;
    let age =
        |since_ms: Option<i64>| Value::seconds((now_ms - since_ms.unwrap_or(started_ms)).max(0));
    let duties = [
        Some(("archive", &status.archive)),
        (!config.backup_command.is_empty()).then_some(("command", &status.command)),
        (!config.backup_remote.is_empty()).then_some(("remote", &status.remote)),
    ];
    let duties = duties.iter().flatten();
    page.gauge("backup_ok", "0 if the last round failed.")
        .by("duty", duties.clone().map(|(name, duty)| (name, duty.error.is_none())));
    page.gauge(
        "backup_last_ok_age_seconds",
        "Time since the last good round began, or since the start.",
    )
    .by("duty", duties.map(|(name, duty)| (name, age(duty.last_good_ms))));
    page.gauge(
        "backup_snapshot_age_seconds",
        "Age of the newest verified snapshot, or time since the start.",
    )
    .is(age(status.last_snapshot_ms));
    page.counter("backup_snapshots", "Snapshots that were taken and verified.")
        .is(status.snapshots_taken);
    page.gauge(
        "backup_restorable_from_timestamp_seconds",
        "Unix time at which the newest span begins.",
    )
    .maybe(status.span_ms.map(|(first_ms, _)| Value::seconds(first_ms)));
    page.gauge("backup_restorable_to_timestamp_seconds", "Unix time at which it ends.")
        .maybe(status.span_ms.map(|(_, last_ms)| Value::seconds(last_ms)));
    page.gauge(
        "backup_empty_start",
        "1 if the server started without data, and the backups hold data from before.",
    )
    .is(status.empty_start_ms.is_some());
    page.gauge("backup_log_bytes", "Size of the archived log.").is(status.log_bytes);
}
