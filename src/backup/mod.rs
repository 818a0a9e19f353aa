//! The threads that keep backups and send them away. Nothing else waits for any of them.

mod archiver;
mod command;
mod remote;
mod s3;

use std::time::Duration;

pub use archiver::archive_for_ever;
pub use command::{Program, run_command_for_ever};
pub use remote::{store_of, upload_for_ever};
pub use s3::Store;
use shardkeep_engine::Environment;

use crate::server::{BackupStatus, Duty, Server};

/// A round that takes longer is reported.
const SLOW_MS: i64 = 60_000;

/// Does one round of a thread's work, and shows how it went in INFO and the log.
fn report(
    server: &Server,
    what: &str,
    duty: fn(&mut BackupStatus) -> &mut Duty,
    round: impl FnOnce() -> anyhow::Result<()>,
) {
    let started_ms = server.host.wall_ms();
    duty(&mut server.backups.status.lock()).busy_since_ms = Some(started_ms);
    let error = round().err().map(|error| error.to_string().replace(['\r', '\n'], " "));
    let mut status = server.backups.status.lock();
    let last_good_ms =
        if error.is_none() { Some(started_ms) } else { duty(&mut status).last_good_ms };
    let now = Duty { busy_since_ms: None, last_good_ms, error: error.clone() };
    let before = std::mem::replace(duty(&mut status), now);
    drop(status);
    match error {
        _ if error == before.error => {}
        Some(error) => tracing::warn!("{what} failed, and will be tried again: {error}"),
        None => tracing::info!("{what} works again"),
    }
    let duration_ms = server.host.wall_ms() - started_ms;
    if duration_ms > SLOW_MS {
        tracing::warn!("{what} is slow: one round took {} seconds", duration_ms / 1000);
    }
}

/// Waits until the archiver has had its first round.
fn wait_for_archive(server: &Server) {
    let has_run = |duty: &Duty| duty.last_good_ms.is_some() || duty.error.is_some();
    while !has_run(&server.backups.status.lock().archive) {
        std::thread::sleep(Duration::from_millis(100));
    }
}
