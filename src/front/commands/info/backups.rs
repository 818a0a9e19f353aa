//! The fields of INFO persistence about backups. Times are Unix seconds, and -1 stands for none.

use shardkeep_engine::Environment;

use super::{Facts, Text};

pub fn write(facts: &Facts, text: &mut Text) {
    let (config, now_ms) = (facts.server.configuration.get(), facts.server.host.wall_ms());
    if config.backup_dir.is_none() {
        return;
    }
    let status = facts.server.backups.status();
    let age = |since_ms: Option<i64>| since_ms.map_or(-1, |ms| (now_ms - ms).max(0) / 1000);
    text.field("backup_restores", if config.appendonly { "any-moment" } else { "snapshots-only" });
    text.field("backup_snapshots_taken", status.snapshots_taken);
    text.field("backup_last_snapshot_age_sec", age(status.last_snapshot_ms));
    text.field("backup_restorable_from", status.span_ms.map_or(-1, |span| span.0 / 1000));
    text.field("backup_restorable_to", status.span_ms.map_or(-1, |span| span.1 / 1000));
    text.field("backup_archived_ticket", status.archived_ticket);
    text.field("backup_log_bytes", status.log_bytes);
    text.field("backup_empty_start", status.empty_start_ms.map_or(-1, |ms| ms / 1000));
    let duties = [
        ("backup", true, status.archive),
        ("backup_command", !config.backup_command.is_empty(), status.command),
        ("backup_remote", !config.backup_remote.is_empty(), status.remote),
    ];
    for (name, _, duty) in duties.into_iter().filter(|(_, is_on, _)| *is_on) {
        text.field(format!("{name}_status"), if duty.error.is_none() { "ok" } else { "err" });
        text.field(format!("{name}_last_error"), duty.error.unwrap_or_default());
        text.field(format!("{name}_last_ok_age_sec"), age(duty.last_good_ms));
        text.field(format!("{name}_busy_sec"), age(duty.busy_since_ms));
    }
}
