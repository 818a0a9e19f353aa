//! The threads that keep backups and send them away. Nothing else waits for any of them.

mod archiver;
mod command;
mod handover;
mod remote;

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

pub use handover::Handover;
use shardkeep_engine::Environment;

use crate::server::{BackupStatus, Duty, Server, Tenure};

/// A round that takes longer is reported.
const SLOW: Duration = Duration::from_secs(60);
const TICK: Duration = Duration::from_millis(50);

/// Does one round of a thread's work, and shows how it went in INFO and the log.
fn report(
    server: &Server,
    tenure: &Tenure,
    what: &str,
    duty: fn(&mut BackupStatus) -> &mut Duty,
    is_last: bool,
    round: impl FnOnce() -> anyhow::Result<()>,
) {
    let started_ms = server.host.wall_ms();
    duty(&mut tenure.status.lock()).busy_since_ms = Some(started_ms);
    let warn = || tracing::warn!("{what} is slow: a round has run for {} seconds", SLOW.as_secs());
    let error =
        watched(SLOW, warn, round).err().map(|error| error.to_string().replace(['\r', '\n'], " "));
    let mut status = tenure.status.lock();
    let last_good_ms =
        if error.is_none() { Some(started_ms) } else { duty(&mut status).last_good_ms };
    let now = Duty { busy_since_ms: None, last_good_ms, error: error.clone(), has_ended: is_last };
    let before = std::mem::replace(duty(&mut status), now);
    drop(status);
    match error {
        _ if is_last || error == before.error => {}
        Some(error) => tracing::warn!("{what} failed, and will be tried again: {error}"),
        None => tracing::info!("{what} works again"),
    }
}

/// Calls `is_late` if `work` outlasts `limit`. It does not wait for the end, which may never come.
fn watched<T>(limit: Duration, is_late: impl FnOnce() + Send, work: impl FnOnce() -> T) -> T {
    std::thread::scope(|scope| {
        let (_working, ended) = mpsc::channel::<()>();
        // Without a thread to spare, only the warning is lost.
        _ = std::thread::Builder::new().name("backup-watch".into()).spawn_scoped(
            scope,
            move || {
                if ended.recv_timeout(limit) == Err(RecvTimeoutError::Timeout) {
                    is_late();
                }
            },
        );
        work()
    })
}

fn pause(seconds: u64, is_over: impl Fn() -> bool) {
    let began = Instant::now();
    loop {
        std::thread::sleep(TICK);
        if is_over() || began.elapsed().as_secs() >= seconds {
            return;
        }
    }
}

/// The life of a thread that sends the archive away: its first round follows the archiver's first,
/// and its last the archiver's last.
fn send_until_end(
    server: &Server,
    tenure: &Tenure,
    what: &str,
    duty: fn(&mut BackupStatus) -> &mut Duty,
    round: impl Fn() -> anyhow::Result<()>,
) {
    let archive = || tenure.status.lock().archive.clone();
    pause(u64::MAX, || archive().last_good_ms.is_some() || archive().error.is_some());
    loop {
        let is_last = archive().has_ended;
        report(server, tenure, what, duty, is_last, &round);
        if is_last {
            return;
        }
        pause(server.configuration.get().backup_remote_interval_seconds, || archive().has_ended);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_round_that_is_stuck_is_reported_and_before_it_ends() {
        let (warn, warnings) = mpsc::channel();
        watched(Duration::from_secs(3600), || warn.send("quick").unwrap(), || ());
        let stuck = || warnings.recv().unwrap();
        assert_eq!(watched(Duration::ZERO, || warn.send("stuck").unwrap(), stuck), "stuck");
    }
}
