//! `backup-remote`: keeps a copy of the archive in an object store, under a retention of its own.

use std::path::Path;
use std::time::Duration;

use anyhow::{bail, ensure};
use rusty_s3::Credentials;
use shardkeep_backup::{Catalogue, Retention, load_piece, read_piece, verify_snapshot};
use shardkeep_config::Config;
use shardkeep_disk::{Disk, OsDisk};
use shardkeep_s3::Store;

use super::archiver::retention_of;
use crate::server::Server;

pub fn store_of(config: &Config) -> anyhow::Result<Option<Store>> {
    if config.backup_remote.is_empty() {
        return Ok(None);
    }
    let (Some(key), Some(secret)) =
        (&config.backup_remote_access_key, &config.backup_remote_secret_key)
    else {
        bail!("backup-remote needs backup-remote-access-key and backup-remote-secret-key");
    };
    let [key, secret] = [key, secret].map(|text| String::from_utf8_lossy(text.as_bytes()));
    let credentials = Credentials::new(key, secret);
    Store::new(&config.backup_remote, &config.backup_remote_region, credentials).map(Some)
}

pub fn upload_for_ever(server: &Server, dir: &Path, store: &Store) {
    super::wait_for_archive(server);
    loop {
        let config = server.configuration.get();
        let retention = Retention {
            hourly: config.backup_remote_keep_hourly,
            daily: config.backup_remote_keep_daily,
            log_hours: config.backup_remote_keep_log_hours,
            ..retention_of(&config)
        };
        let round = || mirror(dir, store, &retention, server.hub.clock_ms());
        super::report(server, "backup-remote", |status| &mut status.remote, round);
        std::thread::sleep(Duration::from_secs(config.backup_remote_interval_seconds));
    }
}

/// Nothing is deleted until all that takes its place has arrived.
fn mirror(dir: &Path, store: &Store, retention: &Retention, now_ms: i64) -> anyhow::Result<()> {
    let remote = Catalogue::of(store.list()?)?;
    let mut all = Catalogue::of(OsDisk.list(dir)?)?;
    all.add(&remote);
    let kept = retention.keep(&all, now_ms);
    let (wanted, mut unfit) = (kept.without(&remote), Vec::new());
    // A file that has gone or is damaged must not hold up the others.
    for snapshot in wanted.snapshots.iter().rev() {
        match OsDisk.open(&dir.join(snapshot.name()))? {
            Some(file) if verify_snapshot(file.clone()).is_ok() => {
                store.put(&snapshot.name(), &*file)?
            }
            Some(_) => unfit.push(Some(snapshot.name())),
            None => unfit.push(None),
        }
    }
    for piece in &wanted.pieces {
        let path = dir.join(piece.name());
        let Some(file) = OsDisk.open(&path)? else {
            unfit.push(None);
            continue;
        };
        match load_piece(piece, &*file).and_then(|it| read_piece(piece, &path, &it).map(drop)) {
            Ok(()) => store.put(&piece.name(), &*file)?,
            Err(_) => unfit.push(Some(piece.name())),
        }
    }
    if unfit.is_empty() {
        remote.without(&kept).names().iter().try_for_each(|name| store.delete(name))?;
    }
    let damaged: Vec<_> = unfit.into_iter().flatten().collect();
    ensure!(damaged.is_empty(), "these files are damaged, so delete them: {}", damaged.join(" "));
    Ok(())
}
