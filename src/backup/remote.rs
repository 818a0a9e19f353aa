//! `backup-remote`: keeps a copy of the archive in an object store, under a retention of its own.

use std::path::Path;

use anyhow::ensure;
use shardkeep_backup::{Catalogue, Marks, Retention, load_piece, read_piece, verify_snapshot};
use shardkeep_disk::{Disk, OsDisk};
use shardkeep_s3::Store;

use super::archiver::retention_of;
use crate::server::{Server, Tenure};

pub fn upload_until_end(server: &Server, tenure: &Tenure, store: &Store) {
    let round = || {
        let config = server.configuration.get();
        let retention = Retention {
            hourly: config.backup_remote_keep_hourly,
            daily: config.backup_remote_keep_daily,
            log_hours: config.backup_remote_keep_log_hours,
            ..retention_of(&config)
        };
        mirror(&tenure.dir, store, &retention, server.hub.cautious_clock_ms())
    };
    super::send_until_end(server, tenure, "backup-remote", |status| &mut status.remote, round);
}

/// Nothing is deleted until all that takes its place has arrived.
fn mirror(dir: &Path, store: &Store, retention: &Retention, now_ms: i64) -> anyhow::Result<()> {
    let (remote_names, local_names) = (store.list()?, OsDisk.list(dir)?);
    let (remote, remote_marks) = (Catalogue::of(&remote_names)?, Marks::of(&remote_names));
    let names = || remote_names.iter().chain(&local_names);
    let all = Catalogue::of(names())?;
    let mut kept = retention.keep(&all, now_ms);
    let marks = Marks::of(names()).keep(&all, &mut kept);
    // The marks go first, since they say what the other files are worth.
    for mark in marks.0.difference(&remote_marks.0) {
        if let Some(file) = OsDisk.open(&dir.join(mark.name()))? {
            store.put(&mark.name(), &*file)?;
        }
    }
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
        remote_marks.0.difference(&marks.0).try_for_each(|mark| store.delete(&mark.name()))?;
    }
    let damaged: Vec<_> = unfit.into_iter().flatten().collect();
    ensure!(damaged.is_empty(), "these files are damaged, so delete them: {}", damaged.join(" "));
    Ok(())
}
